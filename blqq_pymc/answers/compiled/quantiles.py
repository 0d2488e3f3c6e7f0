"""One row's mean and exact quantiles, without sorting. Arrays have room for a tile beyond their count."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.answers.compiled.layout import room
from blqq_pymc.answers.compiled.vectors import (
    STRIP,
    TILE,
    append_outside,
    count_less,
    greater,
    greatest_lane,
    least_lane,
    lesser,
    load_strip,
    load_tile,
    strip_of,
    tile_of,
    where_less,
)
from blqq_pymc.steps.numerics.compilation import Index, helper
from blqq_pymc.steps.numerics.simd import padded, store, total

_EXACTLY = np.intp(0)


class Search(NamedTuple):
    """The two quantiles wanted, and room to look for them."""

    levels: tuple[float, float]
    minima: np.ndarray
    maxima: np.ndarray
    tails: np.ndarray


class Bracket(NamedTuple):
    """Bounds on the values sought, with a guess at how many values lie under each."""

    low: float
    high: float
    before: int
    through: int


def search_for(levels: tuple[float, float], most: int) -> Search:
    return Search((float(levels[0]), float(levels[1])), *room(3, padded(most, TILE) + TILE))


@helper
def sum_of(values: np.ndarray, count: int) -> float:
    store(values, count, tile_of(0.0))
    sums = tile_of(0.0)
    for i in range(0, count, TILE):
        sums += load_tile(values, i)
    return total(sums)


@helper
def interval(values: np.ndarray, count: int, search: Search) -> tuple[float, float]:
    """NumPy's default quantiles, of at least two values."""
    store(values, count, tile_of(math.nan))  # which no comparison counts
    lower_place, upper_place = search.levels[0] * (count - 1), search.levels[1] * (count - 1)
    lower_rank, upper_rank = min(int(lower_place), count - 2), min(int(upper_place), count - 2)
    needed = max(lower_rank + 2, count - upper_rank)
    if 5 * needed + 2 * TILE < count:
        kept, lower, upper = _keep_tails(values, count, needed, search)
        values = search.tails
    else:
        kept, lower = count, _whole_range(values, count)
        upper = lower
    a, b = _neighbours(values, kept, lower_rank, _EXACTLY, lower)
    c, d = _neighbours(values, kept, upper_rank - (count - kept), _EXACTLY, upper)
    return _interpolated(a, b, lower_place - lower_rank), _interpolated(c, d, upper_place - upper_rank)


@helper
def _interpolated(a: float, b: float, share: float) -> float:
    """From the nearer end, which may be far smaller than the other."""
    return a + share * (b - a) if share < 0.5 else b - (1 - share) * (b - a)


@helper
def _keep_tails(values: np.ndarray, count: int, needed: int, search: Search) -> tuple[int, Bracket, Bracket]:
    """Copy out the `needed` least and greatest values, and few others. It returns how many, and where.

    The values are dealt into groups. If k groups have their minima under a bound then k values are under
    it, and seldom many more, whatever their distribution.
    """
    groups, slack = (5 * needed // (2 * TILE) + 1) * TILE, needed // 4
    for first in range(0, groups, TILE):
        minima, maxima = tile_of(math.inf), tile_of(-math.inf)
        for i in range(first, count, groups):
            tile = load_tile(values, i)
            minima, maxima = lesser(tile, minima), greater(tile, maxima)
        store(search.minima, first, minima)
        store(search.maxima, first, maxima)
    of_minima, of_maxima = _whole_range(search.minima, groups), _whole_range(search.maxima, groups)
    low = _neighbours(search.minima, groups, needed - 1, slack, of_minima)[0]
    high = _neighbours(search.maxima, groups, groups - needed - 1 - slack, slack, of_maxima)[1]
    tails, kept = search.tails, 0
    for i in range(0, count, STRIP):
        kept = append_outside(tails, kept, load_strip(values, i), low, high)
    store(tails, kept, tile_of(math.nan))
    return kept, Bracket(of_minima.low, low, 0, kept // 2), Bracket(high, of_maxima.high, kept // 2, kept)


@helper
def _whole_range(values: np.ndarray, count: int) -> Bracket:
    lows, highs = strip_of(math.inf), strip_of(-math.inf)
    for i in range(0, count, STRIP):
        strip = load_strip(values, i)
        lows, highs = lesser(strip, lows), greater(strip, highs)
    return Bracket(least_lane(lows), greatest_lane(highs), 0, count)


@helper
def _neighbours(
    values: np.ndarray, count: int, rank: int, slack: Index, start: Bracket
) -> tuple[float, float]:
    """What sorting would put at `rank`, or at most `slack` places later, and the value after it."""
    low, high, before, through = start
    while low < high:
        cut = _between(low, high, (rank + 1 + slack / 2 - before) / (through - before))
        under = 0
        for i in range(0, count, TILE):
            under += count_less(load_tile(values, i), cut)
        is_found, last_under, first_over = rank < under <= rank + 1 + slack, cut, cut
        if is_found or under in (before, through):  # a cut that gains nothing moves on to the next value
            unders, overs = strip_of(-math.inf), strip_of(math.inf)
            for i in range(0, count, STRIP):
                strip = load_strip(values, i)
                unders = greater(where_less(strip, cut, strip, -math.inf), unders)
                overs = lesser(where_less(strip, cut, math.inf, strip), overs)
            last_under, first_over = greatest_lane(unders), least_lane(overs)
        if is_found:
            return last_under, first_over
        if under <= rank:
            low, before = first_over, under
        else:
            high, through = last_under, under
    return low, low


@helper
def _between(low: float, high: float, share: float) -> float:
    """A cut above `low` and not above `high`, with about that share of the values under it."""
    share = 0.1 + 0.8 * share  # or a skewed tail would be nibbled from one end
    if low >= 0 and high > 100 * low:  # small chances spread over many powers of ten
        cut = high * ((low + 1e-300) / high) ** (1 - share)
    else:
        cut = low + share * (high - low)
    return cut if low < cut <= high else high
