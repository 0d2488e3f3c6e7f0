"""One sweep of the paper's Gibbs sampler: u, β, σ², ρ, τ² and r."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.holmes_held.latent_sweep import (
    BETA_BINARY,
    BETA_CONTINUOUS,
    PRIOR_SD,
    X_U,
    X_Y,
    fill_cross_product,
    sweep_latents,
)
from blqq_pymc.steps.holmes_held.state import Data, State, Work
from blqq_pymc.steps.numerics.compilation import Index, helper, kernel
from blqq_pymc.steps.numerics.linear_algebra import cholesky, dot, solve, solve_transposed
from blqq_pymc.steps.numerics.variates import accepts, adapted, chi_square
from blqq_pymc.steps.parameters import (
    ATANH_RHO,
    LOG_SIGMA,
    LOG_TAU2,
    LOGIT_R,
    Prior,
    block_of,
    fill_prior_sd,
    log_sigma_density,
    log_sigmoid,
    logit_r_density,
)
from blqq_pymc.steps.scales.horseshoe import draw_global, draw_local

STATISTICS = ("accept_sigma", "accept_rho", "accept_r_binary", "accept_r_continuous")
SIGMA, RHO, R = 0, 1, 2
GOAL_ACCEPTANCE = 0.44


class Tuning(NamedTuple):
    steps: np.ndarray  # of each random walk, in the order of STATISTICS
    sweeps_done: np.ndarray
    adapting: bool


class ResidualSums(NamedTuple):
    rows: float
    uu: float
    uy: float
    yy: float


@kernel
def advance(
    data: Data,
    prior: Prior,
    tuning: Tuning,
    state: State,
    work: Work,
    rng: np.random.Generator,
    draws: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Fill `draws` and `statistics`, with one sweep a row."""
    draw, p = state.draw, len(prior.orders)
    for index in range(len(draws)):
        accepted = statistics[index]
        for response in range(2):
            log_tau2, logit_r = draw[LOG_TAU2 + response], draw[LOGIT_R + response]
            fill_prior_sd(prior, response, log_tau2, logit_r, draw[p:], work.joint_vectors[PRIOR_SD])
        _spread_coefficients(data, prior, state, work)
        _impute(data, state, work, rng)
        sweep_latents(data, prior, state, work, rng)
        _draw_coefficients(data, prior, state, work, rng)
        _spread_coefficients(data, prior, state, work)
        sums = _residual_sums(data, state, work)
        accepted[SIGMA] = _walk_errors(prior, sums, draw, np.intp(LOG_SIGMA), tuning.steps[SIGMA], rng)
        accepted[RHO] = math.nan
        if prior.joint:
            accepted[RHO] = _walk_errors(prior, sums, draw, np.intp(ATANH_RHO), tuning.steps[RHO], rng)
        for response in range(2):
            accepted[R + response] = math.nan
            if prior.sparse:
                _update_horseshoe(prior, draw, response, rng)
            elif prior.nu:
                step = tuning.steps[R + response]
                accepted[R + response] = _update_hyperparameters(prior, draw, response, step, rng)
        if tuning.adapting:
            tuning.sweeps_done[0] += 1
            for j in range(len(accepted)):
                tuning.steps[j] = adapted(
                    tuning.steps[j], accepted[j] > 0, GOAL_ACCEPTANCE, tuning.sweeps_done[0]
                )
        for j in range(len(draw)):
            draws[index, j] = draw[j] + (prior.means[j] if j < p else 0.0)


@helper
def _spread_coefficients(data: Data, prior: Prior, state: State, work: Work) -> None:
    for j in range(len(prior.orders)):
        work.vectors[BETA_BINARY if j < prior.binary_size else BETA_CONTINUOUS, data.columns[j]] = state.draw[
            j
        ]


@helper
def _impute(data: Data, state: State, work: Work, rng: np.random.Generator) -> None:
    """Draw whichever of y and u a row has no information on, given the other."""
    rho, sigma = math.tanh(state.draw[ATANH_RHO]), math.exp(state.draw[LOG_SIGMA])
    s = 1 / math.cosh(state.draw[ATANH_RHO])
    for i in range(len(state.u)):
        if data.has_y[i] and data.signs[i] != 0:
            continue
        mean_u, mean_y = (
            dot(data.x[i], work.vectors[BETA_BINARY]),
            dot(data.x[i], work.vectors[BETA_CONTINUOUS]),
        )
        if data.has_y[i]:
            state.u[i] = mean_u + rho * (state.y[i] - mean_y) / sigma + s * rng.standard_normal()
        else:
            state.y[i] = mean_y + sigma * (rho * (state.u[i] - mean_u) + s * rng.standard_normal())


