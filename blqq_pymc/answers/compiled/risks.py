"""A few rows' joint risks at every draw: by a series where the draws lie close together, or by quadrature."""

import math
from typing import Any

import numpy as np

from blqq_pymc.answers.compiled import risk_series
from blqq_pymc.answers.compiled.indices import fill_indices
from blqq_pymc.answers.compiled.layout import Components, Regression, RiskRule
from blqq_pymc.answers.compiled.vectors import TILE, load_tile, tile_of
from blqq_pymc.answers.compiled.work import Work
from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.lanes import greater, greatest_lane, least_lane, lesser, where_less
from blqq_pymc.compiler.simd import store, total
from blqq_pymc.compiler.special import fine_cdf, fine_power_of_two

Limits = tuple[float, float]  # one row's lowest and highest y


@helper
def fill_risks(
    binary: Regression,
    continuous: Regression,
    limits: np.ndarray,
    top: int,
    law: Components,
    rule: RiskRule,
    work: Work,
) -> int:
    """Into `work.values`, for the rows from `top`. It returns how many. `limits` are by (row, end)."""
    rows, width = fill_indices(binary, top, work.binary), law.share.shape[1]
    fill_indices(continuous, top, work.continuous)
    for i in range(rows):
        for first in range(0, width, TILE):
            store(work.values[i], first, tile_of(0.0))
    for start in range(0, law.share.size, width):
        # The first tile is always integrated, which gives the series its constant.
        for first in range(0, width, TILE):
            for i in range(rows):
                if first and work.is_done[i]:
                    continue
                ends = limits[top + i, 0], limits[top + i, 1]
                risk = _by_quadrature(
                    law, rule, ends, start + first, work.binary[i], work.continuous[i], first
                )
                _add(law, start + first, risk, work.values[i], first)
                if not first:
                    store(work.outcomes, 0, risk)
                    work.is_done[i] = _add_by_series(law, rule, ends, start, work, i)
        for i in range(rows if rule.adds_other_class else 0):
            for first in range(0, width, TILE):
                index = load_tile(work.binary[i], first) + load_tile(law.binary_shift, start + first)
                _add(law, start + first, fine_cdf(-rule.sign * index), work.values[i], first)
    return rows


@inlined
def _add(law: Components, at: int, risk: Any, out: np.ndarray, first: int) -> None:
    store(out, first, load_tile(out, first) + load_tile(law.share, at) * greater(0.0, risk))


@inlined
def _standardised(
    law: Components,
    rule: RiskRule,
    at: int,
    binary: np.ndarray,
    continuous: np.ndarray,
    first: int,
    limit: float,
) -> tuple[Any, Any, Any]:
    """h, k and r, such that P(z, y < limit) is Φ₂(h, k) at correlation r."""
    h = rule.sign * (load_tile(binary, first) + load_tile(law.binary_shift, at))
    centre = load_tile(continuous, first) + load_tile(law.continuous_shift, at)
    return h, (limit - centre) * load_tile(law.inverse_sigma, at), -rule.sign * load_tile(law.rho, at)


@inlined
def _by_quadrature(
    law: Components,
    rule: RiskRule,
    limits: Limits,
    at: int,
    binary: np.ndarray,
    continuous: np.ndarray,
    first: int,
) -> Any:
    lowest, highest = limits
    h, lowest_score, r = _standardised(law, rule, at, binary, continuous, first, lowest)
    # Limits above the centre are taken from the upper tail, where they do not round to 1.
    side = where_less(0.0 if highest < math.inf else -math.inf, lowest_score, -1.0, 1.0)
    of_y, dependence = tile_of(1.0 if highest == -lowest == math.inf else 0.0), tile_of(0.0)
    for limit, part in ((lowest, -1.0), (highest, 1.0)):
        if abs(limit) < math.inf:
            k = _standardised(law, rule, at, binary, continuous, first, limit)[1]
            of_y += part * side * fine_cdf(side * k)
            together, apart, integral = (h + k) * (h + k), (h - k) * (h - k), tile_of(0.0)
            for node in range(rule.starts[at // TILE], rule.starts[at // TILE + 1]):
                place = 3 * TILE * node
                power = load_tile(rule.nodes, place) * together + load_tile(rule.nodes, place + 2 * TILE)
                integral += fine_power_of_two(load_tile(rule.nodes, place + TILE) * apart + power)
            dependence += part * integral
    if not rule.sign:
        return of_y
    return of_y * fine_cdf(h) + where_less(r, 0.0, -1.0, 1.0) * dependence


@helper
def _add_by_series(law: Components, rule: RiskRule, limits: Limits, start: int, work: Work, i: int) -> bool:
    """A component's risks beyond the first tile, whose own are in `work.outcomes`. It may decline."""
    binary, continuous, risks, width = work.binary[i], work.continuous[i], work.outcomes, law.share.shape[1]
    if rule.starts[-1] == 0:  # the risk is a product of two chances
        return False
    lowest, highest = limits
    known = load_tile(risks, 0)
    # As in the quadrature, y > lowest is −y < −lowest.
    centre = continuous[0] + law.continuous_shift[start // width, 0]
    side = -1.0 if highest == math.inf or centre < lowest else 1.0
    for first in range(0, width, TILE):
        store(risks, first, tile_of(0.0))
    for limit, part in ((lowest, -side), (highest, side)):
        if abs(limit) == math.inf:
            continue
        h_low = k_low = r_low = tile_of(math.inf)
        h_high = k_high = r_high = tile_of(-math.inf)
        for first in range(0, width, TILE):
            h, k, r = _standardised(law, rule, start + first, binary, continuous, first, limit)
            h_low, k_low, r_low = lesser(h, h_low), lesser(k, k_low), lesser(r, r_low)
            h_high, k_high, r_high = greater(h, h_high), greater(k, k_high), greater(r, r_high)
        (h0, h_reach) = _span(h_low, h_high)
        (k0, k_reach) = _span(k_low, k_high)
        (r0, r_reach) = _span(r_low, r_high)
        about, reach = (h0, side * k0, side * r0), (h_reach, k_reach, r_reach)
        degree = risk_series.expand(about, reach, least_lane(lesser(known, 1.0 - known)), work.series)
        if not degree:
            return False
        for first in range(0, width, TILE):
            h, k, r = _standardised(law, rule, start + first, binary, continuous, first, limit)
            rise = risk_series.rise(work.series, degree, h - h0, side * (k - k0), side * (r - r0))
            store(risks, first, load_tile(risks, first) + part * rise)
    constant = total(known - load_tile(risks, 0)) / TILE
    for first in range(TILE, width, TILE):
        _add(law, start + first, constant + load_tile(risks, first), work.values[i], first)
    return True


@inlined
def _span(lows: Any, highs: Any) -> tuple[float, float]:
    """The middle of a range, and half its width."""
    low, high = least_lane(lows), greatest_lane(highs)
    return (low + high) / 2, (high - low) / 2
