"""The compiled log prior of each parameter that is neither a coefficient nor a block's scale."""

import math
from dataclasses import astuple
from typing import Any

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.models.priors import families

NORMAL, LOG_SCALE, BETA, CORRELATION, HALF_NORMAL, HALF_T = range(6)
CODES = {
    families.Normal: NORMAL,
    families.LogScale: LOG_SCALE,
    families.Beta: BETA,
    families.Correlation: CORRELATION,
    families.HalfNormal: HALF_NORMAL,
    families.HalfT: HALF_T,
}


class ScalarPrior(Struct):
    at: int  # in a point
    family: int
    first: float = 0.0  # the family's own two numbers
    second: float = 0.0
    slope: float = 0.0  # which `log_prior` leaves

    @classmethod
    def of(cls, at: int, family: Any) -> "ScalarPrior":
        return cls(at, CODES[type(family)], *astuple(family))


@compiled_once
def log_prior(prior: ScalarPrior, x: float) -> float:
    """Of the coordinate, up to a constant."""
    if prior.family == NORMAL:
        prior.slope = -x / (prior.first * prior.first)
        return 0.5 * x * prior.slope
    if prior.family == LOG_SCALE:
        nu, squares = prior.first, prior.first * prior.second * math.exp(-2 * x)
        prior.slope = squares - nu
        return -nu * x - 0.5 * squares
    if prior.family == BETA:
        prior.slope = prior.first - (prior.first + prior.second) * sigmoid(x)
        return prior.first * x - (prior.first + prior.second) * softplus(x)
    if prior.family == CORRELATION:
        prior.slope = prior.first * (2 - 4 * sigmoid(2 * x))
        return 2 * prior.first * (x - softplus(2 * x))
    if prior.family == HALF_NORMAL:
        variance, knee = prior.first * prior.first, prior.second
        value, growth = knee * softplus(x / knee), sigmoid(x / knee)
        prior.slope = (1 - growth) / knee - value * growth / variance
        return (x - value) / knee - 0.5 * value * value / variance
    nu, log_ratio = prior.first, 2 * x - math.log(prior.first * prior.second * prior.second)
    prior.slope = 1 - (nu + 1) * sigmoid(log_ratio)
    return x - 0.5 * (nu + 1) * softplus(log_ratio)


@helper
def sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@helper
def softplus(x: float) -> float:
    """log(1 + eˣ), with all its digits however small it is."""
    return (x if x > 0 else 0.0) + math.log1p(math.exp(-abs(x)))
