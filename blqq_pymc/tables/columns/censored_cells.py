"""Cells such as <0.5, which give a limit of detection in place of a measurement."""

import re
from typing import Any

import numpy as np
import pandas as pd

_MARKS = {-1: "<=?|≤", 1: ">=?|≥"}
_CELL = r"^\s*(?:{})\s*([-+−]?[.,]?\d.*)$"  # which Python and Arrow read alike
ADVICE = "If such cells are limits of detection of the continuous response, use censored= (--censored)."


def is_marked(cell: object) -> bool:
    return isinstance(cell, str) and any(re.match(_CELL.format(mark), cell) for mark in _MARKS.values())


def without_marks(column: Any) -> tuple[Any, np.ndarray | None]:
    """A stored column with 0.5 for <0.5, and by row −1 for <, 1 for > or 0. Without marks that is None."""
    if isinstance(column, pd.Series) and column.dtype.kind in "biufcmM":
        return column, None
    import pyarrow as pa  # which a numeric DataFrame never waits for
    import pyarrow.compute as pc

    texts, marks = column, np.zeros(len(column))
    if isinstance(column, pd.Series):
        texts = pa.array([cell if isinstance(cell, str) else "" for cell in column], pa.large_string())
    for side, mark in _MARKS.items():
        is_own = pc.match_substring_regex(texts, _CELL.format(mark)).fill_null(False)
        marks[is_own.to_numpy(zero_copy_only=False)] = side
        texts = pc.replace_substring_regex(texts, _CELL.format(mark), r"\1")
    if not marks.any():
        return column, None
    if isinstance(column, pd.Series):
        return column.astype(object).mask(marks != 0, texts.to_numpy(zero_copy_only=False)), marks
    return texts, marks
