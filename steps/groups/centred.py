"""Gibbs steps in a grouping's spread that change no row's sum of intercepts, so that only the priors decide.

They need no pass over the rows. Where groups are large the data pin those sums down, and these steps do most
of the spreads' mixing (Yu and Meng, 2011). Each works with M = L₁⁻¹L₂, which is upper triangular: it takes
white variables under one root to those that give the same intercepts under another.
"""

import math
from typing import Any

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Integers, Matrix, Struct
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.priors import ScalarPrior, log_prior
from blqq_pymc.steps.engine.target import State
from blqq_pymc.steps.engine.transition import Update
from blqq_pymc.steps.groups.effects import Effects, Root, Spread, root_at, set_effects
from blqq_pymc.steps.numerics.linear_algebra import clear
from blqq_pymc.steps.numerics.variates import accepts

LARGE_GROUP = 10  # rows, on average
TRIES, NESTED_TRIES = 24, 9


class Centred(Struct):
    spread: Spread
    priors: tuple[ScalarPrior, ...]  # of its free coordinates
    effects: Effects
    rng: np.random.Generator
    intercept_of_u: int  # the formulas' own, in a point; or −1
    intercept_of_y: int


class Nest(Centred):
    """With a grouping whose groups each lie within one of these."""

    inner: Spread
    parents: Integers  # of the inner groups
    children: Integers  # how many each outer group has
    sums: Matrix  # of their white variables


def has_large_groups(problem: Problem, grouping: int) -> bool:
    return problem.size >= LARGE_GROUP * len(problem.groupings[grouping].ids)


def centred_updates(law: CompiledLaw, effects: Effects, rng: np.random.Generator) -> list[Update]:
    problem = law.problem
    table, freedoms, updates = problem.parameters, problem.group_freedoms, []
    for k, members in enumerate(problem.groupings):
        priors = tuple(ScalarPrior.of(j, table.priors[j]) for j in table.spreads[k][freedoms[k]])
        own: tuple[Any, ...] = Spread.of(problem, k), priors, effects, rng, *law.intercepts[:2]
        if has_large_groups(problem, k):
            updates += [Update.of(draw, Centred(*own)) for draw in (draw_spread, draw_intercepts)] * 2
        for inner, within in enumerate(problem.groupings):
            may_nest = inner != k and (freedoms[inner] >= freedoms[k]).all()
            if may_nest and (parents := within.parents_in(members)) is not None:
                sums = np.zeros((2, len(members.ids)))
                nest = Nest(*own + (Spread.of(problem, inner), parents, np.bincount(parents), sums))  # noqa: RUF005
                updates.append(Update.of(draw_outer, nest))
    return updates


@compiled_once
def draw_spread(own: Centred, state: State) -> float:
    """The spread, given its groups' intercepts."""
    spread, whites, point = own.spread, own.effects.whites, state.white
    count = spread.stop_group - spread.first_group
    old = root_at(spread, point)
    squares = 0.0
    products = 0.0
    second_squares = 0.0
    for g in range(spread.first_group, spread.stop_group):
        squares += whites[0, g] * whites[0, g]
        products += whites[0, g] * whites[1, g]
        second_squares += whites[1, g] * whites[1, g]
    density = -0.5 * (squares + second_squares)
    for tried in range(TRIES):
        prior = own.priors[tried % len(own.priors)]
        held, log_ratio = _step(prior, point, 2 / math.sqrt(count) * own.rng.standard_normal())
        a, b, c = _between(root_at(spread, point), old, 1.0)
        new = count * math.log(a * c) - 0.5 * (
            a * a * squares + 2 * a * b * products + (b * b + c * c) * second_squares
        )
        if accepts(own.rng, new - density + log_ratio):
            density = new
        else:
            point[prior.at] = held
    root = root_at(spread, point)
    a, b, c = _between(root, old, 1.0)
    for g in range(spread.first_group, spread.stop_group):
        set_effects(own.effects, g, root, a * whites[0, g] + b * whites[1, g], c * whites[1, g])
    own.effects.agreeing = -1
    return 0.0


@compiled_once
def draw_intercepts(own: Centred, state: State) -> float:
    """The formulas' own intercepts, as if they were one outer group. The groups make up the difference."""
    spread = own.spread
    whites = own.effects.whites
    root = root_at(own.spread, state.white)
    (of_u, of_y) = (own.intercept_of_u, own.intercept_of_y)
    a, b, c = reach = _between(
        root, Root(state.scale[of_u] * (of_u >= 0), 0.0, state.scale[of_y] * (of_y >= 0)), 0.0
    )
    count, old_u, old_y = spread.stop_group - spread.first_group, state.white[of_u], state.white[of_y]
    first_sum, second_sum = count * (a * old_u + b * old_y), count * c * old_y
    for g in range(spread.first_group, spread.stop_group):
        first_sum += whites[0, g]
        second_sum += whites[1, g]
    new_u, new_y = _draw_given_sums(count, first_sum, second_sum, reach, own.rng)
    for g in range(spread.first_group, spread.stop_group):
        first = whites[0, g] + a * (old_u - new_u) + b * (old_y - new_y)
        set_effects(own.effects, g, root, first, whites[1, g] + c * (old_y - new_y))
    if a:
        state.white[of_u] = new_u
    if c:
        state.white[of_y] = new_y
    own.effects.agreeing = -1
    return 0.0


