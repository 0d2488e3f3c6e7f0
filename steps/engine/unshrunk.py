"""What the data alone say of the coefficients, with all else as uncertain as the posterior has it.

The likelihood is maximised over the coefficients at each of some draws. Its maximum over the other parameters
too would be no guide, since that is often all but flat.
"""

from collections.abc import Iterable

import numpy as np

from blqq_pymc.steps.chains.chain import Estimates
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.target import LogDensity
from blqq_pymc.steps.numerics.newton import Expansion, maximise, positive_definite

DRAWS, NEWTON_STEPS = 32, 3


def unshrunk_given(
    law: CompiledLaw, density: LogDensity, points: Iterable[np.ndarray], draws: np.ndarray
) -> Estimates:
    """Of all the coefficients, under only `Problem.kept_precisions`. The curvature is the first point's."""
    p, precisions = law.p, law.padded(law.problem.kept_precisions(draws))

    def expand(point: np.ndarray) -> Expansion:
        (value,), (gradient,) = density(point[None])
        return Expansion(point, value - precisions @ point**2 / 2, gradient - precisions * point)

    maxima, covariance = list[np.ndarray](), np.zeros((law.size, law.size))
    for point in points:
        if not maxima:
            curvature = positive_definite(density.curvature(point[None], p), density.units) + np.diag(
                precisions
            )
            sizes = np.outer(density.units[:p], density.units[:p])
            covariance[:p, :p] = np.linalg.inv(curvature[:p, :p] * sizes) * sizes
        maxima.append(maximise(expand, point, covariance, tolerance=0.01, most_steps=NEWTON_STEPS).point[:p])
    return Estimates(
        law.means[:p] + np.mean(maxima, axis=0), covariance[:p, :p] + np.cov(maxima, rowvar=False)
    )


def by_predictor(law: CompiledLaw, estimates: Estimates) -> list[Estimates]:
    table = law.problem.parameters
    parts = [table[parameter.name] for parameter in table.of_coefficients]
    return [Estimates(estimates.values[own], estimates.covariance[own, own]) for own in parts]
