"""One sweep of the paper's Gibbs sampler: u, β, σ², ρ, τ² and r."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.holmes_held.latent_sweep import fill_cross_product, sweep_latents
from blqq_pymc.steps.holmes_held.state import Data, State, Work
from blqq_pymc.steps.numerics.linear_algebra import cholesky, dot, solve, solve_transposed
from blqq_pymc.steps.numerics.variates import accepts, adapted, chi_square
from blqq_pymc.steps.scales.blocks import fill_deviations, log_sigmoid, logit_r_density, rescale, write_scales
from blqq_pymc.steps.scales.horseshoe import draw_horseshoe, draw_local
from blqq_pymc.steps.scales.papers_prior import PapersPrior, log_sigma_density

STATISTICS = ("accept_sigma", "accept_rho", "accept_r_binary", "accept_r_continuous")
SIGMA, RHO, R = 0, 1, 2
GOAL_ACCEPTANCE = 0.44


class Tuning(Struct):
    steps: Vector  # of each random walk, in the order of STATISTICS
    sweeps_done: int = 0
    is_adapting: bool = True


class ResidualSums(NamedTuple):
    rows: float
    uu: float
    uy: float
    yy: float


@compiled_once
def advance(
    data: Data,
    prior: PapersPrior,
    tuning: Tuning,
    state: State,
    work: Work,
    rng: np.random.Generator,
    draws: Matrix,
    statistics: Matrix,
) -> None:
    """Fill `draws` and `statistics`, with one sweep a row."""
    for index in range(len(draws)):
        draw, accepted = draws[index], statistics[index]
        _spread_coefficients(data, prior, state, work)
        _impute(data, state, work, rng)
        sweep_latents(data, prior, state, work, rng)
        _draw_coefficients(data, prior, state, work, rng)
        _spread_coefficients(data, prior, state, work)
        sums = _residual_sums(data, work)
        accepted[SIGMA] = _walk_errors(prior, sums, state, tuning.steps[SIGMA], 0.0, rng)
        accepted[RHO] = (
            _walk_errors(prior, sums, state, 0.0, tuning.steps[RHO], rng) if prior.joint else math.nan
        )
        for response in range(2):
            accepted[R + response] = math.nan
            if prior.sparse:
                _update_horseshoe(prior, state, response, rng)
            elif prior.nu:
                accepted[R + response] = _update_hierarchy(
                    prior, state, response, tuning.steps[R + response], rng
                )
        if tuning.is_adapting:
            tuning.sweeps_done += 1
            for j in range(len(accepted)):
                tuning.steps[j] = adapted(
                    tuning.steps[j], accepted[j] > 0, GOAL_ACCEPTANCE, tuning.sweeps_done
                )
        for j in range(len(prior.means)):
            draw[j] = prior.means[j] + state.white[j] * state.scale[j]
        draw[prior.log_sigma_at] = state.log_sigma
        draw[prior.atanh_rho_at] = state.atanh_rho
        write_scales(prior, state, draw)


@helper
def _spread_coefficients(data: Data, prior: PapersPrior, state: State, work: Work) -> None:
    for j in range(len(prior.orders)):
        beta = work.beta_binary if j < prior.binary_size else work.beta_continuous
        beta[data.columns[j]] = state.white[j] * state.scale[j]


@helper
def _impute(data: Data, state: State, work: Work, rng: np.random.Generator) -> None:
    """Draw whichever of y and u a row has no information on, given the other."""
    rho, sigma = math.tanh(state.atanh_rho), math.exp(state.log_sigma)
    s = 1 / math.cosh(state.atanh_rho)
    for i in range(len(work.u)):
        if data.has_y[i] and data.signs[i] != 0:
            continue
        mean_u = dot(data.x[i], work.beta_binary)
        mean_y = dot(data.x[i], work.beta_continuous)
        if data.has_y[i]:
            work.u[i] = mean_u + rho * (work.y[i] - mean_y) / sigma + s * rng.standard_normal()
        else:
            work.y[i] = mean_y + sigma * (rho * (work.u[i] - mean_u) + s * rng.standard_normal())


@helper
def _draw_coefficients(
    data: Data, prior: PapersPrior, state: State, work: Work, rng: np.random.Generator
) -> None:
    """β₁ and β₂ together, given u and y (the paper's equation 4), whitened by the prior."""
    p1, p = prior.binary_size, len(prior.orders)
    sd, white, factor = state.scale, state.white, work.joint_factor
    inverse_sigma = math.exp(-state.log_sigma)
    uu = math.cosh(state.atanh_rho) ** 2  # uu, uy and yy are the entries of Σ⁻¹
    uy, yy = -uu * math.tanh(state.atanh_rho) * inverse_sigma, uu * inverse_sigma * inverse_sigma
    fill_cross_product(data.x, work.u, work.x_u)
    for i in range(len(factor)):
        with_u, with_y = (uu, uy) if i < p1 else (uy, yy)
        for j in range(i, len(factor)):
            factor[i, j] = 1.0 if i == j else 0.0
        for j in range(i, p):
            factor[i, j] += (
                (with_u if j < p1 else with_y) * sd[i] * sd[j] * data.gram[data.columns[i], data.columns[j]]
            )
        if i < p:
            white[i] = sd[i] * (with_u * work.x_u[data.columns[i]] + with_y * work.x_y[data.columns[i]])
    cholesky(factor)
    solve_transposed(factor, white)
    for j in range(p):
        white[j] += rng.standard_normal()
    solve(factor, white)


@helper
def _residual_sums(data: Data, work: Work) -> ResidualSums:
    uu = uy = yy = 0.0
    for i in range(len(work.u)):
        of_u = work.u[i] - dot(data.x[i], work.beta_binary)
        of_y = work.y[i] - dot(data.x[i], work.beta_continuous)
        uu += of_u * of_u
        uy += of_u * of_y
        yy += of_y * of_y
    return ResidualSums(float(len(work.u)), uu, uy, yy)


@helper
def _error_density(prior: PapersPrior, sums: ResidualSums, log_sigma: float, atanh_rho: float) -> float:
    """The log density of log σ and atanh ρ, given u and β."""
    rho, inverse_sigma, inverse_s = math.tanh(atanh_rho), math.exp(-log_sigma), math.cosh(atanh_rho)
    squares = sums.uu + inverse_sigma * (inverse_sigma * sums.yy - 2 * rho * sums.uy)
    determinants = (sums.rows - 2) * math.log(inverse_s) - sums.rows * log_sigma
    return determinants - 0.5 * inverse_s * inverse_s * squares + log_sigma_density(prior, log_sigma)


@helper
def _walk_errors(
    prior: PapersPrior,
    sums: ResidualSums,
    state: State,
    of_sigma: float,
    of_rho: float,
    rng: np.random.Generator,
) -> bool:
    """A random-walk step of these sizes."""
    noise = rng.standard_normal()
    log_sigma, atanh_rho = state.log_sigma + of_sigma * noise, state.atanh_rho + of_rho * noise
    old_density = _error_density(prior, sums, state.log_sigma, state.atanh_rho)
    if not accepts(rng, _error_density(prior, sums, log_sigma, atanh_rho) - old_density):
        return False
    state.log_sigma = log_sigma
    state.atanh_rho = atanh_rho
    return True


@compiled_once
def _update_horseshoe(prior: PapersPrior, state: State, response: int, rng: np.random.Generator) -> None:
    tau2, odds = math.exp(state.log_tau2[response]), math.exp(state.logit_r[response])
    for j in range(prior.blocks[response].start, prior.blocks[response].stop):
        if prior.orders[j]:
            state.local[j] = draw_local(state.local[j], tau2, odds, state.white[j] * state.scale[j], 0.0, rng)
    draw_horseshoe(prior, state, response, prior.tau_scale, rng)


@helper
def _update_hierarchy(
    prior: PapersPrior, state: State, response: int, step: float, rng: np.random.Generator
) -> bool:
    """τ² exactly, then a random-walk step in logit r."""
    start, stop, beta = prior.blocks[response].start, prior.blocks[response].stop, state.spare
    fill_deviations(state, beta)
    old_log_r, new = state.log_r[response], state.logit_r[response] + step * rng.standard_normal()
    change = log_sigmoid(new) - old_log_r
    degrees, all_orders, old_squares, new_squares = prior.nu, 0, 0.0, 0.0  # β'R⁻¹β, under each r
    for j in range(start, stop):
        if not prior.own_sds[j]:
            square = state.white[j] * state.white[j] * math.exp(state.log_tau2[response])
            old_squares += square
            new_squares += square * math.exp(-prior.orders[j] * change)
            all_orders += prior.orders[j]
            degrees += 1
    tau2 = (old_squares + prior.tau_scale) / chi_square(rng, degrees)
    log_ratio = logit_r_density(prior, new, old_log_r + change) - logit_r_density(
        prior, state.logit_r[response], old_log_r
    )
    is_accepted = accepts(rng, log_ratio - 0.5 * (all_orders * change + (new_squares - old_squares) / tau2))
    state.log_tau2[response] = math.log(tau2)
    if is_accepted:
        state.logit_r[response] = new
    rescale(prior, state, response)
    for j in range(start, stop):
        state.white[j] = beta[j] / state.scale[j]
    return is_accepted
