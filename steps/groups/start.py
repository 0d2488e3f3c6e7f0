"""Finding where the posterior lies, and sites that suit it, by stochastic EM under a vague prior."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import Members
from blqq_pymc.steps.collapsed.penalised_fit import Mode
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.peaks import Peak, VaguePrior, find_peaks, normal_point, vague_prior
from blqq_pymc.steps.general.spreads import COORDINATES, SD_U
from blqq_pymc.steps.general.surveyor import Surveyor, positive
from blqq_pymc.steps.general.target import Target
from blqq_pymc.steps.groups.seats import Sitter

MOST_ROUNDS, CALM_ROUNDS = 40, 3
SLIGHT_WORK = 1e5  # rows times rounds, up to which the climb goes on even if it seems to have arrived
CURVED_IN = (0, 1, 3, 7, 15, 27)  # these rounds, and after the last
FIRST_SHARE_OF_U = 0.25  # of its variance, for all groupings together
LEAST_CURVATURE = 0.7  # in the law's and the grouping's coordinates, whose tails can be flat


class Summit(NamedTuple):
    """For each turn, an untied point and its Gaussian. The points differ only in the grouping's own part."""

    tops: list[Peak]
    peaks: list[Peak]  # of a mixture, in the last turn


def find_summit(
    problem: Problem, mode: Mode, sitters: list[Sitter], members: list[Members], ties: Ties
) -> Summit:
    """`members` are those of each turn. A mixture's peaks are sought from the fit with normal errors."""
    targets = [sitter.target for sitter in sitters]
    for sitter in sitters:
        sitter.aim_at(_with_normal_errors(sitter.target))
        sitter.guide.groups.noise[:] = sitter.rng.standard_normal(sitter.guide.groups.noise.shape)
    points = _first_points(problem, mode, [sitter.target for sitter in sitters], members)
    tops = _climb(problem, sitters, ties, points)
    if not problem.is_mixture:
        return Summit(tops, tops[-1:])
    normal, shared = points[-1].copy(), len(targets[0].columns) + SD_U
    normal[shared - SD_U + mixture.WIDER_RHO] = normal[shared - SD_U + mixture.RHO]
    for sitter, target in zip(sitters, targets, strict=True):
        sitter.aim_at(target)
    points[-1] = find_peaks(problem, sitters[-1].surveyor(ties), mode, normal)[0].point
    points[:, :shared] = points[-1, :shared]
    tops = _climb(problem, sitters, ties, points)
    return Summit(tops, find_peaks(problem, sitters[-1].surveyor(ties), mode, normal))


def firm_curvature(surveyor: Surveyor, curvature: np.ndarray) -> np.ndarray:
    p, units = len(surveyor.target.columns), surveyor.units
    floor = LEAST_CURVATURE * surveyor.target.free * (units[p] / units) ** 2 * (np.arange(len(units)) >= p)
    return positive(curvature, units) + np.diag(floor)


def _with_normal_errors(target: Target) -> Target:
    free, p = target.free.copy(), len(target.columns)
    free[p + mixture.SHARE : p + mixture.COORDINATES] = 0
    return target._replace(free=free, components=1)


def _first_points(problem: Problem, mode: Mode, targets: list[Target], members: list[Members]) -> np.ndarray:
    """The fit without groups, with its variance shared out: y's by the residuals' products within groups."""
    points, p = np.array([normal_point(target, mode) for target in targets]), len(targets[0].columns)
    scores, shares = problem.least_squares[1] / mode.expansion.sigma, np.zeros((len(members), 2))
    weighted, with_y = problem.weighting.times(scores), problem.weighting.times(problem.has_y)
    for share, own in zip(shares, members, strict=True):
        sums, counts = np.bincount(own.of_rows, weighted), own.sizes(with_y).astype(float)
        product = (sums @ sums - weighted @ scores) / max(counts @ (counts - 1), 1)
        share[:] = np.array([FIRST_SHARE_OF_U / len(members), max(product, 0.02)]) * own.grouping.in_formulas
    shares[:, 1] *= min(1, 0.9 / max(shares[:, 1].sum(), 0.1))
    of_u, of_y = np.sqrt(1 - shares.sum(axis=0))
    points[:, : problem.binary_size] /= of_u
    points[:, p + SD_U : p + SD_U + 2] = np.log(np.sqrt(shares + 1e-300) * [1 / of_u, mode.expansion.sigma])
    points[:, p + mixture.SIGMA] += math.log(of_y)
    return points * [target.free for target in targets]


def _climb(problem: Problem, sitters: list[Sitter], ties: Ties, points: np.ndarray) -> list[Peak]:
    """Each round refits the sites, moves the noise, and takes a Newton step. It moves `points`."""
    shared, surveyors = len(sitters[0].target.columns) + SD_U, [sitter.surveyor(ties) for sitter in sitters]
    priors = [
        vague_prior(problem, own.target, own.units, point) for own, point in zip(sitters, points, strict=True)
    ]
    precisions, calm = [np.empty(0)] * len(sitters), 0
    for done in range(MOST_ROUNDS):
        gain = 0.0
        for k, (sitter, surveyor, prior) in enumerate(zip(sitters, surveyors, priors, strict=True)):
            sitter.refit(ties, points[k], 1 if done else 3)
            if done in CURVED_IN:
                precisions[k] = _peak_at(surveyor, prior, points[k]).precision
            gain = max(gain, _newton_step(surveyor, prior, precisions[k], points[k]))
            points[:, :shared] = points[k, :shared]
            if len(sitters) > 1:  # the next turn needs the intercepts at the new point
                sitter.refit(ties, points[k], 1)
        # The noise alone moves the top by about a standard deviation in each coordinate.
        calm = calm + 1 if gain < shared / 2 + COORDINATES else 0
        if calm >= CALM_ROUNDS and done >= np.clip(
            SLIGHT_WORK / len(problem.y), 2 * CALM_ROUNDS, MOST_ROUNDS / 2
        ):
            break
    tops = []
    for sitter, surveyor, prior, point in zip(sitters, surveyors, priors, points, strict=True):
        sitter.refit(ties, point, 2)
        tops.append(_peak_at(surveyor, prior, point.copy()))
    return tops


def _peak_at(surveyor: Surveyor, prior: VaguePrior, point: np.ndarray) -> Peak:
    curvature = firm_curvature(surveyor, surveyor.curvature(point[None]))
    precision = curvature + np.diag(prior.precisions + 1e-10 * curvature.diagonal())
    return Peak(point, curvature, surveyor(point[None])[1][0], precision, 0.0)


def _newton_step(surveyor: Surveyor, prior: VaguePrior, precision: np.ndarray, point: np.ndarray) -> float:
    """It moves the point, and returns the gain."""
    value, gradient = prior.added_to(surveyor, point)
    step, p = np.linalg.solve(precision, gradient), len(surveyor.target.columns)
    step /= max(1, np.abs(step * surveyor.units[p] / surveyor.units)[p:].max())
    for shortening in 0.5 ** np.arange(8):
        if (gain := prior.added_to(surveyor, point + shortening * step)[0] - value) > 0:
            point += shortening * step
            return gain
    return 0.0
