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
    scores_at,
)
from blqq_pymc.steps.general.rows import FIRST, HAS_Y, KIND, STOP, Pass, Rows
from blqq_pymc.steps.general.spreads import (
    R_BY_RESIDUAL,
    REACH,
    REACH_WITHOUT_Y,
    ROOT,
    T_BY_INDEX,
    T_BY_RESIDUAL,
    WITHOUT_Y,
)
from blqq_pymc.steps.general.transport import PULL, PULL_WITHOUT_Y
from blqq_pymc.steps.groups.pairs import (
    IDENTITY,
    ZERO,
    Matrix,
    Pair,
    added,
    applied,
    congruent,
    inverse,
    outer,
    plus,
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
    totals, pulls = groups.totals[:, groups_of(groups, block)[0] + own], groups.by_group[:, own]
    i = row - TILE * groups.blocks[block, FIRST_TILE]
    index, residual = groups.by_row[ROW_INDEX, i], groups.by_row[ROW_RESIDUAL, i]
    scores = scores_at(constants[0 if has_y else WITHOUT_Y :], index, residual)
    old = site[W_TT], site[W_TR], site[W_TR], site[W_RR]
    old_pull = plus((site[OF_T], site[OF_R]), -1.0, applied(old, scores))

    # The white variables' normal distribution, given every other row.
    with_y = constants[REACH], constants[REACH + 1], 0.0, constants[REACH + 2]
    without_y = constants[REACH_WITHOUT_Y], constants[REACH_WITHOUT_Y + 1], 0.0, 0.0
    reach, root = (
        with_y if has_y else without_y,
        (constants[ROOT], constants[ROOT + 1], 0.0, constants[ROOT + 2]),
    )
    precision = added(IDENTITY, 1.0, congruent(with_y, (totals[0], totals[1], totals[1], totals[2])))
    precision = added(precision, totals[3], outer((without_y[0], without_y[1])))
    covariance = inverse(added(precision, -1 / weight, congruent(reach, old)))
    pull = applied(transposed(with_y), (pulls[PULL], pulls[PULL + 1]))
    pull = plus(pull, pulls[PULL_WITHOUT_Y], (without_y[0], without_y[1]))
    mean = applied(covariance, plus(pull, -1 / weight, applied(transposed(reach), old_pull)))

    shift, spread = applied(root, mean), congruent(transposed(root), covariance)
    slope, bend = _smoothed(work.law, has_y, sign, index + shift[0], residual - shift[1], spread)
    back = 1 / constants[WITHOUT_Y + T_BY_INDEX], 0.0, 0.0, 0.0  # from the scores' shifts to the intercepts
    if has_y:
        back = inverse((constants[T_BY_INDEX], -constants[T_BY_RESIDUAL], 0.0, -constants[R_BY_RESIDUAL]))
    slope, bend, spread = (
        applied(transposed(back), slope),
        congruent(back, bend),
        congruent(transposed(reach), covariance),
    )
    new = added(
        ZERO, weight, positive_part(product(inverse(added(IDENTITY, -1.0, product(bend, spread))), bend))
    )
    pull = plus(applied(new, plus(applied(reach, mean), 1.0, applied(spread, slope))), weight, slope)
    if math.isfinite(pull[0] + pull[1]):
        site[OF_T], site[OF_R] = plus(pull, 1.0, applied(new, scores))
        site[W_TT], site[W_TR], site[W_RR] = new[0], new[1], new[3]
        for j in range(2):
            pulls[(PULL if has_y else PULL_WITHOUT_Y) + j] += pull[j] - old_pull[j]
        totals[0 if has_y else 3] += new[0] - old[0]
        totals[1] += new[1] - old[1]
        totals[2] += new[3] - old[3]


@helper
def _smoothed(
    law: np.ndarray, has_y: bool, sign: float, index: float, residual: float, covariance: Matrix
) -> tuple[Pair, Matrix]:
    """The slope and the negative curvature, in the intercepts' mean, of a row's log density given that."""
    largest, mass, slope, squares = -math.inf, 0.0, (0.0, 0.0), ZERO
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
        slope = plus(slope, share, plus(own, -1.0, slope))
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
