"""Moves of all of θ at once, at fixed σ, τ² and r.

Both use the surrogate's curvature plus the current prior precisions, so they follow the funnel.
"""

import math

import numpy as np

from blqq_pymc.steps.collapsed.context import MEAN, SCALE, Block, Work, factorize
from blqq_pymc.steps.collapsed.surrogate import BY_LOG_SIGMA, OF_BINARY, OF_Y, Surrogate
from blqq_pymc.steps.collapsed.target import (
    LOWER,
    SMOOTH,
    UPPER,
    State,
    Target,
    copy_state,
    fill_gradient,
    kappa_precision,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    copy,
    dot,
    multiply_factor,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.numerics.variates import chi_square
from blqq_pymc.steps.parameters import LOG_SIGMA, Prior

HEAVY_TAILED_SHARE = 0.04
HEAVY_TAILED_DEGREES = 6.0
FIRST_TRIES = 6
MANY_TERMS = 40  # in both formulas; a factorisation then costs more than the rest of a sweep


@helper
def _fill_noise(prior: Prior, noise: np.ndarray, rng: np.random.Generator) -> int:
    moving = len(prior.orders) + (1 if prior.joint else 0)
    for j in range(len(noise)):
        noise[j] = rng.standard_normal() if j < moving else 0.0
    return moving


@helper
def condition_everything(prior: Prior, surrogate: Surrogate, state: State, block: Block) -> None:
    """Form the surrogate's Gaussian for θ at the state's scales: its factor U, and U times its mean."""
    p, scale, mean = len(prior.orders), block.vectors[SCALE], block.vectors[MEAN]
    y_weight = state.scale[p] * state.scale[p]
    copy(state.scale, scale)
    if not prior.joint:
        scale[p] = 0.0
    of_kappa = kappa_precision(prior, state) if prior.joint else 1.0
    factorize(surrogate, block, np.float64(1), y_weight, surrogate.s2, of_kappa)
    linears, change = surrogate.linears, state.scalars[LOG_SIGMA] - surrogate.log_sigma
    for j in range(len(mean)):
        mean[j] = scale[j] * (
            linears[OF_BINARY, j] + y_weight * linears[OF_Y, j] + change * linears[BY_LOG_SIGMA, j]
        )
    solve_transposed(block.factor, mean)


@helper
def propose_independent(
    prior: Prior,
    surrogate: Surrogate,
    work: Work,
    block: Block,
    is_frozen: bool,
    tried: float,
    rng: np.random.Generator,
) -> float:
    """A fresh θ from the surrogate's posterior, now and then with Student's tails. Returns the correction.

    A frozen block keeps its Gaussian, which spares a factorisation where the prior's scales matter little.
    """
    state, scale, mean = work.state, block.vectors[SCALE], block.vectors[MEAN]
    old, new, white = block.vectors[2], block.vectors[3], block.vectors[4]
    if not is_frozen or scale[0] == 0:
        condition_everything(prior, surrogate, state, block)
    copy(state.white, white)
    for j in range(len(prior.orders) + prior.joint if is_frozen else 0):
        white[j] *= state.scale[j] / scale[j]
    multiply_factor(block.factor, white, old)
    add_multiple(np.float64(-1), mean, old)

    moving, stretch = _fill_noise(prior, new, rng), 1.0
    # With many terms, only heavy tails can be sure to fetch a chain from its dispersed start.
    if rng.random() < HEAVY_TAILED_SHARE or (tried < FIRST_TRIES and moving > MANY_TERMS and not is_frozen):
        degrees = HEAVY_TAILED_DEGREES
        stretch = math.sqrt(degrees / chi_square(rng, degrees))
        ratio = (degrees + stretch * stretch * dot(new, new)) / (degrees + dot(old, old))
        correction = 0.5 * (degrees + moving) * math.log(ratio)
    else:
        correction = 0.5 * (dot(new, new) - dot(old, old))
    copy(mean, white)
    add_multiple(stretch, new, white)
    solve(block.factor, white)
    for j in range(moving if is_frozen else 0):
        white[j] *= scale[j] / state.scale[j]
    copy_state(state, work.proposal)
    copy(white, work.proposal.white)
    return correction


@helper
def factorize_metric(prior: Prior, surrogate: Surrogate, work: Work, block: Block, s2: float) -> None:
    """The mass matrix of the Hamiltonian move, with the curvature carried over to the current σ and to s²."""
    state, p, scale = work.state, len(prior.orders), block.vectors[SCALE]
    copy(state.scale, scale)
    inverse_sigma = math.exp(-surrogate.log_sigma)
    for j in range(prior.binary_size, p):
        scale[j] *= state.scale[p] / inverse_sigma
    scale[p] = inverse_sigma if prior.joint else 0.0
    of_kappa = kappa_precision(prior, state) + (
        s2 * (1 + prior.own_binary * (1 - s2)) if prior.own_binary else 0
    )
    factorize(surrogate, block, np.float64(1), inverse_sigma * inverse_sigma, s2, of_kappa)


@helper
def log_s2_of(prior: Prior, state: State) -> float:
    kappa = state.white[len(prior.orders)]
    return -math.log(1 + kappa * kappa)


@helper
def leapfrog(
    target: Target, work: Work, block: Block, step: float, steps: int, rng: np.random.Generator
) -> float:
    """Leave the end of a Hamiltonian trajectory in `work.proposal`, and return the fall in energy."""
    momentum, force, velocity = block.vectors[1], block.vectors[2], block.vectors[3]
    _fill_noise(target.prior, momentum, rng)
    for j in range(block.size, len(force)):
        force[j] = 0.0
    copy_state(work.state, work.proposal)
    proposal, start = work.proposal, 0.0
    for done in range(steps + 1):
        fill_gradient(target, proposal, work.scratch, force)
        if done == 0:
            work.state.scalars[LOWER] = work.state.scalars[UPPER] = proposal.scalars[LOWER]
            start = proposal.scalars[SMOOTH] + proposal.scalars[LOWER] - 0.5 * dot(momentum, momentum)
        solve_transposed(block.factor, force)
        add_multiple(step if 0 < done < steps else 0.5 * step, force, momentum)
        if done < steps:
            copy(momentum, velocity)
            solve(block.factor, velocity)
            add_multiple(step, velocity, proposal.white)
    return proposal.scalars[SMOOTH] + proposal.scalars[LOWER] - 0.5 * dot(momentum, momentum) - start
