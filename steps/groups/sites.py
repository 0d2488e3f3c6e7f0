"""Fitting the transport's sites by expectation propagation (Minka, 2001). They set speed, not the target."""

import math

import numpy as np

from blqq_pymc.steps.general.components import ATANH, LOG_SD, LOG_SHARE, OF_U, OF_Y
from blqq_pymc.steps.general.grouped_rows import (
    FIRST_SEGMENT,
    FIRST_TILE,
    OF_R,
    OF_T,
    ROW_INDEX,
    ROW_RESIDUAL,
    W_RR,
    W_TR,
    W_TT,
    Groups,
    groups_of,
    open_block,
)
from blqq_pymc.steps.general.rows import FIRST, HAS_Y, KIND, STOP, Pass, Rows
from blqq_pymc.steps.general.spreads import R_BY_RESIDUAL, R_START, REACH, T_BY_INDEX, T_BY_RESIDUAL, T_START
from blqq_pymc.steps.general.transport import PULL
from blqq_pymc.steps.groups.pairs import (
    IDENTITY,
    Matrix,
    Pair,
    added,
    applied,
    inverse,
    outer,
    positive_part,
    product,
    transposed,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.simd import TILE

FAR_TAIL = -30.0  # erfc underflows soon after


@helper
def refit_sites(rows: Rows, groups: Groups, work: Pass) -> None:
    """Each in turn, at the pass's parameters."""
    for block in range(len(groups.blocks) - 1):
        open_block(rows, groups, block, work)
        for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
            has_y = rows.segments[segment, KIND] & HAS_Y > 0
            for row in range(TILE * rows.segments[segment, FIRST], TILE * rows.segments[segment, STOP]):
                sign, weight = (
                    rows.tiles[row // TILE, -2, row % TILE],
                    rows.tiles[row // TILE, -1, row % TILE],
                )
                if weight:
                    _refit_site(groups, block, row, work, has_y, sign, weight)


@helper
def _refit_site(
    groups: Groups, block: int, row: int, work: Pass, has_y: bool, sign: float, weight: float
) -> None:
    """A site stands for all of a row's copies. Pulls are for the scores' shifts by the intercepts."""
    own, site, constants = groups.members[row], groups.sites[row // TILE, :, row % TILE], work.transport
    g, i = groups_of(groups, block)[0] + own, row - TILE * groups.blocks[block, FIRST_TILE]
    index, residual, totals, room = (
        groups.by_row[ROW_INDEX, i],
        groups.by_row[ROW_RESIDUAL, i],
        groups.totals,
        groups.by_group,
    )
    t = constants[T_BY_INDEX] * index + constants[T_BY_RESIDUAL] * residual + constants[T_START]
    scores = t, constants[R_BY_RESIDUAL] * residual + constants[R_START]
    old = site[W_TT], site[W_TR], site[W_TR], site[W_RR]
    at_scores = applied(old, scores)
    old_pull = site[OF_T] - at_scores[0], site[OF_R] - at_scores[1]

    # The shift's normal distribution, given every other row.
    others = added((totals[0, g], totals[1, g], totals[1, g], totals[2, g]), -1 / weight, old)
    reach = constants[REACH], constants[REACH + 1], 0.0, constants[REACH + 2]
    prior = product(reach, transposed(reach))
    spread = product(inverse(added(IDENTITY, 1.0, product(prior, others))), prior)
    mean = applied(
        spread, (room[PULL, own] - old_pull[0] / weight, room[PULL + 1, own] - old_pull[1] / weight)
    )

    back = inverse((constants[T_BY_INDEX], -constants[T_BY_RESIDUAL], 0.0, -constants[R_BY_RESIDUAL]))
    shift, added_covariance = applied(back, mean), product(product(back, spread), transposed(back))
    slope, bend = _smoothed(work.law, has_y, sign, index + shift[0], residual - shift[1], added_covariance)
    slope, bend = applied(transposed(back), slope), product(product(transposed(back), bend), back)
    new = positive_part(product(inverse(added(IDENTITY, -1.0, product(bend, spread))), bend))
    moved = applied(spread, slope)
    at_mean, at_scores = applied(new, (mean[0] + moved[0], mean[1] + moved[1])), applied(new, scores)
    pull = weight * (slope[0] + at_mean[0]), weight * (slope[1] + at_mean[1])
    if math.isfinite(pull[0] + pull[1]):
        site[OF_T], site[OF_R] = pull[0] + weight * at_scores[0], pull[1] + weight * at_scores[1]
        site[W_TT], site[W_TR], site[W_RR] = weight * new[0], weight * new[1], weight * new[3]
        for j in range(2):
            room[PULL + j, own] += pull[j] - old_pull[j]
        totals[0, g] += site[W_TT] - old[0]
        totals[1, g] += site[W_TR] - old[1]
        totals[2, g] += site[W_RR] - old[3]


@helper
def _smoothed(
    law: np.ndarray, has_y: bool, sign: float, index: float, residual: float, covariance: Matrix
) -> tuple[Pair, Matrix]:
    """The slope and the negative curvature, in the intercepts' mean, of a row's log density given that."""
    largest, mass, slope, squares = -math.inf, 0.0, (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    for k in range(len(law)):
        sd, error = math.exp(law[k, LOG_SD]), residual - law[k, OF_Y]
        between = math.tanh(law[k, ATANH]) * sd + covariance[1]
        precision = 1 / (sd * sd + covariance[3]) if has_y else 0.0
        by_u = sign / math.sqrt(1 + covariance[0] - between * between * precision)
        by_mean, t = (
            (by_u, -by_u * between * precision),
            by_u * (index + law[k, OF_U] + between * precision * error),
        )
        log_chance, hazard = _probit(t)
        log_mass = law[k, LOG_SHARE] + log_chance
        if has_y:
            log_mass += 0.5 * (math.log(precision) - precision * error * error)
        own = hazard * by_mean[0], hazard * by_mean[1] + precision * error
        bend = added((0.0, 0.0, 0.0, precision), hazard * (hazard + t), outer(by_mean))
        size = math.exp(min(log_mass - largest, 0.0))
        mass, largest = mass * math.exp(min(largest - log_mass, 0.0)) + size, max(largest, log_mass)
        share = size / mass
        slope = slope[0] + share * (own[0] - slope[0]), slope[1] + share * (own[1] - slope[1])
        squares = added(squares, share, added(added(bend, -1.0, outer(own)), -1.0, squares))
    return slope, added(squares, 1.0, outer(slope))


@helper
def _probit(t: float) -> tuple[float, float]:
    """log Φ(t), and its derivative."""
    log_density = -0.5 * (t * t + math.log(2 * math.pi))
    if t < FAR_TAIL:
        return log_density - math.log(-t - 1 / t), -t - 1 / t
    chance = 0.5 * math.erfc(-t / math.sqrt(2))
    return math.log(chance), math.exp(log_density) / chance
