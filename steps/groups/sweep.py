"""One grouping's turn: the parameters move with its intercepts carried along, and then its noise moves.

The other groupings' intercepts stay as they are meanwhile.
"""

import math

import numpy as np

from blqq_pymc.steps.collapsed.local_moves import fill_theta
from blqq_pymc.steps.collapsed.target import State, copy_state
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.moves import Modes, Work, factorize, leapfrog
from blqq_pymc.steps.general.rows import begin_pass
from blqq_pymc.steps.general.spreads import COORDINATES, SD_U
from blqq_pymc.steps.general.sweep import (
    EXACT,
    MOST_STEPS,
    RATE,
    SHAPE,
    Plan,
    count_at,
    draw_scales,
    end_trajectory,
    other_moves,
    picked,
    propose,
    tallied,
)
from blqq_pymc.steps.general.target import (
    DENSITY,
    Guide,
    Scratch,
    Target,
    evaluate,
    rescale,
    scales_density,
    set_pass,
    untie,
    write_draw,
)
from blqq_pymc.steps.groups.noise_moves import REPEATS, Seat, fill_offsets, find_noise, refresh_noise
from blqq_pymc.steps.groups.sites import refit_sites
from blqq_pymc.steps.numerics.compilation import helper, kernel
from blqq_pymc.steps.numerics.linear_algebra import dot, multiply
from blqq_pymc.steps.numerics.variates import accepts

GOAL = 0.9  # of the trajectories' acceptance
LARGEST_ANGLE = 2.4  # of a step, where a quarter turn draws a normal afresh


@kernel
def take_turn(
    target: Target,
    modes: Modes,
    plan: Plan,
    work: Work,
    seat: Seat,
    is_stale: bool,
    rng: np.random.Generator,
    draw: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Update `draw`, and add to `statistics`. The noise `is_stale` if anything has moved since this turn."""
    state, scratch, guide, p = work.state, work.scratch, plan.guide, len(target.columns)
    for j in range(SD_U, COORDINATES):
        state.scale[p + j] = target.free[p + j]
        state.white[p + j] = draw[target.in_draw[j]] if target.free[p + j] else 0.0
    rescale(target.prior, state)
    untie(target, plan.ties, state, scratch, np.float64(-1))
    if is_stale:
        _sit(target, plan.ties, guide, state, scratch, seat)
        find_noise(guide.rows, guide.groups, scratch.of_pass, seat.place, seat.effects)
    scratch.rows_seen[0] = 0.0
    fall = _trajectory(target, plan, work, rng)
    statistics[0] += math.exp(min(fall, 0.0))
    statistics[2] = max(statistics[2], 1.0 if fall == -math.inf else 0.0)
    for _ in range(int(plan.moves[RATE, EXACT] + rng.random())):
        _move_scales(target, modes, plan, work, rng)
    other_moves(target, modes, plan, work, np.intp(SHAPE), np.float64(1), rng)
    set_pass(target, plan.ties, state, scratch)
    begin_pass(guide.rows, scratch.of_pass)
    refresh_noise(guide.rows, guide.groups, scratch.of_pass, seat, rng)
    statistics[1] += 2 * seat.tally[REPEATS] + scratch.rows_seen[0] / len(guide.rows.tiles)
    untie(target, plan.ties, state, scratch, np.float64(1))
    draw_scales(target, work, rng)
    write_draw(target, state, draw)


@kernel
def take_seat(
    target: Target,
    ties: Ties,
    guide: Guide,
    state: State,
    scratch: Scratch,
    seat: Seat,
    refits: int,
    rng: np.random.Generator,
) -> None:
    """At the state's point, find the effects' noise; or refit the sites so often, and draw new effects."""
    _sit(target, ties, guide, state, scratch, seat)
    for _ in range(refits):
        refit_sites(guide.rows, guide.groups, scratch.of_pass)
    if refits:
        refresh_noise(guide.rows, guide.groups, scratch.of_pass, seat, rng)
    else:
        find_noise(guide.rows, guide.groups, scratch.of_pass, seat.place, seat.effects)


@helper
def _sit(target: Target, ties: Ties, guide: Guide, state: State, scratch: Scratch, seat: Seat) -> None:
    fill_offsets(guide.groups, seat.place, seat.effects)
    set_pass(target, ties, state, scratch)
    begin_pass(guide.rows, scratch.of_pass)


@helper
def _move_scales(target: Target, modes: Modes, plan: Plan, work: Work, rng: np.random.Generator) -> None:
    """Moves of the prior's scales under the plan's Gaussian, and then one exact decision about them all."""
    state, rates = work.state, plan.moves[RATE, :SHAPE]
    copy_state(state, work.held)
    start = level = _rough_density(target, plan, state, work)
    for _ in range(count_at(rates, np.float64(1), rng)):
        correction = propose(target, modes, plan, work, picked(rates, rng), rng)
        new = _rough_density(target, plan, work.proposal, work)
        if accepts(rng, new - level + correction):
            copy_state(work.proposal, state)
            level = new
    evaluate(target, plan.ties, plan.guide, state, work.scratch, work.nothing)
    if not tallied(
        plan, EXACT, accepts(rng, state.scalars[DENSITY] - work.held.scalars[DENSITY] - level + start)
    ):
        copy_state(work.held, state)


@helper
def _rough_density(target: Target, plan: Plan, state: State, work: Work) -> float:
    point, pull = work.vectors[0], work.vectors[1]
    fill_theta(state, point)
    multiply(plan.gaussian.curvature, point, pull)
    value = scales_density(target.prior, state) + dot(point, plan.gaussian.linear) - 0.5 * dot(point, pull)
    for j in range(len(target.columns)):
        value -= 0.5 * state.white[j] * state.white[j]
    return value


@helper
def _trajectory(target: Target, plan: Plan, work: Work, rng: np.random.Generator) -> float:
    """Its steps are exact for the plan's Gaussian, about any mean, so one may do for many rows.

    It goes beyond a quarter turn, which offsets what the noise remembers of the parameters.
    """
    factorize(target, plan.gaussian, work.state.scale, work)
    length = plan.length * (0.85 + 0.3 * rng.random())
    # A rare short step suits the places where the curvature is sharper.
    angle = plan.step[0] * min(0.3 + 7 * rng.random(), 1.0)
    steps = max(min(int(length / plan.step[0] + rng.random()), MOST_STEPS), 1)
    angle = min(length / steps, 1.25 * angle, LARGEST_ANGLE)
    fall = leapfrog(target, plan.ties, plan.guide, work, math.tan(angle / 2), math.sin(angle), steps, rng)
    end_trajectory(plan, work, accepts(rng, fall), GOAL, LARGEST_ANGLE)
    return fall
