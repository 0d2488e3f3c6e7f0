"""Finding the lines of a table of counts that only add up other lines.

Query tools mark such a line in a column of notes, or put "Total" or nothing in the column that it sums over.
But a blank may mean unknown, and "Total" may be a kind of surgery, so the counts have to bear the mark out.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.errors import counted, warn
from blqq_pymc.tables.spellings import MISSING, as_text

_TOTAL = re.compile(
    r"\b(sub-?)?tota(l|ls|le|al|lt)\b|^\W*(all|both|sum|summe|overall|combined|ensemble|(ins)?gesamt)\b", re.I
)
MOST_LABELS = 1000  # a column with more values is a measurement, whose words are not searched
LEAST_EVIDENCE = math.log(1000)  # against the sums' agreeing by chance


class _Column(NamedTuple):
    """By line."""

    entries: np.ndarray  # a number for each distinct cell
    is_blank: np.ndarray
    says_total: np.ndarray


def total_lines(
    stored: Mapping[str, Any],
    labels: Mapping[str, Mapping[Any, str]],
    used: Collection[str],
    counts: np.ndarray,
) -> np.ndarray:
    """Which lines are totals, with a warning. The model reads the `used` columns."""
    columns = {}
    for name, column in stored.items():
        with suppress(TypeError, NotImplementedError):  # a column of lists
            columns[name] = _described(column, labels[name])
    is_total, doubts = np.zeros(len(counts), bool), dict[str, None]()
    # Once one column's totals are gone, another's may add up.
    while found := _next_totals(columns, used, counts * ~is_total, doubts):
        name, is_marked = found
        warn(
            f"Left out {counted(int((is_marked & ~is_total).sum()), 'line')} of totals, as column {name!r} "
            "shows them to be. They count again the rows of other lines."
        )
        is_total |= is_marked
        doubts.clear()
    for name in doubts:
        warn(
            f"The lines with the commonest value of {name!r} count as many rows as all its other values do. "
            "If they are totals, remove them, or those rows are counted twice."
        )
    return is_total


def _described(column: Any, labels: Mapping[Any, str]) -> _Column:
    entries, distinct = pd.factorize(column if isinstance(column, pd.Series) else column.to_pandas())
    texts = pd.Index(distinct.tolist() if labels or distinct.dtype.kind in "OU" else [], dtype=object)
    is_blank, says_total = np.zeros((2, len(distinct) + 1), bool)
    is_blank[: len(texts)] = texts.isin(MISSING)
    is_blank[-1] = True  # where the entry is −1
    if len(texts) <= MOST_LABELS:
        says_total[: len(texts)] = [bool(_TOTAL.search(as_text(labels.get(cell, cell)))) for cell in texts]
    return _Column(entries + 1, is_blank[entries], says_total[entries])


def _next_totals(
    columns: Mapping[str, _Column], used: Collection[str], counts: np.ndarray, doubts: dict[str, None]
) -> tuple[str, np.ndarray] | None:
    """A column, and the totals that it marks. Columns whose marks are in doubt are added to `doubts`."""
    is_incomplete = np.any([own.is_blank for name, own in columns.items() if name in used], axis=0)
    for name, column in columns.items():
        if name not in used and _are_notes(column, counts, is_incomplete):
            return name, column.says_total
        for is_marked in _suspects(column, counts):
            others = [own.entries for other, own in columns.items() if other in used and other != name]
            ratios = _ratios(is_marked, others, counts)
            if not ratios.size or ratios.min() < 1:
                continue
            # Each level of subtotals counts the rows once more.
            is_exact = ratios[0] % 1 == 0 and (ratios == ratios[0]).all()
            if is_exact and (column.says_total | column.is_blank)[is_marked].all():
                return name, is_marked
            if is_exact or column.says_total[is_marked].all():  # small counts may have been suppressed
                doubts[name] = None
    return None


def _are_notes(column: _Column, counts: np.ndarray, is_incomplete: np.ndarray) -> bool:
    """Whether a column is blank but for the word that marks totals."""
    marked = counts @ column.says_total
    if not marked or not column.is_blank.any() or not (column.is_blank | column.says_total).all():
        return False
    return bool(marked >= counts @ column.is_blank or (is_incomplete | column.is_blank).all())


def _suspects(column: _Column, counts: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of lines that count at least as many rows as all the rest."""
    commonest = column.entries == np.bincount(column.entries, counts, 1).argmax()
    for is_marked in (column.says_total, column.is_blank, commonest):
        if counts @ is_marked >= counts @ ~is_marked > 0:
            yield is_marked


def _ratios(is_marked: np.ndarray, others: list[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """The marked lines' count over the rest's, where the other columns agree. Empty if it proves nothing."""
    is_counted = counts > 0
    if np.count_nonzero(is_counted & ~is_marked) < 2:
        return np.empty(0)
    cells = np.zeros(len(counts), np.int64)
    for entries in others:
        cells = pd.factorize(cells * (entries.max() + 1) + entries)[0]
    marked, rest = np.bincount(cells, counts * is_marked), np.bincount(cells, counts * ~is_marked)
    is_shared = rest > 0
    lines = [np.count_nonzero(is_counted & own & is_shared[cells]) for own in (is_marked, ~is_marked)]
    # Two counts near n are equal by chance about once in √n times.
    if lines[0] >= lines[1] or np.log1p(rest).sum() / 2 < LEAST_EVIDENCE:
        return np.empty(0)
    return marked[is_shared] / rest[is_shared]
