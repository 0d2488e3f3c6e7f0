"""The posterior in the coordinates that the sampler moves.

A state's `white` holds β₁ and β₂, from their prior means and over their prior standard deviations, and then
the law's coordinates and any grouping's, whose scale is 1, or 0 if they are fixed. All are *tied*, until
`untie` is called.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.target import LOG_R, STATE_SCALARS, State, rescale_response
from blqq_pymc.steps.general import mixture, spreads
from blqq_pymc.steps.general.components import PARAMETERS
from blqq_pymc.steps.general.grouped_rows import Groups, grouped_log_likelihood, no_groups
from blqq_pymc.steps.general.mixture import (
    INTERCEPT_U,
    LAW,
    LOG_PRIOR,
    LOG_STRETCH,
    RHO,
    SIGMA,
    Ties,
)
from blqq_pymc.steps.general.rows import Pass, Rows, blank_pass, log_likelihood
from blqq_pymc.steps.numerics.compilation import Flag, helper, kernel
from blqq_pymc.steps.numerics.linear_algebra import copy, dot, multiply
from blqq_pymc.steps.numerics.simd import padded
from blqq_pymc.steps.parameters import (
    BINARY,
    LOG_TAU2,
    LOGIT_R,
    Prior,
    draw_size,
    log_tau2_density,
    logit_r_density,
    prior_of,
    prior_sds,
    spreads_in,
)

DENSITY, GUIDED = 0, 1  # in a state's scalars: its log density under the guide, and that one's likelihood
SURPLUS = 2  # the true log likelihood less the guide's
TRANSPORT = mixture.UNFOLDED  # where its constants begin, in what `unfold` writes
NUDGE = 1e-7  # for the slopes of `unfold`. They only steer trajectories, so their error biases nothing
LARGEST = 1e60  # a parameter beyond this could overflow in the rows


class Target(NamedTuple):
    prior: Prior
    columns: np.ndarray  # each coefficient's, in the design
    intercepts: np.ndarray  # each response's place among the coefficients, or −1
    free: np.ndarray  # 1 for each coordinate that moves
    in_draw: np.ndarray  # where a draw holds each coordinate after the coefficients
    components: int


class Guide(NamedTuple):
    """A likelihood: that of some rows, and more in δ, the way from `centre` to the untied coefficients.

    It adds δ'(slope − curvature δ/2), and the rows' last column has the probit coefficient √(δ' spread δ).
    """

    rows: Rows
    centre: np.ndarray  # empty, if there are only the rows
    slope: np.ndarray
    curvature: np.ndarray
    spread: np.ndarray
    groups: Groups  # which only a plain guide may have


class Scratch(NamedTuple):
    of_pass: Pass
    unfolded: np.ndarray  # as it is, nudged, and the gradient in it
    features: np.ndarray
    vectors: np.ndarray
    rows_seen: np.ndarray  # a counter


def target_of(problem: Problem, grouping: int | None = None) -> Target:
    p1, prior = problem.binary_size, prior_of(problem)
    columns, p = np.r_[np.arange(p1), problem.continuous_columns].astype(np.int64), len(prior.orders)
    orders, intercepts = np.r_[problem.binary_orders, problem.continuous_orders], np.full(2, -1, np.int64)
    for j in np.flatnonzero((prior.orders == 0) & (orders == 0)):
        if (problem.design.column(columns[j]) == 1).all():
            intercepts[int(j >= p1)] = j
    moving, in_draw = (
        np.arange(mixture.COORDINATES) <= RHO + mixture.COORDINATES * problem.is_mixture,
        mixture.IN_DRAW,
    )
    moving[mixture.JOINT_ONLY] &= problem.joint
    if grouping is not None:
        moving = np.r_[moving, problem.group_freedoms[grouping]]
        in_draw = np.r_[in_draw, spreads_in(problem, np.arange(draw_size(problem)))[grouping]]
    free = np.zeros(padded(p + len(moving)))
    free[:p], free[p : p + len(moving)] = 1, moving
    components = mixture.COMPONENTS if problem.is_mixture else 1
    return Target(prior, columns, intercepts, free, np.where(moving, in_draw, 0).astype(np.int64), components)


def plain_guide(rows: Rows) -> Guide:
    return Guide(rows, np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), no_groups())


def blank_state(target: Target) -> State:
    size = len(target.free)
    return State(
        np.zeros(size), target.free.copy(), np.zeros(STATE_SCALARS), np.ones(size * target.prior.sparse)
    )


def blank_scratch(target: Target) -> Scratch:
    of_pass = blank_pass(int(target.columns.max()) + 2, target.components)
    vectors, has_groups = np.zeros((4, len(target.free))), len(target.in_draw) == spreads.COORDINATES
    return Scratch(
        of_pass,
        np.zeros((3, TRANSPORT + has_groups * spreads.CONSTANTS)),
        np.zeros(mixture.FEATURES),
        vectors,
        np.zeros(1),
    )


def points_of(target: Target, draws: np.ndarray) -> np.ndarray:
    """Draws as untied coordinates, not divided by their scales."""
    p, points = len(target.columns), np.zeros((len(draws), len(target.free)))
    points[:, :p], points[:, p : p + len(target.in_draw)] = (
        draws[:, :p] - target.prior.means,
        draws[:, target.in_draw],
    )
    if target.free[p + mixture.SPREAD]:
        points[:, p + mixture.SPREAD] = mixture.spread_at(np.exp(points[:, p + mixture.SPREAD]))
    return points * target.free


def put_point(target: Target, point: np.ndarray, draw: np.ndarray) -> None:
    """What `points_of` undoes, for one point or many, with log(σ₂/σ) kept clear of zero."""
    p, law = len(target.columns), point[..., len(target.columns) :].copy()
    spread, (moving,) = np.maximum(law[..., mixture.SPREAD] / mixture.KNEE, -5), target.free[p:].nonzero()
    law[..., mixture.SPREAD] = np.log(mixture.KNEE * np.logaddexp(0, spread))
    draw[..., :p], draw[..., target.in_draw[moving]] = target.prior.means + point[..., :p], law[..., moving]


def load_draw(target: Target, draw: np.ndarray, state: State) -> None:
    """Leave the state untied. Its scales and densities are for the kernel to work out."""
    p, sd = len(target.columns), prior_sds(target.prior, draw)
    state.white[:] = points_of(target, draw[None])[0]
    state.white[:p] = np.divide(state.white[:p], sd, out=np.zeros(p), where=sd > 0)
    state.local[:p], state.scalars[LOG_TAU2:] = draw[p : p + len(state.local[:p])], draw[LOG_TAU2:]
    state.scalars[SURPLUS] = math.nan


@helper
def write_draw(target: Target, untied: State, draw: np.ndarray) -> None:
    p = len(target.columns)
    for j in range(p):
        draw[j] = target.prior.means[j] + untied.white[j] * untied.scale[j]
        if target.prior.sparse:
            draw[p + j] = untied.local[j]
    for j in range(len(target.in_draw)):
        if target.free[p + j]:
            value = untied.white[p + j]
            draw[target.in_draw[j]] = math.log(mixture.log_ratio_at(value)) if j == mixture.SPREAD else value
    for j in range(LOG_TAU2, 0):
        draw[j] = untied.scalars[j]


@helper
def unfold(target: Target, ties: Ties, law: np.ndarray, features: np.ndarray, out: np.ndarray) -> None:
    """From the coordinates to the tied offsets, their log prior, the components and the transport."""
    if target.components > 1:
        mixture.unfold(target.prior, ties, law, features, out)
    else:
        mixture.unfold_normal(target.prior, law, out)
    if len(out) > TRANSPORT:
        spread, free = law[spreads.SD_U :], target.free[len(target.columns) + spreads.SD_U :]
        out[LOG_PRIOR] += spreads.log_prior(spread, free, target.prior.group_scale)
        components = out[LAW : LAW + target.components * PARAMETERS]
        spreads.fill_transport(components, spreads.root_at(spread, free), out[TRANSPORT:])


@helper
def rescale(prior: Prior, state: State) -> None:
    for response in range(2):
        rescale_response(prior, state, response)


@helper
def untie(target: Target, ties: Ties, state: State, scratch: Scratch, direction: float) -> float:
    """With the direction −1, tie again. It returns the log Jacobian."""
    p, offsets = len(target.columns), scratch.unfolded[0]
    unfold(target, ties, state.white[p:], scratch.features, offsets)
    return _offset(target, offsets, direction, state.scale, state.white)


@helper
def _offset(
    target: Target, offsets: np.ndarray, direction: float, scale: np.ndarray, white: np.ndarray
) -> float:
    p, stretch = len(target.columns), math.exp(direction * offsets[LOG_STRETCH])
    for j in range(target.prior.binary_size):
        if j != target.intercepts[0]:
            white[j] *= stretch
    for response in range(2):
        place = target.intercepts[response]
        if place >= 0:
            white[place] += direction * offsets[INTERCEPT_U + response] / scale[place]
    white[p + SIGMA] += direction * offsets[SIGMA]
    white[p + RHO] += direction * offsets[RHO]
    return direction * offsets[LOG_STRETCH] * _stretched(target)


@helper
def _stretched(target: Target) -> int:
    return target.prior.binary_size - (target.intercepts[0] >= 0)


@helper
def evaluate(
    target: Target, ties: Ties, guide: Guide, state: State, scratch: Scratch, gradient: np.ndarray
) -> None:
    """Set the state's DENSITY and GUIDED, and fill `gradient` unless it is empty."""
    value = _without_scales(target, ties, guide, state, scratch, np.float64(1), gradient)
    value += scales_density(target.prior, state)
    state.scalars[DENSITY] = value if abs(state.white[len(target.columns)]) < LARGEST else -math.inf


@helper
def scales_density(prior: Prior, state: State) -> float:
    value, scalars = 0.0, state.scalars
    for response in range(2):
        value += log_tau2_density(prior, scalars[LOG_TAU2 + response])
        value += logit_r_density(prior, scalars[LOGIT_R + response], scalars[LOG_R + response])
    return value


@helper
def _without_scales(
    target: Target,
    ties: Ties,
    guide: Guide,
    state: State,
    scratch: Scratch,
    firmness: float,
    gradient: np.ndarray,
) -> float:
    """The log density given the prior's scales. `firmness` multiplies the coefficients' log prior."""
    of_prior = set_pass(target, ties, state, scratch)
    if of_prior == -math.inf:
        return -math.inf
    if len(guide.centre):
        guided = _guided(target, guide, state, scratch, len(gradient) > 0)
    elif len(guide.groups.blocks):
        guided = grouped_log_likelihood(guide.rows, guide.groups, scratch.of_pass, len(gradient) > 0)
    else:
        guided = log_likelihood(guide.rows, scratch.of_pass, len(gradient) > 0)
    scratch.rows_seen[0] += len(guide.rows.tiles)
    if len(gradient):
        _chain_rule(target, ties, state, scratch, firmness, gradient)
    state.scalars[GUIDED] = guided
    return guided + scratch.unfolded[0, LOG_PRIOR] + firmness * of_prior


@helper
def set_pass(target: Target, ties: Ties, state: State, scratch: Scratch) -> float:
    """Give the pass a state's parameters. It returns the coefficients' log prior, or −∞ if they are wild."""
    prior, p, work = target.prior, len(target.columns), scratch.of_pass
    unfolded, untied = scratch.unfolded[0], scratch.vectors[0]
    unfold(target, ties, state.white[p:], scratch.features, unfolded)
    copy(state.white, untied)
    of_prior, size = _offset(target, unfolded, np.float64(1), state.scale, untied), 0.0
    for j in range(p):
        beta = prior.means[j] + untied[j] * state.scale[j]
        work.coefficients[int(j >= prior.binary_size), target.columns[j]] = beta
        of_prior, size = of_prior - 0.5 * untied[j] * untied[j], size + abs(beta)
    for j in range(work.law.size):
        work.law[j // PARAMETERS, j % PARAMETERS] = unfolded[LAW + j]
    for j in range(len(unfolded) - TRANSPORT):
        work.transport[j], size = unfolded[TRANSPORT + j], size + abs(unfolded[TRANSPORT + j])
    return of_prior if size + abs(unfolded[LOG_PRIOR]) < LARGEST else -math.inf


@helper
def _guided(target: Target, guide: Guide, state: State, scratch: Scratch, with_gradient: Flag) -> float:
    work, last, p1 = scratch.of_pass, guide.rows.positions[-1], target.prior.binary_size
    untied, way, pull, outward = (
        scratch.vectors[0],
        scratch.vectors[1],
        scratch.vectors[2],
        scratch.vectors[3],
    )
    for j in range(len(target.columns)):
        way[j] = untied[j] * state.scale[j] - guide.centre[j]
    multiply(guide.curvature, way, pull)
    multiply(guide.spread, way, outward)
    work.coefficients[BINARY, last] = jitter = math.sqrt(max(dot(way, outward), 1e-300))
    value = log_likelihood(guide.rows, work, with_gradient)
    by_outward = work.by_coefficients[BINARY, last] / jitter
    for j in range(len(target.columns) if with_gradient else 0):
        work.by_coefficients[int(j >= p1), target.columns[j]] += (
            guide.slope[j] - pull[j] + by_outward * outward[j]
        )
    return value + dot(way, guide.slope) - 0.5 * dot(way, pull)


@helper
def _chain_rule(
    target: Target, ties: Ties, state: State, scratch: Scratch, firmness: float, gradient: np.ndarray
) -> None:
    prior, p, work, untied = target.prior, len(target.columns), scratch.of_pass, scratch.vectors[0]
    unfolded, nudged, by_unfolded = scratch.unfolded[0], scratch.unfolded[1], scratch.unfolded[2]
    stretch = math.exp(unfolded[LOG_STRETCH])
    by_unfolded[LOG_STRETCH], by_unfolded[LOG_PRIOR] = firmness * _stretched(target), 1.0
    for j in range(p):
        response = int(j >= prior.binary_size)
        by_white = state.scale[j] * work.by_coefficients[response, target.columns[j]] - firmness * untied[j]
        if j == target.intercepts[response]:
            by_unfolded[INTERCEPT_U + response] = by_white / state.scale[j]
        elif not response:
            by_unfolded[LOG_STRETCH] += by_white * untied[j]
            by_white *= stretch
        gradient[j] = by_white
    for j in range(work.law.size):
        by_unfolded[LAW + j] = work.by_law[j // PARAMETERS, j % PARAMETERS]
    for j in range(len(unfolded) - TRANSPORT):
        by_unfolded[TRANSPORT + j] = work.by_transport[j]
    for j in range(p, len(gradient)):
        gradient[j] = 0.0
        if target.free[j]:
            held, state.white[j] = state.white[j], state.white[j] + NUDGE
            unfold(target, ties, state.white[p:], scratch.features, nudged)
            state.white[j] = held
            for k in range(len(unfolded)):
                gradient[j] += by_unfolded[k] * (nudged[k] - unfolded[k]) * (1 / NUDGE)


@kernel
def survey(
    target: Target,
    ties: Ties,
    guide: Guide,
    state: State,
    scratch: Scratch,
    points: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """The log likelihood and the law's prior, at tied points. The state must have unit scales."""
    for i in range(len(points)):
        copy(points[i], state.white)
        values[i] = _without_scales(target, ties, guide, state, scratch, np.float64(0), gradients[i])


@kernel
def fill_all_features(
    target: Target, ties: Ties, points: np.ndarray, unfolded: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(points)):
        mixture.unfold(target.prior, ties, points[i, len(target.columns) :], out[i], unfolded)
