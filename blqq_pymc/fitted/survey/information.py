"""What a survey's rows say of the parameters at one point: the two parts of the sandwich.

Points are the general sampler's, untied. Each row depends on them through its two indices and the law.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from blqq_pymc.fitted.survey.slopes import INDEX, LAW, MEAN, Slopes
from blqq_pymc.models.design.matrix import BLOCK_ROWS, DesignMatrix, binned
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.target import Target
from blqq_pymc.system.threads import available_cores, thread_pool

ROWS_A_CELL = 64  # in a block, so that little of its work is on the cells
NUDGE = 1e-6  # for second derivatives, from the first
SURVEYED_ROWS, FEWEST_POINTS, MOST_POINTS = 100_000, 4, 32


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
    design, clusters, count = problem.design, problem.weighting.clusters, len(problem.y)
    assert clusters is not None
    slopes = np.zeros((LAW + (mixture.COORDINATES if problem.is_mixture else mixture.RHO + 1), count))
    step, factors = max(BLOCK_ROWS, ROWS_A_CELL * len(design.patterns)), clusters.factors
    blocks = [slice(first, first + step) for first in range(0, count, step)]

    def squares(rows: slice) -> np.ndarray:
        own = slopes[:, rows]
        return _sum_of_matrices(design.at(rows), target, lambda line: factors[rows] * own[line] * own)

    with thread_pool(available_cores()) as pool:
        curvature = reduce(np.add, pool.map(partial(_curvature, problem, target, point, slopes), blocks))
        # Where each row is a cluster, their totals would be a table larger than the design.
        bins = clusters.strata if clusters.are_rows else clusters.of_rows
        by_index, by_mean = pool.map(partial(design.sums_by, bins), slopes[:LAW])
        totals = _joined(target, by_index, by_mean, binned(bins, slopes[LAW:], len(by_index)))
        if clusters.are_rows:
            variance = clusters.centred(reduce(np.add, pool.map(squares, blocks)), totals)
        else:
            variance = clusters.covariance(totals)
    return Information(totals.sum(axis=0), curvature, variance)


def _curvature(
    problem: Problem, target: Target, point: np.ndarray, out: np.ndarray, rows: slice
) -> np.ndarray:
    """Some rows' H. Their slopes go in `out`."""
    p, design = len(target.columns), problem.design.at(rows)
    betas, law = np.zeros((2, design.width)), point[p : p + mixture.COORDINATES]
    betas[(np.arange(p) >= problem.binary_size).astype(int), target.columns] = target.prior.means + point[:p]
    slopes = Slopes(problem, rows, np.array([design.times(beta) for beta in betas]), law)
    out[:, rows], nudges = slopes.here, NUDGE * np.eye(LAW + len(law))
    nudges[[MEAN, LAW + mixture.SHIFT_Y]] *= np.exp(law[mixture.SIGMA])
    return _sum_of_matrices(
        design, target, lambda line: (slopes.here - slopes.after(nudges[line])) * (1 / nudges[line, line])
    )


def _sum_of_matrices(
    design: DesignMatrix, target: Target, line_of: Callable[[int], np.ndarray]
) -> np.ndarray:
    """In a point's coordinates, of each row's symmetric matrix in its slopes' own, given a line at a time."""
    p1, p, total = target.prior.binary_size, len(target.columns), np.zeros(target.free.shape * 2)
    blocks = slice(p1), slice(p1, p)
    for line in (INDEX, MEAN):
        for other, values in enumerate(line_of(line)[: line + 1]):
            columns = np.ix_(target.columns[blocks[line]], target.columns[blocks[other]])
            total[blocks[line], blocks[other]] = design.gram(values)[columns]
    for j in np.flatnonzero(target.free[p:]).tolist():
        values = line_of(LAW + j)
        total[p + j] = _joined(
            target, design.sums(values[INDEX]), design.sums(values[MEAN]), values[LAW:].sum(axis=1)
        )
    return np.tril(total) + np.tril(total, -1).T


def _joined(target: Target, by_index: np.ndarray, by_mean: np.ndarray, by_law: np.ndarray) -> np.ndarray:
    """Sums over the design's columns and the law's coordinates, as derivatives in a point's."""
    p1, p = target.prior.binary_size, len(target.columns)
    joined = np.zeros((*by_law.shape[:-1], len(target.free)), order="F")
    joined[..., :p1], joined[..., p1:p] = by_index[..., :p1], by_mean[..., target.columns[p1:]]
    joined[..., p : p + by_law.shape[-1]] = by_law
    return joined
