"""Steps that trade effects between an outer grouping and one nested in it, and so change no row.

Each grouping's own Gibbs block holds the other's effects still, and the rows pin down their sum. So without
these steps, a hospital's intercept could hardly move while its patients' stay still (Yu and Meng, 2011).
"""

import math
from typing import Any

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.priors import ScalarPrior, log_prior
from blqq_pymc.steps.engine.target import State
from blqq_pymc.steps.engine.transition import Update
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.numerics.linear_algebra import clear
from blqq_pymc.steps.numerics.variates import accepts
from blqq_pymc.steps.slopes.covariance import Precision, Spread, fill_precision

SWEEPS, TRIES = 4, 4


class Trade(Struct):
    """An outer effect whose column is a combination of the inner effects' columns."""

    effect: int
    weights: Vector  # of that combination
    prior: ScalarPrior  # of its log standard deviation


class Nest(Struct):
    outer: Spread
    inner: Spread
    trades: tuple[Trade, ...]
    parents: Integers  # of the inner groups
    children: Integers  # how many each outer group has
    effects: Effects
    rng: np.random.Generator
    of_outer: Precision
    of_inner: Precision
    sums: Matrix  # (inner effect, outer group), over its children
    shifts: Matrix  # likewise, what each child has yet to lose
    pulls: Vector  # by outer group, the slope of its children's log prior along the present trade


def nested_updates(problem: Problem, effects: Effects, rng: np.random.Generator) -> list[Update]:
    updates, spreads = [], [Spread.of(problem, k) for k in range(len(problem.groupings))]
    for members, outer in zip(problem.groupings, spreads, strict=True):
        for within, inner in zip(problem.groupings, spreads, strict=True):
            if inner is outer or (parents := within.parents_in(members)) is None:
                continue
            if trades := _trades(problem, outer, members.columns, inner, within.columns):
                count = len(members.ids)
                room: list[Any] = [
                    *map(Precision.blank, (outer, inner)),
                    *np.zeros((2, len(inner.lines), count)),
                    np.zeros(count),
                ]
                nest = Nest(outer, inner, trades, parents, np.bincount(parents), effects, rng, *room)
                updates.append(Update.of(trade_effects, nest))
    return updates


def _trades(
    problem: Problem, outer: Spread, of_outer: np.ndarray, inner: Spread, of_inner: np.ndarray
) -> tuple[Trade, ...]:
    found = []
    for j, (line, response, at) in enumerate(
        zip(outer.lines, outer.responses, outer.log_sds_at, strict=True)
    ):
        columns = of_inner[inner.lines].T * (inner.responses == response)
        weights = np.linalg.lstsq(columns, of_outer[line])[0] * (inner.responses == response)
        if np.abs(columns @ weights - of_outer[line]).max() < 1e-10:
            found.append(Trade(j, weights, ScalarPrior.of(at, problem.parameters.priors[at])))
    return tuple(found)


@compiled_once
def trade_effects(nest: Nest, state: State) -> float:
    """Gibbs steps in each outer effect, and steps that scale it together with its standard deviation."""
    inner, values = nest.inner, nest.effects.values
    fill_precision(inner, state.white, 0.0, nest.of_inner)
    for i in range(len(inner.lines)):
        clear(nest.sums[i])
        clear(nest.shifts[i])
        for child in range(len(nest.parents)):
            nest.sums[i, nest.parents[child]] += values[inner.lines[i], inner.first_group + child]
    for _ in range(SWEEPS):
        for k in range(len(nest.trades)):
            _draw_outer(nest, nest.trades[k], state.white)
            _scale_outer(nest, nest.trades[k], state.white)
    for i in range(len(inner.lines)):
        for child in range(len(nest.parents)):
            values[inner.lines[i], inner.first_group + child] -= nest.shifts[i, nest.parents[child]]
    nest.effects.agreeing = -1
    return 0.0


@helper
def _draw_outer(nest: Nest, trade: Trade, point: np.ndarray) -> None:
    outer, j, curvature = nest.outer, trade.effect, _fill_pulls(nest, trade)
    fill_precision(outer, point, 0.0, nest.of_outer)
    for g in range(len(nest.children)):
        pull, precision = nest.pulls[g], nest.of_outer.matrix[j, j] + nest.children[g] * curvature
        for i in range(len(outer.lines)):
            pull -= nest.of_outer.matrix[j, i] * nest.effects.values[outer.lines[i], outer.first_group + g]
        _shift(nest, trade, g, pull / precision + nest.rng.standard_normal() / math.sqrt(precision))


@helper
def _scale_outer(nest: Nest, trade: Trade, point: np.ndarray) -> None:
    """The outer white variables stay as they are, so only the children's prior and the sd's own decide."""
    curvature = _fill_pulls(nest, trade)
    own = nest.effects.values[nest.outer.lines[trade.effect], nest.outer.first_group :]
    linear = square = change = density = 0.0
    for g in range(len(nest.children)):
        linear += own[g] * nest.pulls[g]
        square += nest.children[g] * curvature * own[g] * own[g]
    for tried in range(TRIES + 1):
        new = change + (math.exp(1 - 3.5 * nest.rng.random()) * nest.rng.standard_normal() if tried else 0.0)
        growth = math.expm1(new)
        new_density = growth * (linear - 0.5 * growth * square) + log_prior(
            trade.prior, point[trade.prior.at] + new
        )
        if not tried or accepts(nest.rng, new_density - density):
            change, density = new, new_density
    point[trade.prior.at] += change
    for g in range(len(nest.children)):
        _shift(nest, trade, g, math.expm1(change) * own[g])


@compiled_once
def _fill_pulls(nest: Nest, trade: Trade) -> float:
    """The result is the curvature of one child's log prior along the trade."""
    clear(nest.pulls)
    curvature = 0.0
    for i in range(len(trade.weights)):
        along = 0.0
        for k in range(len(trade.weights)):
            along += nest.of_inner.matrix[i, k] * trade.weights[k]
        curvature += along * trade.weights[i]
        for g in range(len(nest.pulls)):
            nest.pulls[g] += along * nest.sums[i, g]
    return curvature


@helper
def _shift(nest: Nest, trade: Trade, g: int, change: float) -> None:
    nest.effects.values[nest.outer.lines[trade.effect], nest.outer.first_group + g] += change
    for i in range(len(trade.weights)):
        nest.shifts[i, g] += change * trade.weights[i]
        nest.sums[i, g] -= nest.children[g] * change * trade.weights[i]
