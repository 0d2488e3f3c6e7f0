"""The leave-one-out sweep of u with β integrated out (Kang et al., Appendix A), in O(np²) time.

With k = ρ/σ and s² = 1 − ρ², u − ky = Xδ + sε, where δ = β₁ − kβ₂. Given y alone β₂ ~ N(m₂, S₂), so
δ ~ N(−km₂, V₁ + k²S₂), and the sweep is that of an ordinary probit regression.
"""

import math

import numpy as np

from blqq_pymc.steps.holmes_held.state import Data, State, Work
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    cholesky,
    copy,
    dot,
    multiply,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.numerics.simd import LANES, load, store, zeros
from blqq_pymc.steps.numerics.variates import signed_normal
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, Prior

# Rows of `work.vectors`, `work.matrices` and `work.joint_vectors`.
X_Y, X_U, Y_FIT, SCORE, LOADING, SPARE, BETA_BINARY, BETA_CONTINUOUS = range(8)
PRIOR_ROOT, POSTERIOR_FACTOR, LOADINGS = range(3)
PRIOR_SD = 0


@helper
def fill_cross_product(x: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out = x' values."""
    for j in range(0, len(out), LANES):
        sums = zeros()
        for i in range(len(values)):
            sums += values[i] * load(x, i * len(out) + j)
        store(out, j, sums)


@helper
def _fit_y_alone(data: Data, prior: Prior, state: State, work: Work) -> None:
    """Factor β₂'s whitened precision given y, and leave m₂ in Y_FIT."""
    p1, p2 = prior.binary_size, len(prior.orders) - prior.binary_size
    sd, columns = work.joint_vectors[PRIOR_SD, p1:], data.columns[p1:]
    weight = math.exp(-2 * state.draw[LOG_SIGMA])
    for j in range(len(work.y_factor)):
        work.y_vector[j] = weight * sd[j] * work.vectors[X_Y, columns[j]] if j < p2 else 0.0
        for k in range(j, len(work.y_factor)):
            work.y_factor[j, k] = (
                weight * sd[j] * sd[k] * data.gram[columns[j], columns[k]] if k < p2 else 0.0
            )
        work.y_factor[j, j] += 1
    cholesky(work.y_factor)
    solve_transposed(work.y_factor, work.y_vector)
    solve(work.y_factor, work.y_vector)
    for j in range(p2):
        work.vectors[Y_FIT, columns[j]] = sd[j] * work.y_vector[j]


@helper
def _factor_delta_prior(data: Data, prior: Prior, work: Work, k: float) -> None:
    """PRIOR_ROOT = R, with R'R = V₁ + k²S₂."""
    p1, p2 = prior.binary_size, len(prior.orders) - prior.binary_size
    sd, root = work.joint_vectors[PRIOR_SD], work.matrices[PRIOR_ROOT]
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
    """LOADINGS = M, such that MM's² is δ's covariance given u and y."""
    root, factor, loadings = (
        work.matrices[PRIOR_ROOT],
        work.matrices[POSTERIOR_FACTOR],
        work.matrices[LOADINGS],
    )
    for i in range(len(root)):
        multiply(data.gram, root[i], work.vectors[SPARE])
        multiply(root, work.vectors[SPARE], factor[i])
        factor[i, i] += s * s
    cholesky(factor)
    for j in range(len(root)):
        for i in range(len(root)):
            loadings[j, i] = root[i, j]
        solve_transposed(factor, loadings[j])


@helper
def prepare_sweep(data: Data, prior: Prior, state: State, work: Work) -> tuple[float, float]:
    """All that the rows have in common, given PRIOR_SD. Returns k and s."""
    k = math.tanh(state.draw[ATANH_RHO]) * math.exp(-state.draw[LOG_SIGMA])
    s = 1 / math.cosh(state.draw[ATANH_RHO])
    vectors = work.vectors
    fill_cross_product(data.x, state.y, vectors[X_Y])
    fill_cross_product(data.x, state.u, vectors[X_U])
    _fit_y_alone(data, prior, state, work)
    _factor_delta_prior(data, prior, work, k)
    _fill_loadings(data, work, s)
    multiply(data.gram, vectors[Y_FIT], vectors[SPARE])
    add_multiple(np.float64(-1), vectors[X_Y], vectors[SPARE])
    copy(vectors[X_U], vectors[LOADING])
    add_multiple(k, vectors[SPARE], vectors[LOADING])
    fill_cross_product(work.matrices[LOADINGS], vectors[LOADING], vectors[SCORE])
    return k, s


@helper
def leave_one_out(data: Data, state: State, work: Work, i: int, k: float, s: float) -> tuple[float, float]:
    """The mean and variance of uᵢ given the other u and all of y. Leaves the row's LOADING."""
    loading = work.vectors[LOADING]
    fill_cross_product(work.matrices[LOADINGS], data.x[i], loading)
    leverage = dot(loading, loading)
    inflation = 1 / max(1 - leverage, 1e-15)
    fitted = k * (state.y[i] - dot(data.x[i], work.vectors[Y_FIT])) + dot(loading, work.vectors[SCORE])
    return state.u[i] + inflation * (fitted - state.u[i]), s * s * inflation


@helper
def sweep_latents(data: Data, prior: Prior, state: State, work: Work, rng: np.random.Generator) -> None:
    k, s = prepare_sweep(data, prior, state, work)
    for i in range(len(state.u)):
        mean, variance = leave_one_out(data, state, work, i, k, s)
        new = signed_normal(rng, mean + data.offsets[i], math.sqrt(variance), data.signs[i]) - data.offsets[i]
        add_multiple(new - state.u[i], work.vectors[LOADING], work.vectors[SCORE])
        state.u[i] = new
