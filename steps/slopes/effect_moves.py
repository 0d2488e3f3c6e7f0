"""At fixed parameters: moving each group's standardised effects, and passing between them and the effects.

The moves are those of `groups.effect_moves`, for any number of effects. Each function returns its work.
"""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.engine.likelihood import Query
from blqq_pymc.steps.groups.effect_moves import SHORT_STEPS
from blqq_pymc.steps.slopes.likelihood import Sloped, begin
from blqq_pymc.steps.slopes.passes import fill_offsets, open_batch, sum_batch
from blqq_pymc.steps.slopes.transport import fill_by_standardised, place_groups, standardise_groups


class EffectMoves(Struct):
    sloped: Sloped
    rng: np.random.Generator
    work_of_pass: float
    proposal: Matrix  # for a batch, like the next four
    momentum: Matrix
    floor: Vector  # that the negative energy must exceed
    kick: Vector
    limit: Vector
    rate: float = 1.0  # of the steps, a round
    tried: int = 0
    moved: int = 0

    @classmethod
    def of(cls, sloped: Sloped, rng: np.random.Generator, work_of_pass: float) -> "EffectMoves":
        shape = sloped.work.batch.effects.shape
        return cls(sloped, rng, work_of_pass, *np.zeros((2, *shape)), *np.zeros((3, shape[1])))


@compiled_once
def standardise(moves: EffectMoves, query: Query) -> float:
    """Find the e that gives the present effects, unless it is known."""
    own = moves.sloped
    work = moves.sloped.work
    batch = moves.sloped.work.batch
    spread = moves.sloped.work.spread
    if own.effects.agreeing == spread.first_group:
        return 0.0
    fill_offsets(work, own.effects)
    begin(own, query.point)
    for k in range(len(work.rows.layout.first_runs) - 1):
        open_batch(work, k)
        first = spread.first_group + batch.first
        count = min(batch.count, spread.stop_group - first)
        for j in range(len(spread.lines)):
            values = own.effects.values[spread.lines[j], first:]
            unit = work.sigma if spread.responses[j] else 1.0
            for g in range(batch.count):
                batch.effects[j, g] = values[g] / unit if g < count else 0.0
        standardise_groups(batch, own.standardised)
        for j in range(len(spread.lines)):
            for g in range(count, batch.count):  # these only fill the last vector, and are standard normals
                own.standardised[j, batch.first + g] = moves.rng.standard_normal()
    return moves.work_of_pass / 3


@compiled_once
def move_effects(moves: EffectMoves, query: Query) -> float:
    """Hamiltonian steps in each group's e, each with a decision of its own. The effects are then written."""
    own = moves.sloped
    work = moves.sloped.work
    batch = moves.sloped.work.batch
    spread = moves.sloped.work.spread
    begin(own, query.point)
    repeats = int(moves.rate + moves.rng.random())
    for k in range(len(work.rows.layout.first_runs) - 1):
        open_batch(work, k)
        place_groups(batch, work.precision.matrix, own.standardised, batch.first)
        for _ in range(repeats):
            sum_batch(work, k, True, True)
            fill_by_standardised(batch)
            _propose(moves)
            place_groups(batch, work.precision.matrix, moves.proposal, 0)
            sum_batch(work, k, True, True)
            fill_by_standardised(batch)
            _decide(moves)
            place_groups(batch, work.precision.matrix, own.standardised, batch.first)
        first = spread.first_group + batch.first
        for j in range(len(spread.lines)):
            values = own.effects.values[spread.lines[j], first:]
            unit = work.sigma if spread.responses[j] else 1.0
            for g in range(min(batch.count, spread.stop_group - first)):
                values[g] = unit * batch.effects[j, g]
    own.effects.agreeing = spread.first_group
    return (0.3 + repeats) * moves.work_of_pass


@compiled_once
def _propose(moves: EffectMoves) -> None:
    batch, standardised, rng = moves.sloped.work.batch, moves.sloped.standardised, moves.rng
    for g in range(batch.count):
        kick = moves.kick[g] = min(rng.random() / SHORT_STEPS, 1.0)
        moves.limit[g] = (1 / (1 - rng.random()) - 1) ** 2
        floor = batch.log_densities[g] - rng.standard_exponential()
        for j in range(len(standardised)):
            place, momentum = standardised[j, batch.first + g], rng.standard_normal()
            floor -= 0.5 * momentum * momentum
            moves.momentum[j, g] = _kicked(moves, j, g, place, momentum)
            moves.proposal[j, g] = place + 2 * kick / (1 + kick * kick) * moves.momentum[j, g]
        moves.floor[g] = floor


@compiled_once
def _decide(moves: EffectMoves) -> None:
    batch, standardised = moves.sloped.work.batch, moves.sloped.standardised
    for g in range(batch.count):
        level = batch.log_densities[g]
        for j in range(len(standardised)):
            level -= 0.5 * _kicked(moves, j, g, moves.proposal[j, g], moves.momentum[j, g]) ** 2
        if level > moves.floor[g]:
            moves.moved += 1
            for j in range(len(standardised)):
                standardised[j, batch.first + g] = moves.proposal[j, g]
    moves.tried += batch.count


@helper
def _kicked(moves: EffectMoves, j: int, g: int, place: float, momentum: float) -> float:
    """The force is kept near a standard normal's. The whole would throw a group off the probit's wall."""
    excess = moves.sloped.work.batch.by_standardised[j, g] + place
    return momentum + moves.kick[g] * (max(min(excess, moves.limit[g]), -moves.limit[g]) - place)
