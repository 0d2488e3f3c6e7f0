"""How much of the posterior lies near each value of ρ, found without sampling.

At a fixed ρ the log likelihood is concave in (β₁, β₂/σ, 1/σ) (Olsen, 1982), so it has one maximum, and every
mode shows along ρ. Sampling by outcome adds a term that can spoil that a little.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_softmax

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.derivatives import RowDerivatives, joined
from blqq_pymc.steps.engine.normal import CompiledNormal
from blqq_pymc.steps.numerics.newton import Expansion, maximise, positive_definite

KNOTS = np.linspace(-4, 4, 33)  # of atanh ρ, so out to ρ = ±0.9993
ATANH_RHOS = np.linspace(-4, 4, 1601)  # with many rows, a mode is far narrower than the knots' spacing
PRIOR_SD = 2.5  # of a linear predictor, over y's sd for y's; it gives a maximum even under separation


def log_rho_masses(problem: Problem) -> np.ndarray:
    """The log of the posterior's share at each of ATANH_RHOS: Laplace's method, under a weak prior."""
    law = CompiledNormal(problem)
    rows, centre, units = RowDerivatives(law, law.terms()), law.first_guess(), law.units
    is_moving = (np.arange(law.size) != law.atanh_rho) * law.free
    moving = np.outer(is_moving, is_moving)
    penalty = law.rough_precision() / (problem.size * PRIOR_SD**2)
    penalty[: problem.binary_size, : problem.binary_size] = problem.gram[
        : problem.binary_size, : problem.binary_size
    ] / (problem.size * PRIOR_SD**2)
    penalty[law.p :] = 0
    ridge = np.diag(np.where(is_moving, 1e-10 / units**2, 1))  # for collinear columns, and for what is held

    def expand(point: np.ndarray) -> Expansion:
        rows.move_to(point)
        pull = penalty @ (point - centre)
        by_columns = [rows.terms.design.sums(own) for own in rows.slopes[:2]]
        gradient = joined(law, by_columns, rows.slopes[2:].sum(axis=1)) - pull
        precision = (
            positive_definite((rows.sum_of_matrices(rows.curvatures) + penalty) * moving, units) + ridge
        )
        return Expansion(
            point, rows.values.sum() - pull @ (point - centre) / 2, gradient * is_moving, precision
        )

    middle, logs, maxima = len(KNOTS) // 2, np.empty(len(KNOTS)), dict[int, np.ndarray]()
    longest = np.where(np.arange(law.size) < law.p, np.inf, 1)
    for k in (*range(middle, len(logs)), *range(middle - 1, -1, -1)):
        start = maxima.get(k - 1 if k > middle else k + 1, centre).copy()
        start[law.atanh_rho] = KNOTS[k]
        maxima[k], value, _, precision = maximise(expand, start, longest=longest)
        assert precision is not None
        # The priors are flat in log σ and in ρ.
        logs[k] = value - np.linalg.slogdet(precision)[1] / 2 - 2 * math.log(math.cosh(KNOTS[k]))
    return log_softmax(CubicSpline(KNOTS, logs)(ATANH_RHOS))
