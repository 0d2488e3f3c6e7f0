"""Using the machine's cores without BLAS competing for them."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from blqq_pymc.system.machine import available_cores

__all__ = ["available_cores", "single_threaded_blas", "thread_pool"]

ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
ACCELERATE_ONE_THREAD = 1  # BLAS_THREADING_SINGLE_THREADED

_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """This also makes sums, and so draws, the same on any number of cores.

    The limit is the whole process's, so the first thread to come sets it and the last to leave lifts it.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    before = _set_accelerate_threading(ACCELERATE_ONE_THREAD)
    try:
        yield
    finally:
        _set_accelerate_threading(before)
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """For work under `single_threaded_blas`, whose limit Apple's BLAS does not pass on to other threads."""
    return ThreadPoolExecutor(
        threads, initializer=_set_accelerate_threading, initargs=(ACCELERATE_ONE_THREAD,)
    )


def _set_accelerate_threading(mode: int) -> int:
    """For this thread alone. It returns the mode that was in force."""
    if (library := _accelerate()) is None:
        return mode
    before = library.BLASGetThreading()
    library.BLASSetThreading(mode)
    return before


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Apple's BLAS, which threadpoolctl cannot limit. It has had a switch of its own since macOS 15."""
    if sys.platform != "darwin":
        return None
    try:
        library = ctypes.CDLL(ACCELERATE)
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
