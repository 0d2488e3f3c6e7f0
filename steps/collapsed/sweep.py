"""One sweep of the collapsed sampler, and the loop that makes draws of sweeps."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.coefficient_moves import (
    factorize_metric,
    leapfrog,
    log_s2_of,
    propose_independent,
)
from blqq_pymc.steps.collapsed.context import Block, Blocks, Work, decide
from blqq_pymc.steps.collapsed.jump_move import Grid, propose_jump
from blqq_pymc.steps.collapsed.local_moves import draw_horseshoe, propose_locals
from blqq_pymc.steps.collapsed.ridge_moves import (
    Lines,
    propose_along_line,
    propose_rho_with_fit,
    propose_shear,
)
from blqq_pymc.steps.collapsed.scale_moves import (
    draw_hyperparameters,
    propose_rescaling,
    propose_rho,
    propose_sigma,
)
from blqq_pymc.steps.collapsed.squeeze import Squeeze
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    SMOOTH,
    Target,
    copy_state,
    settle,
    update_hyperprior,
    update_smooth,
    write_draw,
)
from blqq_pymc.steps.collapsed.transport_moves import propose_r, propose_sigma_with_fit
from blqq_pymc.steps.numerics.compilation import helper, kernel
from blqq_pymc.steps.numerics.variates import accepts, adapted
from blqq_pymc.steps.parameters import BINARY, Prior

MOVES = 16
INDEPENDENT, HAMILTONIAN, SIGMA, R_BINARY, R_CONTINUOUS = range(5)
RESCALE, RHO, SIGMA_WITH_FIT, JUMP, LOCAL_BINARY, LOCAL_CONTINUOUS = range(5, 11)
FROZEN, SHEAR, RHO_WITH_FIT, LINE, HYPERPARAMETERS = range(11, MOVES)
RATE, STEP, LARGEST, GOAL, TRIED, ACCEPTED = range(6)
STATISTICS = ("acceptance_rate", "n_passes", "diverging")
DIVERGENT_ENERGY = 1000.0
TRAJECTORY_LENGTH = 1.5  # about a quarter turn, which leaves a Gaussian's draws uncorrelated
MOST_LEAPFROG_STEPS = 24
BLUR = 1.0  # the standard deviation of the noise in the metric's log s²


class Plan(NamedTuple):
    moves: np.ndarray  # (RATE a sweep, STEP size, LARGEST step, acceptance GOAL, TRIED, ACCEPTED) by move
    sweeps: int  # a draw
    adapting: bool
    lines: Lines


@kernel
def advance(
    target: Target,
    squeeze: Squeeze,
    grids: tuple[Grid, Grid],
    surrogate: Surrogate,
    plan: Plan,
    work: Work,
    blocks: Blocks,
    rng: np.random.Generator,
    draws: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Fill `draws` and `statistics`. How often a move runs never depends on the state."""
    prior, moves = target.prior, plan.moves
    if math.isnan(work.state.scalars[SMOOTH]):
        settle(target, work.state, work.scratch)
    for draw in range(len(draws)):
        tried = accepted = work.scratch.passes[0] = diverged = 0.0
        for turn in range(plan.sweeps * MOVES):
            move = turn % MOVES
            rate = moves[RATE, move]
            for _ in range(int(rate + rng.random()) if rate != int(rate) else int(rate)):
                if move == HYPERPARAMETERS:
                    _draw_scales(prior, work, rng)
                    update_hyperprior(prior, work.state)
                    update_smooth(prior, target.gaussian, work.state, work.scratch.shifts)
                    continue
                if move == HAMILTONIAN:
                    moved, fall = _hamiltonian(
                        target, surrogate, work, blocks.everything, moves[STEP, move], rng
                    )
                    diverged = diverged if fall > -DIVERGENT_ENERGY else 1.0
                else:
                    correction = _propose(target, grids, surrogate, plan, work, blocks, move, rng)
                    keeps_c = (move == SIGMA) | (move == SHEAR)
                    if keeps_c and not target.rows.has_marginal:
                        moved = _decide_without_rows(target, work, correction, rng)
                    else:
                        moved = decide(target, squeeze, work, correction, rng)
                _tally(plan, move, moved)
                tried, accepted = tried + 1, accepted + moved
        write_draw(prior, work.state, draws[draw])
        statistics[draw, 0], statistics[draw, 1] = accepted / tried, work.scratch.passes[0]
        statistics[draw, 2] = diverged


@helper
def _draw_scales(prior: Prior, work: Work, rng: np.random.Generator) -> None:
    for response in range(2):
        kappa = work.state.white[len(prior.orders)] if response == BINARY else 0.0
        tau_scale = prior.tau_scale * (1 + kappa * kappa)
        if prior.sparse:
            draw_horseshoe(prior, work.state, response, work.scratch.theta, tau_scale, rng)
        else:
            draw_hyperparameters(prior, work.state, response, work.scratch.by_order, tau_scale, rng)


