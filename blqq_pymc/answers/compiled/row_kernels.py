"""Each row's mean and interval over the draws, as `row_summaries` defines them.

A row that a kernel cannot answer accurately is left NaN.
"""

import math

import numpy as np

from blqq_pymc.answers.compiled.chances import add_chances, probit, sum_of_probits
from blqq_pymc.answers.compiled.indices import fill_indices
from blqq_pymc.answers.compiled.layout import Components, Errors, Regression, RiskRule
from blqq_pymc.answers.compiled.quantiles import (
    NONE,
    Search,
    interpolated,
    interval,
    order_statistics,
    ranks,
    sum_of,
    whole_range,
)
from blqq_pymc.answers.compiled.risks import fill_risks
from blqq_pymc.answers.compiled.vectors import TILE, load_picked, load_tile, tile_of
from blqq_pymc.answers.compiled.work import ROWS_TOGETHER, Work
from blqq_pymc.compiler.compilation import helper, kernel
from blqq_pymc.compiler.lanes import quotient
from blqq_pymc.compiler.simd import store
from blqq_pymc.compiler.special import ROOT_TWO_PI, cdf, fine_bell, fine_cdf, quantile

LEAST_WEIGHT = 1e-30  # below this, a small chance times its weight could underflow


@kernel
def probits(binary: Regression, draws: int, work: Work, search: Search, out: np.ndarray) -> None:
    """`chances`, where the chance is Φ(x'β₁). That keeps the draws' order, so no chance need be stored."""
    for top in range(0, len(out), ROWS_TOGETHER):
        for i in range(fill_indices(binary, top, work.binary)):
            found = out[top + i]
            found[0] = sum_of_probits(work.binary[i], draws, work.terms) / draws
            a, b, c, d = order_statistics(work.binary[i], draws, NONE, search)
            found[1], found[2] = interpolated((probit(a), probit(b), probit(c), probit(d)), draws, search)


@kernel
def chances(binary: Regression, law: Components, work: Work, search: Search, out: np.ndarray) -> None:
    values = work.values[0]
    for top in range(0, len(out), ROWS_TOGETHER):
        for i in range(fill_indices(binary, top, work.binary)):
            for first in range(0, law.draws, TILE):
                store(values, first, tile_of(0.0))
            add_chances(work.binary[i], law, 1.0, work.terms, values)
            _summarise(values, law.draws, search, out[top + i])


@kernel
def risks(
    binary: Regression,
    continuous: Regression,
    limits: np.ndarray,
    law: Components,
    rule: RiskRule,
    work: Work,
    search: Search,
    out: np.ndarray,
) -> None:
    for top in range(0, len(out), ROWS_TOGETHER):
        for i in range(fill_risks(binary, continuous, limits, top, law, rule, work)):
            _summarise(work.values[i], law.draws, search, out[top + i])


@kernel
def values_of_y(
    mean: Regression, draws: int, errors: Errors, work: Work, search: Search, out: np.ndarray
) -> None:
    """The intervals only, since the mean of a linear index needs no pass."""
    (ascending, owners), values = errors, work.outcomes
    points = len(ascending) - TILE
    lower_rank, upper_rank = ranks(points, search)
    for top in range(0, len(out), ROWS_TOGETHER):
        for i in range(fill_indices(mean, top, work.continuous)):
            means, found = work.continuous[i], out[top + i]
            span = whole_range(means, draws)
            found[1], found[2] = interval(means, draws, search)
            # An error further in than a quantile's by more than the means' range cannot put y beyond it.
            low, high, reach = lower_rank + 2, upper_rank, span.high - span.low
            while low < high and ascending[low] - reach <= ascending[lower_rank + 1]:
                low += TILE
            while low < high and ascending[high - 1] + reach >= ascending[upper_rank]:
                high -= TILE
            low = min(low, points)
            omitted = max(high - low, 0)
            for start, end, skipped in ((0, low, 0), (low + omitted, points, omitted)):
                for first in range(start, end, TILE):
                    y = load_picked(means, owners, first) + load_tile(ascending, first)
                    store(values, first - skipped, y)
            around = order_statistics(values, points - omitted, omitted, search)
            found[3], found[4] = interpolated(around, points, search)