@helper
def _draw_coefficients(data: Data, prior: Prior, state: State, work: Work, rng: np.random.Generator) -> None:
    """β₁ and β₂ together, given u and y (the paper's equation 4), whitened by the prior."""
    p1, p = prior.binary_size, len(prior.orders)
    sd, white, factor = work.joint_vectors[PRIOR_SD], work.joint_vectors[1], work.joint_factor
    inverse_sigma = math.exp(-state.draw[LOG_SIGMA])
    uu = math.cosh(state.draw[ATANH_RHO]) ** 2  # uu, uy and yy are the entries of Σ⁻¹
    uy, yy = -uu * math.tanh(state.draw[ATANH_RHO]) * inverse_sigma, uu * inverse_sigma * inverse_sigma
    fill_cross_product(data.x, state.u, work.vectors[X_U])
    for i in range(len(factor)):
        with_u, with_y = (uu, uy) if i < p1 else (uy, yy)
        for j in range(i, len(factor)):
            factor[i, j] = 1.0 if i == j else 0.0
        for j in range(i, p):
            factor[i, j] += (
                (with_u if j < p1 else with_y) * sd[i] * sd[j] * data.gram[data.columns[i], data.columns[j]]
            )
        if i < p:
            white[i] = sd[i] * (
                with_u * work.vectors[X_U, data.columns[i]] + with_y * work.vectors[X_Y, data.columns[i]]
            )
    cholesky(factor)
    solve_transposed(factor, white)
    for j in range(p):
        white[j] += rng.standard_normal()
    solve(factor, white)
    for j in range(p):
        state.draw[j] = sd[j] * white[j]


@helper
def _residual_sums(data: Data, state: State, work: Work) -> ResidualSums:
    uu = uy = yy = 0.0
    for i in range(len(state.u)):
        of_u = state.u[i] - dot(data.x[i], work.vectors[BETA_BINARY])
        of_y = state.y[i] - dot(data.x[i], work.vectors[BETA_CONTINUOUS])
        uu, uy, yy = uu + of_u * of_u, uy + of_u * of_y, yy + of_y * of_y
    return ResidualSums(float(len(state.u)), uu, uy, yy)


@helper
def _error_density(prior: Prior, sums: ResidualSums, draw: np.ndarray) -> float:
    """The log density of log σ and atanh ρ, given u and β."""
    rho, inverse_sigma = math.tanh(draw[ATANH_RHO]), math.exp(-draw[LOG_SIGMA])
    inverse_s = math.cosh(draw[ATANH_RHO])
    squares = sums.uu + inverse_sigma * (inverse_sigma * sums.yy - 2 * rho * sums.uy)
    determinants = (sums.rows - 2) * math.log(inverse_s) - sums.rows * draw[LOG_SIGMA]
    return determinants - 0.5 * inverse_s * inverse_s * squares + log_sigma_density(prior, draw[LOG_SIGMA])


@helper
def _walk_errors(
    prior: Prior, sums: ResidualSums, draw: np.ndarray, which: Index, step: float, rng: np.random.Generator
) -> float:
    old, old_density = draw[which], _error_density(prior, sums, draw)
    draw[which] += step * rng.standard_normal()
    if accepts(rng, _error_density(prior, sums, draw) - old_density):
        return 1.0
    draw[which] = old
    return 0.0


@helper
def _prior_squares(prior: Prior, draw: np.ndarray, response: int, log_r: float) -> tuple[float, float]:
    """β'R⁻¹β and log |R|."""
    start, stop = block_of(prior, response)
    inverse_root, squares, all_orders = math.exp(-0.5 * log_r), 0.0, 0
    for j in range(start, stop):
        scaled = 0.0 if prior.own_sds[j] else draw[j]
        for _ in range(prior.orders[j]):
            scaled *= inverse_root
        squares, all_orders = squares + scaled * scaled, all_orders + prior.orders[j]
    return squares, all_orders * log_r


@helper
def _update_horseshoe(prior: Prior, draw: np.ndarray, response: int, rng: np.random.Generator) -> None:
    start, stop = block_of(prior, response)
    local, logit_r = draw[len(prior.orders) :], draw[LOGIT_R + response]
    tau2, odds = math.exp(draw[LOG_TAU2 + response]), math.exp(logit_r)
    for j in range(start, stop):
        if prior.orders[j]:
            local[j] = draw_local(local[j], tau2, odds, draw[j], np.float64(0), rng)
    draw[LOG_TAU2 + response], draw[LOGIT_R + response] = draw_global(
        prior, response, draw, local, logit_r, prior.tau_scale, rng
    )


@helper
def _update_hyperparameters(
    prior: Prior, draw: np.ndarray, response: int, step: float, rng: np.random.Generator
) -> float:
    """τ² exactly, then a random-walk step in logit r."""
    start, stop = block_of(prior, response)
    old = draw[LOGIT_R + response]
    new = old + step * rng.standard_normal()
    old_log_r, new_log_r = log_sigmoid(old), log_sigmoid(new)
    old_squares, old_log_det = _prior_squares(prior, draw, response, old_log_r)
    new_squares, new_log_det = _prior_squares(prior, draw, response, new_log_r)
    degrees = prior.nu
    for j in range(start, stop):
        degrees += prior.own_sds[j] == 0
    tau2 = (old_squares + prior.tau_scale) / chi_square(rng, degrees)
    draw[LOG_TAU2 + response] = math.log(tau2)
    log_ratio = logit_r_density(prior, new, new_log_r) - logit_r_density(prior, old, old_log_r)
    if accepts(rng, log_ratio - 0.5 * (new_log_det - old_log_det + (new_squares - old_squares) / tau2)):
        draw[LOGIT_R + response] = new
        return 1.0
    return 0.0
