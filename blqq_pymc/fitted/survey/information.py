"""What a survey's rows say of the parameters at one point: the two parts of the sandwich."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.design.matrix import BLOCK_ROWS, binned
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.derivatives import RowDerivatives, joined
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.system.threads import available_cores, thread_pool

ROWS_A_CELL = 64  # in a block, so that little of its work is on the cells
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


def information_at(law: CompiledLaw, point: np.ndarray) -> Information:
    """At one of the law's points. Entries for coordinates that are fixed mean nothing."""
    problem, terms = law.problem, law.terms()
    design, clusters, count = problem.design, problem.weighting.clusters, len(problem.predictors)
    assert clusters is not None
    slopes = np.zeros((count + problem.parameters.law.stop - law.p, len(design)))
    step, factors = max(BLOCK_ROWS, ROWS_A_CELL * len(design.patterns)), clusters.factors

    def of_block(first: int) -> np.ndarray:
        """Some rows' H, and if each is a cluster the sum of their slopes' squares."""
        rows = slice(first, first + step)
        found = RowDerivatives(law, terms.at(rows))
        found.move_to(point)
        own = slopes[:, rows] = found.slopes
        squares = (
            [found.sum_of_matrices(lambda line: factors[rows] * own[line] * own)] if clusters.are_rows else []
        )
        return np.array([found.sum_of_matrices(found.curvatures), *squares])

    with thread_pool(available_cores()) as pool:
        curvature, *squares = reduce(np.add, pool.map(of_block, range(0, len(design), step)))
        # Where each row is a cluster, their totals would be a table larger than the design.
        bins = clusters.strata if clusters.are_rows else clusters.of_rows
        by_columns = list(pool.map(lambda line: design.sums_by(bins, line), slopes[:count]))
    totals = joined(law, by_columns, binned(bins, slopes[count:], len(by_columns[0])))
    variance = clusters.centred(squares[0], totals) if squares else clusters.covariance(totals)
    return Information(totals.sum(axis=0), curvature, variance)
