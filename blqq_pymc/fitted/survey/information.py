"""What a survey's rows say of the parameters at one point: the two parts of the sandwich.

Points are the general sampler's, untied. Each row depends on them through its two indices and the law.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, log_ndtr

from blqq_pymc.models.laws.normal import mean_error_given_z
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.target import Target

BLOCK_ROWS = 8192  # so that the work stays in cache
NUDGE = 1e-6  # for second derivatives, from the first
SURVEYED_ROWS, FEWEST_POINTS, MOST_POINTS = 100_000, 4, 32
INDEX, MEAN, LAW = range(3)  # a row's slopes. The law's coordinates follow LAW in their own order


class Information(NamedTuple):
    """Of the weighted log likelihood."""

    gradient: np.ndarray
    curvature: np.ndarray  # H, the negative Hessian
    variance: np.ndarray  # J, that of the gradient over repeated samples by this design


def some_points(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Those to average over, where the curvature varies across the posterior."""
    count = np.clip(SURVEYED_ROWS // len(problem.y), FEWEST_POINTS, MOST_POINTS)
    return points[np.linspace(0, len(points) - 1, count).astype(int)]


def information_at(problem: Problem, target: Target, point: np.ndarray) -> Information:
    """Entries for coordinates that are fixed mean nothing."""
    p1, p, design = problem.binary_size, len(target.columns), problem.design
    beta, law = target.prior.means + point[:p], point[p : p + mixture.COORDINATES]
    indices = np.array([design.leading(p1).times(beta[:p1]), problem.continuous_mean(beta[p1:])])
    slopes, curvature = _slopes(problem, indices, law), np.zeros((len(point), len(point)))
    blocks, units = (slice(p1), slice(p1, p)), np.ones(LAW + len(law))
    units[[MEAN, LAW + mixture.SHIFT_Y]] = np.exp(law[mixture.SIGMA])
    for line in np.flatnonzero(np.r_[1, 1, target.free[p:]]):
        step = NUDGE * units[line] * (np.arange(len(units)) == line)
        falls = (slopes - _slopes(problem, indices + step[:LAW, None], law + step[LAW:])) / step[line]
        if line >= LAW:
            curvature[p + line - LAW] = _total(problem, target, falls)
            continue
        for other in range(line + 1):
            columns = target.columns[blocks[line]], target.columns[blocks[other]]
            curvature[blocks[line], blocks[other]] = design.gram(falls[other])[np.ix_(*columns)]
    assert problem.weighting.clusters is not None
    variance = problem.weighting.clusters.covariance(_cluster_totals(problem, target, slopes))
    return Information(
        _total(problem, target, slopes), np.tril(curvature) + np.tril(curvature, -1).T, variance
    )


def _total(problem: Problem, target: Target, slopes: np.ndarray) -> np.ndarray:
    by_index, by_mean = map(problem.design.sums, slopes[:LAW])
    return _joined(target, by_index, by_mean, slopes[LAW:].sum(axis=1))


def _cluster_totals(problem: Problem, target: Target, slopes: np.ndarray) -> Iterator[np.ndarray]:
    clusters, design = problem.weighting.clusters, problem.design
    assert clusters is not None
    if not clusters.are_rows:
        by_index, by_mean = (design.sums_by(clusters.of_rows, own) for own in slopes[:LAW])
        yield _joined(target, by_index, by_mean, clusters.totals(slopes[LAW:].T))
        return
    for rows in _blocks(len(design)):
        x, own = design.at(rows).spelled_out(), slopes[:, rows].T
        yield _joined(target, x * own[:, [INDEX]], x * own[:, [MEAN]], own[:, LAW:])


def _joined(target: Target, by_index: np.ndarray, by_mean: np.ndarray, by_law: np.ndarray) -> np.ndarray:
    """Sums over the design's columns and the law's coordinates, as derivatives in a point's."""
    p1, p = target.prior.binary_size, len(target.columns)
    joined = np.zeros((*by_law.shape[:-1], len(target.free)), order="F")
    joined[..., :p1], joined[..., p1:p] = by_index[..., :p1], by_mean[..., target.columns[p1:]]
    joined[..., p : p + by_law.shape[-1]] = by_law
    return joined


def _slopes(problem: Problem, indices: np.ndarray, law: np.ndarray) -> np.ndarray:
    """Of each row's weighted log likelihood, by (line, row)."""
    slopes = np.empty((LAW + (len(law) if problem.is_mixture else mixture.RHO + 1), len(problem.y)))
    for rows in _blocks(len(problem.y)):
        has_y, signs = problem.has_y[rows], np.where(problem.has_z[rows], 2 * problem.z[rows] - 1, 0)
        own = _Rows(
            indices[INDEX, rows], np.where(has_y, problem.y[rows] - indices[MEAN, rows], 0), has_y, signs
        )
        slopes[:, rows] = (
            own.mixed(law) if problem.is_mixture else own.normal(law[mixture.SIGMA], law[mixture.RHO])[0]
        )
    return slopes * problem.weights


class _Rows(NamedTuple):
    probit: np.ndarray
    residual: np.ndarray
    has_y: np.ndarray
    signs: np.ndarray  # 0 without z

    def normal(self, log_sigma: float, atanh_rho: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes, y's scores, and the probit's index given them."""
        score, kappa = self.has_y * self.residual * np.exp(-log_sigma), self.has_y * np.sinh(atanh_rho)
        inverse_s = np.where(self.has_y, np.cosh(atanh_rho), 1)
        given_y = inverse_s * self.probit + kappa * score
        by_given = mean_error_given_z(given_y, self.signs)
        pull, by_rho = score - kappa * by_given, by_given * (kappa * self.probit + inverse_s * score)
        slopes = [by_given * inverse_s, pull * np.exp(-log_sigma), pull * score - self.has_y, by_rho]
        return np.array(slopes), score, given_y

    def mixed(self, law: np.ndarray) -> np.ndarray:
        log_sigma, atanh_rho, log_odds, of_u, of_y, spread, wider_rho = law
        log_ratio = -mixture.KNEE * log_expit(-spread / mixture.KNEE)
        shifted = self._replace(probit=self.probit + of_u, residual=self.residual - of_y)
        parts = self.normal(log_sigma, atanh_rho), shifted.normal(log_sigma + log_ratio, wider_rho)
        logs = [log_ndtr(self.signs * given_y) - score**2 / 2 for _, score, given_y in parts]
        is_wider = expit(log_odds + logs[1] - logs[0] - self.has_y * log_ratio)
        main, wider = (1 - is_wider) * parts[0][0], is_wider * parts[1][0]
        by_spread = wider[LAW + mixture.SIGMA] * expit(spread / mixture.KNEE)
        shape = is_wider - expit(log_odds), wider[INDEX], wider[MEAN], by_spread, wider[-1]
        return np.vstack([main[:-1] + wider[:-1], main[-1], *shape])


def _blocks(count: int) -> Iterator[slice]:
    return (slice(first, first + BLOCK_ROWS) for first in range(0, count, BLOCK_ROWS))
