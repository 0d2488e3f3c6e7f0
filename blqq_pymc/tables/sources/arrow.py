"""Arrow and polars tables, whose columns become pandas columns of the same meaning as they are used."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from blqq_pymc.errors import InputError
from blqq_pymc.tables.sources.source import Source


class ArrowSource(Source):
    title = "the data"
    is_file = False

    def __init__(self, table: Any) -> None:
        try:
            self._table = table if isinstance(table, pa.Table) else pa.table(table)
        except (pa.ArrowException, ValueError) as error:
            raise InputError(f"The data must be a table of named columns: {error}") from error
        self._fields = data_fields(self._table.schema)
        self.names = [self._table.schema.names[at] or f"Unnamed: {at}" for at in self._fields]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        return [series_of(self._table.column(self._fields[position])) for position in positions]


class PolarsSource(Source):
    title = "the data"
    is_file = False

    def __init__(self, frame: Any) -> None:
        self._frame = frame.lazy()
        with _computing():
            self.names = [name or f"Unnamed: {at}" for at, name in enumerate(self._frame.collect_schema())]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        import polars as pl

        with _computing():
            chosen = self._frame.select(pl.nth(position) for position in positions).collect()
            return [series_of_polars(column) for column in chosen]


@contextmanager
def _computing() -> Iterator[None]:
    import polars as pl

    try:
        yield
    except (pl.exceptions.PolarsError, pa.ArrowException, OSError) as error:
        raise InputError(f"polars cannot compute the data: {str(error).splitlines()[0]}") from error


def data_fields(schema: pa.Schema) -> list[int]:
    """The positions of the columns, without those in which pandas stores an unnamed index."""
    return [at for at, name in enumerate(schema.names) if not name.startswith("__index_level_")]


def series_of_polars(column: Any) -> pd.Series:
    import polars as pl

    if column.dtype == pl.Object or str(column.dtype).endswith("Int128"):  # which Arrow lacks
        return pd.Series(column.to_list(), dtype=object)
    series = series_of(column.to_arrow())
    if column.dtype == pl.Categorical:
        # polars sorts these as text. Their stored order depends on all else that the process has read.
        return series.cat.reorder_categories(sorted(series.cat.categories))
    return series.cat.as_ordered() if column.dtype == pl.Enum else series


def series_of(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    """The column with every digit, level and date that it has. Only text stays in Arrow's form."""
    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return pd.Series(_categorical(column))
    if types.is_run_end_encoded(kind):
        import pyarrow.compute as pc

        return series_of(pc.run_end_decode(column))
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return pd.Series(pd.arrays.ArrowExtensionArray(_as_text(column)))
    if types.is_integer(kind) and column.null_count:
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    if types.is_date(kind):  # Python's dates end with the year 9999
        return column.cast(pa.timestamp("ms")).to_pandas()
    if types.is_timestamp(kind) and kind.tz:  # as do its time zones
        universal = column.cast(pa.timestamp(kind.unit)).to_pandas()
        return column.to_pandas() if universal.dt.year.dropna().between(2, 9998).all() else universal
    if types.is_time(kind):  # Python's times have no nanoseconds
        return column.cast(pa.time64("us"), safe=False).to_pandas()
    return column.to_pandas()


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.large_string())
    except pa.ArrowNotImplementedError:  # pyarrow 17 cannot cast a string view
        return pa.chunked_array([column.to_pylist()], pa.large_string())


def _categorical(column: pa.ChunkedArray) -> pd.Categorical:
    """Each chunk has a dictionary of its own, which may repeat a value or hold a null."""
    chunks = column.chunks or [pa.array([], column.type)]
    values = series_of(pa.chunked_array([chunk.dictionary for chunk in chunks]))
    positions, levels = pd.factorize(values)
    ends = np.cumsum([len(chunk.dictionary) for chunk in chunks])
    codes = [
        np.append(own, -1)[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        for chunk, own in zip(chunks, np.split(positions, ends[:-1]), strict=True)
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), levels, ordered=column.type.ordered)
