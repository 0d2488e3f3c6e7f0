"""log Φ and its relatives as piecewise polynomials that vectorise, with exact tails.

The polynomials match the functions to rounding error.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import (
    LANES,
    TILE,
    at_least,
    at_most,
    gather_pair,
    load,
    load_tile,
    store,
    total,
    truncate,
    zero_tile,
    zeros,
)
from blqq_pymc.compiler.structs import Matrix, Vector

REACH = 12.0  # 1 − Φ(12) is below 1e-32
CERTAIN = 8.0  # log Φ is within 1e-15 of zero beyond it, as it is in most rows under separation
PIECES_PER_UNIT = 16.0
TERMS = 8
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@lru_cache(maxsize=8)
def link_table(rates: tuple[float, float] | None = None) -> np.ndarray:
    """Coefficients of log Φ(t), or given rates of log[π₀ Φ(−t) + π₁ Φ(t)]: one row a piece."""
    nodes = 0.5 * np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
    centres = np.arange(2 * REACH * PIECES_PER_UNIT + 1)
    t = (centres[:, None] + nodes) / PIECES_PER_UNIT - REACH
    values = log_ndtr(t)
    if rates is not None:
        values = np.logaddexp(math.log(rates[0]) + log_ndtr(-t), math.log(rates[1]) + values)
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), values.T).T)


@compiled_once
def apply_link(
    table: Matrix,
    is_probit: bool,
    indices: Vector,
    weights: Vector,
    count: int,
    slopes: Vector,
    with_slopes: bool,
) -> float:
    """Sum the link over the first `count` indices, whole tiles, and if asked write its derivative at each.

    Unless `weights` is empty, the sum is weighted. The derivatives never are.
    """
    sums, overshoot = zeros(), zeros()
    for first in range(0, count, TILE):
        tile = load_tile(indices, first)
        if is_probit and total(tile - at_least(tile, CERTAIN)) == 0:
            store(slopes, first, zero_tile())
            continue
        for i in range(first, first + TILE, LANES):
            t = load(indices, i)
            inside = at_least(t, -REACH)
            overshoot += t - inside
            position = (at_most(inside, REACH) + REACH) * PIECES_PER_UNIT
            piece = truncate(position + 0.5)
            x, row = position - piece, piece * float(TERMS)
            c0, c1 = gather_pair(table, row, 0)
            c2, c3 = gather_pair(table, row, 2)
            c4, c5 = gather_pair(table, row, 4)
            c6, c7 = gather_pair(table, row, 6)
            square = x * x
            even: Any = (c6 * square + c4) * square + c2
            odd: Any = ((c7 * square + c5) * square + c3) * square + c1
            value = c0 + x * (odd + x * even)
            sums += value * load(weights, i) if len(weights) else value
            if with_slopes:
                # The last term is below 1e-12, and is left out.
                slope = (((6.0 * c6 * x + 5.0 * c5) * x + 4.0 * c4) * x + 3.0 * c3) * square + (
                    2.0 * c2 * x + c1
                )
                store(slopes, i, slope * PIECES_PER_UNIT)
    if total(overshoot) == 0:
        return total(sums)
    return total(sums) + _mend_lower_tail(table[0, 0], is_probit, indices, weights, count, slopes)


@helper
def _mend_lower_tail(
    edge: float, is_probit: bool, indices: np.ndarray, weights: np.ndarray, count: int, slopes: np.ndarray
) -> float:
    """The correction for rows that were clamped to the table's edge. Only log Φ still varies there."""
    correction = 0.0
    for i in range(count):
        t = indices[i]
        if t != t:
            return math.nan
        if is_probit and t < -REACH:
            series = 1.0  # −t Φ(t) / φ(t), by its asymptotic series
            for k in range(31, 0, -2):
                series = 1 - series * k / (t * t)
            slopes[i] = -t / series
            change = -0.5 * t * t - LOG_ROOT_TWO_PI - math.log(slopes[i]) - edge
            correction += change * weights[i] if len(weights) else change
    return correction
