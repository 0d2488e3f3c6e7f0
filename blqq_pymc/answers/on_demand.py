"""An array by (chain, draw, row) that is computed when it is read, as xarray reads one from a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

DIMENSIONS = ("chain", "draw", "row")


def on_demand(shape: tuple[int, int, int], compute: Callable[[np.ndarray], np.ndarray]) -> xr.DataArray:
    """`compute` takes the positions of some rows, and gives their values by (draw, row)."""
    lazy = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(_Computed(shape, compute)))
    coords = {name: np.arange(size) for name, size in zip(DIMENSIONS, shape, strict=True)}
    return xr.DataArray(xr.Variable(DIMENSIONS, indexing.MemoryCachedArray(lazy)), coords)


def is_pending(array: xr.DataArray) -> bool:
    """Whether it is still computed when read. It keeps its values once all are read, or any is written."""
    inner = array.variable._data  # noqa: SLF001 (xarray has no public way)
    while isinstance(inner, indexing.ExplicitlyIndexed) and hasattr(inner, "array"):
        inner = inner.array
    return isinstance(inner, _Computed)


@dataclass(frozen=True, eq=False)
class _Computed(BackendArray):
    shape: tuple[int, int, int]
    compute: Callable[[np.ndarray], np.ndarray]
    dtype: ClassVar = np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chains, draws, rows = key
        positions = np.arange(self.shape[2])[rows]
        values = self.compute(positions.ravel()).reshape(*self.shape[:2], *positions.shape)
        return values[:, draws][chains]

    def __deepcopy__(self, memo: Any) -> "_Computed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the training rows that they come from."""
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * 3),)
