"""Metropolis–Hastings moves that run between the trajectories, and those of them that suit any law.

A proposal starts as a copy of the state. Its function changes it, and returns the log correction: the log
ratio of the proposal's densities, plus the log Jacobian.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import Callback, call, compiled_once
from blqq_pymc.compiler.simd import padded
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Struct, Vector
from blqq_pymc.steps.engine.likelihood import Likelihood
from blqq_pymc.steps.engine.reparameterisation import to_model, to_sampler
from blqq_pymc.steps.engine.target import copy_state, evaluate
from blqq_pymc.steps.engine.workspace import Workspace
from blqq_pymc.steps.numerics.linear_algebra import copy, multiply
from blqq_pymc.steps.numerics.profile_jumps import ProfileJumps, jump
from blqq_pymc.steps.numerics.variates import accepts
from blqq_pymc.steps.scales.blocks import rescale

NO_ENTRIES = np.zeros(0, np.int64)


class Proposal(Callback, takes=Workspace):
    pass


class Move(Struct):
    propose: Proposal
    rate: float  # for each trajectory
    worthwhile: float = 0.0  # warm-up makes it rare if it is accepted less often than this
    helps: Integers = (
        NO_ENTRIES  # of a draw. Warm-up raises the rate while they mix slowly, and else lowers it
    )
    tried: int = 0
    accepted: int = 0

    @classmethod
    def of(cls, function: Any, own: Struct, rate: float, **settings: Any) -> "Move":
        return cls(Proposal.of(function, own), rate, **settings)


@compiled_once
def run_moves(moves: tuple[Move, ...], work: Workspace, likelihood: Likelihood, share: float) -> None:
    """A random sequence of them, at this share of their rates. Any order is as likely as its reverse."""
    total = 0.0
    for k in range(len(moves)):
        total += moves[k].rate
    for _ in range(int(share * total + work.rng.random())):
        k, left = 0, total * work.rng.random()
        while k < len(moves) - 1 and left >= moves[k].rate:
            left -= moves[k].rate
            k += 1
        copy_state(work.state, work.proposal)
        correction = call(moves[k].propose, work)
        moves[k].tried += 1
        if correction > -math.inf:
            evaluate(work.target, likelihood, work.proposal, False)
            if accepts(work.rng, work.proposal.log_density - work.state.log_density + correction):
                copy_state(work.proposal, work.state)
                moves[k].accepted += 1


@helper
def enter_model(work: Workspace) -> float:
    """Put the proposal in the model's own coordinates, and return the log Jacobian."""
    return to_model(work.target.map, work.proposal.white, work.proposal.scale)


@helper
def leave_model(work: Workspace) -> float:
    return to_sampler(work.target.map, work.proposal.white, work.proposal.scale)


class Coordinates(Struct):
    at: Integers


@compiled_once
def propose_long_step(own: Coordinates, work: Workspace) -> float:
    """A step of widely varying length in one coordinate, for tails that trajectories cross slowly."""
    j = own.at[int(len(own.at) * work.rng.random())]
    work.proposal.white[j] += math.exp(1 - 2 * work.rng.random()) * work.rng.standard_normal()
    return 0.0


@compiled_once
def propose_rescaling(shifts: Coordinates, work: Workspace) -> float:
    """Scale β₁ and τ₁ together, and perhaps shifts of U. Under separation the likelihood barely minds."""
    state, prior, rng = work.proposal, work.target.prior, work.rng
    change = math.exp(-2 * rng.random()) * rng.standard_normal()
    log_jacobian = enter_model(work)
    if prior.nu:
        state.log_tau2[0] += 2 * change
        rescale(prior, state, 0)
    for j in range(prior.blocks[0].stop):
        if prior.own_sds[j]:
            state.white[j] *= math.exp(change)
            log_jacobian += change
    for k in range(len(shifts.at) if rng.random() < 0.3 else 0):
        state.white[shifts.at[k]] *= math.exp(change)
        log_jacobian += change
    return log_jacobian + leave_model(work)


@compiled_once
def propose_rho_jump(own: ProfileJumps, work: Workspace) -> float:
    log_jacobian = enter_model(work)
    copy(work.proposal.white, own.white)
    copy(work.proposal.scale, own.scale)
    correction = jump(own, work.rng)
    copy(own.white, work.proposal.white)
    return log_jacobian + correction + leave_model(work)


class Jumps(Struct):
    """Separate modes in some coordinates, each with a root of its precision."""

    at: Integers
    centres: Matrix
    roots: Matrices
    inverse_roots: Matrices
    log_volumes: Vector

    @classmethod
    def between(
        cls, points: Sequence[np.ndarray], precisions: Sequence[np.ndarray], at: np.ndarray
    ) -> "Jumps":
        size, used = padded(len(at)), slice(len(at))
        centres, (roots, inverses) = np.zeros((len(points), size)), np.zeros((2, len(points), size, size))
        centres[:, used] = np.array(points)[:, at]
        roots[:, used, used] = np.linalg.cholesky(np.array(precisions)[:, at[:, None], at]).mT
        inverses[:, used, used] = np.linalg.inv(roots[:, used, used])
        return cls(at, centres, roots, inverses, np.linalg.slogdet(inverses[:, used, used])[1])


@compiled_once
def propose_jump(jumps: Jumps, work: Workspace) -> float:
    """To the same standardised place about another mode. Each ordered pair of modes is as likely."""
    state, (count, size) = work.proposal, jumps.centres.shape
    source = int(count * work.rng.random())
    goal = (source + 1 + int((count - 1) * work.rng.random())) % count
    log_jacobian = enter_model(work)
    way, standardised = work.first[:size], work.second[:size]
    for k in range(size):
        j = jumps.at[k] if k < len(jumps.at) else 0
        way[k] = state.white[j] * state.scale[j] - jumps.centres[source, k]
    multiply(jumps.roots[source], way, standardised)
    multiply(jumps.inverse_roots[goal], standardised, way)
    for k in range(len(jumps.at)):
        state.white[jumps.at[k]] = (jumps.centres[goal, k] + way[k]) / state.scale[jumps.at[k]]
    return log_jacobian + jumps.log_volumes[goal] - jumps.log_volumes[source] + leave_model(work)
