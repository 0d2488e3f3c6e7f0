"""A row law as the engine sees it: a kernel, a place to start, and any means to sample it more quickly."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from blqq_pymc.compiler.simd import padded
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.kernel import ErrorsFunction, LawKernel, Terms
from blqq_pymc.steps.engine.laplace import Quadratic
from blqq_pymc.steps.engine.likelihood import Likelihood
from blqq_pymc.steps.engine.moves import Move
from blqq_pymc.steps.engine.reparameterisation import FeatureSet, Reparameterisation
from blqq_pymc.steps.engine.target import LogDensity
from blqq_pymc.steps.numerics.newton import Expansion

Y, SIGN = range(2)  # the lines that are observed: y, and 2z − 1. Each is 0 where it is missing
HAS_Y = 1  # a bit of a row's kind
MANY_ROWS, ROWS_A_PARAMETER = 1000, 50  # with which the log likelihood may be nearly quadratic


class Surrogate(Protocol):
    """A cheap approximation to the likelihood, which chains can share."""

    def likelihood(self) -> Likelihood:
        """With working space of its own."""


class CompiledLaw:
    """A subclass must set `kernel`. All else has a default.

    Points here are those of the table of parameters, less the prior means, and padded to whole vectors.
    """

    kernel: LawKernel
    work_of_tile = 25  # the kernel's time for a tile of rows, over that of one column
    errors: ErrorsFunction | None = None  # for a law whose errors are a sum of normal ones, and has so many
    components = 1
    least_acceptance = 0.75  # of runs under its surrogate. A quadratic one that is worse misses a long tail
    integrates_single_rows = False  # whether `errors` gives its exact law for a row that is a group by itself

    def __init__(self, problem: Problem) -> None:
        self.problem, table = problem, problem.parameters
        self.size, self.p = padded(table.point_size), table.coefficients.stop
        self.means = self.padded(np.concatenate([own.means for own in problem.coefficient_priors]))
        self.free = self.padded(table.is_free[: table.point_size])
        self.held = self.padded(table.held[: table.point_size])  # in the coordinates that are not free
        self.intercepts = [self._intercept(k) for k in range(len(problem.predictors))]  # or −1
        self.log_sigma: int | None = None  # the coordinate of y's log scale, if there is one
        self.atanh_rho: int | None = None  # and that of the errors' correlation
        self.shape: list[int] = []  # coordinates that stay at their first guess until the others are fitted
        self.shifts_of_u: list[int] = []  # coordinates that are in U's units
        spare_rows = max(problem.size_with_y - problem.continuous_size, min(problem.size_with_y, 5))
        prior_squares = problem.priors.sigma_nu * problem.priors.sigma_delta2
        self.lost_rows = problem.size_with_y - spare_rows  # to fitting y's coefficients
        self.sd_of_y = float(np.sqrt((problem.residual_squares + prior_squares) / spare_rows))
        self.scales = np.ones(self.size)  # each coordinate's unit: 1, or y's
        self.scales[table["beta_continuous_scaled"]] = self.sd_of_y

    def padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.size - values.shape[-1]))], axis=-1)

    def points_of(self, draws: np.ndarray) -> np.ndarray:
        return self.padded(draws[..., : self.problem.parameters.point_size]) - self.means

    def put_points(self, points: np.ndarray, draws: np.ndarray) -> None:
        size = self.problem.parameters.point_size
        draws[..., :size] = (points + self.means)[..., :size]

    def terms(self) -> Terms:
        problem = self.problem
        observed = np.nan_to_num([problem.y, 2 * problem.z - 1])
        return Terms(problem.design, observed, problem.weights, HAS_Y * problem.has_y)

    def first_guess(self) -> np.ndarray:
        """Least squares for y, and z's overall share of events."""
        point, of_y = self.held.copy(), self.problem.parameters["beta_continuous_scaled"]
        point[of_y] = self.problem.least_squares[0] - self.means[of_y]
        if self.intercepts[0] >= 0:
            point[self.intercepts[0]] = ndtri(self.problem.most_even_share) - self.means[self.intercepts[0]]
        if self.log_sigma is not None:
            point[self.log_sigma] = np.log(self.sd_of_y)
        return point

    def rough_precision(self) -> np.ndarray:
        """A first guess at the likelihood's curvature."""
        problem, share = self.problem, self.problem.most_even_share
        precision = np.diag(problem.size * self.free)
        precision[self.shape] *= 0.05  # the data say far less of a shape
        for own, parameter in zip(problem.predictors, problem.parameters.of_coefficients, strict=True):
            at = problem.parameters[parameter.name]
            precision[at, at] = problem.gram[np.ix_(own.columns, own.columns)]
        precision[: problem.binary_size] *= np.exp(-(ndtri(share) ** 2)) / (2 * np.pi * share * (1 - share))
        return precision / np.outer(self.scales, self.scales)

    @property
    def units(self) -> np.ndarray:
        """About each coordinate's standard error, were the others known."""
        squares = np.full(self.size, self.problem.size)
        columns = np.concatenate([predictor.columns for predictor in self.problem.predictors])
        squares[: self.p] = self.problem.gram.diagonal()[columns]
        return self.scales / np.sqrt(np.where(squares > 0, squares, 1))

    def local_modes(self, fit: np.ndarray, maximise: Callable[[np.ndarray], Expansion]) -> list[Expansion]:
        """Given a `fit` with the shape held fixed. A law that may have several modes tries several starts."""
        return [maximise(fit)]

    def features(self, typical: np.ndarray) -> list[FeatureSet]:
        """What straightens the posterior's ridges, given a typical point."""
        return []

    def reparameterisation(
        self, typical: np.ndarray, further: Sequence[FeatureSet] = ()
    ) -> Reparameterisation:
        """On the law's features and any further ones. It is not yet fitted."""
        followers = [
            j
            for j in (*self.intercepts[:2], self.log_sigma, self.atanh_rho)
            if j is not None and j >= 0 and self.free[j]
        ]
        sets = [*self.features(typical), *further]
        return Reparameterisation.of(sets, self.size, followers, self.problem.binary_size)

    def moves(self, typical: np.ndarray) -> list[Move]:
        """Any to run between the trajectories."""
        return []

    def surrogate(
        self, exact: LogDensity, points: np.ndarray, precision: np.ndarray, fineness: int
    ) -> Surrogate | None:
        """One that suits these points, if any would save time. Warm-up raises `fineness` from 0 as needed."""
        problem = self.problem
        has_many_rows = len(problem.y) >= max(MANY_ROWS, ROWS_A_PARAMETER * self.size)
        if fineness or not has_many_rows or problem.is_separated:
            return None
        return Quadratic.about(exact, points, self.means)

    def _intercept(self, k: int) -> int:
        problem, predictor = self.problem, self.problem.predictors[k]
        means = problem.design.sums(problem.weights)[predictor.columns] / problem.size
        squares = problem.gram.diagonal()[predictor.columns] / problem.size
        (found,) = np.nonzero(np.isclose(means, 1) & np.isclose(squares, 1) & (predictor.priors.orders == 0))
        return problem.parameters.start(f"beta_{predictor.name}_scaled") + int(found[0]) if len(found) else -1
