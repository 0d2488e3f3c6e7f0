"""What a user may pass as a table."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

from blqq_pymc.tables.options import ReadOptions
from blqq_pymc.tables.table import Table, open_table

if TYPE_CHECKING:
    import pandas as pd


class ArrowTable(Protocol):
    """Arrow's tables, polars' DataFrame, and any other that can be read as a stream of Arrow batches."""

    def __arrow_c_stream__(self) -> object: ...


class LazyTable(Protocol):
    """polars' LazyFrame."""

    def collect_schema(self) -> object: ...


Data: TypeAlias = Union[
    "pd.DataFrame", ArrowTable, LazyTable, Mapping[Any, Any], str, os.PathLike[str], Table
]
MissingCodes: TypeAlias = Mapping[str, Sequence[float | str]]


def as_table(data: Data, read: ReadOptions | None) -> Table:
    return data if isinstance(data, Table) else open_table(data, read)
