"""The posterior with U integrated out, in the coordinates that the collapsed sampler moves.

With s = √(1−ρ²), the coefficients are θ = (α, β₂, λ), where α = β₁/s and λ = ρ/(σs), and each β is
measured from its prior mean. The binary response carries τ̃² = τ₁²/s² in place of τ₁², which makes α's
prior Gaussian whatever λ is. An entry of β₁ with its own sd has no τ₁² to do that, and keeps the factor s.

A state holds θ divided by its scale: the prior standard deviations, and 1/σ for λ, so that the last
entry is κ = ρ/s. Nothing then underflows, however small r becomes.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.rows import (
    COUNT,
    KIND,
    ONLY_Z,
    OWN_COEFFICIENTS,
    OWN_GRADIENT,
    SPARE,
    Rows,
    add_own_gradient,
    blank_chunk,
    fill_own_coefficients,
    rows_of,
    segment_pass,
)
from blqq_pymc.steps.collapsed.squeeze import Squeeze, segment_bounds
from blqq_pymc.steps.numerics.compilation import Flag, Index, helper
from blqq_pymc.steps.numerics.linear_algebra import copy, multiply
from blqq_pymc.steps.numerics.simd import TILE, padded
from blqq_pymc.steps.parameters import (
    ATANH_RHO,
    BINARY,
    CONTINUOUS,
    LOG_SIGMA,
    LOG_TAU2,
    LOGIT_R,
    SCALARS,
    Prior,
    fill_prior_sd,
    log_sigma_density,
    log_tau2_density,
    logit_r_density,
    prior_of,
    prior_sds,
)

# A state's scalars end as a draw does, with log σ, log τ² and logit r. These come before them.
SMOOTH = 0  # the log density without the binary likelihood
LOWER, UPPER = 1, 2  # bounds on the binary log likelihood, equal once a pass has been made
LOG_R = 3  # for each response
HYPERPRIOR = 5  # the part of SMOOTH that does not involve θ
STATE_SCALARS = 12
SMALL_SHARE = 0.125  # of the rows


class Gaussian(NamedTuple):
    """y's regression about a least-squares anchor b, so that sums stay accurate when y is large."""

    anchor: np.ndarray  # from the prior mean, as θ is
    columns: np.ndarray  # of the design
    gram: np.ndarray
    cross: np.ndarray  # X'e, where e = y − Xb
    squares: float  # e'e
    observed: float  # the weight of the rows


class Target(NamedTuple):
    prior: Prior
    gaussian: Gaussian
    rows: Rows


class State(NamedTuple):
    white: np.ndarray
    scale: np.ndarray
    scalars: np.ndarray
    local: np.ndarray  # the horseshoe's scales, if any


class Scratch(NamedTuple):
    shifts: np.ndarray  # δ = β₂ − b, and X'Xδ
    coefficients: np.ndarray  # conditional and marginal, and their two gradients
    chunk: np.ndarray
    by_order: np.ndarray
    theta: np.ndarray
    passes: np.ndarray  # a counter


def target_of(problem: Problem) -> Target:
    anchor, residual = problem.least_squares
    p2 = problem.continuous_size
    gram, cross = np.zeros((padded(p2), padded(p2))), np.zeros(padded(p2))
    gram[:p2, :p2] = problem.continuous_gram
    cross[:p2] = problem.design.sums(problem.weighting.times(residual))[problem.continuous_columns]
    columns = problem.continuous_columns.astype(np.int64)
    anchor = anchor - problem.coefficient_priors[CONTINUOUS].means
    gaussian = Gaussian(anchor, columns, gram, cross, problem.residual_squares, problem.size_with_y)
    return Target(prior_of(problem), gaussian, rows_of(problem, residual))


def blank_state(target: Target) -> State:
    size = padded(len(target.prior.orders) + 1)
    return State(np.zeros(size), np.zeros(size), np.zeros(STATE_SCALARS), np.ones(size * target.prior.sparse))


def blank_scratch(target: Target) -> Scratch:
    shifts = np.zeros((2, len(target.gaussian.gram)))
    coefficients = np.zeros((4, target.rows.patterns.shape[1]))
    by_order = np.zeros(target.prior.orders.max() + 1)
    theta = np.zeros(padded(len(target.prior.orders) + 1))
    return Scratch(shifts, coefficients, blank_chunk(target.rows), by_order, theta, np.zeros(1))


def load_draw(prior: Prior, draw: np.ndarray, state: State) -> None:
    """Set a state from a draw. Its densities are left for the kernel to work out."""
    p1, p, sd = prior.binary_size, len(prior.orders), prior_sds(prior, draw)
    state.white[:p] = np.divide(draw[:p] - prior.means, sd, out=np.zeros(p), where=sd > 0)
    state.white[:p1][prior.own_sds[:p1] > 0] *= math.cosh(draw[ATANH_RHO])
    state.white[p] = math.sinh(draw[ATANH_RHO])
    state.local[:p] = draw[p:-SCALARS]
    state.scalars[LOG_SIGMA:] = draw[LOG_SIGMA:]
    state.scalars[LOG_TAU2] += math.log1p(state.white[p] ** 2)
    state.scalars[SMOOTH] = math.nan


