"""Moves that are each reversible under the guide's posterior."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.local_moves import LEAST_INFORMATION, fill_theta, move_local
from blqq_pymc.steps.collapsed.target import State, copy_state, rescale_response
from blqq_pymc.steps.general import mixture, spreads
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.target import (
    DENSITY,
    Guide,
    Scratch,
    Target,
    blank_scratch,
    blank_state,
    evaluate,
    untie,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    cholesky,
    copy,
    dot,
    log_determinant,
    multiply,
    multiply_factor,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.parameters import BINARY, LOG_TAU2, LOGIT_R, block_of
from blqq_pymc.steps.scales.slices import log_stretch, logit_r_at

DIVERGENT_ENERGY = 50.0  # between a trajectory's highest point and its lowest
LOCALS_AT_ONCE = 8


class Gaussian(NamedTuple):
    """A stand-in for the likelihood and the law's prior: z'(linear − curvature z/2), at a tied point z."""

    curvature: np.ndarray
    linear: np.ndarray


class Modes(NamedTuple):
    """Separate peaks in the law's coordinates and the intercepts, untied. `roots` whiten the way to each."""

    places: np.ndarray  # of those coordinates
    centres: np.ndarray
    roots: np.ndarray
    inverse_roots: np.ndarray
    log_volumes: np.ndarray


class Work(NamedTuple):
    state: State
    proposal: State
    held: State
    scratch: Scratch
    factor: np.ndarray
    factored: np.ndarray  # the scales that `factor` is for
    vectors: np.ndarray
    nothing: np.ndarray  # in place of a gradient
    by_order: np.ndarray


def blank_work(target: Target) -> Work:
    size, states = len(target.free), (blank_state(target), blank_state(target), blank_state(target))
    arrays = np.zeros((size, size)), np.zeros(size), np.zeros((3, size)), np.zeros(0)
    return Work(*states, blank_scratch(target), *arrays, np.zeros(target.prior.orders.max() + 1))


@helper
def factorize(target: Target, gaussian: Gaussian, scale: np.ndarray, work: Work) -> None:
    """The Gaussian's precision for `white`, with the coefficients' prior."""
    factor, size, is_new = work.factor, len(scale), False
    for j in range(size):
        is_new |= scale[j] != work.factored[j]
    if is_new:
        copy(scale, work.factored)
        for i in range(size):
            for j in range(size):
                factor[i, j] = scale[i] * gaussian.curvature[i, j] * scale[j]
            factor[i, i] += 1.0 if i < len(target.columns) else 1 - target.free[i]
        cholesky(factor)


@helper
def leapfrog(
    target: Target,
    ties: Ties,
    guide: Guide,
    work: Work,
    kick: float,
    drift: float,
    steps: int,
    rng: np.random.Generator,
) -> float:
    """A Hamiltonian trajectory, with `work.factor` for its metric. It returns the fall in energy.

    Whether it is given up depends on the range of the energy, which is the same in both directions.
    """
    momentum, force, velocity, proposal = work.vectors[0], work.vectors[1], work.vectors[2], work.proposal
    for j in range(len(momentum)):
        momentum[j] = rng.standard_normal() * target.free[j]
    copy_state(work.state, proposal)
    start = level = lowest = highest = 0.0
    for done in range(steps + 1):
        evaluate(target, ties, guide, proposal, work.scratch, force)
        solve_transposed(work.factor, force)
        if done:
            add_multiple(kick, force, momentum)
        level = proposal.scalars[DENSITY] - 0.5 * dot(momentum, momentum)
        if not done:
            start = lowest = highest = level
            copy_state(proposal, work.state)  # for its density
        lowest, highest = min(lowest, level), max(highest, level)
        if not (math.isfinite(level) and highest - lowest < DIVERGENT_ENERGY):
            return -math.inf
        if done < steps:
            add_multiple(kick, force, momentum)
            copy(momentum, velocity)
            solve(work.factor, velocity)
            add_multiple(drift, velocity, proposal.white)
    return level - start


@helper
def propose_scales(
    target: Target, gaussian: Gaussian, work: Work, response: int, reach: float, rng: np.random.Generator
) -> float:
    """A step in logit r, and one of about `reach` in log τ². Each coordinate keeps its place in the Gaussian.

    Like each `propose_` function, it fills `work.proposal` and returns the log correction.
    """
    state, proposal, position, mean = work.state, work.proposal, work.vectors[0], work.vectors[1]
    copy_state(state, proposal)
    log_ratio = 0.0
    if rng.random() < 0.5:  # about a draw from the prior, whose tails may be very long
        proposal.scalars[LOGIT_R + response] = logit_r_at(target.prior, rng.random())
        log_ratio = log_stretch(target.prior, proposal.scalars[LOGIT_R + response])
        log_ratio -= log_stretch(target.prior, state.scalars[LOGIT_R + response])
    else:
        proposal.scalars[LOGIT_R + response] += 2.5 * rng.standard_normal()
    proposal.scalars[LOG_TAU2 + response] += reach * rng.standard_normal()
    rescale_response(target.prior, proposal, response)
    log_jacobian = _condition(target, gaussian, state, work, mean)
    multiply_factor(work.factor, state.white, position)
    add_multiple(np.float64(-1), mean, position)
    log_jacobian -= _condition(target, gaussian, proposal, work, mean)
    add_multiple(np.float64(1), mean, position)
    solve(work.factor, position)
    copy(position, proposal.white)
    return log_jacobian + log_ratio


