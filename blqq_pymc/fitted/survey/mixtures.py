"""Stretching a mixture's draws. They lie along curved ridges, which a linear map would leave.

So they are stretched in the sampler's tied coordinates, where the ridges are nearly straight.
"""

import numpy as np
from scipy.special import expit, ndtr, ndtri

from blqq_pymc.fitted.survey.information import information_at, some_points
from blqq_pymc.fitted.survey.sandwich import stretched
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.peaks import units_of
from blqq_pymc.steps.general.target import Target
from blqq_pymc.steps.general.ties import fitted_ties, tied, untied

NUDGE = 1e-2  # in about a coordinate's standard error, given the others
HALVINGS = 40


def stretched_mixture(
    problem: Problem, target: Target, points: np.ndarray, precisions: np.ndarray
) -> np.ndarray:
    """Of untied points, whose moving coordinates have these prior precisions."""
    p, p1, moving = len(target.columns), problem.binary_size, np.flatnonzero(target.free)
    sd = np.sqrt(problem.residual_squares / problem.size_with_y) or 1.0
    start = mixture.no_ties(sd, np.tanh(points[:, p + mixture.RHO].mean()))
    ties = fitted_ties(target, start, points, problem.gram[:p1, :p1])
    before, steps = tied(target, ties, points), NUDGE * units_of(problem, target, sd)[moving]
    some, total = some_points(problem, before), np.zeros((3, len(moving), len(moving)))
    for point in some:
        total += _tied_information(problem, target, ties, point, steps, precisions)
    after = before.copy()
    after[:, moving] = stretched(before[:, moving], *total / len(some))
    wider = untied(target, ties, after)
    if problem.joint and target.intercepts[0] >= 0:
        # The ties are a regression, which beyond the draws would let the overall chance drift.
        probits = ndtri(_overall_chance(*_probit_parts(problem, target, points)).clip(1e-15, 1 - 1e-15))
        _set_overall_chance(problem, target, wider, _carried(probits, before[:, moving], after[:, moving]))
    return wider


def _tied_information(
    problem: Problem, target: Target, ties: Ties, point: np.ndarray, steps: np.ndarray, precisions: np.ndarray
) -> np.ndarray:
    """H, J and P at one tied point."""
    (moving,), p = target.free.nonzero(), len(target.columns)
    nudges, kept = np.eye(len(point))[moving] * steps[:, None], np.ix_(moving, moving)

    def jacobian_at(centre: np.ndarray) -> np.ndarray:
        ahead, behind = (untied(target, ties, centre + sign * nudges)[:, moving] for sign in (1, -1))
        return (ahead - behind).T / (2 * steps)

    found = information_at(problem, target, untied(target, ties, point[None])[0])
    jacobian = jacobian_at(point)
    bending = np.zeros_like(jacobian)  # from the ties' own second derivatives, which all involve the law
    for j in range(p, len(moving)):
        change = found.gradient[moving] @ (jacobian_at(point + nudges[j]) - jacobian)
        bending[j] = bending[:, j] = change / steps[j]
    curvature, variance = (jacobian.T @ own[kept] @ jacobian for own in (found.curvature, found.variance))
    return np.array([curvature - bending, variance, jacobian.T * precisions @ jacobian])


def _carried(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """A nearly linear function of some points, stretched as they were."""
    centre, deviations = before.mean(axis=0), values - values.mean()
    slopes = np.linalg.lstsq(before - centre, deviations)[0]
    old, new = (before - centre) @ slopes, (after - centre) @ slopes
    return values.mean() + new + (deviations - old) * (new.std() / old.std() if old.std() else 1)


def _overall_chance(mean: np.ndarray, scale: np.ndarray, share: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """From `_probit_parts`, as if the rows' probit indices were normal."""
    return (1 - share) * ndtr(mean / scale) + share * ndtr((mean + shift) / scale)


def _set_overall_chance(problem: Problem, target: Target, points: np.ndarray, probits: np.ndarray) -> None:
    """Move each point's binary intercept, by bisection."""
    mean, scale, share, shift = _probit_parts(problem, target, points)
    index, goal = scale * probits - shift / 2, ndtr(probits)
    for step in 0.5 ** np.arange(2, HALVINGS):
        is_low = _overall_chance(index, scale, share, shift) < goal
        index += np.where(is_low, step, -step) * np.abs(shift)
    points[:, target.intercepts[0]] += index - mean


def _probit_parts(problem: Problem, target: Target, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean index, the spread of U about it within a component, and the wider one's share and shift."""
    p1, law = problem.binary_size, points[:, len(target.columns) :]
    beta, moments = target.prior.means[:p1] + points[:, :p1], problem.gram[:p1, :p1] / problem.size
    mean = beta @ moments[target.intercepts[0]]
    variance = np.maximum(np.sum(beta @ moments * beta, axis=1) - mean**2, 0)
    return mean, np.sqrt(1 + variance), expit(law[:, mixture.SHARE]), law[:, mixture.SHIFT_U]
