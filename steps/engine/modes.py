"""The posterior's peaks under a vague prior on the coefficients, climbed to from several shapes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.penalised_fit import Mode
from blqq_pymc.steps.collapsed.surrogate import LAMBDA
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.moves import Modes
from blqq_pymc.steps.general.surveyor import Surveyor, positive
from blqq_pymc.steps.general.target import Target
from blqq_pymc.steps.numerics.simd import padded

# The share, the shifts of U and of y (in its overall standard deviations), and log(σ₂/σ).
SHAPES = [(0.2, u, y, 0.4) for u in (1.5, -1.5) for y in (0.7, -0.7)]
SHAPES += [(0.03, 0, 0, 1.0), (0.6, 0, 0, 0.7), (0.45, 0, 1.8, 0.1)]
VAGUE_SD = 4.0  # of a standardised coefficient
NEGLIGIBLE = 9.0  # below the highest peak, in log mass
DISTINCT = 3.0  # in standard deviations
MOST_PEAKS, MOST_CLIMBS = 4, 300
NOTABLE = 0.02  # a lesser peak's mass over the greatest's, at which other samplers are warned of it
DISPERSION = 1.5  # of the starts, in approximate posterior standard deviations


class Peak(NamedTuple):
    point: np.ndarray
    curvature: np.ndarray  # of the likelihood and the law's prior
    gradient: np.ndarray
    precision: np.ndarray  # with the vague prior too, and 1 for fixed coordinates
    log_mass: float


class VaguePrior(NamedTuple):
    centre: np.ndarray
    precisions: np.ndarray  # 1 for fixed coordinates
    tilt: np.ndarray

    def added_to(self, surveyor: Surveyor, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        (value,), (gradient,), pull = *surveyor(point[None]), self.precisions * (point - self.centre)
        return value + self.tilt @ point - pull @ (point - self.centre) / 2, gradient + self.tilt - pull


def vague_prior(problem: Problem, target: Target, units: np.ndarray, start: np.ndarray) -> VaguePrior:
    p1, p, own = problem.binary_size, len(target.columns), np.flatnonzero(target.prior.own_sds)
    precisions, (centre, tilt) = 1 / (problem.size * (VAGUE_SD * units) ** 2), np.zeros((2, len(units)))
    precisions[p:], centre[p1:p] = 1 - target.free[p:], start[p1:p]
    precisions[own], centre[own] = target.prior.own_sds[own] ** -2.0, 0
    # As in restricted maximum likelihood, so that an exact fit of y does not take σ to zero.
    seen = problem.size_with_y
    tilt[p + mixture.SIGMA] = seen - max(seen - problem.continuous_size, min(seen, 5))
    return VaguePrior(centre, precisions, tilt)


def normal_point(target: Target, mode: Mode) -> np.ndarray:
    """The fit with normal errors, in these coordinates."""
    p, at, point = len(target.columns), mode.expansion, np.zeros(len(target.free))
    kappa = at.point[LAMBDA] * at.sigma * target.prior.joint
    point[:p] = at.point[:p]
    point[: target.prior.binary_size] /= math.hypot(1, kappa)
    point[p + mixture.SIGMA] = at.point[-1]
    point[p + np.array([mixture.RHO, mixture.WIDER_RHO])] = np.clip(math.asinh(kappa), -2, 2)
    return point * target.free


def units_of(problem: Problem, target: Target, sd: float) -> np.ndarray:
    """About each coordinate's standard error, were the others known."""
    p, squares = len(target.columns), problem.gram.diagonal()[target.columns]
    units = np.full(len(target.free), problem.size**-0.5)
    units[:p] = np.where(squares > 0, squares, 1) ** -0.5
    units[problem.binary_size : p] *= sd
    units[p + mixture.SHIFT_Y] *= sd
    return units


def find_peaks(problem: Problem, exact: Surveyor, mode: Mode, start: np.ndarray) -> list[Peak]:
    """Those that may matter, the greatest first. They are sought from a fit with normal errors."""
    target = exact.target
    climber, peaks = _Climber(problem, exact, mode, start), list[Peak]()
    shapes = dict.fromkeys((share, u * problem.joint, *rest) for share, u, *rest in SHAPES)
    tops = [climber.climb(_with_shape(target, start, *shape)) for shape in shapes]
    tops.append(climber.climb(_relabelled(target, max(tops, key=lambda top: top[0])[1])))
    tops.sort(key=lambda top: -top[0])
    for value, point in tops:
        is_new = all(
            (point - peak.point) @ peak.precision @ (point - peak.point) > DISTINCT**2 for peak in peaks
        )
        if not peaks or (is_new and value > tops[0][0] - 2 * NEGLIGIBLE):
            peaks.append(climber.peak_at(value, point))
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if not peak.log_mass < peaks[0].log_mass - NEGLIGIBLE][:MOST_PEAKS]


def notable_rivals(peaks: list[Peak]) -> int:
    return sum(peak.log_mass > peaks[0].log_mass + math.log(NOTABLE) for peak in peaks[1:])


