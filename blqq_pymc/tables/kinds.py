"""What a column was read as, kept with a fit so that new data are read the same way."""

from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pandas as pd

ColumnKind = Literal["number", "boolean"] | list[str]


def column_kinds(frame: "pd.DataFrame") -> dict[str, ColumnKind]:
    """The kind of each column of a frame from `Table.read`. A list is the levels in use, in order."""
    return {name: _kind(frame[name]) for name in frame.columns}


def _kind(column: "pd.Series") -> ColumnKind:
    if column.dtype.name == "category":
        return [level for level, count in column.value_counts(sort=False).items() if count]
    return "boolean" if column.dtype.kind == "b" else "number"