@compiled_once
def draw_outer(nest: Nest, state: State) -> float:
    """The outer spread with its groups integrated out, and then those groups. The inner ones compensate."""
    point, rng, inner = state.white, nest.rng, root_at(nest.inner, state.white)
    reach = _between(inner, root_at(nest.spread, point), 0.0)
    _shift_inner(nest, inner, reach, 1.0)
    density = _outer_density(nest, reach)
    for tried in range(NESTED_TRIES):
        prior = nest.priors[tried % len(nest.priors)]
        held, log_ratio = _step(prior, point, math.exp(1 - 3.5 * rng.random()) * rng.standard_normal())
        new_reach = _between(inner, root_at(nest.spread, point), 0.0)
        new = _outer_density(nest, new_reach)
        if accepts(rng, new - density + log_ratio):
            density, reach = new, new_reach
        else:
            point[prior.at] = held
    root = root_at(nest.spread, point)
    for g in range(len(nest.children)):
        first, second = _draw_given_sums(nest.children[g], nest.sums[0, g], nest.sums[1, g], reach, rng)
        set_effects(nest.effects, nest.spread.first_group + g, root, first, second)
    _shift_inner(nest, inner, reach, -1.0)
    nest.effects.agreeing = -1
    return 0.0


@helper
def _step(prior: ScalarPrior, point: np.ndarray, change: float) -> tuple[float, float]:
    """Move one coordinate. The result is its old value, and the change in its log prior."""
    held = point[prior.at]
    point[prior.at] += change
    return held, log_prior(prior, point[prior.at]) - log_prior(prior, held)


@helper
def _between(first: Root, second: Root, absent: float) -> Root:
    """M, for two roots. Where neither has an intercept for a response, its diagonal entry is `absent`."""
    of_y = second.of_y / first.of_y if first.of_y else absent
    if not first.own:
        return Root(absent, 0.0, of_y)
    return Root(second.own / first.own, (second.shared - first.shared * of_y) / first.own, of_y)


@helper
def _shift_inner(nest: Nest, inner: Root, reach: Root, sign: float) -> None:
    """Add the outer intercepts to the inner, or take them away, and sum the inner white variables."""
    whites = nest.effects.whites
    clear(nest.sums[0])
    clear(nest.sums[1])
    for k in range(len(nest.parents)):
        child, parent = nest.inner.first_group + k, nest.spread.first_group + nest.parents[k]
        first = whites[0, child] + sign * (reach.own * whites[0, parent] + reach.shared * whites[1, parent])
        second = whites[1, child] + sign * reach.of_y * whites[1, parent]
        set_effects(nest.effects, child, inner, first, second)
        nest.sums[0, nest.parents[k]] += first
        nest.sums[1, nest.parents[k]] += second


@helper
def _given_sums(
    count: int, first_sum: float, second_sum: float, reach: Root
) -> tuple[float, float, float, float, float]:
    """R's entries and R'μ, where an outer group's white variables have the precision RR' and the mean μ."""
    a, b, c = reach
    first_pivot = math.sqrt(1 + count * a * a)
    across = count * a * b / first_pivot
    second_pivot = math.sqrt(1 + count * (c * c + b * b / (first_pivot * first_pivot)))
    first = a * first_sum / first_pivot
    second = (b * first_sum + c * second_sum - across * first) / second_pivot
    return first_pivot, across, second_pivot, first, second


@helper
def _draw_given_sums(
    count: int, first_sum: float, second_sum: float, reach: Root, rng: np.random.Generator
) -> tuple[float, float]:
    first_pivot, across, second_pivot, first, second = _given_sums(count, first_sum, second_sum, reach)
    second = (second + rng.standard_normal()) / second_pivot
    return (first + rng.standard_normal() - across * second) / first_pivot, second


@helper
def _outer_density(nest: Nest, reach: Root) -> float:
    value = 0.0
    for g in range(len(nest.children)):
        first_pivot, _, second_pivot, first, second = _given_sums(
            nest.children[g], nest.sums[0, g], nest.sums[1, g], reach
        )
        value += 0.5 * (first * first + second * second) - math.log(first_pivot * second_pivot)
    return value
