"""Using the machine's cores without BLAS competing for them."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from blqq_pymc.system.machine import available_cores

__all__ = ["available_cores", "single_threaded_blas"]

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
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
