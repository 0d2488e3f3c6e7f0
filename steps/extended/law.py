"""The extended law as the engine sees it."""

import numpy as np
from scipy.special import ndtri

from blqq_pymc.models.design.censoring import ABOVE, BELOW
from blqq_pymc.models.priors.thresholds import GAP_KNEE, gap_weights
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.kernel import LawKernel, Terms
from blqq_pymc.steps.engine.normal import CompiledNormal
from blqq_pymc.steps.extended import kernel

WORK_OF_CENSORED = 100  # further, for a tile


class CompiledExtended(CompiledNormal):
    """Random effects take the σ and ρ of the average row as typical, which sets only their speed."""

    integrates_single_rows = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        lines = {predictor.name: k for k, predictor in enumerate(problem.predictors)}
        own = kernel.Extension(lines.get("sigma", -1), lines.get("rho", -1), gap_weights(problem.levels))
        self.kernel = LawKernel.of(kernel.extended_kernel, own)
        self.work_of_tile = 35 + round(WORK_OF_CENSORED * np.mean(problem.censoring != 0))
        self.shifts_of_u = list(range(self.p + kernel.FIRST_GAP, problem.parameters.law.stop))  # the gaps

    def terms(self) -> Terms:
        problem = self.problem
        ways = np.select(
            [problem.censoring == BELOW, problem.censoring == ABOVE, problem.has_y],
            [kernel.AT_MOST, kernel.AT_LEAST, kernel.EXACT],
            kernel.WITHOUT_Y,
        )
        levels = np.nan_to_num(problem.level + 1).astype(np.int64)
        return super().terms()._replace(kinds=ways + kernel.WAYS * levels)

    def first_guess(self) -> np.ndarray:
        """With the thresholds that give each level its overall share."""
        point, thresholds = super().first_guess(), ndtri(self.problem.shares_below)
        if self.intercepts[0] >= 0:
            point[self.intercepts[0]] = -thresholds.mean() - self.means[self.intercepts[0]]
        gaps = np.diff(thresholds)
        point[self.shifts_of_u] = gaps + GAP_KNEE * np.log(-np.expm1(-gaps / GAP_KNEE))
        return point
