import errno
import importlib
import os
import subprocess
import sys

import numba
import pytest
from numba.core import caching as numba_caching

import blqq_pymc as bq
from blqq_pymc.compiler import caching, compilation
from blqq_pymc.compiler.compilation import kernel
from blqq_pymc.compiler.fingerprints import fingerprint
from blqq_pymc.system import progress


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


SOURCES = {
    "constants": "DEGREES = 3.0\nTABLE = np.array([1.0, 2.0])\n",
    "helpers": """
class Pair(NamedTuple):
    first: float
    second: float

@helper
def shifted(pair):
    return pair.first + constants.DEGREES + TABLE[1]
""",
    "kernels": "@kernel\ndef answer(pair):\n    return helpers.shifted(pair)\n",
}
IMPORTS = {
    "constants": "import numpy as np",
    "helpers": "from typing import NamedTuple; from own import constants; from own.constants import TABLE",
    "kernels": "from own import helpers",
}


@pytest.fixture
def run_afresh(tmp_path, monkeypatch):
    """Write a kernel whose parts lie in three files, with one edit, and import it as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own").mkdir()

    def forget():
        for name in ("own", *(f"own.{name}" for name in SOURCES)):
            sys.modules.pop(name, None)

    def run(old="", new=""):
        forget()
        for name, source in SOURCES.items():
            decorators = "from blqq_pymc.compiler.compilation import helper, kernel"
            (tmp_path / "own" / f"{name}.py").write_text(
                f"{IMPORTS[name]}; {decorators}\n{source.replace(old, new)}"
            )
        importlib.invalidate_caches()
        kernels = importlib.import_module("own.kernels")
        value = kernels.answer(kernels.helpers.Pair(first=10.0, second=20.0))
        return value, sum(kernels.answer.stats.cache_hits.values())

    yield run
    forget()


@pytest.mark.parametrize(
    ("old", "new", "value", "hits"),
    [
        ("DEGREES = 3.0", "DEGREES = 4.0", 16, 0),
        ("[1.0, 2.0]", "[1.0, 5.0]", 18, 0),
        ("pair.first +", "pair.first -", 9, 0),
        ("first: float\n    second: float", "second: float\n    first: float", 15, 0),
        ("DEGREES = 3.0", "UNREAD = 1\nDEGREES = 3.0  # and a comment", 15, 1),
    ],
    ids=["constant", "array", "helper", "fields", "nothing that it reads"],
)
def test_cached_code_is_used_only_while_all_that_it_was_made_from_stands(run_afresh, old, new, value, hits):
    assert run_afresh() == (15, 0)
    assert run_afresh(old, new) == (value, hits)


def test_a_samplers_key_follows_the_models_constants_but_not_what_it_calls_through_a_pointer(monkeypatch):
    from blqq_pymc.steps.engine import hmc, transition
    from blqq_pymc.steps.mixture import kernel

    functions = kernel.mixture_kernel, hmc.make_trajectory, transition.advance
    before = [fingerprint(function.__wrapped__) for function in functions]
    monkeypatch.setattr(kernel, "LOG_RATIO_KNEE", 0.05)
    monkeypatch.setattr(hmc, "DIVERGENT_ENERGY", 60.0)
    after = [fingerprint(function.__wrapped__) for function in functions]
    assert [old != new for old, new in zip(before, after, strict=True)] == [True, True, False]


def test_a_kill_after_the_index_is_written_leaves_no_other_signatures_code(tmp_path, monkeypatch):
    assert doubling()(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()  # as when it is stale, so that the next signature is given the first one's file
    with monkeypatch.context() as killed:
        killed.setattr(numba_caching.IndexDataCacheFile, "_save_data", lambda *_: None)
        assert doubling()(1.25) == 2.5
    double = doubling()
    assert double(1.25) == 2.5
    assert not double.stats.cache_hits
    assert double.signatures == [(numba.float64,)]


def test_compiling_is_shown_and_loading_is_not(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.001)
    monkeypatch.setattr(progress, "TICK_SECONDS", 0.001)
    for is_compiled in (True, False):
        with progress.progress("Working"):
            doubling()(2)
        assert (compilation.COMPILING in capsys.readouterr().err) == is_compiled
