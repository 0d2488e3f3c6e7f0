"""Random variates for compiled code."""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Vector

EXPONENTIAL_BEYOND = 0.3


@compiled_once
def fill_normals(rng: np.random.Generator, out: Vector) -> None:
    for j in range(len(out)):
        out[j] = rng.standard_normal()


@helper
def normal_beyond(rng: np.random.Generator, lower: float) -> float:
    """By how much a standard normal exceeds `lower`, given that it does (Robert, 1995).

    Rejection stays exact however far out the bound is, where the inverse CDF fails.
    """
    if lower < EXPONENTIAL_BEYOND:
        while True:
            x = rng.standard_normal()
            excess = (abs(x) if lower >= 0 else x) - lower
            if excess > 0:
                return excess
    if not lower < 1e150:
        return 1 / lower
    lead = 2 / (lower + math.sqrt(lower * lower + 4))  # of the best exponential rate over `lower`
    while True:
        excess = rng.standard_exponential() / (lower + lead)
        if 2 * rng.standard_exponential() > (excess - lead) * (excess - lead):
            return excess


@helper
def signed_normal(rng: np.random.Generator, mean: float, sd: float, sign: float) -> float:
    """N(mean, sd²) restricted to the given sign; a sign of 0 is no restriction."""
    if sign == 0:
        return mean + sd * rng.standard_normal()
    return sign * sd * normal_beyond(rng, -sign * mean / sd)


@helper
def chi_square(rng: np.random.Generator, degrees: float) -> float:
    return 2 * rng.standard_gamma(0.5 * degrees)


@helper
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """The Metropolis–Hastings decision; NaN is a rejection."""
    return log_ratio > -rng.standard_exponential()


@helper
def adapted(step: float, accepted: bool, goal: float, tries: float) -> float:
    """One Robbins–Monro update of a proposal's scale toward an acceptance rate."""
    return step * math.exp(((1.0 if accepted else 0.0) - goal) * 2 / (tries + 6) ** 0.75)
