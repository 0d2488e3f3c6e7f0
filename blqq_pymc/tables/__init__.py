"""Tables as people save them, read into columns of numbers, booleans and levels."""

from blqq_pymc.tables.kinds import ColumnKind, column_kinds
from blqq_pymc.tables.options import FORMATS, ReadOptions
from blqq_pymc.tables.table import Table, open_table
from blqq_pymc.tables.use import Use

__all__ = ["FORMATS", "ColumnKind", "ReadOptions", "Table", "Use", "column_kinds", "open_table"]