@helper
def _hamiltonian(
    target: Target,
    surrogate: Surrogate,
    work: Work,
    block: Block,
    typical_step: float,
    rng: np.random.Generator,
) -> tuple[bool, float]:
    """One trajectory: whether its energy was accepted, and how far that fell.

    With their own sds, β₁'s entries need a metric that knows s², but no metric may depend on what it moves.
    So it is given a noisy reading of log s², as an auxiliary variable, whose density has its own decision.
    """
    prior = target.prior
    is_blurred = prior.own_binary > 0 and prior.joint
    noise = rng.standard_normal() if is_blurred else 0.0
    reading = log_s2_of(prior, work.state) + BLUR * noise
    factorize_metric(prior, surrogate, work, block, math.exp(min(reading, 0.0)))
    step, steps = _trajectory(typical_step, rng)
    fall = leapfrog(target, work, block, step, steps, rng)
    moved = accepts(rng, fall)
    new_noise = (reading - log_s2_of(prior, work.proposal)) / BLUR
    if moved and (not is_blurred or accepts(rng, 0.5 * (noise * noise - new_noise * new_noise))):
        copy_state(work.proposal, work.state)
    return moved, fall


@helper
def _propose(
    target: Target,
    grids: tuple[Grid, Grid],
    surrogate: Surrogate,
    plan: Plan,
    work: Work,
    blocks: Blocks,
    move: int,
    rng: np.random.Generator,
) -> float:
    prior, step = target.prior, plan.moves[STEP, move]
    is_frozen = move == FROZEN
    if move == INDEPENDENT or is_frozen:
        block = blocks.frozen if is_frozen else blocks.everything
        return propose_independent(prior, surrogate, work, block, is_frozen, plan.moves[TRIED, move], rng)
    if move == JUMP:
        return propose_jump(prior, grids, surrogate, work, blocks.everything, rng)
    if move == SIGMA:
        return propose_sigma(prior, target.gaussian, surrogate, work, rng)
    if R_BINARY <= move <= R_CONTINUOUS:
        block = blocks.binary if move == R_BINARY else blocks.continuous
        return propose_r(prior, surrogate, work, block, move - R_BINARY, rng)
    if LOCAL_BINARY <= move <= LOCAL_CONTINUOUS:
        return propose_locals(prior, surrogate, work, move - LOCAL_BINARY, int(step) + 1, rng)
    if move == SHEAR:
        return propose_shear(target, surrogate, work, blocks.continuous, step, rng)
    # Two humps, so that few tries are wasted on steps too small to matter (Yang and Rodríguez, 2013).
    change = step * (0.95 + 0.3 * rng.standard_normal()) * (1.0 if rng.random() < 0.5 else -1.0)
    if move == RESCALE:
        return propose_rescaling(prior, work, change)
    if move == RHO:
        return propose_rho(prior, work, change)
    if move == RHO_WITH_FIT:
        change *= math.exp(0.8 * rng.standard_normal())  # the best step is far longer near ρ = 0
        return propose_rho_with_fit(prior, target.gaussian, surrogate, work, blocks.binary, change)
    if move == LINE:
        return propose_along_line(prior, plan.lines, work, int(plan.moves[TRIED, move]), change)
    return propose_sigma_with_fit(prior, surrogate, work, blocks.continuous, change)


@helper
def _trajectory(typical_step: float, rng: np.random.Generator) -> tuple[float, int]:
    """A jittered step size, so that some trajectories suit the places where the curvature is sharper."""
    steps = min(int(TRAJECTORY_LENGTH / typical_step + rng.random()) + 1, MOST_LEAPFROG_STEPS)
    return min(typical_step, TRAJECTORY_LENGTH / steps * 1.2) * (0.6 + 0.7 * rng.random()), steps


@helper
def _decide_without_rows(target: Target, work: Work, log_correction: float, rng: np.random.Generator) -> bool:
    """For a proposal that leaves the binary likelihood as it is."""
    update_smooth(target.prior, target.gaussian, work.proposal, work.scratch.shifts)
    moved = accepts(rng, work.proposal.scalars[SMOOTH] - work.state.scalars[SMOOTH] + log_correction)
    if moved:
        copy_state(work.proposal, work.state)
    return moved


@helper
def _tally(plan: Plan, move: int, moved: bool) -> None:
    moves = plan.moves
    moves[TRIED, move] += 1
    moves[ACCEPTED, move] += moved
    if plan.adapting and moves[GOAL, move] > 0:
        step = adapted(moves[STEP, move], moved, moves[GOAL, move], moves[TRIED, move])
        moves[STEP, move] = min(step, moves[LARGEST, move])
