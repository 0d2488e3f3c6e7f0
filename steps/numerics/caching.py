"""Keeping compiled kernels on disk where that is possible, and doing without where it is not."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from blqq_pymc.errors import warn


def cache_for(function: Callable[..., Any]) -> Any:
    """What `cache=True` would give a dispatcher, except that no fault of the disk stops a fit."""
    try:
        return _DiskCache(function)
    except RuntimeError:  # Numba found no folder that it can write in
        return _NoCache()


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _warn_of_no_cache()


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code can still unpickle, and Numba would run it."""

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(cres))
        return zlib.crc32(code), code

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, code = payload
        if zlib.crc32(code) != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(target_context, pickle.loads(code))


class _DiskCache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._discard()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # saving reads the index too, which may be damaged and beyond our reach
            self._discard()  # the index is written first, and may name another signature's code
            _warn_of_no_cache()

    def _discard(self) -> None:
        with suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


@cache
def _warn_of_no_cache() -> None:
    warn(
        "Compiled code cannot be saved, because no cache folder is writable or the disk is full. "
        "It is compiled in memory instead, which takes up to a minute in each new process. "
        "Set NUMBA_CACHE_DIR to a writable folder to keep it."
    )
