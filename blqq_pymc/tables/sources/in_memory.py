"""Tables that are already in memory: tell which library's they are, and read dictionaries of columns."""

import sys
from collections.abc import Mapping, Sequence, Set, Sized
from typing import Any

import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.tables.precision import is_long
from blqq_pymc.tables.sources.source import FrameSource, Source


def source_of(table: object) -> Source:
    if isinstance(table, pd.DataFrame):
        return FrameSource(table)
    if isinstance(table, Mapping):
        return DictSource(table)
    from blqq_pymc.tables.sources.arrow import ArrowSource, PolarsSource

    if _is_polars(table, "DataFrame") or _is_polars(table, "LazyFrame"):
        return PolarsSource(table)
    if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.Series):
        return ArrowSource(table)
    kind = f"{type(table).__module__}.{type(table).__name__}".removeprefix("builtins.")
    raise InputError(
        "The data must be a pandas DataFrame or the path of a table, a polars or Arrow table, or a "
        f"dictionary of columns, not a {kind}."
    )


def _is_polars(value: object, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("polars"), name, ()))


class DictSource(Source):
    title = "the data"
    is_file = False

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self.names, self._columns = [str(name) for name in columns], list(columns.values())
        self._index: pd.Index | None = None
        for name, column in zip(self.names, self._columns, strict=True):
            is_single = isinstance(column, str | bytes | Set) or not isinstance(column, Sized)
            if is_single or getattr(column, "ndim", 1) != 1:
                raise InputError(
                    f"Column {name!r} must be a list with a value for each row, even if there is one row."
                )
            if len(column) != len(self._columns[0]):
                raise InputError(
                    f"Column {name!r} has {len(column):,} values, but {self.names[0]!r} has "
                    f"{len(self._columns[0]):,}."
                )
            if isinstance(column, pd.Series | Mapping):
                index = column.index if isinstance(column, pd.Series) else pd.Index(list(column))
                if self._index is not None and not index.equals(self._index):
                    raise InputError(
                        f"Column {name!r} has another index than those before it. Join them in a DataFrame."
                    )
                self._index = index

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        return [_series(self._columns[position]) for position in positions]

    def index(self, rows: int) -> pd.Index:
        return pd.RangeIndex(rows) if self._index is None else self._index.copy()


def _series(column: Any) -> pd.Series:
    import pyarrow as pa

    from blqq_pymc.tables.sources.arrow import series_of, series_of_polars

    if _is_polars(column, "Series"):
        return series_of_polars(column)
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return series_of(column)
    series = pd.Series(column, copy=False)
    # pandas makes floats of integers with gaps.
    is_rounded = not hasattr(column, "dtype") and series.dtype.kind == "f" and is_long(series.to_numpy())
    return pd.Series(column, dtype=object) if is_rounded else series
