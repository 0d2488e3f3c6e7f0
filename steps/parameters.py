"""The prior as the kernels see it, and the layout of one draw.

A draw is one vector: β₁, β₂, and then the scalars below, indexed from its end.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.compilation import Index, helper

ATANH_RHO, LOG_SIGMA = -6, -5
LOG_TAU2, LOGIT_R = -4, -2  # each is followed by the continuous response's
SCALARS = 6
BINARY, CONTINUOUS = 0, 1


class Prior(NamedTuple):
    orders: np.ndarray  # of β₁, then β₂
    binary_size: int
    joint: bool
    nu: float
    tau_scale: float  # ν δ²
    a: float
    b: float
    sigma_nu: float
    sigma_scale: float


def prior_of(problem: Problem) -> Prior:
    priors = problem.priors
    return Prior(
        np.concatenate([problem.binary_orders, problem.continuous_orders]).astype(np.int64),
        problem.binary_size,
        problem.joint,
        priors.nu,
        priors.nu * priors.delta2,
        priors.a,
        priors.b,
        priors.sigma_nu,
        priors.sigma_nu * priors.sigma_delta2,
    )


def draw_size(problem: Problem) -> int:
    return problem.binary_size + problem.continuous_size + SCALARS


@helper
def block_of(prior: Prior, response: Index) -> tuple[int, int]:
    """Where one response's coefficients start and stop."""
    return (0, prior.binary_size) if response == BINARY else (prior.binary_size, len(prior.orders))


@helper
def log_sigmoid(x: float) -> float:
    return (x if x < 0 else 0.0) - math.log(1 + math.exp(-abs(x)))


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
def fill_prior_sd(prior: Prior, response: Index, log_tau2: float, log_r: float, sd: np.ndarray) -> None:
    """Write √(τ² r^order) at the response's own positions."""
    start, stop = block_of(prior, response)
    order, value = -1, 0.0
    for j in range(start, stop):
        if prior.orders[j] != order:
            order = prior.orders[j]
            value = math.exp(0.5 * (log_tau2 + order * log_r))
        sd[j] = value
