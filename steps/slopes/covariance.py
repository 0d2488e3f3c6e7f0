"""The inverse of a grouping's covariance, from its coordinates in a point."""

import math

import numpy as np

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem

# Of an effect's variance over what the others leave of it. Beyond this, rounding could make b'Qb negative.
# The prior's mass there is about the reciprocal.
MOST_INFLATION = 1e11


class Spread(Struct):
    """One grouping's effects, in the order of its covariance's Cholesky factor."""

    lines: Integers  # of each in an array of effects
    responses: Integers
    log_sds_at: Integers  # in a point
    # By (effect, earlier effect), flattened: the place of atanh of their partial correlation, or −1.
    partials_at: Integers
    first_group: int
    stop_group: int

    @classmethod
    def of(cls, problem: Problem, grouping: int) -> "Spread":
        layout = problem.parameters.groups.layouts[grouping]
        places = problem.parameters.spread_places(grouping)
        lines = np.array(layout.order, np.int64)
        partials = places.partials[np.ix_(lines, lines)].ravel()
        return cls(
            lines,
            layout.responses[lines],
            places.sds[lines],
            partials,
            *problem.first_groups[grouping : grouping + 2],
        )

    @property
    def coordinates(self) -> np.ndarray:
        return np.r_[self.log_sds_at, self.partials_at[self.partials_at >= 0]]


class Precision(Struct):
    matrix: Matrix
    inverse_root: Matrix  # which is lower triangular
    root: Vector  # working space, for one line of the root
    log_root_determinant: float = 0.0

    @classmethod
    def blank(cls, spread: Spread) -> "Precision":
        size = len(spread.lines)
        return cls(np.zeros((size, size)), np.zeros((size, size)), np.zeros(size))


@compiled_once
def fill_precision(spread: Spread, point: Vector, log_y_factor: float, out: Precision) -> None:
    """Of the effects, once those on y have been multiplied by a factor. A singular one has no density."""
    size, inverse = len(spread.lines), out.inverse_root
    out.log_root_determinant = 0.0
    for i in range(size):
        left = math.exp(point[spread.log_sds_at[i]] + spread.responses[i] * log_y_factor)
        for j in range(i):
            at = spread.partials_at[i * size + j]
            growth = math.exp(point[at]) if at >= 0 else 1.0
            out.root[j] = left * (1 - 2 / (1 + growth * growth))
            left *= 2 / (growth + 1 / growth)
        out.log_root_determinant -= math.log(left)
        inverse[i, i] = 1 / left
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += out.root[k] * inverse[k, j]
            inverse[i, j] = -total / left
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, size):
                total += inverse[k, i] * inverse[k, j]
            out.matrix[i, j] = out.matrix[j, i] = total
        log_sd = point[spread.log_sds_at[i]] + spread.responses[i] * log_y_factor
        if not out.matrix[i, i] * math.exp(2 * log_sd) < MOST_INFLATION:
            out.log_root_determinant = -math.inf
