"""What every format's reader provides, and the simplest of them: a DataFrame."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    import pyarrow as pa


class Source(ABC):
    """Columns as they are stored, before any typing."""

    title: str
    names: list[str]
    is_file = True
    delimiter: str | None = None
    # Cells from the top of the table, which show the decimal mark that the file uses.
    # Formats that declare each column's type have none.
    sample_cells: Sequence[str] | None = None

    @property
    def is_typed(self) -> bool:
        """Whether text is known to be text. In a sheet, as in a CSV file, anything is typed anywhere."""
        return self.sample_cells is None

    @abstractmethod
    def load(self, positions: Sequence[int]) -> "list[pd.Series | pa.ChunkedArray]":
        """The columns at these positions: a Series where the format has types, or else text."""

    @cached_property
    def decimal_mark(self) -> str | None:
        from blqq_pymc.tables.marks import decimal_shown_by

        return decimal_shown_by(self.sample_cells or ())

    def index(self, rows: int) -> pd.Index:
        return pd.RangeIndex(rows)

    def place(self, row: int) -> str:
        """Where the user finds a data row, given its position."""
        return f"row {row + 1} of {self.title}"

    def value_labels(self, position: int) -> Mapping[Any, str]:
        return {}

    def lacks_order(self, name: str) -> bool:
        """Whether a column is a categorical whose order of levels the format has lost."""
        return False


class FrameSource(Source):
    title = "the data"
    is_file = False

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self._labels = frame, frame.columns.tolist()
        self.names = [str(label) or f"Unnamed: {at}" for at, label in enumerate(self._labels)]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        # By label is the quicker way, where labels are plain.
        if self._labels == self.names:
            return [self._frame[self.names[position]] for position in positions]
        return [self._frame.iloc[:, position] for position in positions]

    def index(self, rows: int) -> pd.Index:
        return self._frame.index.copy()

    def place(self, row: int) -> str:
        return f"the row with index {self._frame.index[row : row + 1].tolist()[0]!r}"
