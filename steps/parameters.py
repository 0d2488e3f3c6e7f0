"""The prior as the kernels see it, and the layout of one draw.

A draw is one vector: β₁ and β₂; with the horseshoe, a local scale λ for each of their entries; for each
grouping, the logarithms of its two standard deviations and atanh of their correlation; and then
the scalars below, indexed from its end. Only a mixture has the first five.
Entries that the prior has no use for mean nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.priors.coefficients import shapes_of_r
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.compilation import Index, helper

LOGIT_SHARE, BINARY_SHIFT, CONTINUOUS_SHIFT, LOG_LOG_RATIO, ATANH_WIDER_RHO = range(-11, -6)
ATANH_RHO, LOG_SIGMA = -6, -5
LOG_TAU2, LOGIT_R = -4, -2  # each is followed by the continuous response's
SCALARS, MIXTURE_SCALARS, SPREADS = 6, 5, 3
BINARY, CONTINUOUS = 0, 1


class Prior(NamedTuple):
    """The arrays are those of `CoefficientPriors`, for β₁ and then β₂."""

    means: np.ndarray
    own_sds: np.ndarray
    orders: np.ndarray
    binary_size: int
    own_binary: int  # how many of β₁ have their own sd
    joint: bool
    sparse: bool
    nu: float  # 0, like a and b, if there is no τ² or r
    tau_scale: float  # ν δ²
    a: float
    b: float
    sigma_nu: float
    sigma_scale: float
    group_scale: float


def prior_of(problem: Problem) -> Prior:
    priors, by_response = problem.priors, problem.coefficient_priors
    means, own_sds, orders = map(np.concatenate, zip(*by_response, strict=True))
    nu, a, b = (0.0, 0.0, 0.0) if priors.slopes == "weak" else (priors.nu, *shapes_of_r(priors))
    return Prior(
        means,
        own_sds,
        orders,
        problem.binary_size,
        int(np.count_nonzero(by_response[BINARY].own_sds)),
        problem.joint,
        priors.slopes == "sparse",
        nu,
        nu * priors.delta2,
        a,
        b,
        priors.sigma_nu,
        priors.sigma_nu * priors.sigma_delta2,
        priors.group_scale,
    )


def draw_size(problem: Problem) -> int:
    size = problem.binary_size + problem.continuous_size
    return (
        (2 if problem.priors.slopes == "sparse" else 1) * size
        + SPREADS * len(problem.groupings)
        + problem.is_mixture * MIXTURE_SCALARS
        + SCALARS
    )


def coefficients_in(problem: Problem, draws: np.ndarray) -> list[np.ndarray]:
    """Views of β₁ and β₂, in one draw or many."""
    p1 = problem.binary_size
    return [draws[..., :p1], draws[..., p1 : p1 + problem.continuous_size]]


def local_scales_in(problem: Problem, draws: np.ndarray) -> list[np.ndarray]:
    """Views of each response's λ, which are empty without the horseshoe."""
    size = problem.binary_size + problem.continuous_size
    return coefficients_in(problem, draws[..., size : 2 * size if problem.priors.slopes == "sparse" else 0])


def spreads_in(problem: Problem, draws: np.ndarray) -> np.ndarray:
    """A view by (..., grouping, spread). What a grouping lacks is 0."""
    stop, count = draws.shape[-1] - SCALARS - problem.is_mixture * MIXTURE_SCALARS, len(problem.groupings)
    return draws[..., stop - SPREADS * count : stop].reshape(*draws.shape[:-1], count, SPREADS)


def roots_in(problem: Problem, draw: np.ndarray) -> np.ndarray:
    """By (entry, group): the upper triangle of the matrix that takes white variables to intercepts."""
    spreads = spreads_in(problem, draw)
    (of_u, of_y), angle = (np.exp(spreads) * problem.group_freedoms).T[:2], spreads[:, 2]
    roots = of_u / np.cosh(angle), of_u * np.tanh(angle), of_y
    return np.repeat(roots, np.diff(problem.first_groups), axis=1)


def intercepts_of(problem: Problem, draw: np.ndarray, whites: np.ndarray) -> np.ndarray:
    """Like the white variables, they are by (response, group), with the groupings end to end."""
    own, shared, of_y = roots_in(problem, draw)
    return np.array([own * whites[0] + shared * whites[1], of_y * whites[1]])


def whites_of(problem: Problem, draw: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
    own, shared, of_y = roots_in(problem, draw)
    second = intercepts[1] / np.where(of_y > 0, of_y, 1)
    return np.array([(intercepts[0] - shared * second) / np.where(own > 0, own, 1), second])


def prior_sds(prior: Prior, draw: np.ndarray) -> np.ndarray:
    """Of β₁ and β₂, in one draw or many: `fill_prior_sd` for code that is not compiled."""
    p = len(prior.orders)
    response = (np.arange(p) >= prior.binary_size).astype(int)
    log_odds = draw[..., LOGIT_R + response] + (2 * np.log(draw[..., p : 2 * p]) if prior.sparse else 0)
    shared = np.exp(0.5 * (draw[..., LOG_TAU2 + response] - prior.orders * np.logaddexp(0, -log_odds)))
    return np.where(prior.own_sds > 0, prior.own_sds, shared)


@helper
def block_of(prior: Prior, response: Index) -> tuple[int, int]:
    """Where one response's coefficients start and stop."""
    return (0, prior.binary_size) if response == BINARY else (prior.binary_size, len(prior.orders))


@helper
def log_sigmoid(x: float) -> float:
    return (x if x < 0 else 0.0) - math.log(1 + math.exp(-abs(x)))


@helper
def log_sech_squared(x: float) -> float:
    """The density of atanh ρ, where ρ is uniform."""
    return -2 * (abs(x) + math.log(1 + math.exp(-2 * abs(x))))


@helper
def logit_r_density(prior: Prior, logit_r: float, log_r: float) -> float:
    return prior.a * log_r + prior.b * (log_r - logit_r)


@helper
def log_sigma_density(prior: Prior, log_sigma: float) -> float:
    return -prior.sigma_nu * log_sigma - 0.5 * prior.sigma_scale * math.exp(-2 * log_sigma)


@helper
def log_tau2_density(prior: Prior, log_tau2: float) -> float:
    return -0.5 * (prior.nu * log_tau2 + prior.tau_scale * math.exp(-log_tau2))


@helper
def local_share(odds: float, local: float) -> float:
    """The share of τ² that the horseshoe gives a coefficient, from r / (1 − r) and its λ."""
    return 1 / (1 + 1 / (odds * local * local))


@helper
def fill_prior_sd(
    prior: Prior, response: Index, log_tau2: float, logit_r: float, local: np.ndarray, sd: np.ndarray
) -> float:
    """Write the prior standard deviations at the response's own positions, and return log r."""
    start, stop = block_of(prior, response)
    log_r = log_sigmoid(logit_r)
    tau2, odds = (math.exp(log_tau2), math.exp(logit_r)) if prior.sparse else (0.0, 0.0)
    order, value = -1, 0.0
    for j in range(start, stop):
        if prior.own_sds[j]:
            sd[j] = prior.own_sds[j]
        elif prior.sparse and prior.orders[j]:
            sd[j] = math.sqrt(tau2 * local_share(odds, local[j]))
        else:
            if prior.orders[j] != order:
                order = prior.orders[j]
                value = math.exp(0.5 * (log_tau2 + order * log_r))
            sd[j] = value
    return log_r
