"""A heap: one value of y that far more rows have than its neighbours, such as 0 or a limit of detection."""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from blqq_pymc.fitted.misfit.tails import HeavyTail
from blqq_pymc.models.problem import Problem

MOST_ROWS = 20_000
NEIGHBOURS = 5  # distinct values, on each side
FALSE_ALARM = 1e-4
# Rounding makes small heaps inside y's range, which do no harm. These shares of the rows do.
LARGE, LARGE_AT_AN_END = 0.1, 0.03


class Heap(NamedTuple):
    value: float  # on the prior's scale
    rows: int
    share: float
    end: int  # −1 if it is y's least value, 1 if its greatest, and else 0
    explains_tail: bool  # whether it would make a tail look heavy


def find_heap(problem: Problem, tail: HeavyTail | None) -> Heap | None:
    """The largest that is large enough to matter, or that makes up most of a heavy tail's excess."""
    weighting, is_measured = problem.weighting, problem.has_y & (problem.censoring == 0)
    values, counts = np.unique_counts(problem.y[weighting.evenly(is_measured, MOST_ROWS)])
    order = values.argsort()
    values, counts = values[order], counts[order]
    in_tail = np.empty(0) if tail is None else problem.y[tail.rows]
    suspects = {0, int(counts.argmax()), len(values) - 1}
    if in_tail.size:
        own, times = np.unique_counts(in_tail)
        suspects.update(np.flatnonzero(values == own[times.argmax()]).tolist())
    for place in sorted(suspects, key=lambda place: -counts[place]):
        is_end = place in (0, len(values) - 1)
        if not _stands_out(counts, place, 2 if is_end else 3):
            continue
        is_heaped = is_measured & (problem.y == values[place])
        share = weighting.total(is_heaped) / problem.size_with_y
        fills_tail = tail is not None and np.mean(in_tail == values[place]) > tail.excess / 2
        if fills_tail or share >= (LARGE_AT_AN_END if is_end else LARGE):
            end = 0 if not is_end else 1 if place else -1
            return Heap(values[place], weighting.rows(is_heaped), share, end, fills_tail or share >= LARGE)
    return None


def _stands_out(counts: np.ndarray, place: int, times: float) -> bool:
    nearby = np.r_[counts[max(place - NEIGHBOURS, 0) : place], counts[place + 1 : place + 1 + NEIGHBOURS]]
    usual = nearby.max(initial=1)
    return bool(counts[place] >= times * usual and pdtrc(counts[place] - 1, usual) < FALSE_ALARM)
