"""The posterior with U integrated out, in the coordinates that the collapsed sampler moves.

With s = √(1−ρ²), the coefficients are θ = (α, β₂, λ), where α = β₁/s and λ = ρ/(σs), and each β is
measured from its prior mean. The binary response carries τ̃² = τ₁²/s² in place of τ₁², which makes α's
prior Gaussian whatever λ is. An entry of β₁ with its own sd has no τ₁² to do that, and keeps the factor s.

A state holds θ divided by its scale: the prior standard deviations, and 1/σ for λ, so that the last
entry is κ = ρ/s. Nothing then underflows, however small r becomes.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, padded
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.rows import (
    ONLY_Z,
    Chunk,
    Rows,
    add_own_gradient,
    fill_own_coefficients,
    rows_of,
    segment_pass,
)
from blqq_pymc.steps.collapsed.squeeze import Squeeze, segment_bounds
from blqq_pymc.steps.numerics.linear_algebra import (
    clear,
    dot,
    multiply,
)
from blqq_pymc.steps.scales.blocks import Scaled, copy_scaled, scales_density, write_scales
from blqq_pymc.steps.scales.papers_prior import (
    BINARY,
    CONTINUOUS,
    PapersPrior,
    log_sigma_density,
    papers_prior,
)

SMALL_SHARE = 0.125  # of the rows


class Regression(Struct):
    """y's regression about a least-squares anchor b, so that sums stay accurate when y is large."""

    anchor: Vector  # from the prior mean, as θ is
    columns: Integers  # of the design
    gram: Matrix
    cross: Vector  # X'e, where e = y − Xb
    squares: float  # e'e
    observed: float  # the weight of the rows


class Target(Struct):
    prior: PapersPrior
    regression: Regression
    rows: Rows


class State(Scaled):
    log_sigma: float = 0.0
    smooth: float = math.nan  # the log density without the binary likelihood; NaN until it is worked out
    hyperprior: float = 0.0  # the part of that which does not involve θ
    lower: float = 0.0  # bounds on the binary log likelihood, equal once a pass has been made
    upper: float = 0.0


class Scratch(Struct):
    shift: Vector  # δ = β₂ − b
    gram_shift: Vector  # X'Xδ
    coefficients: Matrix  # conditional and marginal
    gradients: Matrix  # in those
    chunk: Chunk
    passes: float = 0.0

    @classmethod
    def blank(cls, target: Target) -> "Scratch":
        shift, gram_shift = np.zeros((2, len(target.regression.gram)))
        coefficients, gradients = np.zeros((2, 2, target.rows.patterns.shape[1]))
        return cls(shift, gram_shift, coefficients, gradients, Chunk.blank(target.rows))


def target_of(problem: Problem) -> Target:
    anchor, residual = problem.least_squares
    p2 = problem.continuous_size
    gram, cross = np.zeros((padded(p2), padded(p2))), np.zeros(padded(p2))
    gram[:p2, :p2] = problem.continuous_gram
    cross[:p2] = problem.design.sums(problem.weighting.times(residual))[problem.continuous_columns]
    columns = problem.continuous_columns.astype(np.int64)
    anchor = anchor - problem.coefficient_priors[CONTINUOUS].means
    regression = Regression(anchor, columns, gram, cross, problem.residual_squares, problem.size_with_y)
    return Target(papers_prior(problem), regression, rows_of(problem, residual))


def load_draw(prior: PapersPrior, draw: np.ndarray, state: State) -> None:
    """Set a state from a draw. Its scales and densities are left for compiled code to work out."""
    p1, atanh_rho = prior.binary_size, draw[prior.atanh_rho_at]
    state.load(prior, draw)
    state.white[:p1][prior.own_sds[:p1] > 0] *= math.cosh(atanh_rho)
    state.white[len(prior.orders)] = math.sinh(atanh_rho)
    state.log_tau2[BINARY] += math.log1p(math.sinh(atanh_rho) ** 2)
    state.log_sigma = draw[prior.log_sigma_at]
    state.smooth = math.nan