@helper
def write_draw(prior: Prior, state: State, draw: np.ndarray) -> None:
    p = len(prior.orders)
    kappa = state.white[p]
    s = 1 / math.sqrt(1 + kappa * kappa)
    for j in range(p):
        draw[j] = prior.means[j] + state.white[j] * state.scale[j] * (s if j < prior.binary_size else 1.0)
        if prior.sparse:
            draw[p + j] = state.local[j]
    for j in range(LOG_SIGMA, 0):
        draw[j] = state.scalars[j]
    draw[LOG_TAU2] += 2 * math.log(s)
    draw[ATANH_RHO] = math.asinh(kappa)


@helper
def copy_state(source: State, target: State) -> None:
    copy(source.white, target.white)
    copy(source.scale, target.scale)
    copy(source.scalars, target.scalars)
    copy(source.local, target.local)


@helper
def rescale_response(prior: Prior, state: State, response: Index) -> None:
    """Bring the scales in line with one response's τ² and r."""
    log_tau2, logit_r = state.scalars[LOG_TAU2 + response], state.scalars[LOGIT_R + response]
    state.scalars[LOG_R + response] = fill_prior_sd(
        prior, response, log_tau2, logit_r, state.local, state.scale
    )


@helper
def set_log_sigma(prior: Prior, state: State, log_sigma: float) -> None:
    state.scalars[LOG_SIGMA] = log_sigma
    state.scale[len(prior.orders)] = math.exp(-log_sigma)


@helper
def kappa_precision(prior: Prior, state: State) -> float:
    """τ₁² = s²τ̃² has a prior, which at fixed τ̃² gives κ this Gaussian factor."""
    return prior.tau_scale * math.exp(-state.scalars[LOG_TAU2])


@helper
def kappa_density(prior: Prior, kappa: float, precision: float) -> float:
    return 0.5 * ((prior.nu - 3 - prior.own_binary) * math.log(1 + kappa * kappa) - precision * kappa * kappa)


@helper
def update_hyperprior(prior: Prior, state: State) -> None:
    scalars = state.scalars
    value = log_sigma_density(prior, scalars[LOG_SIGMA])
    for response in range(2):
        value += log_tau2_density(prior, scalars[LOG_TAU2 + response])
        value += logit_r_density(prior, scalars[LOGIT_R + response], scalars[LOG_R + response])
    scalars[HYPERPRIOR] = value


@helper
def residual_squares(gaussian: Gaussian, start: int, state: State, shifts: np.ndarray) -> float:
    """‖y − X₂β₂‖², leaving δ and X'Xδ in `shifts`."""
    for k in range(len(gaussian.anchor)):
        shifts[0, k] = state.white[start + k] * state.scale[start + k] - gaussian.anchor[k]
    multiply(gaussian.gram, shifts[0], shifts[1])
    squares = gaussian.squares
    for k in range(len(gaussian.anchor)):
        squares += shifts[0, k] * (shifts[1, k] - 2 * gaussian.cross[k])
    return 0.0 if squares < 0 else squares


@helper
def update_smooth(prior: Prior, gaussian: Gaussian, state: State, shifts: np.ndarray) -> None:
    """Recompute SMOOTH, given that HYPERPRIOR is current."""
    p = len(prior.orders)
    squares = residual_squares(gaussian, prior.binary_size, state, shifts) * state.scale[p] * state.scale[p]
    s2 = 1 / (1 + state.white[p] * state.white[p])
    for j in range(p):
        squares += (
            state.white[j] * state.white[j] * (s2 if j < prior.binary_size and prior.own_sds[j] else 1.0)
        )
    value = state.scalars[HYPERPRIOR] - gaussian.observed * state.scalars[LOG_SIGMA] - 0.5 * squares
    state.scalars[SMOOTH] = value + kappa_density(prior, state.white[p], kappa_precision(prior, state))


@helper
def _fill_coefficients(target: Target, state: State, coefficients: np.ndarray) -> None:
    p1, p, m = target.prior.binary_size, len(target.prior.orders), target.rows.positions[-1] + 1
    kappa = state.white[p]
    inverse_s = math.sqrt(1 + kappa * kappa)
    s, lam = 1 / inverse_s, kappa * state.scale[p]
    for j in range(m - 1):
        alpha = state.white[j] * state.scale[j] + inverse_s * target.prior.means[j] if j < p1 else 0.0
        coefficients[0, j], coefficients[1, j] = alpha, s * alpha
    coefficients[0, m - 1] = lam
    for k in range(p - p1):
        shift = state.white[p1 + k] * state.scale[p1 + k] - target.gaussian.anchor[k]
        coefficients[0, target.gaussian.columns[k]] -= lam * shift


