"""Moving every group's noise at fixed parameters, and passing between that and the white variables."""

from typing import Any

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
from blqq_pymc.steps.numerics.compilation import helper, inlined
from blqq_pymc.steps.numerics.lanes import where_less
from blqq_pymc.steps.numerics.simd import LANES, load, store

# The lines of `spare`. The first three are pairs.
PROPOSAL, MOMENTUM, HELD, LEVEL, KICK = 0, 2, 4, 6, 7
SPARE_LINES = 8
SHORT_STEPS = 0.08  # their share. They free a group that lies where its density is far from normal


@helper
def refresh_noise(
    rows: Rows,
    groups: Groups,
    work: Pass,
    spare: np.ndarray,
    place: Place,
    effects: Effects,
    rng: np.random.Generator,
) -> None:
    """One Hamiltonian step for each group, with a decision of its own.

    Were the noise normal with unit variance, about any mean, the usual step would draw it afresh.
    """
    room, constants, yes = groups.by_group, work.transport, np.bool_(True)
    for block in range(len(groups.blocks) - 1):
        first, count = groups_of(groups, block)
        open_block(rows, groups, block, work)
        place_groups(constants, groups.noise, first, count, room)
        block_densities(rows, groups, block, work, yes, yes)
        for g in range(count):
            spare[MOMENTUM, g], spare[MOMENTUM + 1, g] = rng.standard_normal(), rng.standard_normal()
            spare[LEVEL, g] = rng.standard_exponential()
        for g in range(0, count, LANES):
            spare[KICK, g] = kick = min(rng.random() / SHORT_STEPS, 1.0)
            one, two = load(spare[MOMENTUM], g), load(spare[MOMENTUM + 1], g)
            store(spare[LEVEL], g, _level(room, g, one, two) - load(spare[LEVEL], g))
            forces = by_noise(constants, room, g)
            for j in range(2):
                momentum = load(spare[MOMENTUM + j], g) + kick * forces[j]
                store(spare[MOMENTUM + j], g, momentum)
                store(
                    spare[PROPOSAL + j],
                    g,
                    load(groups.noise[j], first + g) + 2 * kick / (1 + kick * kick) * momentum,
                )
                store(spare[HELD + j], g, load(room[WHITE + j], g))
        place_groups(constants, spare, np.intp(0), count, room)
        block_densities(rows, groups, block, work, yes, yes)
        for g in range(0, count, LANES):
            kick, forces = spare[KICK, g], by_noise(constants, room, g)
            one, two = (
                load(spare[MOMENTUM], g) + kick * forces[0],
                load(spare[MOMENTUM + 1], g) + kick * forces[1],
            )
            floor, level = load(spare[LEVEL], g), _level(room, g, one, two)
            for j in range(2):
                held = load(groups.noise[j], first + g)
                store(
                    groups.noise[j], first + g, where_less(floor, level, load(spare[PROPOSAL + j], g), held)
                )
                store(
                    room[WHITE + j],
                    g,
                    where_less(floor, level, load(room[WHITE + j], g), load(spare[HELD + j], g)),
                )
        _write_effects(constants, room, first, min(count, place.count - first), place, effects)


@helper
def find_noise(rows: Rows, groups: Groups, work: Pass, place: Place, effects: Effects) -> None:
    """That which gives the present white variables."""
    room = groups.by_group
    for block in range(len(groups.blocks) - 1):
        first, count = groups_of(groups, block)
        open_block(rows, groups, block, work)
        for g in range(min(count, place.count - first)):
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
