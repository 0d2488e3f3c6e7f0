"""One row's mean and exact quantiles, without sorting. Arrays have room for a tile beyond their count."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.answers.compiled.layout import room
from blqq_pymc.answers.compiled.vectors import (
    STRIP,
    TILE,
    append_outside,
    load_strip,
    load_tile,
    strip_of,
    tile_of,
)
from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.lanes import count_less, greater, greatest_lane, least_lane, lesser, where_less
from blqq_pymc.compiler.simd import padded, store, total

NONE = 0
Neighbours = tuple[float, float, float, float]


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
    return interpolated(order_statistics(values, count, NONE, search), count, search)


@helper
def ranks(count: int, search: Search) -> tuple[int, int]:
    """Each quantile lies between the value of this rank and the next."""
    lower, upper = search.levels
    return min(int(lower * (count - 1)), count - 2), min(int(upper * (count - 1)), count - 2)


@helper
def order_statistics(values: np.ndarray, count: int, omitted: int, search: Search) -> Neighbours:
    """The values around both quantiles. Others, known to lie between the two pairs, may be `omitted`."""
    store(values, count, tile_of(math.nan))  # which no comparison counts
    lower_rank, upper_rank = ranks(count + int(omitted), search)
    upper_rank -= int(omitted)
    needed = max(lower_rank + 2, count - upper_rank)
    if 5 * needed + 2 * TILE < count:
        kept, lower, upper = _keep_tails(values, count, needed, search)
        values = search.tails
    else:
        kept, lower = count, whole_range(values, count)
        upper = lower
    a, b = _neighbours(values, kept, lower_rank, NONE, lower)
    c, d = _neighbours(values, kept, upper_rank - (count - kept), NONE, upper)
    return a, b, c, d


@helper
def interpolated(around: Neighbours, count: int, search: Search) -> tuple[float, float]:
    (a, b, c, d), (lower, upper), (lower_rank, upper_rank) = around, search.levels, ranks(count, search)
    return _part_way(a, b, lower * (count - 1) - lower_rank), _part_way(
        c, d, upper * (count - 1) - upper_rank
    )


@helper
def _part_way(a: float, b: float, share: float) -> float:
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
    of_minima, of_maxima = whole_range(search.minima, groups), whole_range(search.maxima, groups)
    low = _neighbours(search.minima, groups, needed - 1, slack, of_minima)[0]
    high = _neighbours(search.maxima, groups, groups - needed - 1 - slack, slack, of_maxima)[1]
    tails, kept = search.tails, 0
    for i in range(0, count, STRIP):
        kept = append_outside(tails, kept, load_strip(values, i), low, high)
    store(tails, kept, tile_of(math.nan))
    return kept, Bracket(of_minima.low, low, 0, kept // 2), Bracket(high, of_maxima.high, kept // 2, kept)


@helper
def whole_range(values: np.ndarray, count: int) -> Bracket:
    lows, highs = tile_of(math.inf), tile_of(-math.inf)
    for i in range(0, count, TILE):
        tile = load_tile(values, i)
        lows, highs = lesser(tile, lows), greater(tile, highs)
    return Bracket(least_lane(lows), greatest_lane(highs), 0, count)


@helper
def _neighbours(values: np.ndarray, count: int, rank: int, slack: int, start: Bracket) -> tuple[float, float]:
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
