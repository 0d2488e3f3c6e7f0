"""At fixed parameters: moving each group's standardised effects, and passing between them and the effects.

Each function here returns the work that it did.
"""

from typing import Any

import numpy as np

from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.lanes import count_less, greater, lesser, where_less
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import LANES, load, store
from blqq_pymc.compiler.special import logarithm, normal_pair
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.engine.likelihood import Query
from blqq_pymc.steps.groups.effects import Root, set_effects
from blqq_pymc.steps.groups.likelihood import Grouped, begin
from blqq_pymc.steps.groups.passes import fill_offsets, open_batch, sum_batch
from blqq_pymc.steps.groups.singles import draw_singles
from blqq_pymc.steps.groups.transport import Batch, by_standardised, load_pair, place_groups, store_pair

SHORT_STEPS = 0.08  # their share. They free a group that lies where its density is far from normal


class EffectMoves(Struct):
    grouped: Grouped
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
    def of(cls, grouped: Grouped, rng: np.random.Generator, work_of_pass: float) -> "EffectMoves":
        size = len(grouped.sampled.batch.across)
        return cls(grouped, rng, work_of_pass, *np.zeros((2, 2, size)), *np.zeros((3, size)))


@compiled_once
def standardise(moves: EffectMoves, query: Query) -> float:
    """Find the e that gives the present effects, unless it is known."""
    own, sampled, batch = moves.grouped, moves.grouped.sampled, moves.grouped.sampled.batch
    if own.effects.agreeing == own.source.spread.first_group:
        return 0.0
    fill_offsets(sampled, own.effects)
    fill_offsets(own.singles, own.effects)
    begin(own, query.point)
    for k in range(len(sampled.layout.first_runs) - 1):
        open_batch(sampled, k, own.sites, own.constants)
        groups, found = sampled.layout.groups[batch.first : batch.first + batch.count], own.standardised
        for g in range(len(groups)):
            first, second = own.effects.whites[0, groups[g]], own.effects.whites[1, groups[g]]
            found[0, batch.first + g] = (
                first / batch.inverse_first[g] + batch.across[g] * second - batch.means[0, g]
            )
            found[1, batch.first + g] = second / batch.inverse_second[g] - batch.means[1, g]
    return moves.work_of_pass / 3


@compiled_once
def move_effects(moves: EffectMoves, query: Query) -> float:
    """Hamiltonian steps in each group's e, each with a decision of its own. The effects are then written."""
    own = moves.grouped
    sampled = moves.grouped.sampled
    batch = moves.grouped.sampled.batch
    c = moves.grouped.constants
    begin(own, query.point)
    repeats = int(moves.rate + moves.rng.random())
    for k in range(len(sampled.layout.first_runs) - 1):
        open_batch(sampled, k, own.sites, c)
        place_groups(batch, c, own.standardised, batch.first)
        for _ in range(repeats):
            sum_batch(sampled, k, True, True)
            _propose(moves)
            place_groups(batch, c, moves.proposal, 0)
            sum_batch(sampled, k, True, True)
            _decide(moves)
            place_groups(batch, c, own.standardised, batch.first)
        groups = sampled.layout.groups[batch.first : batch.first + batch.count]
        root = Root(c.own, c.shared, c.of_y)
        for g in range(len(groups)):
            set_effects(own.effects, groups[g], root, batch.whites[0, g], batch.whites[1, g])
    own.effects.agreeing = own.source.spread.first_group
    return (0.3 + repeats) * moves.work_of_pass


@compiled_once
def redraw_singles(moves: EffectMoves, query: Query) -> float:
    own = moves.grouped
    begin(own, query.point)
    draw_singles(own.singles, own.source.errors, own.constants, own.effects, moves.rng)
    return 0.0


@helper
def _propose(moves: EffectMoves) -> None:
    """Were e normal with unit variance, about any near mean, the usual step would draw it afresh."""
    batch, standardised, rng = moves.grouped.sampled.batch, moves.grouped.standardised, moves.rng
    for g in range(batch.count):  # NumPy's own normals would take several times as long
        moves.momentum[0, g], moves.momentum[1, g], moves.floor[g] = rng.random(), rng.random(), rng.random()
    for g in range(0, batch.count, LANES):
        kick = moves.kick[g] = min(rng.random() / SHORT_STEPS, 1.0)
        moves.limit[g] = (1 / (1 - rng.random()) - 1) ** 2
        drift, (e1, e2) = 2 * kick / (1 + kick * kick), load_pair(standardised, batch.first + g)
        one, two = normal_pair(*load_pair(moves.momentum, g))
        store(moves.floor, g, _level(batch, g, one, two) + logarithm(1.0 - load(moves.floor, g)))
        one, two = _kicked(moves, g, e1, e2, one, two)
        store_pair(moves.momentum, g, one, two)
        store_pair(moves.proposal, g, e1 + drift * one, e2 + drift * two)


@helper
def _decide(moves: EffectMoves) -> None:
    batch, standardised = moves.grouped.sampled.batch, moves.grouped.standardised
    for g in range(0, batch.count, LANES):
        (new1, new2), (old1, old2) = load_pair(moves.proposal, g), load_pair(standardised, batch.first + g)
        one, two = _kicked(moves, g, new1, new2, *load_pair(moves.momentum, g))
        floor, level = load(moves.floor, g), _level(batch, g, one, two)
        kept = where_less(floor, level, new1, old1), where_less(floor, level, new2, old2)
        store_pair(standardised, batch.first + g, kept[0], kept[1])
        moves.moved += count_less(floor, level)
    moves.tried += batch.count


@inlined
def _kicked(moves: EffectMoves, g: int, e1: Any, e2: Any, one: Any, two: Any) -> tuple[Any, Any]:
    """The force is kept near a standard normal's. The whole would throw a group off the probit's wall."""
    forces, limit = by_standardised(moves.grouped.sampled.batch, moves.grouped.constants, g), moves.limit[g]
    first = greater(lesser(forces[0] + e1, limit), -limit) - e1
    second = greater(lesser(forces[1] + e2, limit), -limit) - e2
    return one + moves.kick[g] * first, two + moves.kick[g] * second


@inlined
def _level(batch: Batch, g: int, one: Any, two: Any) -> Any:
    """The negative energy, with this momentum."""
    first, second = load_pair(batch.whites, g)
    return load(batch.log_likelihoods, g) - 0.5 * (first * first + second * second + one * one + two * two)
