"""One sweep of the collapsed sampler, and the loop that makes draws of sweeps.

A proposal starts as a copy of the state. A `propose_` function changes it, and returns the log correction.
"""

import math

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import Callback, call, compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct
from blqq_pymc.steps.collapsed.context import Work, decide
from blqq_pymc.steps.collapsed.target import (
    copy_state,
    exact_pass,
    set_log_sigma,
    update_hyperprior,
    update_smooth,
    write_draw,
)
from blqq_pymc.steps.numerics.variates import adapted
from blqq_pymc.steps.scales.blocks import rescale


class MoveFunction(Callback, takes=Work):
    pass


class Move(Struct):
    function: MoveFunction
    step: float = 0.0
    goal: float = 0.0  # the acceptance rate that the step is adapted to, if any
    largest_step: float = 10.0
    keeps_binary: bool = False  # whether it leaves the binary likelihood as it is
    decides: bool = False  # whether the function changes the state itself, and returns 1 if it accepted
    rate: float = 0.0  # a sweep
    tried: int = 0
    accepted: int = 0


class Plan(Struct):
    moves: tuple[Move, ...]
    sweeps: int  # a draw
    is_adapting: bool = True


@compiled_once
def advance(work: Work, plan: Plan, draws: Matrix, statistics: Matrix) -> None:
    """Fill `draws` and `statistics`. How often a move runs never depends on the state."""
    if math.isnan(work.state.smooth):
        _work_out_state(work)
    for draw in range(len(draws)):
        tried = accepted = work.scratch.passes = 0.0
        work.has_diverged = False
        for _ in range(plan.sweeps):
            for k in range(len(plan.moves)):
                move = plan.moves[k]
                for _ in range(
                    int(move.rate + work.rng.random()) if move.rate != int(move.rate) else int(move.rate)
                ):
                    is_accepted = _make(move, work, plan.is_adapting)
                    is_gibbs = move.decides and not move.goal
                    tried += not is_gibbs
                    accepted += is_accepted and not is_gibbs
        write_draw(work.target.prior, work.state, draws[draw])
        statistics[draw, 0] = accepted / tried
        statistics[draw, 1] = work.scratch.passes
        statistics[draw, 2] = work.has_diverged


@helper
def _make(move: Move, work: Work, is_adapting: bool) -> bool:
    work.step, work.tried = move.step, move.tried
    copy_state(work.state, work.proposal)
    result = call(move.function, work)
    is_accepted = result > 0 if move.decides else decide(work, result, move.keeps_binary)
    if is_accepted and not move.decides:
        copy_state(work.proposal, work.state)
    move.tried += 1
    move.accepted += is_accepted
    if is_adapting and move.goal:
        move.step = min(adapted(move.step, is_accepted, move.goal, move.tried), move.largest_step)
    return is_accepted


@helper
def _work_out_state(work: Work) -> None:
    """All that follows from a freshly loaded state."""
    prior, state = work.target.prior, work.state
    for response in range(2):
        rescale(prior, state, response)
    set_log_sigma(prior, state, state.log_sigma)
    update_hyperprior(prior, state)
    update_smooth(work.target, state, work.scratch)
    exact_pass(work.target, state, work.scratch, False, -math.inf)
