"""The likelihood's mode: lightly penalised to start from, or unshrunk to compare with."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.surrogate import (
    LAMBDA,
    Expansion,
    expand,
    points_from_draws,
    positive_part,
    y_curvature,
)
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.numerics.newton import TOLERANCE, maximise
from blqq_pymc.steps.numerics.newton import Expansion as Penalised

LIGHT_PENALTY = 0.1  # the precision that it gives a standardised probit coefficient
DISPERSION = 2.0  # of the starts, in approximate posterior standard deviations
RIGID = 1e12  # multiplies the curvature of a coordinate that is held still


class Mode(NamedTuple):
    expansion: Expansion
    precision: np.ndarray
    remaining: np.ndarray  # the Newton step that was too small to take
    height: float  # the penalised log likelihood, up to a constant


def find_mode(problem: Problem, target: Target, near: np.ndarray | None = None) -> Mode:
    """With a light penalty, which gives a mode even under separation, and with coefficients' own priors.

    The search may begin `near` the start of a draw, less the prior means.
    """
    start = None
    if near is not None:
        draw, size = np.zeros(problem.parameters.size), problem.parameters.point_size
        draw[:size] = near[:size]
        draw[problem.parameters.coefficients] += target.prior.means
        (start,) = expand(target, points_from_draws(target, draw[None]))
    own_sds = target.prior.own_sds
    precisions = np.divide(1, own_sds**2, out=np.zeros(len(own_sds)), where=own_sds > 0)
    return penalised_mode(problem, target, LIGHT_PENALTY, precisions, start)


def penalised_mode(
    problem: Problem,
    target: Target,
    firmness: float,
    precisions: np.ndarray,
    start: Expansion | None,
    holds_lambda: bool = False,
) -> Mode:
    regression, p1, p2 = target.regression, problem.binary_size, problem.continuous_size
    spare_rows = max(regression.observed - p2, min(regression.observed, 5))
    sigma = math.sqrt((regression.squares + target.prior.sigma_scale) / spare_rows)
    centre = np.concatenate([np.zeros(p1), regression.anchor, [0, math.log(sigma)]])
    penalty = np.zeros((len(centre), len(centre)))
    penalty[:p1, :p1], penalty[LAMBDA, LAMBDA] = problem.gram[:p1, :p1] / problem.size, sigma**2 / 4
    of_y = y_curvature(target, sigma)
    diagonal = (penalty + of_y).diagonal()
    penalty[:p1, :p1] *= firmness
    penalty += np.diag(np.where(diagonal > 0, 1e-10 * diagonal, 1))
    of_y[-1, -1] = 0
    own = np.concatenate([precisions, [0, 0]])

    expansions = {start.point.tobytes(): start} if start else {}

    def objective(point: np.ndarray) -> Penalised:
        at = expansions[point.tobytes()] = expansions.get(point.tobytes()) or expand(target, point[None])[0]
        shift = at.point - centre
        weight = math.exp(-2 * shift[-1])
        by_beta = weight * of_y @ shift
        squares = weight * regression.observed + shift @ by_beta
        penalties = shift @ penalty @ shift + own @ at.point**2
        value = at.value - 0.5 * (penalties + squares) - regression.observed * shift[-1]
        gradient = at.gradient - penalty @ shift - own * at.point - by_beta
        gradient[-1] += squares - regression.observed
        curvature = at.curvature + penalty + np.diag(own) + y_curvature(target, at.sigma)
        if holds_lambda:
            curvature[LAMBDA, LAMBDA] = RIGID * abs(curvature[LAMBDA, LAMBDA])
        return Penalised(point, value, gradient, positive_part(target, curvature))

    longest = np.append(np.full(len(centre) - 1, np.inf), 1)  # in log σ
    point, height, gradient, precision = maximise(
        objective, start.point if start else centre, longest=longest
    )
    assert precision is not None
    step = np.linalg.solve(precision, gradient)
    return Mode(expansions[point.tobytes()], precision, step * (step @ gradient < TOLERANCE), height)


def dispersed_start(problem: Problem, target: Target, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """A draw from around the penalised mode, more widely spread than the posterior."""
    # A unit ridge keeps directions that the data say nothing about from starting far out.
    prior, units = target.prior, np.ones(len(mode.precision))
    units[problem.binary_size : LAMBDA] = mode.expansion.sigma**-2
    units[LAMBDA] = 0
    precision = mode.precision * (1 + 1e-10 * np.eye(len(units))) + np.diag(units)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=len(units)))
    point, draw = mode.expansion.point + DISPERSION * noise, np.zeros(problem.parameters.size)
    atanh_rho = math.asinh(point[LAMBDA] * math.exp(point[-1])) if problem.joint else 0
    point[: problem.binary_size] /= math.cosh(atanh_rho)
    draw[problem.parameters.coefficients] = prior.means + point[:LAMBDA]
    draw[[prior.log_sigma_at, prior.atanh_rho_at]] = point[-1], atanh_rho
    prior.disperse_scales(draw, rng)
    return draw