@helper
def write_draw(prior: PapersPrior, state: State, draw: np.ndarray) -> None:
    kappa = state.white[len(prior.orders)]
    s = 1 / math.sqrt(1 + kappa * kappa)
    for j in range(len(prior.orders)):
        draw[j] = prior.means[j] + state.white[j] * state.scale[j] * (s if j < prior.binary_size else 1.0)
    draw[prior.log_sigma_at] = state.log_sigma
    draw[prior.atanh_rho_at] = math.asinh(kappa)
    write_scales(prior, state, draw)
    draw[prior.blocks[BINARY].log_tau2_at] += 2 * math.log(s) if prior.nu else 0.0


@helper
def copy_state(source: State, target: State) -> None:
    copy_scaled(source, target)
    target.log_sigma = source.log_sigma
    target.smooth = source.smooth
    target.hyperprior = source.hyperprior
    target.lower = source.lower
    target.upper = source.upper


@helper
def set_log_sigma(prior: PapersPrior, state: State, log_sigma: float) -> None:
    state.log_sigma = log_sigma
    state.scale[len(prior.orders)] = math.exp(-log_sigma)


@helper
def kappa_precision(prior: PapersPrior, state: State) -> float:
    """τ₁² = s²τ̃² has a prior, which at fixed τ̃² gives κ this Gaussian factor."""
    return prior.tau_scale * math.exp(-state.log_tau2[BINARY])


@helper
def kappa_density(prior: PapersPrior, kappa: float, precision: float) -> float:
    return 0.5 * ((prior.nu - 3 - prior.own_binary) * math.log(1 + kappa * kappa) - precision * kappa * kappa)


@compiled_once
def update_hyperprior(prior: PapersPrior, state: State) -> None:
    state.hyperprior = log_sigma_density(prior, state.log_sigma) + scales_density(prior, state)


@compiled_once
def residual_squares(target: Target, state: State, scratch: Scratch) -> float:
    """‖y − X₂β₂‖², leaving δ and X'Xδ in the scratch space."""
    regression, start = target.regression, target.prior.binary_size
    for k in range(len(regression.anchor)):
        scratch.shift[k] = state.white[start + k] * state.scale[start + k] - regression.anchor[k]
    multiply(regression.gram, scratch.shift, scratch.gram_shift)
    squares = (
        regression.squares + dot(scratch.shift, scratch.gram_shift) - 2 * dot(scratch.shift, regression.cross)
    )
    return 0.0 if squares < 0 else squares


@compiled_once
def update_smooth(target: Target, state: State, scratch: Scratch) -> None:
    """The state's `hyperprior` must be current."""
    prior, regression, p = target.prior, target.regression, len(target.prior.orders)
    squares = residual_squares(target, state, scratch) * state.scale[p] * state.scale[p]
    s2 = 1 / (1 + state.white[p] * state.white[p])
    for j in range(p):
        squares += (
            state.white[j] * state.white[j] * (s2 if j < prior.binary_size and prior.own_sds[j] else 1.0)
        )
    value = state.hyperprior - regression.observed * state.log_sigma - 0.5 * squares
    state.smooth = value + kappa_density(prior, state.white[p], kappa_precision(prior, state))


@compiled_once
def _fill_coefficients(target: Target, state: State, coefficients: Matrix) -> None:
    p1, p, m = target.prior.binary_size, len(target.prior.orders), target.rows.positions[-1] + 1
    kappa = state.white[p]
    inverse_s = math.sqrt(1 + kappa * kappa)
    s, lam = 1 / inverse_s, kappa * state.scale[p]
    for j in range(m - 1):
        alpha = state.white[j] * state.scale[j] + inverse_s * target.prior.means[j] if j < p1 else 0.0
        coefficients[0, j], coefficients[1, j] = alpha, s * alpha
    coefficients[0, m - 1] = lam
    for k in range(p - p1):
        shift = state.white[p1 + k] * state.scale[p1 + k] - target.regression.anchor[k]
        coefficients[0, target.regression.columns[k]] -= lam * shift


