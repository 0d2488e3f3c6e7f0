"""Running a study's tasks here, on local processes, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Generator
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import psutil
from joblib import Parallel, delayed, parallel_config

from blqq_pymc.errors import InputError
from blqq_pymc.studies.tasks import Attempt, Study, collect_library_warnings
from blqq_pymc.system.progress import say

Tasks = dict[str, dict[str, Any]]
Finished = Generator[tuple[str, list[Attempt]], None, None]
CONNECT_SECONDS = 10
WATCH_SECONDS = 0.2


def run_locally(study: Study, tasks: Tasks, workers: int) -> Finished:
    """joblib's processes, unlike the standard library's, need no `__main__` guard in a user's script."""
    if workers == 1:
        yield from (_run(study, *task) for task in tasks.items())
        return
    with parallel_config("loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)):
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        yield from pool(delayed(_run)(study, *task) for task in tasks.items())
    except BrokenProcessPool as error:
        raise InputError(
            "A worker process died, perhaps for lack of memory. Run the study again with fewer workers."
        ) from error


def run_on_cluster(study: Study, tasks: Tasks, scheduler: str) -> Finished:
    """Results come back to this process, so workers need no shared disk. Dask redoes a lost worker's."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "A scheduler needs Dask, which is in the 'dask' extra. "
            "Install it with: pip install 'dask[distributed]'"
        ) from error
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from error
    with client:
        if not client.nthreads():
            say("The cluster has no workers yet. Waiting for one.")
        # The data travel once. Unlike scattered data, a task's result survives the loss of its worker.
        shared = client.submit(_unpack, _Parcel(study), pure=False)
        futures = distributed.as_completed(loop=client.loop)
        futures.update([client.submit(_run_named, shared, _Parcel(t), pure=False) for t in tasks.items()])
        try:
            for future in futures:
                yield future.result()
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise InputError(f"The Dask cluster could not finish the study: {error}") from error


class _Parcel:
    """Keeps Dask from searching an argument for tasks and keys."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unpack(parcel: _Parcel) -> Any:
    return parcel.content


def _run_named(study: Study, task: _Parcel) -> tuple[str, list[Attempt]]:
    return _run(study, *task.content)


def _run(study: Study, name: str, task: dict[str, Any]) -> tuple[str, list[Attempt]]:
    return name, study.run(name, task)


def _start_worker(parent_id: int) -> None:
    collect_library_warnings()
    _follow_parent(parent_id)


def _follow_parent(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it does, even if it is killed outright."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        try:
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(WATCH_SECONDS)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