@helper
def exact_pass(target: Target, state: State, scratch: Scratch, with_gradient: Flag, floor: float) -> None:
    """Evaluate the binary log likelihood on every row, which closes its bounds.

    No probit row can raise the sum, so once it is below `floor` that is all that is found out.
    """
    coefficients = scratch.coefficients
    _fill_coefficients(target, state, coefficients)
    for j in range(coefficients.shape[1]):
        coefficients[2, j] = coefficients[3, j] = 0.0
    rows, chunk, value = target.rows, scratch.chunk, 0.0
    floor = floor if rows.segments[-1, KIND] <= ONLY_Z else -math.inf
    scratch.passes[0] += 1
    for segment in range(len(rows.segments)):
        fill_own_coefficients(rows, segment, coefficients, chunk[OWN_COEFFICIENTS])
        own = segment_pass(rows, segment, chunk, with_gradient, floor - value)
        if own < floor - value:
            state.scalars[LOWER], state.scalars[UPPER] = -math.inf, floor
            return
        value += own
        if with_gradient:
            gradient = coefficients[2 + rows.segments[segment, KIND] % 2]
            add_own_gradient(rows, segment, chunk[OWN_GRADIENT], gradient)
    state.scalars[LOWER] = state.scalars[UPPER] = value


@helper
def update_bounds(target: Target, squeeze: Squeeze, state: State, scratch: Scratch) -> None:
    """Bound the binary log likelihood with next to no pass; with no squeeze, nothing is known.

    A small segment is summed if its bounds are loose, as a rare level's are, to spare whole passes.
    """
    lower, upper = -math.inf, math.inf
    if len(squeeze.values):
        rows, chunk, own = target.rows, scratch.chunk, scratch.chunk[OWN_COEFFICIENTS]
        _fill_coefficients(target, state, scratch.coefficients)
        lower = upper = 0.0
        for segment in range(len(rows.segments)):
            fill_own_coefficients(rows, segment, scratch.coefficients, own)
            count, expansion = rows.segments[segment, COUNT], squeeze.of_segments[segment]
            least, most, share = -math.inf, math.inf, count / (len(rows.tiles) * TILE)
            if expansion >= 0:
                least, most = segment_bounds(squeeze, expansion, own, chunk[SPARE])
            if expansion < 0 or (share < SMALL_SHARE and most - least > share):
                least = most = segment_pass(rows, segment, chunk, np.bool_(False), -math.inf)
                scratch.passes[0] += share
            lower, upper = lower + least, upper + most
    state.scalars[LOWER], state.scalars[UPPER] = lower, upper


@helper
def fill_gradient(target: Target, state: State, scratch: Scratch, gradient: np.ndarray) -> None:
    """The log density's gradient in `white`. The state's densities are updated on the way."""
    prior, gaussian, shifts, by_column = target.prior, target.gaussian, scratch.shifts, scratch.coefficients
    update_smooth(prior, gaussian, state, shifts)
    exact_pass(target, state, scratch, np.bool_(True), -math.inf)
    p1, p = prior.binary_size, len(prior.orders)
    kappa, precision = state.white[p], state.scale[p]
    s2 = 1 / (1 + kappa * kappa)
    s = math.sqrt(s2)
    by_lambda, by_log_s = by_column[2, target.rows.positions[-1]], 0.0
    for j in range(p1):
        pull = state.white[j] * (s2 if prior.own_sds[j] else 1.0)
        gradient[j] = state.scale[j] * (by_column[2, j] + s * by_column[3, j]) - pull
        by_log_s += (by_column[1, j] - prior.means[j]) * by_column[3, j]
        if prior.own_sds[j]:
            by_log_s += 1 - pull * state.white[j] - prior.means[j] / s * by_column[2, j]
    for k in range(p - p1):
        conditional = by_column[2, gaussian.columns[k]]
        by_beta = precision * ((gaussian.cross[k] - shifts[1, k]) * precision - kappa * conditional)
        gradient[p1 + k] = state.scale[p1 + k] * by_beta - state.white[p1 + k]
        by_lambda -= shifts[0, k] * conditional
    by_kappa = by_lambda * precision + kappa * (
        s2 * (prior.nu - 3 - by_log_s) - kappa_precision(prior, state)
    )
    gradient[p] = by_kappa if prior.joint else 0.0


@helper
def settle(target: Target, state: State, scratch: Scratch) -> None:
    """Work out everything that follows from a freshly loaded state."""
    for response in range(BINARY, CONTINUOUS + 1):
        rescale_response(target.prior, state, response)
    set_log_sigma(target.prior, state, state.scalars[LOG_SIGMA])
    update_hyperprior(target.prior, state)
    update_smooth(target.prior, target.gaussian, state, scratch.shifts)
    exact_pass(target, state, scratch, np.bool_(False), -math.inf)