@kernel
def chances_given_y(
    binary: Regression,
    continuous: Regression,
    y: np.ndarray,
    law: Components,
    work: Work,
    search: Search,
    out: np.ndarray,
) -> None:
    draws, weights, joints, picked = law.draws, work.values[0], work.values[1], work.values[2]
    unit = 1 / law.inverse_sigma[0, 0]  # so that the weights are about 1 at most
    for top in range(0, len(out), ROWS_TOGETHER):
        fill_indices(binary, top, work.binary)
        for i in range(fill_indices(continuous, top, work.continuous)):
            for first in range(0, draws, TILE):
                index = load_tile(work.binary[i], first)
                deviation = y[top + i] - load_tile(work.continuous[i], first)
                of_y, joint = tile_of(0.0), tile_of(0.0)
                for at in range(first, law.share.size, law.share.shape[1]):
                    inverse_sigma = load_tile(law.inverse_sigma, at)
                    residual = (deviation - load_tile(law.continuous_shift, at)) * inverse_sigma
                    density = load_tile(law.share, at) * inverse_sigma * unit * fine_bell(residual)
                    given_y = index + load_tile(law.binary_shift, at) + load_tile(law.rho, at) * residual
                    of_y += density
                    joint += density * cdf(given_y * load_tile(law.inverse_s, at))
                store(weights, first, of_y)
                store(joints, first, joint)
            _summarise_weighted(joints, weights, draws, work.picks, picked, search, out[top + i])


@kernel
def values_of_y_given_z(
    binary: Regression,
    continuous: Regression,
    z: np.ndarray,
    law: Components,
    noise: tuple[np.ndarray, np.ndarray],
    work: Work,
    search: Search,
    out: np.ndarray,
) -> None:
    """For a law of one component. The noise is uniform and normal, by (repeat, draw)."""
    draws, picks, (uniform, normal) = law.draws, work.picks, noise
    weights, weighted, picked = work.values[0], work.values[1], work.values[2]
    for top in range(0, len(out), ROWS_TOGETHER):
        fill_indices(binary, top, work.binary)
        for i in range(fill_indices(continuous, top, work.continuous)):
            centres, sign, found = work.continuous[i], 2 * z[top + i] - 1, out[top + i]
            for first in range(0, draws, TILE):
                index = load_tile(work.binary[i], first) + load_tile(law.binary_shift, first)
                centre = load_tile(centres, first) + load_tile(law.continuous_shift, first)
                chance, density = fine_cdf(sign * index), fine_bell(index) * (sign / ROOT_TWO_PI)
                store(centres, first, centre)
                store(weights, first, chance)
                store(weighted, first, chance * centre + density * load_tile(law.shared_sd, first))
            _summarise_weighted(weighted, weights, draws, picks, picked, search, found)
            for repeat in range(len(normal)):
                for first in range(0, draws, TILE):
                    of_u = -sign * quantile(
                        load_tile(uniform[repeat], first) * load_picked(weights, picks, first)
                    )
                    own = load_picked(law.own_sd, picks, first) * load_tile(normal[repeat], first)
                    y = (
                        load_picked(centres, picks, first)
                        + load_picked(law.shared_sd, picks, first) * of_u
                        + own
                    )
                    store(work.outcomes, repeat * draws + first, y)
            found[3], found[4] = interval(work.outcomes, len(normal) * draws, search)


@helper
def _summarise_weighted(
    weighted: np.ndarray,
    weights: np.ndarray,
    draws: int,
    picks: np.ndarray,
    picked: np.ndarray,
    search: Search,
    out: np.ndarray,
) -> None:
    """Of values that come multiplied by their weights. It leaves the resampled draws in `picks`."""
    out[0] = sum_of(weighted, draws) / _resample(weights, draws, picks)
    for first in range(0, draws, TILE):
        store(
            picked, first, quotient(load_picked(weighted, picks, first), load_picked(weights, picks, first))
        )
    out[1], out[2] = interval(picked, draws, search)


@helper
def _summarise(values: np.ndarray, draws: int, search: Search, out: np.ndarray) -> None:
    out[0] = sum_of(values, draws) / draws
    out[1], out[2] = interval(values, draws, search)


@helper
def _resample(weights: np.ndarray, draws: int, picks: np.ndarray) -> float:
    """Systematic resampling into `picks`. It returns the total weight, or NaN if that is too small to use."""
    weight = sum_of(weights, draws)
    if not LEAST_WEIGHT < weight < math.inf:
        return math.nan
    # A draw marks where its copies begin, and the next overwrites that if it has none. No branch is needed.
    for place in range(draws):
        picks[place] = 0
    scale, reached, latest = draws / weight, 0.5, picks[0]
    for draw in range(draws):
        picks[np.uintp(np.intp(reached))] = draw
        reached += scale * weights[draw]
    for place in range(draws):
        picks[place] = latest = max(latest, picks[place])
    return weight
