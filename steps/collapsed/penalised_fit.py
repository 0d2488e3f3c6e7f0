"""The likelihood's peak by Newton's method: lightly penalised to start from, or unshrunk to compare with."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.surrogate import LAMBDA, Expansion, expand, positive_part, y_curvature
from blqq_pymc.steps.collapsed.target import Target

LIGHT_PENALTY = 0.1  # the precision that it gives a standardised probit coefficient
RIGID = 1e12  # multiplies the curvature of a coordinate that is held still


class Mode(NamedTuple):
    expansion: Expansion
    precision: np.ndarray
    remaining: np.ndarray  # the Newton step that was too small to take
    height: float  # the penalised log likelihood, up to a constant


class Estimates(NamedTuple):
    """One response's coefficients, on the prior's scale."""

    values: np.ndarray
    covariance: np.ndarray


def find_mode(problem: Problem, target: Target) -> Mode:
    """With a light penalty, which gives a mode even under separation, and with coefficients' own priors."""
    own_sds = target.prior.own_sds
    precisions = np.divide(1, own_sds**2, out=np.zeros(len(own_sds)), where=own_sds > 0)
    return climb(problem, target, LIGHT_PENALTY, precisions, None)


def climb(
    problem: Problem,
    target: Target,
    firmness: float,
    precisions: np.ndarray,
    start: Expansion | None,
    holds_lambda: bool = False,
) -> Mode:
    gaussian, p1, p2 = target.gaussian, problem.binary_size, problem.continuous_size
    spare_rows = max(gaussian.observed - p2, min(gaussian.observed, 5))
    sigma = math.sqrt((gaussian.squares + target.prior.sigma_scale) / spare_rows)
    centre = np.concatenate([np.zeros(p1), gaussian.anchor, [0, math.log(sigma)]])
    penalty = np.zeros((len(centre), len(centre)))
    penalty[:p1, :p1], penalty[LAMBDA, LAMBDA] = problem.gram[:p1, :p1] / problem.size, sigma**2 / 4
    of_y = y_curvature(target, sigma)
    diagonal = (penalty + of_y).diagonal()
    penalty[:p1, :p1] *= firmness
    penalty += np.diag(np.where(diagonal > 0, 1e-10 * diagonal, 1))
    of_y[-1, -1] = 0
    own = np.concatenate([precisions, [0, 0]])

    def objective(at: Expansion) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient and curvature."""
        shift = at.point - centre
        weight = math.exp(-2 * shift[-1])
        by_beta = weight * of_y @ shift
        squares = weight * gaussian.observed + shift @ by_beta
        penalties = shift @ penalty @ shift + own @ at.point**2
        value = at.value - 0.5 * (penalties + squares) - gaussian.observed * shift[-1]
        gradient = at.gradient - penalty @ shift - own * at.point - by_beta
        gradient[-1] += squares - gaussian.observed
        curvature = at.curvature + penalty + np.diag(own) + y_curvature(target, at.sigma)
        if holds_lambda:
            curvature[LAMBDA, LAMBDA] = RIGID * abs(curvature[LAMBDA, LAMBDA])
        return value, gradient, positive_part(target, curvature)

    at = start or expand(target, centre[None])[0]
    value, gradient, precision = objective(at)
    for _ in range(50):
        step = np.linalg.solve(precision, gradient)
        if step @ gradient < 0.05:
            return Mode(at, precision, step, value)
        for shortening in 0.5 ** np.arange(20) / max(1, abs(step[-1])):
            (trial,) = expand(target, at.point[None] + shortening * step)
            if (tried := objective(trial))[0] > value:
                at, (value, gradient, precision) = trial, tried
                break
        else:
            break
    return Mode(at, precision, np.zeros(len(centre)), value)
