"""What a problem's chains have in common, and the guides that they make from it."""

from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general.digest import corrected, digested, work_of
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.peaks import Peak
from blqq_pymc.steps.general.rows import Table
from blqq_pymc.steps.general.surveyor import Surveyor
from blqq_pymc.steps.general.target import Guide, Target

# Ever finer guides: their bins' width for 10,000 rows or fewer, and the share of rows that they keep.
GUIDES = ((0.8, 0.0), (0.7, 0.05), (0.5, 0.15))
LEAST_SAVING = 2.0  # for which a digest is worth its exact decisions
COLLINEAR = 0.01  # an eigenvalue of the columns' correlations


class Shared(NamedTuple):
    problem: Problem
    target: Target
    table: Table
    exact: Guide
    units: np.ndarray
    peaks: list[Peak]
    no_ties: Ties

    def surveyor(self, guide: Guide) -> Surveyor:
        """Of untied points."""
        return Surveyor(self.target, self.no_ties, guide, self.units)


def guide_about(shared: Shared, points: np.ndarray, fineness: int = 0) -> Guide:
    """For some untied points."""
    problem, centre, precision = shared.problem, np.median(points, axis=0), shared.peaks[0].precision
    width, kept = GUIDES[fineness]
    width *= min(1, 1e4 / problem.size) ** 0.2
    rows = digested(shared.target, shared.table, problem.sampling_rates, centre, precision, width, kept)
    if LEAST_SAVING * work_of(rows) > work_of(shared.exact.rows):
        return shared.exact
    return corrected(shared.surveyor(shared.exact), rows, points)


def is_nearly_collinear(problem: Problem) -> bool:
    """Whether some contrast of either formula's columns is small, but not nothing."""
    for gram in (problem.gram[: problem.binary_size, : problem.binary_size], problem.continuous_gram):
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values = np.linalg.eigvalsh(gram / np.outer(sizes, sizes))
        if ((values > 1e-13) & (values < COLLINEAR)).any():
            return True
    return False
