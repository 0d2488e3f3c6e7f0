"""Parquet files, through pyarrow."""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from blqq_pymc.tables.sources.arrow import data_fields, series_of
from blqq_pymc.tables.sources.content import Content, reading
from blqq_pymc.tables.sources.memory import require_room_for_cells
from blqq_pymc.tables.sources.source import Source

_ERRORS = (pa.ArrowException, OSError, ValueError)


class ParquetSource(Source):
    def __init__(self, content: Content) -> None:
        self.title = content.title
        with reading(self.title, "Parquet", _ERRORS):
            # In nanoseconds, Spark's timestamps would wrap around outside the years 1677 to 2262.
            self._file = pyarrow.parquet.ParquetFile(
                pa.BufferReader(content.data), coerce_int96_timestamp_unit="us"
            )
            self._schema = self._file.schema_arrow
        self.names = [self._schema.names[at] for at in data_fields(self._schema)]
        # Only categoricals of text come back as such. Of the others, pandas notes whether they are ordered.
        self._lost_categoricals: dict[str, bool] = {}
        with suppress(KeyError, TypeError, ValueError):
            self._lost_categoricals = {
                column["field_name"]: bool(column["metadata"]["ordered"])
                for column in self._schema.pandas_metadata["columns"]
                if column["pandas_type"] == "categorical"
                and not pa.types.is_dictionary(self._schema.field(column["field_name"]).type)
            }

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        names = [self.names[position] for position in positions]
        require_room_for_cells(self._file.metadata.num_rows, len(names), self.title)
        with reading(self.title, "Parquet", _ERRORS):
            table = self._file.read(columns=names)
            return [self._restored(name, series_of(table[name])) for name in names]

    def lacks_order(self, name: str) -> bool:
        return name in self._lost_categoricals

    def _restored(self, name: str, column: pd.Series) -> pd.Series:
        if name not in self._lost_categoricals:
            return column
        # The file's own dictionary lists levels as they first appear. That would give < no meaning, and let
        # the first row choose which of two levels is the event.
        is_ordered = self._lost_categoricals[name]
        ascending = is_ordered or column.nunique() == 2
        return pd.Series(pd.Categorical.from_codes(*pd.factorize(column, sort=ascending), is_ordered))
