"""Stretching a mixture's draws. They lie along curved ridges, which a linear map would leave.

So they are stretched in the sampler's own coordinates, where the ridges are nearly straight.
"""

import numpy as np
from scipy.special import expit, ndtr, ndtri

from blqq_pymc.fitted.survey.information import information_at, some_points
from blqq_pymc.fitted.survey.sandwich import stretched
from blqq_pymc.models.laws.mixture import LOG_RATIO_KNEE
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.reparameterisation import Reparameterisation

NUDGE = 1e-2  # in about a coordinate's standard error, given the others
HALVINGS = 40


def stretched_mixture(law: CompiledLaw, points: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Of the law's points, whose moving coordinates have these prior precisions."""
    problem, moving = law.problem, np.flatnonzero(law.free)
    map = law.reparameterisation(np.median(points, axis=0))
    map.fit(points, problem.gram[: map.stretched, : map.stretched], law.intercepts[0])
    before = map.mapped(points, to_model=False)
    some = some_points(problem, before)
    after = before.copy()
    after[:, moving] = stretched(
        before[:, moving], *np.mean([_information(law, map, own, precisions) for own in some], axis=0)
    )
    wider, log_ratio = map.mapped(after, to_model=True), problem.parameters["mixture_log_ratio"]
    wider[:, log_ratio] = np.maximum(wider[:, log_ratio], -5 * LOG_RATIO_KNEE)  # which keeps σ₂ clear of σ
    if problem.joint and law.intercepts[0] >= 0:
        # The reparameterisation is a regression, which beyond the draws would let the overall chance drift.
        probits = ndtri(_overall_chance(*_probit_parts(law, points)).clip(1e-15, 1 - 1e-15))
        _set_overall_chance(law, wider, _carried(probits, before[:, moving], after[:, moving]))
    return wider


def _information(
    law: CompiledLaw, map: Reparameterisation, point: np.ndarray, precisions: np.ndarray
) -> np.ndarray:
    """H, J and P at one point in the sampler's coordinates."""
    (moving,) = law.free.nonzero()
    steps = NUDGE * law.units[moving]
    nudges, kept = np.eye(len(point))[moving] * steps[:, None], np.ix_(moving, moving)

    def jacobian_at(centre: np.ndarray) -> np.ndarray:
        ahead, behind = (map.mapped(centre + sign * nudges, to_model=True)[:, moving] for sign in (1, -1))
        return (ahead - behind).T / (2 * steps)

    found = information_at(law, map.mapped(point[None], to_model=True)[0])
    jacobian = jacobian_at(point)
    bending = np.zeros_like(jacobian)  # from the map's own second derivatives, which all involve the law
    for j in range(law.p, len(moving)):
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


def _set_overall_chance(law: CompiledLaw, points: np.ndarray, probits: np.ndarray) -> None:
    """Move each point's binary intercept, by bisection."""
    mean, scale, share, shift = _probit_parts(law, points)
    index, goal = scale * probits - shift / 2, ndtr(probits)
    for step in 0.5 ** np.arange(2, HALVINGS):
        is_low = _overall_chance(index, scale, share, shift) < goal
        index += np.where(is_low, step, -step) * np.abs(shift)
    points[:, law.intercepts[0]] += index - mean


def _probit_parts(law: CompiledLaw, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean index, the spread of U about it within a component, and the wider one's share and shift."""
    problem, p1 = law.problem, law.problem.binary_size
    beta, moments = law.means[:p1] + points[:, :p1], problem.gram[:p1, :p1] / problem.size
    mean = beta @ moments[law.intercepts[0]]
    variance = np.maximum(np.sum(beta @ moments * beta, axis=1) - mean**2, 0)
    log_odds, shift = (
        points[:, problem.parameters.start(name)] for name in ("mixture_share", "mixture_shift_binary")
    )
    return mean, np.sqrt(1 + variance), expit(log_odds), shift
