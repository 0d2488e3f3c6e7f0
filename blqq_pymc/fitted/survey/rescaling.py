"""Rescaling a survey's draws, on coordinates that have no bounds. The prior's scales stay as they are."""

import numpy as np

from blqq_pymc.fitted.survey.information import information_at, some_points
from blqq_pymc.fitted.survey.mixtures import stretched_mixture
from blqq_pymc.fitted.survey.sandwich import stretched
from blqq_pymc.models.laws.mixture import LOG_RATIO_SD, SHARE_SHAPES, SHIFT_SD
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.runner import Trace
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.target import Target, points_of, put_point, target_of
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.parameters import prior_sds

VAGUE = 0.3  # the sd of log σ or atanh ρ beyond which the posterior may be curved


def rescaled(problem: Problem, trace: Trace, seed: int) -> Trace:
    """Any draws of u are made afresh, to suit the new parameters."""
    target, draws = target_of(problem), trace.draws.reshape(-1, trace.draws.shape[-1]).copy()
    points, moving = points_of(target, draws), np.flatnonzero(target.free)
    precisions = _prior_precisions(target, draws)[moving]
    if problem.is_mixture:
        points = stretched_mixture(problem, target, points, precisions)
    else:
        parts = _mean_information(problem, target, points)[:, moving[:, None], moving]
        points[:, moving] = stretched(points[:, moving], parts[0], parts[1], np.diag(precisions))
    put_point(target, points, draws)
    latents = None
    if trace.latents is not None:
        rng = np.random.default_rng(seed)
        latents = np.reshape([draw_latents(problem, draw, rng) for draw in draws], trace.latents.shape)
    return trace._replace(draws=draws.reshape(trace.draws.shape), latents=latents)


def _mean_information(problem: Problem, target: Target, points: np.ndarray) -> np.ndarray:
    """H and J for normal errors: at the posterior's mean, unless that may lie off a curved ridge."""
    is_curved = points[:, len(target.columns) :].std(axis=0).max() > VAGUE
    some = some_points(problem, points) if is_curved else points.mean(axis=0)[None]
    total = np.zeros((2, *target.free.shape * 2))
    for found in (information_at(problem, target, point) for point in some):
        total += found.curvature, found.variance
    return total / len(some)


def _prior_precisions(target: Target, draws: np.ndarray) -> np.ndarray:
    """Roughly, since they only say how far the data decide: the inverse of each coordinate's variance."""
    of_coefficients = 1 / np.square(prior_sds(target.prior, draws)).mean(axis=0).clip(1e-200)
    of_law, (a, b) = np.zeros(mixture.COORDINATES), SHARE_SHAPES
    of_law[mixture.SIGMA], of_law[mixture.SHARE] = 2 * target.prior.sigma_nu, a * b / (a + b + 1)
    of_law[[mixture.RHO, mixture.WIDER_RHO]] = 12 / np.pi**2
    of_law[[mixture.SHIFT_U, mixture.SHIFT_Y]] = SHIFT_SD**-2
    of_law[mixture.SPREAD] = LOG_RATIO_SD**-2 / (1 - 2 / np.pi)
    return np.r_[of_coefficients, of_law]
