"""A surrogate likelihood for any law: its quadratic expansion, as in Laplace's method.

With many rows for each parameter it is seldom overruled, and a draw then costs about one pass over the rows.
"""

import numpy as np

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood, Query
from blqq_pymc.steps.engine.target import LogDensity
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, copy, dot, multiply
from blqq_pymc.steps.numerics.newton import positive_definite


class Quadratic(Struct):
    centre: Vector
    gradient: Vector
    curvature: Matrix
    deviation: Vector  # spare, like the next
    pull: Vector

    @classmethod
    def about(cls, exact: LogDensity, points: np.ndarray, means: np.ndarray) -> "Quadratic":
        """With the curvature at the points' mean, and their mean gradient. They lack the prior `means`."""
        size, centre = len(means), points.mean(axis=0)
        flat = cls(means, np.zeros(size), np.zeros((size, size)), *np.zeros((2, size)))
        prior = exact.of(flat.likelihood())
        gradient = (exact(points)[1] - prior(points)[1]).mean(axis=0)
        curvature = positive_definite(
            exact.curvature(centre[None]) - prior.curvature(centre[None]), exact.units
        )
        return flat.replace(
            centre=centre + means, gradient=gradient, curvature=np.ascontiguousarray(curvature)
        )

    def likelihood(self) -> Likelihood:
        own = self.replace(deviation=np.zeros_like(self.centre), pull=np.zeros_like(self.centre))
        return Likelihood(Evaluation.of(_of_quadratic, own), len(self.centre) ** 2 / 8)


@compiled_once
def _of_quadratic(own: Quadratic, query: Query) -> float:
    copy(query.point, own.deviation)
    add_multiple(-1.0, own.centre, own.deviation)
    multiply(own.curvature, own.deviation, own.pull)
    add_multiple(1.0, own.gradient, query.gradient)
    add_multiple(-1.0, own.pull, query.gradient)
    return dot(own.deviation, own.gradient) - 0.5 * dot(own.deviation, own.pull)
