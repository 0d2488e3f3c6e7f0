"""Moving every group's noise at fixed parameters, and passing between that and the white variables."""

from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.steps.general.grouped_rows import Groups, block_densities, groups_of, open_block
from blqq_pymc.steps.general.rows import Pass, Rows
from blqq_pymc.steps.general.spreads import ROOT
from blqq_pymc.steps.general.transport import (
    ACROSS,
    FIRST,
    LOG_LIKELIHOOD,
    MEAN,
    SECOND,
    WHITE,
    by_noise,
    place_groups,
)
from blqq_pymc.steps.groups.turns import Effects, Place
from blqq_pymc.steps.numerics.compilation import Index, helper, inlined
from blqq_pymc.steps.numerics.lanes import count_less, greater, lesser, where_less
from blqq_pymc.steps.numerics.simd import LANES, load, store
from blqq_pymc.steps.numerics.special import logarithm, normal_pair

# The lines of `spare`. The first three are pairs.
PROPOSAL, MOMENTUM, HELD, LEVEL, KICK = 0, 2, 4, 6, 7
SPARE_LINES = 8
SHORT_STEPS = 0.08  # their share. They free a group that lies where its density is far from normal
REPEATS, TRIED, MOVED = range(3)


class Seat(NamedTuple):
    """One chain's, for one turn."""

    place: Place
    effects: Effects
    spare: np.ndarray
    tally: np.ndarray


@helper
def refresh_noise(rows: Rows, groups: Groups, work: Pass, seat: Seat, rng: np.random.Generator) -> None:
    """Hamiltonian steps for each group, with decisions of its own. It writes the seat's effects."""
    for block in range(len(groups.blocks) - 1):
        first, count = groups_of(groups, block)
        open_block(rows, groups, block, work)
        for _ in range(int(seat.tally[REPEATS])):
            _evaluate(rows, groups, block, work, groups.noise, first)
            _propose(work.transport, groups, first, count, seat.spare, rng)
            _evaluate(rows, groups, block, work, seat.spare, np.intp(0))
            seat.tally[MOVED] += _decide(work.transport, groups, first, count, seat.spare)
            seat.tally[TRIED] += count
        _write_effects(
            work.transport,
            groups.by_group,
            first,
            min(count, seat.place.size - first),
            seat.place,
            seat.effects,
        )


@helper
def _evaluate(rows: Rows, groups: Groups, block: int, work: Pass, noise: np.ndarray, first: Index) -> None:
    place_groups(work.transport, noise, first, groups_of(groups, block)[1], groups.by_group)
    block_densities(rows, groups, block, work, np.bool_(True), np.bool_(True))


@helper
def _propose(
    constants: np.ndarray, groups: Groups, first: int, count: int, spare: np.ndarray, rng: np.random.Generator
) -> None:
    """Were the noise normal with unit variance, about any near mean, the usual step would draw it afresh."""
    room = groups.by_group
    for g in range(count):  # NumPy's own normals would take several times as long
        spare[MOMENTUM, g], spare[MOMENTUM + 1, g], spare[LEVEL, g] = rng.random(), rng.random(), rng.random()
    for g in range(0, count, LANES):
        spare[KICK, g] = kick = min(rng.random() / SHORT_STEPS, 1.0)
        spare[KICK, g + 1] = limit = (1 / (1 - rng.random()) - 1) ** 2
        drawn = normal_pair(load(spare[MOMENTUM], g), load(spare[MOMENTUM + 1], g))
        store(spare[LEVEL], g, _level(room, g, drawn[0], drawn[1]) + logarithm(1.0 - load(spare[LEVEL], g)))
        forces, drift = (
            _limited_force(constants, room, g, groups.noise, first, limit),
            2 * kick / (1 + kick * kick),
        )
        for j in range(2):
            momentum = drawn[j] + kick * forces[j]
            store(spare[MOMENTUM + j], g, momentum)
            store(spare[PROPOSAL + j], g, load(groups.noise[j], first + g) + drift * momentum)
            store(spare[HELD + j], g, load(room[WHITE + j], g))


@helper
def _decide(constants: np.ndarray, groups: Groups, first: int, count: int, spare: np.ndarray) -> int:
    """It returns how many groups moved."""
    room, moved = groups.by_group, 0
    for g in range(0, count, LANES):
        kick, forces = (
            spare[KICK, g],
            _limited_force(constants, room, g, spare, np.intp(0), spare[KICK, g + 1]),
        )
        one, two = (
            load(spare[MOMENTUM], g) + kick * forces[0],
            load(spare[MOMENTUM + 1], g) + kick * forces[1],
        )
        floor, level = load(spare[LEVEL], g), _level(room, g, one, two)
        moved += count_less(floor, level)
        for j in range(2):
            noise = where_less(floor, level, load(spare[PROPOSAL + j], g), load(groups.noise[j], first + g))
            store(groups.noise[j], first + g, noise)
            store(
                room[WHITE + j],
                g,
                where_less(floor, level, load(room[WHITE + j], g), load(spare[HELD + j], g)),
            )
    return moved


@helper
def find_noise(rows: Rows, groups: Groups, work: Pass, place: Place, effects: Effects) -> None:
    """That which gives the present white variables."""
    room = groups.by_group
    for block in range(len(groups.blocks) - 1):
        first, count = groups_of(groups, block)
        open_block(rows, groups, block, work)
        for g in range(min(count, place.size - first)):
            one, two = effects.whites[0, place.first + first + g], effects.whites[1, place.first + first + g]
            groups.noise[0, first + g] = one / room[FIRST, g] + room[ACROSS, g] * two - room[MEAN, g]
            groups.noise[1, first + g] = two / room[SECOND, g] - room[MEAN + 1, g]


@helper
def fill_offsets(groups: Groups, place: Place, effects: Effects) -> None:
    for response in range(2):
        offsets, intercepts = groups.offsets[response], effects.intercepts[response]
        for k in range(len(place.others)):
            for i in range(len(offsets)):
                offsets[i] = intercepts[place.others[k, i]] + (offsets[i] if k else 0.0)


@inlined
def _limited_force(
    constants: np.ndarray, room: np.ndarray, g: int, noise: np.ndarray, first: Index, limit: float
) -> tuple[Any, Any]:
    """Within `limit` of a standard normal's. The whole force would throw a group off the probit's wall."""
    one, two = by_noise(constants, room, g)
    at_one, at_two = load(noise[0], first + g), load(noise[1], first + g)
    return greater(lesser(one + at_one, limit), -limit) - at_one, greater(
        lesser(two + at_two, limit), -limit
    ) - at_two


@inlined
def _level(room: np.ndarray, g: int, one: Any, two: Any) -> Any:
    """The negative energy, with this momentum."""
    first, second = load(room[WHITE], g), load(room[WHITE + 1], g)
    return load(room[LOG_LIKELIHOOD], g) - 0.5 * (first * first + second * second + one * one + two * two)


@helper
def _write_effects(
    constants: np.ndarray, room: np.ndarray, first: int, count: int, place: Place, effects: Effects
) -> None:
    start, (whites, intercepts) = place.first + first, effects
    own, shared, of_y = constants[ROOT], constants[ROOT + 1], constants[ROOT + 2]
    white1, white2, on_u, on_y = (
        whites[0, start:],
        whites[1, start:],
        intercepts[0, start:],
        intercepts[1, start:],
    )
    for g in range(count):
        one, two = room[WHITE, g], room[WHITE + 1, g]
        white1[g], white2[g], on_u[g], on_y[g] = one, two, own * one + shared * two, of_y * two
