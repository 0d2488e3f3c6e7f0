"""Making draws: moves under a quick guide, and then one exact decision about them all.

That is valid because the moves are reversible and so is their order: trajectories, with a random choice of
the others before, between and after them.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.local_moves import draw_horseshoe
from blqq_pymc.steps.collapsed.scale_moves import draw_hyperparameters
from blqq_pymc.steps.collapsed.target import copy_state
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.moves import (
    Gaussian,
    Modes,
    Work,
    factorize,
    leapfrog,
    propose_jump,
    propose_locals,
    propose_rescaling,
    propose_ridge,
    propose_scales,
    propose_shape,
    propose_spread,
)
from blqq_pymc.steps.general.target import (
    DENSITY,
    GUIDED,
    SURPLUS,
    Guide,
    Target,
    evaluate,
    rescale,
    untie,
    write_draw,
)
from blqq_pymc.steps.numerics.compilation import Index, helper, kernel
from blqq_pymc.steps.numerics.variates import accepts, adapted

SCALES, LEAP, LOCALS, SHAPE, RIDGE, RESCALE, SPREAD, JUMP, HAMILTONIAN, EXACT = range(MOVES := 10)
RATE, TRIED, ACCEPTED = range(3)
GOAL = 0.75  # of the trajectories' acceptance
MOST_STEPS, LARGEST_STEP = 128, 1.0


class Plan(NamedTuple):
    ties: Ties
    guide: Guide
    gaussian: Gaussian
    moves: np.ndarray  # (RATE between two trajectories, TRIED, ACCEPTED) by move; EXACT's rate is a round's
    step: np.ndarray  # the leapfrog's size, and how often that has been adapted
    length: float  # of a trajectory
    trajectories: int  # a round
    rounds: int  # a draw
    adapting: bool


@kernel
def advance(
    target: Target,
    exact: Guide,
    modes: Modes,
    plan: Plan,
    work: Work,
    rng: np.random.Generator,
    draws: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Fill `draws` and `statistics`. The state is untied between rounds."""
    prior, state, scratch, moves = target.prior, work.state, work.scratch, plan.moves
    rescale(prior, state)
    for draw in range(len(draws)):
        for j in range(draws.shape[1]):
            draws[draw, j] = 0.0  # which what is fixed keeps
        scratch.rows_seen[0] = diverged = 0.0
        tried, accepted = moves[TRIED, HAMILTONIAN], moves[ACCEPTED, HAMILTONIAN]
        for _ in range(plan.rounds):
            untie(target, plan.ties, state, scratch, np.float64(-1))
            diverged += _round(target, exact, modes, plan, work, rng)
            untie(target, plan.ties, state, scratch, np.float64(1))
            draw_scales(target, work, rng)
        write_draw(target, state, draws[draw])
        statistics[draw, 0] = (moves[ACCEPTED, HAMILTONIAN] - accepted) / (moves[TRIED, HAMILTONIAN] - tried)
        statistics[draw, 1], statistics[draw, 2] = scratch.rows_seen[0] / len(exact.rows.tiles), diverged > 0


@helper
def draw_scales(target: Target, work: Work, rng: np.random.Generator) -> None:
    """τ² and r, given the untied coefficients."""
    prior = target.prior
    for response in range(2 if prior.nu else 0):
        if prior.sparse:
            draw_horseshoe(prior, work.state, response, work.vectors[0], prior.tau_scale, rng)
        else:
            draw_hyperparameters(prior, work.state, response, work.by_order, prior.tau_scale, rng)


@helper
def _round(
    target: Target, exact: Guide, modes: Modes, plan: Plan, work: Work, rng: np.random.Generator
) -> int:
    """It returns the number of trajectories that diverged."""
    state, is_guided, diverged = work.state, len(plan.guide.centre) > 0, 0
    if (
        is_guided and rng.random() < plan.moves[RATE, EXACT]
    ):  # or it could stay where the guide is far too low
        diverged += _hamiltonian(target, exact, plan, work, rng)
        state.scalars[SURPLUS] = math.nan
    evaluate(target, plan.ties, plan.guide, state, work.scratch, work.nothing)
    if is_guided and math.isnan(state.scalars[SURPLUS]):
        _find_surplus(target, exact, plan, work)
    copy_state(state, work.held)
    for done in range(plan.trajectories + 1):
        if done:
            diverged += _hamiltonian(target, plan.guide, plan, work, rng)
        other_moves(
            target, modes, plan, work, np.intp(SCALES), 1.0 if 0 < done < plan.trajectories else 0.5, rng
        )
    if is_guided:
        _find_surplus(target, exact, plan, work)
        if not tallied(plan, EXACT, accepts(rng, state.scalars[SURPLUS] - work.held.scalars[SURPLUS])):
            copy_state(work.held, state)
    return diverged


