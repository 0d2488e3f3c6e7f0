"""Parquet files, through pyarrow."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from blqq_pymc.tables.content import Content, reading
from blqq_pymc.tables.memory import require_room_for_cells
from blqq_pymc.tables.source import Source

_ERRORS = (pa.ArrowException, OSError, ValueError)


class ParquetSource(Source):
    def __init__(self, content: Content) -> None:
        self.title = content.title
        with reading(self.title, "Parquet", _ERRORS):
            self._file = pyarrow.parquet.ParquetFile(pa.BufferReader(content.data))
            stored = self._file.schema_arrow.names
        # pandas stores an unnamed index under a name of this form.
        self.names = [name for name in stored if not name.startswith("__index_level_")]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        names = [self.names[position] for position in positions]
        require_room_for_cells(self._file.metadata.num_rows, len(names), self.title)
        with reading(self.title, "Parquet", _ERRORS):
            table = self._file.read(columns=names)
            # Python integers keep every digit of a long id in a column with gaps.
            return [table[name].to_pandas(integer_object_nulls=_is_long(table[name])) for name in names]


def _is_long(column: pa.ChunkedArray) -> bool:
    return pa.types.is_integer(column.type) and (pyarrow.compute.max(column).as_py() or 0) > 2**53
