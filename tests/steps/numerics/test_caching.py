import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching as numba_caching

import blqq_pymc as bq
from blqq_pymc import steps
from blqq_pymc.steps.numerics import caching, compilation
from blqq_pymc.steps.numerics.compilation import kernel


def doubling():
    def double(x):
        return 2 * x

    return kernel(double)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caching._warn_of_no_cache.cache_clear()


@pytest.mark.parametrize(
    ("owner", "method"),
    [(numba_caching._CacheLocator, "ensure_cache_path"), (numba_caching.IndexDataCacheFile, "_save_data")],
    ids=["no folder", "full disk"],
)
def test_code_that_cannot_be_saved_runs_with_one_warning(owner, method, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, method, refuse)
    with pytest.warns(bq.BLQQWarning, match="in memory.*NUMBA_CACHE_DIR") as said:
        assert (doubling()(2), doubling()(1.5)) == (4, 3)
    assert len(said) == 1
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b[:40], lambda b: b[:200] + bytes(300) + b[500:]])
def test_a_damaged_cache_is_replaced(suffix, damage, tmp_path):
    doubling()(2)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        double = doubling()
        assert double(2) == 4
        assert sum(double.stats.cache_hits.values()) == hits


@pytest.mark.slow
@pytest.mark.one_stack
def test_fits_reports_and_graphs_need_no_home(tmp_path):
    script = """
import blqq_pymc as bq
fit = bq.fit(bq.examples.births(), "preterm ~ 1", "weight_g ~ 1")
print(fit.report(), fit.idata.posterior["rho"].shape, fit.model["y"])
"""
    (tmp_path / "file").touch()
    others = {name: value for name, value in os.environ.items() if not name.startswith(("XDG", "PYTENSOR"))}
    environment = others | {"HOME": str(tmp_path / "file" / "home")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert b"report.html (4, 1000)" in done.stdout, done.stderr.decode()


def test_the_caches_key_follows_every_file_of_the_samplers(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(steps.__file__).parent, tmp_path / "steps", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(
        compilation, "__file__", copy / Path(compilation.__file__).relative_to(steps.__path__[0])
    )
    files, digests = list(copy.rglob("*.py")), {compilation._source_digest()}
    for file in files:
        file.write_bytes(file.read_bytes() + b"\n")
        digests.add(compilation._source_digest())
    assert len(digests) == len(files) + 1
