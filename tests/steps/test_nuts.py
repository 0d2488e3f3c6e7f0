import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from simulator import table

from blqq_pymc.system.interrupts import undisguised_interrupts
from blqq_pymc.system.processes import shared_out


@pytest.fixture
def ctrl_c_works():
    """A shell's background job ignores SIGINT, and so would the commands that it starts."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("ctrl_c_works")
@pytest.mark.parametrize("disguise", [None, ImportError])
def test_an_interrupt_cannot_be_swallowed_or_disguised(disguise):
    def library():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if disguise:
            raise disguise

    with pytest.raises(KeyboardInterrupt), undisguised_interrupts():
        library()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_worker_joins_in_and_its_death_loses_no_call():
    def process_id():
        time.sleep(0.01)
        return os.getpid()

    def use_then_kill_a_worker():
        with shared_out(process_id, (), 1, {}) as call, ThreadPoolExecutor(2) as pool:
            rounds = (set(pool.map(lambda _: call(), range(4))) - {os.getpid()} for _ in range(2000))
            (worker,) = next(filter(None, rounds))
            psutil.Process(worker).kill()
            return set(pool.map(lambda _: call(), range(20)))

    with pytest.warns(UserWarning, match="worker process failed"):
        assert use_then_kill_a_worker() == {os.getpid()}


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_script_without_a_main_guard_gets_the_same_draws_on_any_cores(tmp_path):
    table(60).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "script.py").write_text("""
import multiprocessing, blqq_pymc as bq
from blqq_pymc.system import processes
multiprocessing.set_start_method("spawn")
settings = {"sampler": "nuts", "chains": 2, "tune": 200, "draws": 200, "seed": 1}
alone = bq.fit("rows.csv", "z ~ .", "y ~ .", cores=1, **settings)
processes._answer_here = lambda function, jobs: None  # so the worker makes every draw
print(bq.fit("rows.csv", "z ~ .", "y ~ .", cores=2, **settings).summary().equals(alone.summary()))
""")
    cold = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}  # fresh code against cached
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=cold, capture_output=True, timeout=400)
    assert done.stdout.strip() == b"True", done.stderr.decode()
    assert b"worker process failed" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.usefixtures("ctrl_c_works")
@pytest.mark.parametrize(("cores", "tune"), [(1, 10**6), (2, 10)], ids=["warm-up", "sampling"])
def test_ctrl_c_at_the_command_line(cores, tune, tmp_path):
    table(60).to_csv(tmp_path / "rows.csv", index=False)
    flags = f"--sampler nuts --chains 2 --cores {cores} --tune {tune} --draws 5000".split()
    command = [
        sys.executable,
        "-m",
        "blqq_pymc",
        "fit",
        "rows.csv",
        "--binary",
        "z ~ .",
        "--continuous",
        "y ~ .",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command + flags, cwd=tmp_path, start_new_session=True, **pipes) as process:
        said = b""
        while (b"[#" if tune == 10 else b"[.") not in said:
            said += (more := process.stderr.read1())
            assert more, said.decode()
        workers = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)
        printed, said = process.communicate(timeout=300)
    assert process.returncode == 130
    assert b"Traceback" not in said
    assert (b"Sampling was interrupted" in said) == (b"rho" in printed) == (tune == 10)
    assert len(workers) == cores - 1
    assert not any(worker.is_running() for worker in workers)
