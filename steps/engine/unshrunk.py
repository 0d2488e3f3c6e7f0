"""What the data alone say of the coefficients, with the law as uncertain as the posterior has it."""

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.penalised_fit import Estimates
from blqq_pymc.steps.general.surveyor import Surveyor, positive
from blqq_pymc.steps.general.target import points_of

DRAWS, NEWTON_STEPS, MOST_HALVINGS = 32, 3, 6
ROUNDING = 1e-3  # of a log likelihood


def unshrunk_given_law(problem: Problem, surveyor: Surveyor, draws: np.ndarray) -> list[Estimates]:
    """The likelihood's peak at each of some draws' laws, but for the priors that the user gave by name.

    Its maximum over the law too would be no guide, since that is often all but flat.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    points = points_of(surveyor.target, flat[np.linspace(0, len(flat) - 1, DRAWS).astype(int)])
    covariance = given_law(problem, surveyor, points[:: DRAWS // 2])
    tops = likelihoods_top(problem, surveyor, points, covariance)
    return by_response(problem, tops.mean(axis=0), covariance + np.cov(tops.T))


def given_law(problem: Problem, surveyor: Surveyor, points: np.ndarray) -> np.ndarray:
    """The coefficients' covariance."""
    p, units = len(surveyor.target.columns), surveyor.units
    curvature = positive(surveyor.curvature(points, p), units)[:p, :p] + np.diag(problem.named_precisions())
    sizes = np.outer(units[:p], units[:p])
    return np.linalg.inv(curvature * sizes) * sizes


def likelihoods_top(
    problem: Problem, surveyor: Surveyor, points: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """In the coefficients, from each point.

    The covariance was found at other points, so a step may overshoot. One that does is halved, and so are
    that point's later steps.
    """
    p, precisions = len(covariance), problem.named_precisions()

    def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = surveyor(points)
        return values - points[:, :p] ** 2 @ precisions / 2, gradients[:, :p] - precisions * points[:, :p]

    points, lengths, steps = points.copy(), np.ones(len(points)), np.zeros(len(points), int)
    values, gradients = objective(points)
    for _ in range(NEWTON_STEPS + MOST_HALVINGS):
        if not (active := np.flatnonzero(steps < NEWTON_STEPS)).size:
            break
        trials = points[active]
        trials[:, :p] += lengths[active, None] * gradients[active] @ covariance
        new_values, new_gradients = objective(trials)
        rises = new_values >= values[active] - ROUNDING
        moved = active[rises]
        points[moved] = trials[rises]
        values[moved], gradients[moved] = new_values[rises], new_gradients[rises]
        steps[moved] += 1
        lengths[active[~rises]] /= 2
    return surveyor.target.prior.means + points[:, :p]


def by_response(problem: Problem, values: np.ndarray, covariance: np.ndarray) -> list[Estimates]:
    p1 = problem.binary_size
    return [Estimates(values[own], covariance[own, own]) for own in (slice(p1), slice(p1, None))]
