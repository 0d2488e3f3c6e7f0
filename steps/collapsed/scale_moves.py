"""Moves of σ, ρ, τ² and r. A `propose_` function fills `work.proposal` and returns the log correction."""

import math

import numpy as np

from blqq_pymc.steps.collapsed.context import Work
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
from blqq_pymc.steps.compilation import helper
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
from blqq_pymc.steps.variates import chi_square

MOST_SHRINKS = 60


@helper
def propose_sigma(prior: Prior, gaussian: Gaussian, work: Work, rng: np.random.Generator) -> float:
    """σ from its posterior given y alone, at fixed θ."""
    state, proposal, p = work.state, work.proposal, len(prior.orders)
    degrees = gaussian.observed + prior.sigma_nu
    squares = residual_squares(gaussian, prior.binary_size, state, work.scratch.shifts) + prior.sigma_scale
    copy_state(state, proposal)
    set_log_sigma(prior, proposal, 0.5 * math.log(squares / chi_square(rng, degrees)))
    old, new = state.scale[p], proposal.scale[p]
    proposal.white[p] *= old / new
    update_hyperprior(prior, proposal)
    change = proposal.scalars[LOG_SIGMA] - state.scalars[LOG_SIGMA]
    return (degrees + (1 if prior.joint else 0)) * change + 0.5 * squares * (new - old) * (new + old)


@helper
def propose_rescaling(prior: Prior, work: Work, change: float) -> float:
    """Scale β₁ and τ₁ together. Under separation the likelihood barely minds."""
    copy_state(work.state, work.proposal)
    work.proposal.scalars[LOG_TAU2] += 2 * change
    rescale_response(prior, work.proposal, np.intp(BINARY))
    update_hyperprior(prior, work.proposal)
    return 0.0


@helper
def propose_rho(prior: Prior, work: Work, change: float) -> float:
    """A step in atanh ρ at fixed β₁ and τ₁²."""
    p = len(prior.orders)
    old = work.state.white[p]
    new = math.sinh(math.asinh(old) + change)
    log_stretch = 0.5 * math.log((1 + new * new) / (1 + old * old))
    propose_rescaling(prior, work, log_stretch)
    work.proposal.white[p] = new
    return log_stretch


@helper
def slice_width(prior: Prior) -> float:
    """A few prior standard deviations of logit r."""
    return 2 * math.sqrt(1 / prior.a**2 + 1 / prior.b**2 + 1 / prior.a + 1 / prior.b)


@helper
def draw_hyperparameters(
    prior: Prior, state: State, response: int, by_order: np.ndarray, rng: np.random.Generator
) -> None:
    """At fixed coefficients: r by slice sampling with τ² integrated out (Neal, 2003), then τ² exactly."""
    start, stop = block_of(prior, response)
    log_tau2, log_r = state.scalars[LOG_TAU2 + response], state.scalars[LOG_R + response]
    for order in range(len(by_order)):
        by_order[order] = 0.0
    tau2, all_orders = math.exp(log_tau2), 0
    for j in range(start, stop):
        by_order[prior.orders[j]] += tau2 * state.white[j] * state.white[j]
        all_orders += prior.orders[j]
    kappa = state.white[len(prior.orders)] if response == BINARY else 0.0
    by_order[0] += prior.tau_scale * (1 + kappa * kappa)
    degrees = prior.nu + (stop - start)

    current = logit_r = state.scalars[LOGIT_R + response]
    width = slice_width(prior)
    left = current - width * rng.random()
    right, level = left + width, 0.0
    for shrinks in range(MOST_SHRINKS + 1):
        new_log_r = log_sigmoid(logit_r)
        ratio = math.exp(log_r - new_log_r)
        squares = _polynomial(by_order, ratio)
        density = logit_r_density(prior, logit_r, new_log_r)
        density -= 0.5 * (all_orders * new_log_r + degrees * math.log(squares))
        if shrinks == 0:
            level = density - rng.standard_exponential()
        elif density > level:
            break
        elif logit_r < current:
            left = logit_r
        else:
            right = logit_r
        logit_r = left + (right - left) * rng.random()
    else:
        return

    new_tau2 = squares / chi_square(rng, degrees)
    stretch, root = math.sqrt(tau2 / new_tau2), math.sqrt(ratio)
    for j in range(start, stop):
        state.white[j] *= stretch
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
