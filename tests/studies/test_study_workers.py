"""Real processes: several of them, a killed parent, and a Dask cluster that loses a worker."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import blqq_pymc as bq
from blqq_pymc.studies import run_simulation

pytestmark = [
    pytest.mark.slow,
    pytest.mark.one_stack,
    pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning"),
]
SETTINGS = {"p": 4, "replicates": 3, "draws": 40, "tune": 40}
TASKS = 18
PATIENCE_SECONDS = 300  # only so that a failure cannot hang


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    run_simulation(folder, workers=1, progressbar=False, **SETTINGS)
    return (folder / "replicates.csv").read_bytes()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def tasks_kept(folder):
    return len(list(folder.glob("tasks/*.json")))


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_run_leaves_no_workers_and_resumes_to_the_same_numbers(serial, tmp_path):
    flags = [text for name, value in SETTINGS.items() for text in (f"--{name}", str(value))]
    command = [sys.executable, "-m", "blqq_pymc", "study", "simulation", "--workers", "2", *flags]
    with subprocess.Popen([*command, "--out", str(tmp_path)], stderr=subprocess.DEVNULL) as parent:
        try:
            wait_until(lambda: tasks_kept(tmp_path) >= 4 or parent.poll() is not None)
            children = psutil.Process(parent.pid).children(recursive=True)
        finally:
            parent.kill()
    assert len(children) >= 2
    wait_until(lambda: all(map(has_ended, children)))
    assert 4 <= tasks_kept(tmp_path) < TASKS
    assert not (tmp_path / "results.csv").exists()
    run_simulation(tmp_path, workers=1, progressbar=False, **SETTINGS)
    assert (tmp_path / "replicates.csv").read_bytes() == serial


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_numbers(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as background,
    ):
        process_ids = client.run(os.getpid)
        study = background.submit(
            run_simulation, tmp_path, scheduler=cluster.scheduler_address, progressbar=False, **SETTINGS
        )
        wait_until(lambda: tasks_kept(tmp_path) >= 2 or study.done())
        busy = [address for address, keys in client.processing().items() if keys]
        psutil.Process(process_ids[busy[0]]).kill()
        assert tasks_kept(tmp_path) < TASKS
        study.result(PATIENCE_SECONDS)
    assert (tmp_path / "replicates.csv").read_bytes() == serial


def test_a_scheduler_that_has_stopped_is_one_clear_error(monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=0, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
    ) as cluster:
        address = cluster.scheduler_address
    monkeypatch.setattr("blqq_pymc.studies.workers.CONNECT_SECONDS", 1)
    with pytest.raises(bq.InputError, match="Cannot reach a Dask scheduler"):
        run_simulation(scheduler=address, progressbar=False, **SETTINGS)
