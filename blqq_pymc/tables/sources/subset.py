"""A table without some of its rows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.tables.sources.source import Source

if TYPE_CHECKING:
    import pyarrow as pa


class SubsetSource(Source):
    """Messages still point at the lines and rows of the whole table."""

    def __init__(self, whole: Source, is_kept: np.ndarray) -> None:
        self._whole, self._is_kept = whole, is_kept
        self.title, self.names, self.is_file = whole.title, whole.names, whole.is_file
        self.delimiter, self.sample_cells = whole.delimiter, whole.sample_cells

    def load(self, positions: Sequence[int]) -> "list[pd.Series | pa.ChunkedArray]":
        return [
            column[self._is_kept] if isinstance(column, pd.Series) else column.filter(self._is_kept)
            for column in self._whole.load(positions)
        ]

    def index(self, rows: int) -> pd.Index:
        return self._whole.index(len(self._is_kept))[self._is_kept]

    def place(self, row: int) -> str:
        return self._whole.place(int(np.flatnonzero(self._is_kept)[row]))

    def value_labels(self, position: int) -> Mapping[Any, str]:
        return self._whole.value_labels(position)

    def lacks_order(self, name: str) -> bool:
        return self._whole.lacks_order(name)
