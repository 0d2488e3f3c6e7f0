"""The numbers that a pass over the groups takes from the law's parameters and from the grouping's spread.

A row's two scores are those of the normal law that has the errors' means and covariance. Under that law r is
y's standardised error, and Φ(t) is the chance of the event given y. A row without y has only t.
In a small group, t also allows for the unknown intercept, or a row would seem to pin that down as ρ nears ±1.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import call, compiled_once
from blqq_pymc.compiler.structs import Numbers, Struct, Vector
from blqq_pymc.steps.engine.kernel import Errors, ErrorsFunction
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.groups.effects import Spread, root_at

LEAST_UNEXPLAINED = 1e-10  # of U's variance, given y


class Constants(Numbers):
    t_by_index: float
    t_by_residual: float
    t_start: float
    r_by_residual: float
    r_start: float
    alone_by_index: float  # t, without y
    alone_start: float
    own: float  # L's entries
    shared: float
    of_y: float
    t_by_first: float  # T, which says what the two white variables add to the scores
    t_by_second: float
    r_by_second: float
    alone_by_first: float
    alone_by_second: float
    shrinkage: float  # of U's index, when the intercepts are averaged over


class Scores(NamedTuple):
    """The coefficients of one kind of row's scores."""

    t_by_index: float
    t_by_residual: float
    t_start: float
    r_by_residual: float
    r_start: float


class Source(Struct):
    """What the constants are found from."""

    spread: Spread
    errors: Errors
    describe: tuple[ErrorsFunction, ...]  # none, if the law cannot; its errors are then taken as typical ones
    first_of_law: int
    unknown: float  # about the share of U's intercept that the rest of a row's group leaves unknown

    @classmethod
    def of(cls, law: CompiledLaw, grouping: int, typical_size: float) -> "Source":
        parameters, widened = np.zeros((2, law.problem.parameters.law.stop - law.p))
        shares, of_u, of_y, sds, rhos = np.outer([1, 0, 0, law.sd_of_y, 0], np.ones(law.components))
        errors = Errors(parameters, 0, 0, 0, widened, shares, of_u, of_y, sds, rhos)
        return cls(
            Spread.of(law.problem, grouping),
            errors,
            (law.errors,) if law.errors else (),
            law.p,
            1 / max(typical_size - 1, 1),
        )


@compiled_once
def fill_constants(source: Source, point: Vector, out: Constants) -> None:
    errors, root = source.errors, root_at(source.spread, point)
    errors.added_to_u = root.own * root.own + root.shared * root.shared
    errors.added_between = root.shared * root.of_y
    errors.added_to_y = root.of_y * root.of_y
    for j in range(len(errors.parameters)):
        errors.parameters[j] = point[source.first_of_law + j]
    for k in range(len(source.describe)):
        call(source.describe[k], errors)

    mean_u = mean_y = of_u = between = of_y = 0.0
    for k in range(len(errors.shares)):
        mean_u += errors.shares[k] * errors.shifts_of_u[k]
        mean_y += errors.shares[k] * errors.shifts_of_y[k]
    for k in range(len(errors.shares)):
        u, y, sd = errors.shifts_of_u[k] - mean_u, errors.shifts_of_y[k] - mean_y, errors.sds[k]
        of_u += errors.shares[k] * (1 + u * u)
        between += errors.shares[k] * (errors.rhos[k] * sd + u * y)
        of_y += errors.shares[k] * (sd * sd + y * y)

    slope = between / of_y
    unexplained = of_u - slope * between + source.unknown * root.own * root.own
    out.t_by_index = 1 / math.sqrt(max(unexplained, LEAST_UNEXPLAINED))
    out.t_by_residual = out.t_by_index * slope
    out.t_start = out.t_by_index * (mean_u - slope * mean_y)
    out.r_by_residual = 1 / math.sqrt(of_y)
    out.r_start = -mean_y * out.r_by_residual
    out.alone_by_index = 1 / math.sqrt(of_u)
    out.alone_start = out.alone_by_index * mean_u
    out.own, out.shared, out.of_y = root
    out.t_by_first = out.t_by_index * root.own
    out.t_by_second = out.t_by_index * root.shared - out.t_by_residual * root.of_y
    out.r_by_second = -out.r_by_residual * root.of_y
    out.alone_by_first = out.alone_by_index * root.own
    out.alone_by_second = out.alone_by_index * root.shared
    out.shrinkage = 1 / math.sqrt(1 + errors.added_to_u)


@helper
def scores_of(c: Constants, has_y: bool) -> Scores:
    if has_y:
        return Scores(c.t_by_index, c.t_by_residual, c.t_start, c.r_by_residual, c.r_start)
    return Scores(c.alone_by_index, 0.0, c.alone_start, 0.0, 0.0)
