"""Gibbs steps in a grouping's spread that change no row's sum of intercepts, so that only the priors decide.

They need no pass over the rows. Where groups are large the data pin those sums down, and these steps do most
of the spreads' mixing (Yu and Meng, 2011). Each works with M = L₁⁻¹L₂, which is upper triangular: it takes
white variables under one root to those that give the same intercepts under another.
"""

import math

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.priors import ScalarPrior, log_prior
from blqq_pymc.steps.engine.target import State
from blqq_pymc.steps.engine.transition import Update
from blqq_pymc.steps.groups.effects import Effects, Root, Spread, root_at, set_effects
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import clear
from blqq_pymc.steps.numerics.pointers import compiled_once
from blqq_pymc.steps.numerics.structs import Integers, Matrix, Struct
from blqq_pymc.steps.numerics.variates import accepts

LARGE_GROUP = 10  # rows, on average
TRIES, NESTED_TRIES = 30, 9


class Centred(Struct):
    spread: Spread
    priors: tuple[ScalarPrior, ...]  # of its free coordinates
    effects: Effects
    rng: np.random.Generator


class Nest(Centred):
    """With a grouping whose groups each lie within one of these."""

    inner: Spread
    parents: Integers  # of the inner groups
    children: Integers  # how many each outer group has
    sums: Matrix  # of their white variables


def has_large_groups(problem: Problem, grouping: int) -> bool:
    return problem.size >= LARGE_GROUP * len(problem.groupings[grouping].ids)


def centred_updates(problem: Problem, effects: Effects, rng: np.random.Generator) -> list[Update]:
    table, freedoms, updates = problem.parameters, problem.group_freedoms, []
    for k, members in enumerate(problem.groupings):
        priors = tuple(ScalarPrior.of(j, table.priors[j]) for j in table.spreads[k][freedoms[k]])
        shared = Spread.of(problem, k), priors, effects, rng
        if has_large_groups(problem, k):
            updates.append(Update.of(draw_spread, Centred(*shared)))
        for inner, within in enumerate(problem.groupings):
            may_nest = inner != k and (freedoms[inner] >= freedoms[k]).all()
            if may_nest and (parents := within.parents_in(members)) is not None:
                own = (
                    Spread.of(problem, inner),
                    parents,
                    np.bincount(parents),
                    np.zeros((2, len(members.ids))),
                )
                updates.append(Update.of(draw_outer, Nest(*shared, *own)))
    return updates


@compiled_once
def draw_spread(own: Centred, state: State) -> float:
    """The spread, given its groups' intercepts."""
    spread, whites, point = own.spread, own.effects.whites, state.white
    count, old, squares, products, second_squares = (
        spread.stop_group - spread.first_group,
        root_at(spread, point),
        0.0,
        0.0,
        0.0,
    )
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
def draw_outer(nest: Nest, state: State) -> float:
    """The outer spread with its groups integrated out, and then those groups. The inner make up the difference."""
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
        first_pivot, across, second_pivot, first, second = _given_sums(nest, g, reach)
        second = (second + rng.standard_normal()) / second_pivot
        first = (first + rng.standard_normal() - across * second) / first_pivot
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
    """M. Where the first has no intercept for a response, neither has the second, and M's diagonal is `absent`."""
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
def _given_sums(nest: Nest, g: int, reach: Root) -> tuple[float, float, float, float, float]:
    """An outer group's white variables are normal. This is R's entries, where RR' is their precision, and R'μ."""
    (a, b, c), count = reach, nest.children[g]
    first_pivot = math.sqrt(1 + count * a * a)
    across = count * a * b / first_pivot
    second_pivot = math.sqrt(1 + count * (c * c + b * b / (first_pivot * first_pivot)))
    first = a * nest.sums[0, g] / first_pivot
    second = (b * nest.sums[0, g] + c * nest.sums[1, g] - across * first) / second_pivot
    return first_pivot, across, second_pivot, first, second


@helper
def _outer_density(nest: Nest, reach: Root) -> float:
    value = 0.0
    for g in range(len(nest.children)):
        first_pivot, _, second_pivot, first, second = _given_sums(nest, g, reach)
        value += 0.5 * (first * first + second * second) - math.log(first_pivot * second_pivot)
    return value
