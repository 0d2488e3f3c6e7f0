"""What a column was read as, kept with a fit so that new data are read the same way."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables.codebook import Codebook, codebook_of

if TYPE_CHECKING:
    import pandas as pd

# A "double" is a number of a format-1 fit: the nearest double, however it is stored or used.
ColumnKind = Literal["number", "double", "boolean"] | list[str]


class Levels(list[str]):
    """The kind of a factor that has a codebook."""

    def __init__(self, levels: Iterable[str], codebook: Codebook | None) -> None:
        super().__init__(levels)
        self.codebook = codebook


def codebook_in(kind: ColumnKind | None) -> Codebook | None:
    return kind.codebook if isinstance(kind, Levels) else None


@in_turn()
def column_kinds(frame: "pd.DataFrame") -> dict[str, ColumnKind]:
    """The kind of each column of a frame from `Table.read`. A list is the levels in use, in order."""
    return {
        name: "number" if dtype.kind == "f" else _kind(frame[name]) for name, dtype in frame.dtypes.items()
    }


def _kind(column: "pd.Series") -> ColumnKind:
    if column.dtype.name == "category":
        in_use = [level for level, count in column.value_counts(sort=False).items() if count]
        return Levels(in_use, codebook_of(column))
    return "boolean" if column.dtype.kind == "b" else "number"