@compiled_once
def exact_pass(target: Target, state: State, scratch: Scratch, with_gradient: bool, floor: float) -> None:
    """Evaluate the binary log likelihood on every row, which closes its bounds.

    No probit row can raise the sum, so once it is below `floor` that is all that is found out.
    """
    coefficients, rows, chunk, value = scratch.coefficients, target.rows, scratch.chunk, 0.0
    _fill_coefficients(target, state, coefficients)
    clear(scratch.gradients[0])
    clear(scratch.gradients[1])
    floor = floor if rows.kinds[-1] <= ONLY_Z else -math.inf
    scratch.passes += 1
    for segment in range(len(rows.kinds)):
        fill_own_coefficients(rows, segment, coefficients, chunk.coefficients)
        own = segment_pass(rows, segment, chunk, with_gradient, floor - value)
        if own < floor - value:
            state.lower, state.upper = -math.inf, floor
            return
        value += own
        if with_gradient:
            gradient = scratch.gradients[rows.kinds[segment] % 2]
            add_own_gradient(rows, segment, chunk.gradient, gradient)
    state.lower = state.upper = value


@compiled_once
def update_bounds(target: Target, squeeze: Squeeze, state: State, scratch: Scratch) -> None:
    """Bound the binary log likelihood with next to no pass.

    A small segment is summed if its bounds are loose, as a rare level's are, to spare whole passes.
    """
    rows, chunk = target.rows, scratch.chunk
    _fill_coefficients(target, state, scratch.coefficients)
    state.lower = state.upper = 0.0
    for segment in range(len(rows.kinds)):
        fill_own_coefficients(rows, segment, scratch.coefficients, chunk.coefficients)
        expansion, share = squeeze.of_segments[segment], rows.counts[segment] / (len(rows.tiles) * TILE)
        least, most = -math.inf, math.inf
        if expansion >= 0:
            least, most = segment_bounds(squeeze, expansion, chunk.coefficients, chunk.spare)
        if expansion < 0 or (share < SMALL_SHARE and most - least > share):
            least = most = segment_pass(rows, segment, chunk, False, -math.inf)
            scratch.passes += share
        state.lower += least
        state.upper += most


@helper
def fill_gradient(target: Target, state: State, scratch: Scratch, gradient: np.ndarray) -> None:
    """The log density's gradient in `white`. The state's densities are updated on the way."""
    prior, regression = target.prior, target.regression
    by_conditional, by_marginal = scratch.gradients[0], scratch.gradients[1]
    update_smooth(target, state, scratch)
    exact_pass(target, state, scratch, True, -math.inf)
    p1, p = prior.binary_size, len(prior.orders)
    kappa, precision = state.white[p], state.scale[p]
    s2 = 1 / (1 + kappa * kappa)
    s = math.sqrt(s2)
    by_lambda, by_log_s = by_conditional[target.rows.positions[-1]], 0.0
    for j in range(p1):
        pull = state.white[j] * (s2 if prior.own_sds[j] else 1.0)
        gradient[j] = state.scale[j] * (by_conditional[j] + s * by_marginal[j]) - pull
        by_log_s += (scratch.coefficients[1, j] - prior.means[j]) * by_marginal[j]
        if prior.own_sds[j]:
            by_log_s += 1 - pull * state.white[j] - prior.means[j] / s * by_conditional[j]
    for k in range(p - p1):
        conditional = by_conditional[regression.columns[k]]
        by_beta = precision * (
            (regression.cross[k] - scratch.gram_shift[k]) * precision - kappa * conditional
        )
        gradient[p1 + k] = state.scale[p1 + k] * by_beta - state.white[p1 + k]
        by_lambda -= scratch.shift[k] * conditional
    by_kappa = by_lambda * precision + kappa * (
        s2 * (prior.nu - 3 - by_log_s) - kappa_precision(prior, state)
    )
    gradient[p] = by_kappa if prior.joint else 0.0
