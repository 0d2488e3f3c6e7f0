"""Moving a grouping's intercepts and their spread, while those nested in them make up the difference.

No row's sum changes, so only the priors decide. Where the inner groups are large, nothing else frees them.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general.spreads import log_prior, root_at
from blqq_pymc.steps.groups.pairs import IDENTITY, Matrix, Pair, added, applied, inverse, product, transposed
from blqq_pymc.steps.groups.turns import Effects
from blqq_pymc.steps.numerics.compilation import helper, kernel
from blqq_pymc.steps.numerics.variates import accepts

TRIES = 9


class Nest(NamedTuple):
    outer: int  # among the groupings
    inner: int
    parents: np.ndarray  # of the inner groups
    children: np.ndarray  # how many each outer group has
    firsts: np.ndarray
    freedoms: np.ndarray
    scale: float


def nests_of(problem: Problem) -> list[Nest]:
    """The pairs in which the inner grouping has an intercept wherever the outer does."""
    freedoms, nests = problem.group_freedoms, []
    shared = problem.first_groups, freedoms.astype(float), problem.priors.group_scale
    for inner, members in enumerate(problem.groupings):
        for outer, other in enumerate(problem.groupings):
            may_nest = outer != inner and (freedoms[inner] >= freedoms[outer]).all()
            if may_nest and (parents := members.parents_in(other)) is not None:
                nests.append(Nest(outer, inner, parents, np.bincount(parents).astype(float), *shared))
    return nests


@kernel
def move_nest(nest: Nest, spreads: np.ndarray, effects: Effects, rng: np.random.Generator) -> None:
    """The outer spread with its groups integrated out, and then those groups."""
    outer, inner, (whites, intercepts) = nest.firsts[nest.outer], nest.firsts[nest.inner], effects
    spread, free, root = spreads[nest.outer], nest.freedoms[nest.outer], _root(nest, spreads, nest.inner)
    # An absent response's 1 stands for nothing, since the outer grouping lacks it too.
    whiten = inverse((root[0] or 1.0, root[1], 0.0, root[3] or 1.0))
    sums, reach = np.zeros((len(nest.children), 2)), product(whiten, _root(nest, spreads, nest.outer))
    _shift_inner(nest, whites, reach, np.float64(1))
    for g in range(len(nest.parents)):
        for j in range(2):
            sums[nest.parents[g], j] += whites[j, inner + g]
    density = _log_density(nest, sums, reach) + log_prior(spread, free, nest.scale)
    for tried in range(TRIES):
        j = tried % len(spread)
        if free[j]:
            held, spread[j] = spread[j], spread[j] + math.exp(1 - 3.5 * rng.random()) * rng.standard_normal()
            new_reach = product(whiten, _root(nest, spreads, nest.outer))
            new = _log_density(nest, sums, new_reach) + log_prior(spread, free, nest.scale)
            if accepts(rng, new - density):
                density, reach = new, new_reach
            else:
                spread[j] = held
    for g in range(len(sums)):
        covariance, pull, _ = _given_sums(nest, sums, g, reach)
        mean, one, two = applied(covariance, pull), rng.standard_normal(), rng.standard_normal()
        sd = math.sqrt(covariance[0])
        rest = math.sqrt(max(covariance[3] - (covariance[1] / sd) ** 2, 0.0))
        whites[0, outer + g], whites[1, outer + g] = (
            mean[0] + sd * one,
            mean[1] + covariance[1] / sd * one + rest * two,
        )
    _shift_inner(nest, whites, reach, np.float64(-1))
    for grouping in (nest.outer, nest.inner):
        root = _root(nest, spreads, grouping)
        for g in range(nest.firsts[grouping], nest.firsts[grouping + 1]):
            intercepts[0, g], intercepts[1, g] = applied(root, (whites[0, g], whites[1, g]))


@helper
def _root(nest: Nest, spreads: np.ndarray, grouping: int) -> Matrix:
    own, shared, of_y = root_at(spreads[grouping], nest.freedoms[grouping])
    return own, shared, 0.0, of_y


@helper
def _shift_inner(nest: Nest, whites: np.ndarray, reach: Matrix, sign: float) -> None:
    """Add the outer intercepts to the inner, in the latter's white units, or take them away."""
    outer, inner = nest.firsts[nest.outer], nest.firsts[nest.inner]
    for g in range(len(nest.parents)):
        shift = applied(reach, (whites[0, outer + nest.parents[g]], whites[1, outer + nest.parents[g]]))
        for j in range(2):
            whites[j, inner + g] += sign * shift[j]


@helper
def _given_sums(nest: Nest, sums: np.ndarray, g: int, reach: Matrix) -> tuple[Matrix, Pair, float]:
    """An outer group's covariance, its mean times its precision, and that precision's determinant."""
    precision = added(IDENTITY, nest.children[g], product(transposed(reach), reach))
    pull = applied(transposed(reach), (sums[g, 0], sums[g, 1]))
    return inverse(precision), pull, precision[0] * precision[3] - precision[1] * precision[2]


@helper
def _log_density(nest: Nest, sums: np.ndarray, reach: Matrix) -> float:
    value = 0.0
    for g in range(len(sums)):
        covariance, pull, determinant = _given_sums(nest, sums, g, reach)
        mean = applied(covariance, pull)
        value += 0.5 * (mean[0] * pull[0] + mean[1] * pull[1] - math.log(determinant))
    return value
