"""How much of the posterior lies near each value of ρ, found without sampling.

At a fixed ρ the log likelihood is concave in (β₁, β₂/σ, 1/σ) (Olsen, 1982), so it has one maximum, and every
mode shows along ρ. Sampling by outcome and a formula for σ add terms that can spoil that a little.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_softmax

from blqq_pymc.steps.engine.derivatives import RowDerivatives, joined
from blqq_pymc.steps.engine.kernel import Terms
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.numerics.newton import Expansion, maximise, positive_definite
from blqq_pymc.steps.numerics.profile_jumps import RhoProfile

GRID = np.linspace(-4, 4, 1601)  # of atanh ρ, so out to ρ = ±0.9993
KNOTS = np.sinh(np.arange(1, 11) / 10 * math.asinh(4))  # on each side of 0, and wider apart far out
DEEPEST, DEEPEST_A_ROW = 30.0, 0.05  # a fall in log mass, beyond which no further mode is sought
PRIOR_SD = 2.5  # of a linear predictor, over y's sd for y's; it gives a maximum even under separation
FIRST_ROWS, GROWTH = 2000, 6  # of the subsets that are scanned, until one settles where ρ lies
NARROW = 0.02  # the standard deviation of atanh ρ, below which the grid is too coarse
SCORES = np.linspace(-10, 10, 401)  # the grid about one such mode, in standard deviations


class _Knot(NamedTuple):
    atanh_rho: float
    log_mass: float
    maximum: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def rho_profile(law: CompiledLaw) -> RhoProfile:
    """By Laplace's method, under a weak prior."""
    terms, count = law.terms(), FIRST_ROWS
    while GROWTH * count < len(terms.weights):
        some = terms.at(np.sort(np.random.default_rng(0).choice(len(terms.weights), count, replace=False)))
        weights = (
            some.weights * some.weights.sum() / (some.weights @ some.weights)
        )  # for their effective size
        subset = _Posterior(law, some._replace(weights=weights))
        if not (profile := subset.scanned()).is_loose:
            whole, precision = _Posterior(law, terms), subset.expand(profile.best, law.free).precision
            assert precision is not None
            # The subset's curvature will do for most of the way, and spares most of each pass.
            covariance = np.linalg.inv(precision) * weights.sum() / terms.weights.sum()
            near = maximise(partial(whole.slope, is_free=law.free), profile.best, covariance, whole.longest)
            return whole.about_mode(near.point)
        count *= GROWTH
    whole = _Posterior(law, terms)
    profile = whole.scanned()
    return profile if profile.is_loose or profile.sd > NARROW else whole.about_mode(profile.best)


