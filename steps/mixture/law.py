"""Mixture errors as the engine sees them."""

import math
from collections.abc import Callable

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.kernel import ErrorsFunction, LawKernel
from blqq_pymc.steps.engine.law import Surrogate
from blqq_pymc.steps.engine.moves import Move
from blqq_pymc.steps.engine.normal import ATANH_RHO, LOG_SIGMA, CompiledNormal
from blqq_pymc.steps.engine.reparameterisation import FeatureFunction, FeatureSet
from blqq_pymc.steps.engine.target import LogDensity
from blqq_pymc.steps.mixture import shape
from blqq_pymc.steps.mixture.coreset import coreset_about
from blqq_pymc.steps.mixture.kernel import (
    LOGIT_SHARE,
    SHIFT_OF_U,
    SHIFT_OF_Y,
    SPREAD,
    WIDER_ATANH_RHO,
    mixture_errors,
    mixture_kernel,
)
from blqq_pymc.steps.numerics.newton import Expansion

# Where the search for modes starts: the share, the shifts of U and of y (in y's overall sd), and log(σ₂/σ).
SHAPES = [(0.2, u, y, 0.4) for u in (1.5, -1.5) for y in (0.7, -0.7)]
SHAPES += [(0.03, 0, 0, 1.0), (0.6, 0, 0, 0.7), (0.45, 0, 1.8, 0.1)]
SHIFTS = [SHIFT_OF_U, SHIFT_OF_Y]


class CompiledMixture(CompiledNormal):
    work_of_tile = 50
    components = 2
    least_acceptance = 0.5

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.kernel = LawKernel.of(mixture_kernel, self.sampling)
        self.errors = ErrorsFunction.of(mixture_errors)
        self.shape = list(range(self.p + LOGIT_SHARE, self.p + WIDER_ATANH_RHO + 1))
        self.shifts_of_u = [self.p + SHIFT_OF_U] * problem.joint
        self.scales[self.p + SHIFT_OF_Y] = self.sd_of_y

    def first_guess(self) -> np.ndarray:
        """The wider component has next to no share, so that the first fit is one of normal errors."""
        point = super().first_guess()
        point[self.p + LOGIT_SHARE] = -12
        return point

    def local_modes(self, fit: np.ndarray, maximise: Callable[[np.ndarray], Expansion]) -> list[Expansion]:
        shapes = dict.fromkeys((share, u * self.problem.joint, *rest) for share, u, *rest in SHAPES)
        found = [maximise(self._with_shape(fit, *own)) for own in shapes]
        return [*found, maximise(self._relabelled(max(found, key=lambda at: at.value).point))]

    def features(self, typical: np.ndarray) -> list[FeatureSet]:
        function = FeatureFunction.of(shape.fill_features, self._shape(typical))
        return [
            FeatureSet(
                function, shape.FEATURES, shape.LINEAR_FEATURES, [j for j in self.shape if self.free[j]]
            )
        ]

    def moves(self, typical: np.ndarray) -> list[Move]:
        own = self._shape(typical)
        along_ridge = [Move.of(shape.propose_along_ridge, own, 5, worthwhile=0.05)] * self.problem.joint
        return [Move.of(shape.propose_shape, own, 4, worthwhile=0.25), *along_ridge]

    def surrogate(
        self, exact: LogDensity, points: np.ndarray, precision: np.ndarray, fineness: int
    ) -> Surrogate | None:
        return coreset_about(self, exact, points, precision, fineness)

    def _shape(self, typical: np.ndarray) -> shape.Shape:
        problem = self.problem
        values = problem.parameters.law_values(typical[: problem.parameters.point_size])
        components = problem.law.of(values).normal_components()
        assert components is not None
        of_u, between, of_y = components.covariance
        rho = np.clip(between / math.sqrt(of_u * of_y), -0.96, 0.96)
        return shape.Shape(self.p, self.intercepts[0], problem.joint, math.sqrt(of_y), rho)

    def _with_shape(
        self, fit: np.ndarray, share: float, of_u: float, of_y: float, log_ratio: float
    ) -> np.ndarray:
        """With about the overall means and spread of a fit with normal errors."""
        point = fit.copy()
        law = point[self.p :]
        law[[ATANH_RHO, WIDER_ATANH_RHO]] = np.clip(law[ATANH_RHO], -2, 2)
        law[LOGIT_SHARE] = math.log(share / (1 - share))
        law[SHIFTS] = of_u, np.clip(of_y * math.exp(law[LOG_SIGMA]), -4, 4)
        law[SPREAD] = log_ratio
        law[LOG_SIGMA] += 0.5 * math.log(
            (1 - share * (1 - share) * of_y**2) / (1 + share * math.expm1(2 * log_ratio))
        )
        self._add_to_intercepts(point, -share * law[SHIFTS])
        return point

    def _relabelled(self, mode: np.ndarray) -> np.ndarray:
        """With the components exchanged, but for their spreads. If those are alike, it fits as well."""
        point = mode.copy()
        law = point[self.p :]
        self._add_to_intercepts(point, law[SHIFTS])
        law[[LOGIT_SHARE, *SHIFTS]] *= -1
        law[[ATANH_RHO, WIDER_ATANH_RHO]] = law[[WIDER_ATANH_RHO, ATANH_RHO]]
        return point

    def _add_to_intercepts(self, point: np.ndarray, shifts: np.ndarray) -> None:
        for j, shift in zip(self.intercepts, shifts, strict=True):
            if j >= 0:
                point[j] += shift
