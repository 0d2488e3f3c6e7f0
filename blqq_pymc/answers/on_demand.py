"""An array by (chain, draw, row) or by row, computed when it is read, as xarray reads one from a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from blqq_pymc.models.limits import require_memory

DIMENSIONS = ("chain", "draw", "row")


def on_demand(shape: tuple[int, ...], compute: Callable[[np.ndarray], np.ndarray]) -> xr.DataArray:
    """`compute` takes the positions of some rows, and gives their values by (draw, row), or by row."""
    lazy = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(_Computed(shape, compute)))
    dims = DIMENSIONS[-len(shape) :]
    coords = {name: pd.RangeIndex(size) for name, size in zip(dims, shape, strict=True)}
    return xr.DataArray(xr.Variable(dims, indexing.MemoryCachedArray(lazy)), coords)


def is_pending(array: xr.DataArray) -> bool:
    """Whether it is still computed when read. It keeps its values once all are read, or any is written."""
    inner = array.variable._data  # noqa: SLF001 (xarray has no public way)
    while isinstance(inner, indexing.ExplicitlyIndexed) and hasattr(inner, "array"):
        inner = inner.array
    return isinstance(inner, _Computed)


@dataclass(frozen=True, eq=False)
class _Computed(BackendArray):
    shape: tuple[int, ...]
    compute: Callable[[np.ndarray], np.ndarray]
    dtype: ClassVar = np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        *sample, rows = key
        if isinstance(rows, slice):
            rows = range(self.shape[-1])[rows]
            require_memory(f"A value for each of {len(rows):,} rows", 2 * len(rows), "Ask for fewer rows.")
            rows = np.arange(rows.start, rows.stop, rows.step)
        values = self.compute(np.ravel(rows)).reshape(*self.shape[:-1], *np.shape(rows))
        return values[:, sample[1]][sample[0]] if sample else values

    def __deepcopy__(self, memo: Any) -> "_Computed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the training rows that they come from."""
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * len(self.shape)),)