class _Posterior:
    """Of some terms, under a weak prior and any that the coefficients have of their own."""

    def __init__(self, law: CompiledLaw, terms: Terms) -> None:
        assert law.atanh_rho is not None
        self.law, self.rows, self.at = law, RowDerivatives(law, terms), law.atanh_rho
        self.centre, self.units = law.first_guess(), law.units
        self.is_moving = (np.arange(law.size) != self.at) * law.free
        self.longest = np.where(np.arange(law.size) < law.p, np.inf, 1)
        problem, of_z = law.problem, slice(law.problem.binary_size)
        self.penalty = law.rough_precision()
        self.penalty[of_z, of_z] = problem.gram[of_z, of_z]
        self.penalty[law.p :] = 0
        self.penalty /= problem.size * PRIOR_SD**2
        sds = law.padded(np.concatenate([own.own_sds for own in problem.coefficient_priors]))
        self.precisions = np.divide(1, sds**2, out=np.zeros(law.size), where=sds > 0)

    def scanned(self) -> RhoProfile:
        """Outward from ρ = 0, in each direction."""
        found = [self._at_knot(self.centre, 0.0, 1.0)]
        hopeless = DEEPEST + DEEPEST_A_ROW * self.rows.terms.weights.sum()
        for direction in (1, -1):
            for atanh_rho in direction * KNOTS:
                fall = max(own.log_mass for own in found) - found[-1].log_mass
                if fall > hopeless and abs(atanh_rho) > KNOTS[1]:
                    break
                start = 2 * found[-1].maximum - found[-2].maximum if len(found) > 1 else found[-1].maximum
                found.append(self._at_knot(start, atanh_rho, max(1.0, fall / 10)))
            found.reverse()
        knots, logs, maxima, gradients, curvatures = map(np.array, zip(*found, strict=True))
        inside = GRID.clip(knots[0], knots[-1])
        masses = log_softmax(CubicSpline(knots, logs)(inside) - hopeless * np.abs(GRID - inside))
        return RhoProfile(
            GRID, masses, knots, maxima, gradients, curvatures, self.is_moving, self.at, self.law.p
        )

    def about_mode(self, start: np.ndarray) -> RhoProfile:
        """For one mode that is so narrow as to be Gaussian. The maxima then lie on a straight line."""
        mode = self._maximum(start, self.law.free, 1.0)
        assert mode.precision is not None
        line = np.linalg.solve(mode.precision, np.eye(self.law.size)[self.at])
        maxima = mode.point + np.outer(SCORES[[0, -1]], line / math.sqrt(line[self.at]))
        gradients = np.array([self._pull(point) * self.is_moving for point in maxima])
        knots, curvatures = maxima[:, self.at], np.array([self._of_likelihood(mode.precision)] * 2)
        grid, masses = np.linspace(knots[0], knots[1], len(SCORES)), log_softmax(-(SCORES**2) / 2)
        return RhoProfile(
            grid, masses, knots, maxima, gradients, curvatures, self.is_moving, self.at, self.law.p
        )

    def _at_knot(self, start: np.ndarray, atanh_rho: float, tolerance: float) -> _Knot:
        start = np.where(np.arange(self.law.size) == self.at, atanh_rho, start)
        point, value, _, precision = self._maximum(start, self.is_moving, tolerance)
        assert precision is not None
        # The priors are flat in log σ and in ρ.
        log_mass = value - np.linalg.slogdet(precision)[1] / 2 - 2 * math.log(math.cosh(atanh_rho))
        return _Knot(
            atanh_rho, log_mass, point, self._pull(point) * self.is_moving, self._of_likelihood(precision)
        )

    def slope(self, point: np.ndarray, is_free: np.ndarray) -> Expansion:
        rows, shift = self.rows, point - self.centre
        rows.move_to(point)
        by_columns = [rows.terms.design.sums(line) for line in rows.slopes[: rows.count]]
        gradient = joined(self.law, by_columns, rows.slopes[rows.count :].sum(axis=1)) - self._pull(point)
        squares = shift @ self.penalty @ shift + self.precisions @ point**2
        return Expansion(point, rows.values.sum() - squares / 2, gradient * is_free)

    def expand(self, point: np.ndarray, is_free: np.ndarray) -> Expansion:
        """The same with the precision."""
        found, free = self.slope(point, is_free), np.outer(is_free, is_free)
        curvature = positive_definite(self.rows.sum_of_matrices(self.rows.curvatures) * free, self.units)
        ridge = np.where(is_free, 1e-10 / self.units**2, 1)  # for collinear columns, and for what is held
        of_priors = (self.penalty + np.diag(self.precisions)) * free + np.diag(ridge)
        return found._replace(precision=curvature + of_priors)

    def _maximum(self, start: np.ndarray, is_free: np.ndarray, tolerance: float) -> Expansion:
        expand = partial(self.expand, is_free=is_free)
        point, value, gradient, precision = maximise(expand, start, longest=self.longest, tolerance=tolerance)
        assert precision is not None
        step = np.linalg.solve(precision, gradient)  # the last, which needs no pass over the rows
        step *= step @ gradient < tolerance
        return Expansion(point + step, value + step @ gradient / 2, 0 * gradient, precision)

    def _pull(self, point: np.ndarray) -> np.ndarray:
        """Of the priors, which at a maximum is the log likelihood's gradient."""
        return self.penalty @ (point - self.centre) + self.precisions * point

    def _of_likelihood(self, precision: np.ndarray) -> np.ndarray:
        return (precision - self.penalty - np.diag(self.precisions)) * np.outer(
            self.is_moving, self.is_moving
        )
