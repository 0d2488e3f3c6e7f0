"""A row's chance of the event at every draw: by Taylor's series, where its indices lie close together."""

import math
from typing import Any

import numpy as np

from blqq_pymc.answers.compiled.layout import Components
from blqq_pymc.answers.compiled.quantiles import whole_range
from blqq_pymc.answers.compiled.vectors import TILE, load_tile, tile_of
from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.lanes import greater
from blqq_pymc.compiler.simd import store, total
from blqq_pymc.compiler.special import ROOT_TWO_PI, cdf

TOLERANCE = 1e-8  # relative to the lesser of Φ and 1 − Φ
MOST_TERMS = 20  # beyond this, Φ itself is quicker


@helper
def add_chances(
    indices: np.ndarray, law: Components, weight: float, terms: np.ndarray, out: np.ndarray
) -> None:
    """Add weight × P(z = 1) to `out`. `terms` is room for a series."""
    width, span = law.share.shape[1], whole_range(indices, law.draws)
    for component, start in enumerate(range(0, law.share.size, width)):
        least, most = law.binary_shift_range[component]
        centre, degree = _expand(span.low + least, span.high + most, terms)
        for first in range(0, width, TILE):
            index = load_tile(indices, first) + load_tile(law.binary_shift, start + first)
            chance = _chance(index, centre, degree, terms)
            store(out, first, load_tile(out, first) + weight * load_tile(law.share, start + first) * chance)


@helper
def sum_of_probits(indices: np.ndarray, count: int, terms: np.ndarray) -> float:
    """Σ Φ(index). It overwrites the padding."""
    span = whole_range(indices, count)
    centre, degree = _expand(span.low, span.high, terms)
    store(indices, count, tile_of(math.nan))
    sums = tile_of(0.0)
    for first in range(0, count, TILE):
        sums += greater(_chance(load_tile(indices, first), centre, degree, terms), 0.0)  # 0 for NaN
    return total(sums)


@helper
def probit(index: float) -> float:
    return math.erfc(-index / math.sqrt(2)) / 2


@inlined
def _chance(index: Any, centre: float, degree: int, terms: np.ndarray) -> Any:
    if not degree:
        return cdf(index)
    step, chance = index - centre, tile_of(terms[degree])
    for power in range(degree):
        chance = chance * step + terms[np.uintp(degree - 1 - power)]
    return chance


@helper
def _expand(low: float, high: float, terms: np.ndarray) -> tuple[float, int]:
    """Write Φ's series for a range. It returns its centre c, and a degree that is enough or else 0.

    φ(c + δ) is φ(c) exp(−cδ − δ²/2), whose terms are no larger than those of φ(c) exp(|c|δ + δ²/2). Once
    each of those is at most half the larger of the two before, the rest add up to four times that at most.
    """
    centre, reach = (low + high) / 2, (high - low) / 2
    slope, square = abs(centre) * reach, reach * reach
    if not (slope + square < 4 and abs(centre) < 35):
        return centre, 0
    # Mills's ratio at x exceeds 1 / (x + 1.26), which bounds the smallest tail in reach from below.
    allowed = TOLERANCE * math.exp(-slope - square / 2) / (abs(centre) + reach + 1.26)
    terms[0] = probit(centre)
    before, term = 0.0, math.exp(-centre * centre / 2) / ROOT_TWO_PI
    bound, next_bound = 1.0, slope
    for degree in range(1, MOST_TERMS):
        terms[degree] = term / degree
        before, term = term, -(centre * term + before) / degree
        bound, next_bound = next_bound, (slope * next_bound + square * bound) / (degree + 1)
        if 2 * (slope + square) <= degree + 2 and 4 * reach * max(bound, next_bound) <= allowed * (
            degree + 1
        ):
            return centre, degree
    return centre, 0
