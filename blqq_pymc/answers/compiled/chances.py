"""A row's chance of the event at every draw: by Taylor's series, where its indices lie close together."""

import math

import numpy as np

from blqq_pymc.answers.compiled.layout import Components
from blqq_pymc.answers.compiled.special import ROOT_TWO_PI, cdf
from blqq_pymc.answers.compiled.vectors import (
    TILE,
    greater,
    greatest_lane,
    least_lane,
    lesser,
    load_tile,
    tile_of,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.simd import store

TOLERANCE = 1e-8  # relative to the lesser of Φ and 1 − Φ
MOST_TERMS = 20  # beyond this, Φ itself is quicker


@helper
def add_chances(
    indices: np.ndarray, law: Components, weight: float, terms: np.ndarray, out: np.ndarray
) -> None:
    """Add weight × P(z = 1) to `out`. `terms` is room for a series."""
    width = law.share.shape[1]
    for start in range(0, law.share.size, width):
        lows, highs = tile_of(math.inf), tile_of(-math.inf)
        for first in range(0, width, TILE):
            index = load_tile(indices, first) + load_tile(law.binary_shift, start + first)
            lows, highs = lesser(index, lows), greater(index, highs)
        low, high = least_lane(lows), greatest_lane(highs)
        centre = (low + high) / 2
        degree = _expand(centre, (high - low) / 2, terms)
        for first in range(0, width, TILE):
            index = load_tile(indices, first) + load_tile(law.binary_shift, start + first)
            if degree:
                step, chance = index - centre, tile_of(terms[degree])
                for power in range(degree):
                    chance = chance * step + terms[np.uintp(degree - 1 - power)]
            else:
                chance = cdf(index)
            store(out, first, load_tile(out, first) + weight * load_tile(law.share, start + first) * chance)


@helper
def _expand(centre: float, reach: float, terms: np.ndarray) -> int:
    """Write Φ's series about the centre. It returns the degree that is enough within reach, or 0 if none is.

    φ(c + δ) is φ(c) exp(−cδ − δ²/2), whose terms are no larger than those of φ(c) exp(|c|δ + δ²/2). Once
    each of those is at most half the larger of the two before, the rest add up to four times that at most.
    """
    slope, square = abs(centre) * reach, reach * reach
    if not (slope + square < 4 and abs(centre) < 35):
        return 0
    # Mills's ratio at x exceeds 1 / (x + 1.26), which bounds the smallest tail in reach from below.
    allowed = TOLERANCE * math.exp(-slope - square / 2) / (abs(centre) + reach + 1.26)
    terms[0] = math.erfc(-centre / math.sqrt(2)) / 2
    before, term = 0.0, math.exp(-centre * centre / 2) / ROOT_TWO_PI
    bound, next_bound = 1.0, slope
    for degree in range(1, MOST_TERMS):
        terms[degree] = term / degree
        before, term = term, -(centre * term + before) / degree
        bound, next_bound = next_bound, (slope * next_bound + square * bound) / (degree + 1)
        if 2 * (slope + square) <= degree + 2 and 4 * reach * max(bound, next_bound) <= allowed * (
            degree + 1
        ):
            return degree
    return 0
