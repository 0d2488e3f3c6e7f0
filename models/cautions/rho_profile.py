"""How much of the posterior lies near each value of ρ, found without sampling.

At a fixed ρ the log likelihood is concave in (β₁, β₂/σ, 1/σ) (Olsen, 1982), so Newton's method finds its
one peak, and every mode shows along ρ. Sampling by outcome adds a term that can spoil that a little.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, log_softmax, ndtr

from blqq_pymc.models.laws.normal import LOG_ROOT_TWO_PI, mean_error_given_z
from blqq_pymc.models.laws.row_law import sampled_share
from blqq_pymc.models.problem import Problem

KNOTS = np.linspace(-4, 4, 33)  # of atanh ρ, so out to ρ = ±0.9993
ATANH_RHOS = np.linspace(-4, 4, 1601)  # with many rows, a mode is far narrower than the knots' spacing
PRIOR_SD = 2.5  # of each uncorrelated column's coefficient; it gives a peak even under separation
NEWTON_STEPS, HALVINGS = 30, 20


class _Expansion(NamedTuple):
    value: float
    gradient: np.ndarray
    precision: np.ndarray


class _Likelihood:
    """Of the rows that have z, at a point (β₁, β₂/σ, 1/σ) for columns of unit size."""

    def __init__(self, problem: Problem) -> None:
        both, only_z = problem.has_z & problem.has_y, problem.has_z & ~problem.has_y
        self.weights, self.with_y, self.without_y = (
            problem.weights[own] for own in (problem.has_z, both, only_z)
        )
        x1 = _orthonormal(problem.x_binary[problem.has_z], self.weights)
        x2, self.count = _orthonormal(problem.x_continuous[both], self.with_y), self.with_y.sum()
        # Least squares' residuals, in place of y, only move the origin of β₂.
        y = problem.y[both] - x2 @ ((self.with_y * problem.y[both]) @ x2) / self.count
        self.x1, self.rates = x1, problem.sampling_rates
        self.x1_with_y, self.x1_without_y = x1[both[problem.has_z]], x1[only_z[problem.has_z]]
        self.signs_with_y, self.signs_without_y = 2 * problem.z[both] - 1, 2 * problem.z[only_z] - 1
        self.to_residual = np.column_stack([-x2, y / (math.sqrt(self.with_y @ y**2 / self.count) or 1)])
        self.squares = self.to_residual.T * self.with_y @ self.to_residual
        self.start = np.append(np.zeros(x1.shape[1] + x2.shape[1]), 1)

    def expand(self, point: np.ndarray, atanh_rho: float) -> _Expansion:
        size, count = self.x1.shape[1], self.count
        of_z, of_y = slice(size), slice(size, None)
        given_y = np.hstack([math.cosh(atanh_rho) * self.x1_with_y, math.sinh(atanh_rho) * self.to_residual])
        value, gradient, precision = _probit(given_y, self.signs_with_y, self.with_y, point)
        penalty = np.eye(len(point)) / PRIOR_SD**2
        penalty[-1, -1] = 0
        penalty[of_y, of_y] += self.squares
        value += count * math.log(point[-1]) - point @ penalty @ point / 2
        gradient -= penalty @ point
        gradient[-1] += count / point[-1]
        precision += penalty
        precision[-1, -1] += count / point[-1] ** 2
        parts = [_probit(self.x1_without_y, self.signs_without_y, self.without_y, point[of_z])]
        if self.rates is not None:
            parts.append(_sampling_by_outcome(self.x1, self.rates, self.weights, point[of_z]))
        for part in parts:
            value += part.value
            gradient[of_z] += part.gradient
            precision[of_z, of_z] += part.precision
        if self.rates is not None:
            values, vectors = np.linalg.eigh(precision)
            precision = vectors * np.maximum(np.abs(values), PRIOR_SD**-2) @ vectors.T
        return _Expansion(value, gradient, precision)


def log_rho_masses(problem: Problem) -> np.ndarray:
    """The log of the posterior's share at each of ATANH_RHOS: Laplace's method, under a weak prior."""
    likelihood, middle = _Likelihood(problem), len(KNOTS) // 2
    logs, peaks = np.empty(len(KNOTS)), dict[int, np.ndarray]()
    for k in (*range(middle, len(logs)), *range(middle - 1, -1, -1)):
        start = peaks.get(k - 1 if k > middle else k + 1, likelihood.start)
        peaks[k], at = _climb(likelihood, start, KNOTS[k])
        # The priors are flat in log σ and in ρ.
        volume = -math.log(peaks[k][-1]) - 2 * math.log(math.cosh(KNOTS[k]))
        logs[k] = at.value - np.linalg.slogdet(at.precision)[1] / 2 + volume
    return log_softmax(CubicSpline(KNOTS, logs)(ATANH_RHOS))


def _climb(likelihood: _Likelihood, point: np.ndarray, atanh_rho: float) -> tuple[np.ndarray, _Expansion]:
    at = likelihood.expand(point, atanh_rho)
    for _ in range(NEWTON_STEPS):
        step = np.linalg.solve(at.precision, at.gradient)
        if step @ at.gradient < 0.05:
            break
        for trial in point + np.outer(0.5 ** np.arange(HALVINGS), step):
            if trial[-1] > 0 and (tried := likelihood.expand(trial, atanh_rho)).value > at.value:
                point, at = trial, tried
                break
        else:
            break
    return point, at


def _probit(x: np.ndarray, signs: np.ndarray, weights: np.ndarray, beta: np.ndarray) -> _Expansion:
    index = x @ beta
    slope = mean_error_given_z(index, signs)
    pull = weights * slope
    return _Expansion(weights @ log_ndtr(signs * index), pull @ x, x.T * (pull * (slope + index)) @ x)


def _sampling_by_outcome(
    x: np.ndarray, rates: tuple[float, float], weights: np.ndarray, beta: np.ndarray
) -> _Expansion:
    index = x @ beta
    share = sampled_share(ndtr(index), rates)
    slope = (rates[0] - rates[1]) * np.exp(-0.5 * index**2 - LOG_ROOT_TWO_PI) / share
    pull = weights * slope
    return _Expansion(-weights @ np.log(share), pull @ x, x.T * (pull * (index - slope)) @ x)


def _orthonormal(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Uncorrelated columns with a mean square of 1 and the same span, so that units do not matter."""
    norms = np.sqrt(weights @ x**2)
    x = x / np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(x.T * weights @ x)
    kept = values > 1e-12 * len(values)
    return x @ (vectors[:, kept] * np.sqrt(weights.sum() / values[kept]))