def some_peak(peaks: list[Peak], rng: np.random.Generator) -> Peak:
    """Lesser peaks get more than their share, so that R-hat can tell if chains do not cross."""
    return peaks[rng.choice(len(peaks), p=softmax([peak.log_mass / 2 for peak in peaks]))]


def near_peak(surveyor: Surveyor, peak: Peak, rng: np.random.Generator) -> np.ndarray:
    """A ridge may curve away from the peak's Gaussian, so the step shortens until it stays near the top."""
    noise = np.linalg.solve(np.linalg.cholesky(peak.precision).T, rng.normal(size=len(peak.point)))
    points = peak.point + np.outer(0.6 ** np.arange(8), DISPERSION * noise * surveyor.target.free)
    floor = surveyor(peak.point[None])[0][0] - DISPERSION**2 * len(noise)
    return next((point for point in points if surveyor(point[None])[0][0] > floor), peak.point)


def modes_of(target: Target, peaks: list[Peak]) -> Modes:
    p = len(target.columns)
    places = np.r_[target.intercepts[target.intercepts >= 0], p + np.flatnonzero(target.free[p:])]
    size, used = padded(len(places)), slice(len(places))
    centres, (roots, inverses) = np.zeros((len(peaks), size)), np.zeros((2, len(peaks), size, size))
    for j, peak in enumerate(peaks):
        centres[j, used] = peak.point[places]
        roots[j, used, used] = np.linalg.cholesky(peak.precision[np.ix_(places, places)]).T
        inverses[j, used, used] = np.linalg.inv(roots[j, used, used])
    return Modes(places, centres, roots, inverses, np.linalg.slogdet(inverses[:, used, used])[1])


def _with_shape(
    target: Target, normal: np.ndarray, share: float, of_u: float, of_y: float, log_ratio: float
) -> np.ndarray:
    """With about the normal fit's overall means and spread."""
    p, point = len(target.columns), normal.copy()
    law, sd = point[p:], math.exp(normal[p + mixture.SIGMA])
    law[mixture.SHARE], law[mixture.SPREAD] = math.log(share / (1 - share)), log_ratio
    law[mixture.SHIFT_U], law[mixture.SHIFT_Y] = of_u, float(np.clip(of_y * sd, -4, 4))
    law[mixture.SIGMA] += 0.5 * math.log(
        (1 - share * (1 - share) * of_y**2) / (1 + share * math.expm1(2 * log_ratio))
    )
    for response, place in enumerate(target.intercepts):
        if place >= 0:
            point[place] -= share * law[mixture.SHIFT_U + response]
    return point


def _relabelled(target: Target, top: np.ndarray) -> np.ndarray:
    """With the components exchanged, but for their spreads. If those are alike, it fits as well."""
    point = top.copy()
    law = point[len(target.columns) :]
    for response, place in enumerate(target.intercepts):
        if place >= 0:
            point[place] += law[mixture.SHIFT_U + response]
    law[[mixture.SHARE, mixture.SHIFT_U, mixture.SHIFT_Y]] *= -1
    law[[mixture.RHO, mixture.WIDER_RHO]] = law[[mixture.WIDER_RHO, mixture.RHO]]
    return point


class _Climber:
    def __init__(self, problem: Problem, exact: Surveyor, mode: Mode, start: np.ndarray) -> None:
        target, p, self.exact = exact.target, len(exact.target.columns), exact
        self.vague = vague_prior(problem, target, exact.units, start)
        precision = np.diag(self.vague.precisions + 0.05 * exact.units**-2.0 * (np.arange(len(start)) >= p))
        precision[:p, :p] += mode.precision[:p, :p]
        self.root = np.linalg.inv(np.linalg.cholesky(precision)).T * target.free

    def climb(self, start: np.ndarray) -> tuple[float, np.ndarray]:
        def fall(step: np.ndarray) -> tuple[float, np.ndarray]:
            point = start + self.root @ step
            value, gradient = self.vague.added_to(self.exact, point)
            if not np.isfinite(value + gradient.sum()):
                return 1e100, np.zeros_like(step)
            return -value, -gradient @ self.root

        options = {"maxfun": MOST_CLIMBS, "maxcor": 20, "ftol": 0, "gtol": 0.01}
        top = minimize(fall, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
        return -top.fun, start + self.root @ top.x

    def peak_at(self, value: float, point: np.ndarray) -> Peak:
        p, units = len(self.exact.target.columns), self.exact.units
        curvature = positive(self.exact.curvature(point[None]), units)
        law = np.arange(p, p + len(self.exact.target.in_draw))
        curvature[law, law] += (
            self.exact.target.free[law] * 0.1 * (units[p] / units[law]) ** 2
        )  # no plain is flat
        precision = curvature + np.diag(self.vague.precisions + 1e-10 * curvature.diagonal())
        log_mass = value - np.linalg.slogdet(precision)[1] / 2
        return Peak(point, curvature, self.exact(point[None])[1][0], precision, log_mass)
