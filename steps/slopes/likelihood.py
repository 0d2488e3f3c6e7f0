"""The likelihood of one grouping's Gibbs block, given the other groupings' effects.

Its latent variables are the standardised effects of `transport`.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.steps.engine.likelihood import Query
from blqq_pymc.steps.engine.rows import add_gradient, begin_pass
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.groups.likelihood import NUDGE
from blqq_pymc.steps.numerics.linear_algebra import clear, copy
from blqq_pymc.steps.slopes.covariance import Precision, fill_precision
from blqq_pymc.steps.slopes.passes import (
    SlopePass,
    by_log_sigma_of_effects,
    open_batch,
    pull_back_rows,
    sum_batch,
)
from blqq_pymc.steps.slopes.transport import fill_by_standardised, place_groups, pull_back_groups


class Sloped(Struct):
    """One thread's state and working space for one grouping."""

    work: SlopePass
    effects: Effects
    log_sigma_at: int  # or −1, for a law that has none
    moving: Integers  # the coordinates that Q depends on
    nudged: Precision
    by_precision: Matrix
    standardised: Matrix  # e, by (variable, group)
    by_standardised: Matrix


@compiled_once
def begin(own: Sloped, point: Vector) -> None:
    own.work.sigma = math.exp(_log_sigma(own, point))
    fill_precision(own.work.spread, point, -_log_sigma(own, point), own.work.precision)
    begin_pass(own.work.rows.work, point)


@compiled_once
def evaluate_sloped(own: Sloped, query: Query) -> float:
    """The log density of the rows and of e, given the parameters."""
    work, batch, by_log_sigma = own.work, own.work.batch, 0.0
    begin(own, query.point)
    for j in range(len(own.by_precision)):
        clear(own.by_precision[j])
    value = own.standardised.shape[1] * work.precision.log_root_determinant
    for k in range(len(work.rows.layout.first_runs) - 1):
        value += open_batch(work, k)
        place_groups(batch, work.precision.matrix, own.standardised, batch.first)
        for g in range(batch.count):
            value += batch.log_densities[g]
        value += sum_batch(work, k, query.with_gradient, False)
        if query.with_gradient:
            by_log_sigma += by_log_sigma_of_effects(work)
            fill_by_standardised(batch)
            for j in range(len(own.by_standardised)):
                copy(batch.by_standardised[j, : batch.count], own.by_standardised[j, batch.first :])
            pull_back_groups(batch, own.by_precision)
            by_log_sigma += pull_back_rows(work, k)
    if query.with_gradient:
        add_gradient(work.rows.work, query.gradient)
        if own.log_sigma_at >= 0:
            query.gradient[own.log_sigma_at] += by_log_sigma
        _add_through_precision(own, query.point, query.gradient)
    return value


@helper
def _log_sigma(own: Sloped, point: np.ndarray) -> float:
    return point[own.log_sigma_at] if own.log_sigma_at >= 0 else 0.0


@helper
def _add_through_precision(own: Sloped, point: np.ndarray, gradient: np.ndarray) -> None:
    """The chain rule through Q, by differences."""
    precision, nudged = own.work.precision, own.nudged
    for j in own.moving:
        held = point[j]
        point[j] += NUDGE
        fill_precision(own.work.spread, point, -_log_sigma(own, point), nudged)
        point[j] = held
        change = own.standardised.shape[1] * (nudged.log_root_determinant - precision.log_root_determinant)
        for a in range(len(own.by_precision)):
            for b in range(len(own.by_precision)):
                change += own.by_precision[a, b] * (nudged.matrix[a, b] - precision.matrix[a, b])
        gradient[j] += change / NUDGE
