"""Keeping compiled kernels on disk where that is possible, and doing without where it is not."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from blqq_pymc.compiler.fingerprints import field_names, fingerprint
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


class _CheckedFiles(caching.IndexDataCacheFile):
    """One kernel's index and its files of code. Numba would run whatever the index points at.

    The index is written first, so after a kill or a race it can point at another signature's code, or at that
    of older source. And damaged machine code can still unpickle. So each file has its own key and checksum.
    """

    def __init__(self, folder: str, name: str, function: Callable[..., Any]) -> None:
        super().__init__(folder, name, None)
        self._function = function

    def save(self, key: Any, data: Any) -> None:
        self._stamp()
        code = serialize.dumps(data)
        super().save(key, (self._source_stamp, key, zlib.crc32(code), code))

    def load(self, key: Any) -> Any:
        self._stamp()
        if (payload := super().load(key)) is None:
            return None
        *label, code = payload
        return pickle.loads(code) if label == [self._source_stamp, key, zlib.crc32(code)] else None

    def _stamp(self) -> None:
        """Not before the first use, since a kernel's helpers may be defined below it."""
        self._source_stamp: str | None = self._source_stamp or fingerprint(self._function)


class _DiskCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, function)

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return sig, field_names(sig), codegen.magic_tuple()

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
            self._discard()
            _warn_of_no_cache()

    def _discard(self) -> None:
        with suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


@cache
def _warn_of_no_cache() -> None:
    warn(
        "Compiled code cannot be saved, because no cache folder is writable or the disk is full. "
        "It is compiled in memory instead, which takes up to half a minute in each new process. "
        "Set NUMBA_CACHE_DIR to a writable folder to keep it."
    )