@helper
def _find_surplus(target: Target, exact: Guide, plan: Plan, work: Work) -> None:
    copy_state(work.state, work.proposal)
    evaluate(target, plan.ties, exact, work.proposal, work.scratch, work.nothing)
    work.state.scalars[SURPLUS] = work.proposal.scalars[GUIDED] - work.state.scalars[GUIDED]


@helper
def _hamiltonian(target: Target, guide: Guide, plan: Plan, work: Work, rng: np.random.Generator) -> bool:
    """Steps vary widely, so that some suit the places where the curvature is sharper."""
    factorize(target, plan.gaussian, work.state.scale, work)
    steps = min(int(plan.length / plan.step[0] * (0.7 + 0.9 * rng.random())) + 1, MOST_STEPS)
    step = plan.step[0] * (0.3 + 0.9 * math.sqrt(rng.random()))
    fall = leapfrog(target, plan.ties, guide, work, step / 2, step, steps, rng)
    end_trajectory(plan, work, accepts(rng, fall), GOAL, LARGEST_STEP)
    return fall == -math.inf


@helper
def end_trajectory(plan: Plan, work: Work, is_accepted: bool, goal: float, largest_step: float) -> None:
    if tallied(plan, HAMILTONIAN, is_accepted):
        copy_state(work.proposal, work.state)
    if plan.adapting:
        plan.step[1] += 1
        plan.step[0] = min(adapted(plan.step[0], is_accepted, goal, plan.step[1]), largest_step)


@helper
def other_moves(
    target: Target, modes: Modes, plan: Plan, work: Work, first: Index, share: float, rng: np.random.Generator
) -> None:
    """A random choice of those from `first` on, at this share of their rates."""
    rates = plan.moves[RATE, first:HAMILTONIAN]
    for _ in range(count_at(rates, share, rng)):
        move = int(first) + picked(rates, rng)
        correction = propose(target, modes, plan, work, move, rng)
        evaluate(target, plan.ties, plan.guide, work.proposal, work.scratch, work.nothing)
        gain = work.proposal.scalars[DENSITY] - work.state.scalars[DENSITY]
        if tallied(plan, move, accepts(rng, gain + correction)):
            copy_state(work.proposal, work.state)


@helper
def count_at(rates: np.ndarray, share: float, rng: np.random.Generator) -> int:
    return int(share * _sum(rates) + rng.random())


@helper
def picked(rates: np.ndarray, rng: np.random.Generator) -> int:
    place, left = 0, _sum(rates) * rng.random()
    while place < len(rates) - 1 and left >= rates[place]:
        place, left = place + 1, left - rates[place]
    return place


@helper
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@helper
def propose(
    target: Target, modes: Modes, plan: Plan, work: Work, move: int, rng: np.random.Generator
) -> float:
    response = int(rng.random() < 0.5)
    if move <= LEAP:
        reach = 0.5 if move == SCALES else 10.0  # nearly collinear columns can give τ² a distant mode
        return propose_scales(target, plan.gaussian, work, response, reach, rng)
    if move == LOCALS:
        return propose_locals(target, plan.gaussian, work, response, rng)
    if move == SHAPE:
        return propose_shape(target, plan.ties, work, rng)
    if move == RIDGE:
        return propose_ridge(target, plan.ties, work, rng)
    if move == RESCALE:
        return propose_rescaling(target, plan.ties, work, rng)
    if move == SPREAD:
        return propose_spread(target, work, rng)
    return propose_jump(target, plan.ties, modes, work, rng)


@helper
def tallied(plan: Plan, move: int, moved: bool) -> bool:
    plan.moves[TRIED, move] += 1
    plan.moves[ACCEPTED, move] += moved
    return moved
