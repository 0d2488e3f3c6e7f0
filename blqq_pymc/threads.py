"""Using the machine's cores without BLAS competing for them."""

from contextlib import AbstractContextManager
from functools import cache

import numpy  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from blqq_pymc.machine import available_cores

__all__ = ["available_cores", "single_threaded_blas"]


def single_threaded_blas() -> AbstractContextManager[object]:
    """This also makes sums, and so draws, the same on any number of cores."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
