"""Moves of σ, ρ, τ² and r."""

import math

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.steps.collapsed.context import (
    Work,
    random_change,
)
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    State,
    residual_squares,
    set_log_sigma,
    update_hyperprior,
    update_smooth,
)
from blqq_pymc.steps.numerics.variates import chi_square
from blqq_pymc.steps.scales.blocks import rescale
from blqq_pymc.steps.scales.papers_prior import (
    BINARY,
)
from blqq_pymc.steps.scales.smooths import draw_smooth_sd
from blqq_pymc.steps.scales.updates import draw_scales


@compiled_once
def propose_sigma(own: Struct, work: Work) -> float:
    """σ at fixed θ, from its posterior given y alone, tilted by what marginal rows say of it."""
    prior, regression, surrogate, rng = work.target.prior, work.target.regression, work.surrogate, work.rng
    state, proposal, p = work.state, work.proposal, len(prior.orders)
    degrees = regression.observed + prior.sigma_nu
    squares = residual_squares(work.target, state, work.scratch) + prior.sigma_scale
    if surrogate.sigma_curvature != 0:
        degrees, squares = _tilted(surrogate, state, degrees, squares)
    set_log_sigma(prior, proposal, 0.5 * math.log(squares / chi_square(rng, degrees)))
    old, new = state.scale[p], proposal.scale[p]
    proposal.white[p] *= old / new
    update_hyperprior(prior, proposal)
    change = proposal.log_sigma - state.log_sigma
    return (degrees + (1 if prior.joint else 0)) * change + 0.5 * squares * (new - old) * (new + old)


@helper
def _tilted(surrogate: Surrogate, state: State, degrees: float, squares: float) -> tuple[float, float]:
    """The inverse chi-square with the mode and curvature of the tilted density. It depends on θ only."""
    slope = surrogate.sigma_slope
    for j in range(len(state.white)):
        slope += surrogate.by_log_sigma[j] * state.white[j] * state.scale[j]
    log_sigma, curvature = 0.5 * math.log(squares / degrees), 0.0
    for _ in range(3):
        scaled = squares * math.exp(-2 * log_sigma)
        curvature = 2 * scaled + (
            surrogate.sigma_curvature if surrogate.sigma_curvature > -scaled else -scaled
        )
        pull = scaled - degrees + slope - surrogate.sigma_curvature * (log_sigma - surrogate.log_sigma)
        log_sigma += pull / (curvature + abs(pull))
    return 0.5 * curvature, 0.5 * curvature * math.exp(2 * log_sigma)


@compiled_once
def propose_rescaling(own: Struct, work: Work) -> float:
    """Scale β₁ and τ₁ together. Under separation the likelihood barely minds."""
    return scale_binary(work, random_change(work))


@compiled_once
def scale_binary(work: Work, change: float) -> float:
    """By exp(`change`), in the proposal. The result is the log Jacobian."""
    prior = work.target.prior
    if prior.nu:
        work.proposal.log_tau2[BINARY] += 2 * change
        rescale(prior, work.proposal, BINARY)
        update_hyperprior(prior, work.proposal)
    stretch = math.exp(change)
    for j in range(prior.binary_size):
        if prior.own_sds[j]:
            work.proposal.white[j] *= stretch
    return prior.own_binary * change


@compiled_once
def propose_rho(own: Struct, work: Work) -> float:
    """A step in atanh ρ at fixed β₁ and τ₁²."""
    p = len(work.target.prior.orders)
    old = work.state.white[p]
    new = math.sinh(math.asinh(old) + random_change(work))
    change_of_scale = 0.5 * math.log((1 + new * new) / (1 + old * old))
    log_jacobian = scale_binary(work, change_of_scale)
    work.proposal.white[p] = new
    return log_jacobian + change_of_scale


@compiled_once
def draw_all_scales(own: Struct, work: Work) -> float:
    """τ², r and the smooths' sds, at fixed coefficients. z's are divided by s, as their priors allow."""
    prior, state = work.target.prior, work.state
    kappa = state.white[len(prior.orders)]
    growths = 1 + kappa * kappa, 1.0  # 1 / s², by response
    for response in range(2 if prior.nu else 0):
        draw_scales(prior, state, response, prior.tau_scale * growths[response], work.rng)
    for k in range(len(prior.smooths)):
        draw_smooth_sd(prior, state, k, 1 / growths[prior.smooths[k].block], work.rng)
    update_hyperprior(prior, state)
    update_smooth(work.target, state, work.scratch)
    return 1.0
