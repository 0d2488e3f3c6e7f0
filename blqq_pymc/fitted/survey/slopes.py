"""Each row's score: the slopes of its log likelihood in its two indices and in the law's coordinates."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, log_ndtr

from blqq_pymc.models.laws.normal import mean_error_given_z
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import mixture

INDEX, MEAN, LAW = range(3)  # the lines of the slopes. The law's coordinates follow LAW in their own order


class _Probit(NamedTuple):
    """One component's log Φ(sign × t) and its slope in t, which is U's index given y."""

    t: np.ndarray
    value: np.ndarray
    slope: np.ndarray

    def moved_to(self, t: np.ndarray) -> "_Probit":
        """To first order, which is all that a second derivative needs."""
        change = (t - self.t) * self.slope
        return _Probit(t, self.value + change, self.slope - change * (self.t + self.slope))


class Slopes:
    """Of some rows' weighted log likelihoods, by (line, row): `here`, and after any small step."""

    def __init__(self, problem: Problem, rows: slice, indices: np.ndarray, law: np.ndarray) -> None:
        self.is_mixture, self.weights, self.law = problem.is_mixture, problem.weights[rows], law
        self.has_y = problem.has_y[rows].astype(float)
        self.signs = np.where(problem.has_z[rows], 2 * problem.z[rows] - 1, 0)
        self.index = indices[INDEX]
        self.residual = np.where(problem.has_y[rows], problem.y[rows] - indices[MEAN], 0)
        self._probits: list[_Probit] = []
        self.here = self.after(np.zeros(LAW + len(law)))

    def after(self, step: np.ndarray) -> np.ndarray:
        log_sigma, atanh_rho, log_odds, of_u, of_y, spread, wider_rho = self.law + step[LAW:]
        main, of_main = self._component(0, step[INDEX], step[MEAN], log_sigma, atanh_rho)
        if not self.is_mixture:
            return main
        log_ratio = -mixture.KNEE * log_expit(-spread / mixture.KNEE)
        wider, of_wider = self._component(
            1, step[INDEX] + of_u, step[MEAN] + of_y, log_sigma + log_ratio, wider_rho
        )
        is_wider = expit(log_odds + of_wider - of_main - self.has_y * log_ratio)
        main, wider = (1 - is_wider) * main, is_wider * wider
        by_share = self.weights * (is_wider - expit(log_odds))
        by_spread = wider[LAW + mixture.SIGMA] * expit(spread / mixture.KNEE)
        return np.vstack([main[:-1] + wider[:-1], main[-1], by_share, *wider[:LAW], by_spread, wider[-1]])

    def _component(
        self, k: int, of_u: float, of_y: float, log_sigma: float, atanh_rho: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """One normal law's slopes, and for a mixture its log density but for σ's factor."""
        index, score = self.index + of_u, (self.residual - of_y * self.has_y) * np.exp(-log_sigma)
        kappa, inverse_s = self.has_y * np.sinh(atanh_rho), 1 + self.has_y * (np.cosh(atanh_rho) - 1)
        t = inverse_s * index + kappa * score
        if k == len(self._probits):
            value = log_ndtr(self.signs * t) if self.is_mixture else np.zeros(())
            self._probits.append(_Probit(t, value, mean_error_given_z(t, self.signs)))
        _, value, slope = self._probits[k].moved_to(t)
        pull, slopes = score - kappa * slope, np.empty((LAW + 2, len(t)))
        slopes[INDEX], slopes[MEAN] = slope * inverse_s, pull * np.exp(-log_sigma)
        slopes[LAW + mixture.SIGMA] = pull * score - self.has_y
        slopes[LAW + mixture.RHO] = slope * (kappa * index + inverse_s * score)
        slopes *= self.weights
        return slopes, value - score * score / 2