@helper
def _condition(target: Target, gaussian: Gaussian, state: State, work: Work, mean: np.ndarray) -> float:
    """Form the factor U at the state's scales, and U times the mean. It returns log |U|."""
    factorize(target, gaussian, state.scale, work)
    for j in range(len(mean)):
        mean[j] = state.scale[j] * gaussian.linear[j]
    solve_transposed(work.factor, mean)
    return log_determinant(work.factor)


@helper
def propose_locals(
    target: Target, gaussian: Gaussian, work: Work, response: int, rng: np.random.Generator
) -> float:
    """A few of the horseshoe's λ, chosen independently, with their coefficients carried along."""
    state, point, correction = work.proposal, work.vectors[0], 0.0
    copy_state(work.state, state)
    fill_theta(state, point)
    tau2, odds = math.exp(state.scalars[LOG_TAU2 + response]), math.exp(state.scalars[LOGIT_R + response])
    start, stop = block_of(target.prior, response)
    for _ in range(LOCALS_AT_ONCE):
        j = start + int((stop - start) * rng.random())
        if target.prior.orders[j]:
            point[j] = 0.0
            pull = gaussian.linear[j] - dot(point, gaussian.curvature[j])
            information = max(gaussian.curvature[j, j], LEAST_INFORMATION / tau2)
            correction += move_local(state, j, tau2, odds, pull, information, rng)
            point[j] = state.white[j] * state.scale[j]
    return correction


@helper
def propose_shape(target: Target, ties: Ties, work: Work, rng: np.random.Generator) -> float:
    """A long step in one of the shape's coordinates. A greater share draws the components together."""
    copy_state(work.state, work.proposal)
    law, p = work.proposal.white[len(target.columns) :], len(target.columns)
    j = mixture.SHARE + int((mixture.COORDINATES - mixture.SHARE) * rng.random())
    change = target.free[p + j] * math.exp(1 - 3 * rng.random()) * rng.standard_normal()
    law[j] += change * (ties.sd if j == mixture.SHIFT_Y else 0.3 if j == mixture.SPREAD else 1.0)
    if j != mixture.SHARE:
        return 0.0
    return mixture.draw_in(ties, law, target.prior.joint, -0.7 * rng.random() * change)


@helper
def propose_spread(target: Target, work: Work, rng: np.random.Generator) -> float:
    """A long step in one of a grouping's coordinates, which have long tails if its spread may be nothing."""
    copy_state(work.state, work.proposal)
    j = 0
    while not (j and target.free[j]):
        j = len(target.columns) + spreads.SD_U + int(3 * rng.random())
    work.proposal.white[j] += math.exp(1 - 2 * rng.random()) * rng.standard_normal()
    return 0.0


@helper
def propose_ridge(target: Target, ties: Ties, work: Work, rng: np.random.Generator) -> float:
    """Move one component's probit intercept, its ρ, or both. The data barely mind if it has few events."""
    state, p, place = work.proposal, len(target.columns), target.intercepts[0]
    copy_state(work.state, state)
    log_jacobian = untie(target, ties, state, work.scratch, np.float64(1))
    reach, kind, is_main = math.exp(0.7 - 2 * rng.random()), rng.random(), rng.random() < 0.8 and place >= 0
    change = reach * rng.standard_normal() * (kind < 0.7)
    state.white[p + mixture.SHIFT_U] += change
    if is_main:
        state.white[place] -= change / state.scale[place]
    state.white[p + (mixture.RHO if is_main else mixture.WIDER_RHO)] += (
        0.6 * reach * rng.standard_normal() * (kind > 0.4)
    )
    return log_jacobian + untie(target, ties, state, work.scratch, np.float64(-1))


@helper
def propose_rescaling(target: Target, ties: Ties, work: Work, rng: np.random.Generator) -> float:
    """Scale β₁ and τ₁ together, and perhaps U's shift. Under separation the likelihood barely minds."""
    state, prior, change = work.proposal, target.prior, math.exp(-2 * rng.random()) * rng.standard_normal()
    copy_state(work.state, state)
    log_jacobian = untie(target, ties, state, work.scratch, np.float64(1)) + prior.own_binary * change
    if prior.nu:
        state.scalars[LOG_TAU2] += 2 * change
        rescale_response(prior, state, np.intp(BINARY))
    for j in range(prior.binary_size):
        if prior.own_sds[j]:
            state.white[j] *= math.exp(change)
    shift = len(target.columns) + mixture.SHIFT_U
    if target.free[shift] and rng.random() < 0.3:
        state.white[shift] *= math.exp(change)
        log_jacobian += change
    return log_jacobian + untie(target, ties, state, work.scratch, np.float64(-1))


@helper
def propose_jump(target: Target, ties: Ties, modes: Modes, work: Work, rng: np.random.Generator) -> float:
    """To the same place about another mode. Each ordered pair is as likely."""
    state, count, size = work.proposal, len(modes.centres), modes.centres.shape[1]
    source = int(count * rng.random())
    goal = (source + 1 + int((count - 1) * rng.random())) % count
    copy_state(work.state, state)
    log_jacobian = untie(target, ties, state, work.scratch, np.float64(1))
    way, whitened = work.vectors[0, :size], work.vectors[1, :size]
    for k in range(size):
        j = modes.places[k] if k < len(modes.places) else 0
        way[k] = state.white[j] * state.scale[j] - modes.centres[source, k]
    multiply(modes.roots[source], way, whitened)
    multiply(modes.inverse_roots[goal], whitened, way)
    for k in range(len(modes.places)):
        j = modes.places[k]
        state.white[j] = (modes.centres[goal, k] + way[k]) / state.scale[j]
    log_jacobian += modes.log_volumes[goal] - modes.log_volumes[source]
    return log_jacobian + untie(target, ties, state, work.scratch, np.float64(-1))
