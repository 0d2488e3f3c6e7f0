"""The likelihood of one grouping's Gibbs block, given the other groupings' intercepts.

Its latent variables are the standardised effects of `transport`.
"""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.likelihood import Query
from blqq_pymc.steps.engine.rows import add_coefficients_gradient, add_gradient, begin_pass
from blqq_pymc.steps.groups.constants import Constants, Source, fill_constants
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.groups.layout import Layout, Sites
from blqq_pymc.steps.groups.passes import GroupedPass, open_batch, pull_back_rows, sum_batch
from blqq_pymc.steps.groups.singles import sum_singles
from blqq_pymc.steps.groups.transport import place_groups, pull_back_groups
from blqq_pymc.steps.numerics.linear_algebra import clear

NUDGE = 1e-7  # for the constants' slopes. They only steer trajectories, so their error biases nothing


class Grouped(Struct):
    """One thread's state and working space for one grouping."""

    sampled: GroupedPass
    singles: GroupedPass
    sites: Sites
    effects: Effects
    source: Source
    moving: Integers  # the coordinates that the constants depend on
    constants: Constants
    nudged: Constants
    by_constants: Constants
    standardised: Matrix  # e, by (variable, group)
    by_standardised: Matrix

    @classmethod
    def of(
        cls, law: CompiledLaw, grouping: int, layouts: tuple[Layout, Layout], sites: Sites, effects: Effects
    ) -> "Grouped":
        table = law.problem.parameters
        moving = np.r_[np.arange(law.size)[table.law], table.spreads[grouping]]
        sampled, singles = (GroupedPass.over(layout, law) for layout in layouts)
        source = Source.of(law, grouping, typical_size=layouts[0].rows.weights.sum() / len(layouts[0].groups))
        constants = Constants.blank(), Constants.blank(), Constants.blank()
        latent = np.zeros((2, 2, len(sites.total_tt)))
        return cls(
            sampled, singles, sites, effects, source, moving[table.is_free[moving]], *constants, *latent
        )


@compiled_once
def begin(own: Grouped, point: Vector) -> None:
    """Give both passes a point."""
    fill_constants(own.source, point, own.constants)
    clear(own.by_constants.numbers)
    begin_pass(own.sampled.work, point)
    begin_pass(own.singles.work, point)
    for j in range(len(own.source.errors.widened)):
        own.singles.work.chunk.parameters[j] = own.source.errors.widened[j]


@compiled_once
def evaluate_grouped(own: Grouped, query: Query) -> float:
    """The log density of the rows and of e, given the parameters."""
    sampled, constants, value = own.sampled, own.constants, 0.0
    begin(own, query.point)
    if len(own.singles.layout.groups):
        value = sum_singles(own.singles, constants, own.by_constants, query.with_gradient)
    for k in range(len(sampled.layout.first_runs) - 1):
        value += open_batch(sampled, k, own.sites, constants)
        value += place_groups(sampled.batch, constants, own.standardised, sampled.batch.first)
        value += sum_batch(sampled, k, query.with_gradient, False)
        if query.with_gradient:
            pull_back_groups(sampled.batch, own.sites, constants, own.by_constants, own.by_standardised)
            pull_back_rows(sampled, k, own.sites, constants, own.by_constants)
    if query.with_gradient:
        add_gradient(sampled.work, query.gradient)
        add_coefficients_gradient(own.singles.work, query.gradient)
        _add_through_constants(own, query.point, query.gradient)
    return value


@helper
def _add_through_constants(own: Grouped, point: np.ndarray, gradient: np.ndarray) -> None:
    """The chain rule through the constants and the widened parameters, by differences."""
    singles, widened = own.singles.work, own.source.errors.widened
    for j in own.moving:
        held, change = point[j], 0.0
        point[j] += NUDGE
        fill_constants(own.source, point, own.nudged)
        point[j] = held
        for k in range(len(own.nudged.numbers)):
            change += own.by_constants.numbers[k] * (own.nudged.numbers[k] - own.constants.numbers[k])
        for k in range(len(widened) if len(own.singles.layout.groups) else 0):
            change += singles.by_parameters[k] * (widened[k] - singles.chunk.parameters[k])
        gradient[j] += change / NUDGE
