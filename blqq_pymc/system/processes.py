"""Sharing the calls of one function between this process and others, for code that holds the GIL.

`multiprocessing` would run the user's script again in each worker, unless it forked, and Ctrl-C would
reach a worker that is still starting. These workers import only what the function needs, stand apart
from the terminal's signals, and end when their input closes, so none outlives this process.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import cloudpickle

from blqq_pymc.errors import warn

Jobs: TypeAlias = "queue.SimpleQueue[tuple[tuple[Any, ...], Future[Any]] | None]"

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")}
_ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"  # Apple's
_WORKER = """
import os, pickle, sys
calls, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(calls)
function = pickle.load(calls)
while True:
    pickle.dump(function(*pickle.load(calls)), answers)
    answers.flush()
"""


@contextmanager
def shared_out(
    function: Callable[..., Any], example: tuple[Any, ...], workers: int, environment: dict[str, str]
) -> Iterator[Callable[..., Any]]:
    """Yield a version of a pure function that `workers` + 1 threads can call at once.

    This process answers from the start. Each worker joins in once it has answered the `example` arguments.
    """
    jobs: Jobs = queue.SimpleQueue()
    processes: list[subprocess.Popen[bytes]] = []
    failed = threading.Event()

    def call(*arguments: Any) -> Any:
        answer: Future[Any] = Future()
        jobs.put((arguments, answer))
        return answer.result()

    opening = b"".join(map(cloudpickle.dumps, (sys.path, function, example))) if workers else b""
    try:
        threading.Thread(target=_answer_here, args=(function, jobs), daemon=True).start()
        try:
            for _ in range(workers):
                processes.append(process := start_worker(_WORKER, subprocess.PIPE, environment))
                threading.Thread(target=_relay, args=(process, opening, jobs, failed), daemon=True).start()
        except OSError:
            failed.set()
        yield call
        if failed.is_set():
            warn("A worker process failed, so sampling went on with fewer cores. The draws are the same.")
    finally:
        for process in processes:
            process.kill()
        for _ in range(workers + 1):
            jobs.put(None)
        for process in processes:
            process.wait()


def start_worker(
    script: str, streams: int, environment: dict[str, str] | None = None
) -> "subprocess.Popen[bytes]":
    """`streams` says what becomes of its input and output."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", script],
        stdin=streams,
        stdout=streams,
        stderr=subprocess.DEVNULL,
        env=os.environ | _ONE_THREAD | (environment or {}),
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
    )


def _answer_here(function: Callable[..., Any], jobs: Jobs) -> None:
    for arguments, answer in iter(jobs.get, None):
        try:
            answer.set_result(function(*arguments))
        except BaseException as error:
            answer.set_exception(error)


def _relay(process: Any, opening: bytes, jobs: Jobs, failed: threading.Event) -> None:
    def ask(message: bytes) -> Any:
        process.stdin.write(message)
        process.stdin.flush()
        return pickle.load(process.stdout)

    job = None
    try:
        ask(opening)
        for job in iter(jobs.get, None):
            job[1].set_result(ask(pickle.dumps(job[0])))
    except Exception:
        failed.set()
        if job is not None:
            jobs.put(job)  # if the function itself is at fault, it will raise in this process too
    finally:
        process.stdout.close()
        with suppress(OSError):
            process.stdin.close()
