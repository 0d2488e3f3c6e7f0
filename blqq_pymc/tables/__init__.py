"""Tables as people save them, read into columns of numbers, booleans and levels."""

from blqq_pymc.tables.data import Data, MissingCodes, as_table
from blqq_pymc.tables.kinds import ColumnKind, column_kinds
from blqq_pymc.tables.options import FORMATS, ReadOptions
from blqq_pymc.tables.table import Table, open_table
from blqq_pymc.tables.use import Use

__all__ = [
    "FORMATS",
    "ColumnKind",
    "Data",
    "MissingCodes",
    "ReadOptions",
    "Table",
    "Use",
    "as_table",
    "column_kinds",
    "open_table",
]
