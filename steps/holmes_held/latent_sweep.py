"""The leave-one-out sweep of u with β integrated out (Kang et al., Appendix A), in O(np²) time.

With k = ρ/σ and s² = 1 − ρ², u − ky = Xδ + sε, where δ = β₁ − kβ₂. Given y alone β₂ ~ N(m₂, S₂), so
δ ~ N(−km₂, V₁ + k²S₂), and the sweep is that of an ordinary probit regression.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.simd import LANES, load, store, zeros
from blqq_pymc.steps.holmes_held.state import Data, State, Work
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    cholesky,
    copy,
    dot,
    multiply,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.numerics.variates import signed_normal
from blqq_pymc.steps.scales.papers_prior import PapersPrior


@helper
def fill_cross_product(x: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out = x' values."""
    for j in range(0, len(out), LANES):
        sums = zeros()
        for i in range(len(values)):
            sums += values[i] * load(x, i * len(out) + j)
        store(out, j, sums)


@helper
def _fit_y_alone(data: Data, prior: PapersPrior, state: State, work: Work) -> None:
    """Factor β₂'s whitened precision given y, and leave m₂ in `y_fit`."""
    p1, p2 = prior.binary_size, len(prior.orders) - prior.binary_size
    sd, columns = state.scale[p1:], data.columns[p1:]
    weight = math.exp(-2 * state.log_sigma)
    for j in range(len(work.y_factor)):
        work.y_vector[j] = weight * sd[j] * work.x_y[columns[j]] if j < p2 else 0.0
        for k in range(j, len(work.y_factor)):
            work.y_factor[j, k] = (
                weight * sd[j] * sd[k] * data.gram[columns[j], columns[k]] if k < p2 else 0.0
            )
        work.y_factor[j, j] += 1
    cholesky(work.y_factor)
    solve_transposed(work.y_factor, work.y_vector)
    solve(work.y_factor, work.y_vector)
    for j in range(p2):
        work.y_fit[columns[j]] = sd[j] * work.y_vector[j]


@helper
def _factor_delta_prior(data: Data, prior: PapersPrior, state: State, work: Work, k: float) -> None:
    """`prior_root` = R, with R'R = V₁ + k²S₂."""
    p1, p2 = prior.binary_size, len(prior.orders) - prior.binary_size
    sd, root = state.scale, work.prior_root
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] = sd[i] * sd[i] if i == j and i < p1 else 0.0
    for i in range(p2):
        for j in range(len(work.y_vector)):
            work.y_vector[j] = k * k * sd[p1 + i] if i == j else 0.0
        solve_transposed(work.y_factor, work.y_vector)
        solve(work.y_factor, work.y_vector)
        for j in range(p2):
            root[data.columns[p1 + i], data.columns[p1 + j]] += sd[p1 + j] * work.y_vector[j]
    cholesky(root)
    for i in range(len(root)):
        for j in range(i):
            root[i, j] = 0.0


@helper
def _fill_loadings(data: Data, work: Work, s: float) -> None:
    """`loadings` = M, such that MM's² is δ's covariance given u and y."""
    root = work.prior_root
    factor = work.posterior_factor
    loadings = work.loadings
    for i in range(len(root)):
        multiply(data.gram, root[i], work.spare)
        multiply(root, work.spare, factor[i])
        factor[i, i] += s * s
    cholesky(factor)
    for j in range(len(root)):
        for i in range(len(root)):
            loadings[j, i] = root[i, j]
        solve_transposed(factor, loadings[j])


@helper
def prepare_sweep(data: Data, prior: PapersPrior, state: State, work: Work) -> tuple[float, float]:
    """All that the rows have in common. Returns k and s."""
    k = math.tanh(state.atanh_rho) * math.exp(-state.log_sigma)
    s = 1 / math.cosh(state.atanh_rho)
    fill_cross_product(data.x, work.y, work.x_y)
    fill_cross_product(data.x, work.u, work.x_u)
    _fit_y_alone(data, prior, state, work)
    _factor_delta_prior(data, prior, state, work, k)
    _fill_loadings(data, work, s)
    multiply(data.gram, work.y_fit, work.spare)
    add_multiple(-1.0, work.x_y, work.spare)
    copy(work.x_u, work.loading)
    add_multiple(k, work.spare, work.loading)
    fill_cross_product(work.loadings, work.loading, work.score)
    return k, s


@helper
def leave_one_out(data: Data, work: Work, i: int, k: float, s: float) -> tuple[float, float]:
    """The mean and variance of uᵢ given the other u and all of y. Leaves the row's `loading`."""
    loading = work.loading
    fill_cross_product(work.loadings, data.x[i], loading)
    leverage = dot(loading, loading)
    inflation = 1 / max(1 - leverage, 1e-15)
    fitted = k * (work.y[i] - dot(data.x[i], work.y_fit)) + dot(loading, work.score)
    return work.u[i] + inflation * (fitted - work.u[i]), s * s * inflation


@helper
def sweep_latents(data: Data, prior: PapersPrior, state: State, work: Work, rng: np.random.Generator) -> None:
    k, s = prepare_sweep(data, prior, state, work)
    for i in range(len(work.u)):
        mean, variance = leave_one_out(data, work, i, k, s)
        new = signed_normal(rng, mean + data.offsets[i], math.sqrt(variance), data.signs[i]) - data.offsets[i]
        add_multiple(new - work.u[i], work.loading, work.score)
        work.u[i] = new
