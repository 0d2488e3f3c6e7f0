"""Moves of σ, ρ, τ² and r. A `propose_` function fills `work.proposal` and returns the log correction."""

import math

import numpy as np

from blqq_pymc.steps.collapsed.context import Work
from blqq_pymc.steps.collapsed.surrogate import BY_LOG_SIGMA, Surrogate
from blqq_pymc.steps.collapsed.target import (
    LOG_R,
    Gaussian,
    State,
    copy_state,
    rescale_response,
    residual_squares,
    set_log_sigma,
    update_hyperprior,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.variates import chi_square
from blqq_pymc.steps.parameters import (
    BINARY,
    LOG_SIGMA,
    LOG_TAU2,
    LOGIT_R,
    Prior,
    block_of,
    log_sigmoid,
    logit_r_density,
)
from blqq_pymc.steps.scales.slices import log_stretch, logit_r_at

MOST_SHRINKS = 60


@helper
def propose_sigma(
    prior: Prior, gaussian: Gaussian, surrogate: Surrogate, work: Work, rng: np.random.Generator
) -> float:
    """σ at fixed θ, from its posterior given y alone, tilted by what marginal rows say of it."""
    state, proposal, p = work.state, work.proposal, len(prior.orders)
    degrees = gaussian.observed + prior.sigma_nu
    squares = residual_squares(gaussian, prior.binary_size, state, work.scratch.shifts) + prior.sigma_scale
    if surrogate.sigma_curvature != 0:
        degrees, squares = _tilted(surrogate, state, degrees, squares)
    copy_state(state, proposal)
    set_log_sigma(prior, proposal, 0.5 * math.log(squares / chi_square(rng, degrees)))
    old, new = state.scale[p], proposal.scale[p]
    proposal.white[p] *= old / new
    update_hyperprior(prior, proposal)
    change = proposal.scalars[LOG_SIGMA] - state.scalars[LOG_SIGMA]
    return (degrees + (1 if prior.joint else 0)) * change + 0.5 * squares * (new - old) * (new + old)


@helper
def _tilted(surrogate: Surrogate, state: State, degrees: float, squares: float) -> tuple[float, float]:
    """The inverse chi-square with the mode and curvature of the tilted density. It depends on θ only."""
    slope = surrogate.sigma_slope
    for j in range(len(state.white)):
        slope += surrogate.linears[BY_LOG_SIGMA, j] * state.white[j] * state.scale[j]
    log_sigma, curvature = 0.5 * math.log(squares / degrees), 0.0
    for _ in range(3):
        scaled = squares * math.exp(-2 * log_sigma)
        curvature = 2 * scaled + (
            surrogate.sigma_curvature if surrogate.sigma_curvature > -scaled else -scaled
        )
        pull = scaled - degrees + slope - surrogate.sigma_curvature * (log_sigma - surrogate.log_sigma)
        log_sigma += pull / (curvature + abs(pull))
    return 0.5 * curvature, 0.5 * curvature * math.exp(2 * log_sigma)


@helper
def propose_rescaling(prior: Prior, work: Work, change: float) -> float:
    """Scale β₁ and τ₁ together. Under separation the likelihood barely minds."""
    copy_state(work.state, work.proposal)
    if prior.nu:
        work.proposal.scalars[LOG_TAU2] += 2 * change
        rescale_response(prior, work.proposal, np.intp(BINARY))
        update_hyperprior(prior, work.proposal)
    stretch = math.exp(change)
    for j in range(prior.binary_size):
        if prior.own_sds[j]:
            work.proposal.white[j] *= stretch
    return prior.own_binary * change


@helper
def propose_rho(prior: Prior, work: Work, change: float) -> float:
    """A step in atanh ρ at fixed β₁ and τ₁²."""
    p = len(prior.orders)
    old = work.state.white[p]
    new = math.sinh(math.asinh(old) + change)
    change_of_scale = 0.5 * math.log((1 + new * new) / (1 + old * old))
    log_jacobian = propose_rescaling(prior, work, change_of_scale)
    work.proposal.white[p] = new
    return log_jacobian + change_of_scale


@helper
def draw_hyperparameters(
    prior: Prior,
    state: State,
    response: int,
    by_order: np.ndarray,
    tau_scale: float,
    rng: np.random.Generator,
) -> None:
    """At fixed coefficients: r by slice sampling with τ² integrated out (Neal, 2003), then τ² exactly."""
    start, stop = block_of(prior, response)
    log_tau2, log_r = state.scalars[LOG_TAU2 + response], state.scalars[LOG_R + response]
    for order in range(len(by_order)):
        by_order[order] = 0.0
    tau2, all_orders, degrees = math.exp(log_tau2), 0, prior.nu
    for j in range(start, stop):
        if not prior.own_sds[j]:
            by_order[prior.orders[j]] += tau2 * state.white[j] * state.white[j]
            all_orders, degrees = all_orders + prior.orders[j], degrees + 1
    by_order[0] += tau_scale

    current = logit_r = state.scalars[LOGIT_R + response]
    left, right, level, floor = 0.0, 1.0, 0.0, 0.0
    for shrinks in range(MOST_SHRINKS + 1):
        new_log_r = log_sigmoid(logit_r)
        ratio = math.exp(log_r - new_log_r)
        squares = _polynomial(by_order, ratio)
        density = logit_r_density(prior, logit_r, new_log_r) + log_stretch(prior, logit_r)
        density -= 0.5 * (all_orders * new_log_r + degrees * math.log(squares))
        if shrinks == 0:
            floor = density - rng.standard_exponential()
        elif density > floor:
            break
        elif logit_r < current:
            left = level
        else:
            right = level
        level = left + (right - left) * rng.random()
        logit_r = logit_r_at(prior, level)
    else:
        return

    new_tau2 = squares / chi_square(rng, degrees)
    stretch, root = math.sqrt(tau2 / new_tau2), math.sqrt(ratio)
    for j in range(start, stop):
        state.white[j] *= 1.0 if prior.own_sds[j] else stretch
        for _ in range(prior.orders[j]):
            state.white[j] *= root
    state.scalars[LOG_TAU2 + response], state.scalars[LOGIT_R + response] = math.log(new_tau2), logit_r
    rescale_response(prior, state, response)


@helper
def _polynomial(coefficients: np.ndarray, x: float) -> float:
    value = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value = (value * x if value else 0.0) + coefficients[power]
    return value
