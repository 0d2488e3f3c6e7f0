"""Moves of all of θ at once, at fixed σ, τ² and r.

Both use the surrogate's curvature plus the current prior precisions, so they follow the funnel.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.steps.collapsed.context import (
    Conditional,
    Work,
    factorize,
)
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    State,
    Target,
    copy_state,
    fill_gradient,
    kappa_precision,
)
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    clear,
    copy,
    dot,
    multiply_factor,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.numerics.variates import accepts, chi_square, fill_normals
from blqq_pymc.steps.scales.papers_prior import (
    PapersPrior,
)

HEAVY_TAILED_SHARE = 0.04
HEAVY_TAILED_DEGREES = 6.0
FIRST_TRIES = 6
MANY_TERMS = 40  # in both formulas; a factorisation then costs more than the rest of a sweep
DIVERGENT_ENERGY = 1000.0
TRAJECTORY_LENGTH = 1.5  # about a quarter turn, which leaves a Gaussian's draws uncorrelated
MOST_LEAPFROG_STEPS = 24
BLUR = 1.0  # the standard deviation of the noise in the metric's log s²


class Scales(Struct):
    are_frozen: bool


@helper
def _fill_noise(prior: PapersPrior, noise: np.ndarray, rng: np.random.Generator) -> int:
    moving = len(prior.orders) + (1 if prior.joint else 0)
    clear(noise[moving:])
    fill_normals(rng, noise[:moving])
    return moving


@compiled_once
def condition_everything(prior: PapersPrior, surrogate: Surrogate, state: State, block: Conditional) -> None:
    """Form the surrogate's Gaussian for θ at the state's scales: its factor U, and U times its mean."""
    p, scale, mean = len(prior.orders), block.scale, block.mean
    y_weight = state.scale[p] * state.scale[p]
    copy(state.scale, scale)
    if not prior.joint:
        scale[p] = 0.0
    of_kappa = kappa_precision(prior, state) if prior.joint else 1.0
    factorize(surrogate, block, 1.0, y_weight, surrogate.s2, of_kappa)
    change = state.log_sigma - surrogate.log_sigma
    for j in range(len(mean)):
        mean[j] = scale[j] * (
            surrogate.linear_of_binary[j]
            + y_weight * surrogate.linear_of_y[j]
            + change * surrogate.by_log_sigma[j]
        )
    solve_transposed(block.factor, mean)


@compiled_once
def propose_independent(scales: Scales, work: Work) -> float:
    """A fresh θ from the surrogate's posterior, now and then with Student's tails. Returns the correction.

    A frozen block keeps its Gaussian, which spares a factorisation where the prior's scales matter little.
    """
    prior, surrogate, rng = work.target.prior, work.surrogate, work.rng
    is_frozen = scales.are_frozen
    block = work.frozen if is_frozen else work.everything
    state, scale, mean = work.state, block.scale, block.mean
    old, new, white = block.position, block.pull, block.spare
    if not is_frozen or scale[0] == 0:
        condition_everything(prior, surrogate, state, block)
    copy(state.white, white)
    for j in range(len(prior.orders) + prior.joint if is_frozen else 0):
        white[j] *= state.scale[j] / scale[j]
    multiply_factor(block.factor, white, old)
    add_multiple(-1.0, mean, old)

    moving, stretch = _fill_noise(prior, new, rng), 1.0
    # With many terms, only heavy tails can be sure to fetch a chain from its dispersed start.
    if rng.random() < HEAVY_TAILED_SHARE or (
        work.tried < FIRST_TRIES and moving > MANY_TERMS and not is_frozen
    ):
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
    copy(white, work.proposal.white)
    return correction


@compiled_once
def make_trajectory(own: Struct, work: Work) -> float:
    """Hamiltonian Monte Carlo. The result is 1 if the trajectory's energy was accepted, and otherwise 0.

    With their own sds, β₁'s entries need a metric that knows s², but no metric may depend on what it moves.
    So it is given a noisy reading of log s², as an auxiliary variable, whose density has its own decision.
    """
    prior, rng = work.target.prior, work.rng
    is_blurred = prior.own_binary > 0 and prior.joint
    noise = rng.standard_normal() if is_blurred else 0.0
    reading = _log_s2_of(prior, work.state) + BLUR * noise
    _factorize_metric(prior, work.surrogate, work, work.everything, math.exp(min(reading, 0.0)))
    # The step is jittered, so that some trajectories suit the places where the curvature is sharper.
    steps = min(int(TRAJECTORY_LENGTH / work.step + rng.random()) + 1, MOST_LEAPFROG_STEPS)
    step = min(work.step, TRAJECTORY_LENGTH / steps * 1.2) * (0.6 + 0.7 * rng.random())
    fall = _leapfrog(work.target, work, work.everything, step, steps, rng)
    work.has_diverged |= not fall > -DIVERGENT_ENERGY
    if not accepts(rng, fall):
        return 0.0
    new_noise = (reading - _log_s2_of(prior, work.proposal)) / BLUR
    if not is_blurred or accepts(rng, 0.5 * (noise * noise - new_noise * new_noise)):
        copy_state(work.proposal, work.state)
    return 1.0


@helper
def _factorize_metric(
    prior: PapersPrior, surrogate: Surrogate, work: Work, block: Conditional, s2: float
) -> None:
    """The mass matrix of the Hamiltonian move, with the curvature carried over to the current σ and to s²."""
    state, p, scale = work.state, len(prior.orders), block.scale
    copy(state.scale, scale)
    inverse_sigma = math.exp(-surrogate.log_sigma)
    for j in range(prior.binary_size, p):
        scale[j] *= state.scale[p] / inverse_sigma
    scale[p] = inverse_sigma if prior.joint else 0.0
    of_kappa = kappa_precision(prior, state) + (
        s2 * (1 + prior.own_binary * (1 - s2)) if prior.own_binary else 0
    )
    factorize(surrogate, block, 1.0, inverse_sigma * inverse_sigma, s2, of_kappa)


@helper
def _log_s2_of(prior: PapersPrior, state: State) -> float:
    kappa = state.white[len(prior.orders)]
    return -math.log(1 + kappa * kappa)


@helper
def _leapfrog(
    target: Target, work: Work, block: Conditional, step: float, steps: int, rng: np.random.Generator
) -> float:
    """Leave the end of a Hamiltonian trajectory in `work.proposal`, and return the fall in energy."""
    momentum, force, velocity = block.mean, block.pull, block.spare
    _fill_noise(target.prior, momentum, rng)
    for j in range(block.size, len(force)):
        force[j] = 0.0
    proposal, start = work.proposal, 0.0
    for done in range(steps + 1):
        fill_gradient(target, proposal, work.scratch, force)
        if done == 0:
            work.state.lower = work.state.upper = proposal.lower
            start = proposal.smooth + proposal.lower - 0.5 * dot(momentum, momentum)
        solve_transposed(block.factor, force)
        add_multiple(step if 0 < done < steps else 0.5 * step, force, momentum)
        if done < steps:
            copy(momentum, velocity)
            solve(block.factor, velocity)
            add_multiple(step, velocity, proposal.white)
    return proposal.smooth + proposal.lower - 0.5 * dot(momentum, momentum) - start
