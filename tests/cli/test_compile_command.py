"""`blqq compile`, and the worker that compiles on a second core."""

import subprocess
import sys

import numba
import pytest

from blqq_pymc.compiler import ahead
from blqq_pymc.compiler.pointers import CompiledOnce
from blqq_pymc.steps.collapsed import rows, sweep

LATER_JOBS = """
import warnings
import numpy as np
from numba.core import event
from simulator import grouped_rows, mixed_rows, records
import blqq_pymc as bq
from blqq_pymc.answers import passes

warnings.simplefilter("ignore")
passes.LEAST_COMPILED_WORK = 0
short = {"draws": 40, "tune": 100, "chains": 1, "progressbar": False}
sparse = {"priors": bq.Priors(slopes="sparse")}
rows, grouped = mixed_rows(300, 0), grouped_rows(90, 0, g=40)
with event.install_recorder("numba:compile") as compiled:
    for settings in ({}, {"errors": "mixture"}, {"sampler": "holmes-held"}, sparse):
        fit = bq.fit(rows, "z ~ .", "y ~ .", **short, **settings)
        fit.predict(rows), fit.risk(rows, below=40), fit.effects(), fit.contrast({"x": 1}, {"x": 0})
    bq.fit(grouped, "z ~ x + (1 | g)", "y ~ x + (1 | g)", **short).loo()
print(sorted({own.data["dispatcher"].__name__ for _, own in compiled.buffer}))
"""


@pytest.mark.slow
@pytest.mark.one_stack
def test_nothing_is_compiled_afterwards(tmp_path, monkeypatch, pytestconfig):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-m", "blqq_pymc", "compile"], capture_output=True, text=True)
    assert done.stdout == "Every sampler and answer is compiled.\n", done.stderr
    folder = pytestconfig.rootpath / "tests"
    later = subprocess.run([sys.executable, "-c", LATER_JOBS], cwd=folder, capture_output=True, text=True)
    assert later.stdout == "[]\n", later.stderr


def test_a_worker_is_given_what_a_function_calls_through_its_helpers():
    assert {sweep.advance, rows.segment_pass} <= set(ahead.reached_from([sweep.advance]))


def test_a_worker_starts_only_when_something_must_be_compiled_and_ends_with_the_job(tmp_path, monkeypatch):
    def halved(x: float) -> float:
        return x / 2

    workers, start_worker = [], ahead.start_worker
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(
        ahead,
        "start_worker",
        lambda _, streams: workers.append(start_worker("while True: pass", streams)) or workers[-1],
    )
    for _ in range(2):  # the second finds the first's code in the cache
        with ahead.compiling_ahead([function := CompiledOnce(halved)]):
            assert function(3.0) == 1.5
        assert len(workers) == 1
        assert workers[0].poll() is not None
