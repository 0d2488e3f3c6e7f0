"""An array by row, and perhaps by chain and draw, that is computed only when it is read."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from blqq_pymc.models.limits import require_memory


def on_demand(sizes: Mapping[str, int], compute: Callable[[np.ndarray], np.ndarray]) -> xr.DataArray:
    """`compute` takes the positions of some rows, and gives their values with the rows last.

    In `sizes` the rows may also come first, since transposing would make an index of them all.
    """
    computed = _Computed(tuple(sizes.values()), list(sizes).index("row"), compute)
    lazy = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(computed))
    coords = {name: pd.RangeIndex(size) for name, size in sizes.items()}
    return xr.DataArray(xr.Variable(tuple(sizes), indexing.MemoryCachedArray(lazy)), coords)


def is_pending(array: xr.DataArray) -> bool:
    """Whether it is still computed when read. It keeps its values once all are read, or any is written."""
    inner = array.variable._data  # noqa: SLF001 (xarray has no public way)
    while isinstance(inner, indexing.ExplicitlyIndexed) and hasattr(inner, "array"):
        inner = inner.array
    return isinstance(inner, _Computed)


@dataclass(frozen=True, eq=False)
class _Computed(BackendArray):
    shape: tuple[int, ...]
    row_axis: int
    compute: Callable[[np.ndarray], np.ndarray]
    dtype: ClassVar = np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        sample, shape = list(key), list(self.shape)
        rows, count = sample.pop(self.row_axis), shape.pop(self.row_axis)
        rows = range(count)[rows] if isinstance(rows, slice) else rows
        size, draws = len(rows) if isinstance(rows, range) else np.size(rows), math.prod(shape)
        require_memory(
            f"The log likelihood of {size:,} rows" + f" at {draws:,} draws" * bool(shape),
            3 * size * draws,  # ArviZ makes copies
            "fit.loo() needs no such memory for its totals, which are attributes of what it returns.",
        )
        if isinstance(rows, range):
            rows = np.arange(rows.start, rows.stop, rows.step)
        values = self.compute(np.ravel(rows)).reshape(*shape, *np.shape(rows))
        values = values[:, sample[1]][sample[0]] if sample else values
        return np.moveaxis(values, -1, 0) if np.ndim(rows) and not self.row_axis else values

    def __deepcopy__(self, memo: Any) -> "_Computed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the training rows that they come from."""
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * len(self.shape)),)
