"""Making draws. A round updates each Gibbs block in turn, and then the scales of the coefficients."""

import math

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import Callback, call, compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct
from blqq_pymc.steps.engine.hmc import Hamiltonian, make_trajectory
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood
from blqq_pymc.steps.engine.moves import Move, run_moves
from blqq_pymc.steps.engine.reparameterisation import to_model, to_sampler
from blqq_pymc.steps.engine.target import State, copy_state, evaluate, set_query
from blqq_pymc.steps.engine.workspace import Workspace
from blqq_pymc.steps.numerics.variates import accepts
from blqq_pymc.steps.scales.blocks import write_scales
from blqq_pymc.steps.scales.smooths import draw_smooth_sd
from blqq_pymc.steps.scales.updates import draw_scales


class GibbsBlock(Struct):
    """Some of the point's coordinates, and the likelihood given all that they leave out."""

    work: Workspace
    exact: Likelihood
    hmc: Hamiltonian
    moves: tuple[Move, ...]
    held: State
    surrogate: tuple[Likelihood, ...] = ()  # none, or one
    trajectories: int = 1  # a round
    exact_rate: float = 0.0  # of further trajectories without the surrogate
    runs_tried: int = 0  # under the surrogate
    runs_accepted: int = 0


class Update(Callback, takes=State):
    """A Gibbs step that needs no pass over the rows, in the model's own coordinates."""


class Transition(Struct):
    blocks: tuple[GibbsBlock, ...]  # which share one state
    updates: tuple[Update, ...] = ()  # after each round
    last: tuple[Evaluation, ...] = ()  # after each draw's last round
    rounds: int = 1


@compiled_once
def advance(transition: Transition, draws: Matrix, statistics: Matrix) -> None:
    """Fill `draws`, and `statistics` with the acceptance rate, the passes and whether anything diverged."""
    target, state = transition.blocks[0].work.target, transition.blocks[0].work.state
    prior = target.prior
    for i in range(len(draws)):
        tried = accepted = diverged = passes = 0.0
        for _ in range(transition.rounds):
            for k in range(len(transition.blocks)):
                block, hmc = transition.blocks[k], transition.blocks[k].hmc
                hmc.tried = hmc.accepted = hmc.diverged = 0
                block.work.target.work_done = 0.0
                _update_block(block)
                tried += hmc.tried
                accepted += hmc.accepted
                diverged += hmc.diverged
                passes += block.work.target.work_done / block.exact.work
            for k in range(len(transition.updates)):
                call(transition.updates[k], state)
            for k in range(len(prior.blocks) if prior.nu else 0):
                draw_scales(prior, state, k, prior.tau_scale, transition.blocks[0].work.rng)
            for k in range(len(prior.smooths)):
                draw_smooth_sd(prior, state, k, 1.0, transition.blocks[0].work.rng)
        for k in range(len(transition.last)):
            call(transition.last[k], target.query)
        for j in range(prior.blocks[0].log_tau2_at):
            draws[i, j] = state.white[j] * state.scale[j] + (prior.means[j] if j < len(prior.means) else 0.0)
        write_scales(prior, state, draws[i])
        statistics[i, 0], statistics[i, 1], statistics[i, 2] = accepted / tried, passes, diverged > 0


@helper
def _update_block(block: GibbsBlock) -> None:
    target, state = block.work.target, block.work.state
    to_sampler(target.map, state.white, state.scale)
    _run_all(block.exact.before, block.work)
    if len(block.surrogate):
        _surrogate_transition(block)
    else:
        for _ in range(block.trajectories):
            make_trajectory(block.hmc, block.work, block.exact)
            run_moves(block.moves, block.work, block.exact, 1.0)
    _run_all(block.exact.after, block.work)
    to_model(target.map, state.white, state.scale)


@helper
def _run_all(evaluations: tuple[Evaluation, ...], work: Workspace) -> None:
    for k in range(len(evaluations)):
        set_query(work.target, work.state)
        work.target.work_done += call(evaluations[k], work.target.query)


@compiled_once
def _surrogate_transition(block: GibbsBlock) -> None:
    """A run of moves under the surrogate, and one exact decision about them all (Liu, 2001, section 9.4.3).

    That is valid because each move is reversible, and so is their order.
    """
    work, state, surrogate = block.work, block.work.state, block.surrogate[0]
    if work.rng.random() < block.exact_rate:  # or it could stay where the surrogate is far too low
        make_trajectory(block.hmc, work, block.exact)
        state.surplus = math.nan
    evaluate(work.target, surrogate, state, False)
    if math.isnan(state.surplus):
        _find_surplus(block)
    copy_state(state, block.held)
    for done in range(block.trajectories + 1):
        if done:
            make_trajectory(block.hmc, work, surrogate)
        run_moves(block.moves, work, surrogate, 1.0 if 0 < done < block.trajectories else 0.5)
    _find_surplus(block)
    block.runs_tried += 1
    if accepts(work.rng, state.surplus - block.held.surplus):
        block.runs_accepted += 1
    else:
        copy_state(block.held, state)


@helper
def _find_surplus(block: GibbsBlock) -> None:
    work = block.work
    copy_state(work.state, work.proposal)
    evaluate(work.target, block.exact, work.proposal, False)
    work.state.surplus = work.proposal.log_likelihood - work.state.log_likelihood
