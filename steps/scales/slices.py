"""A scale for slice sampling logit r, on which its prior is nearly flat between 0 and 1.

Shrinking from the whole interval then reaches either of the prior's long tails in one step.
"""

import math

from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.parameters import Prior


@helper
def _rates(prior: Prior) -> tuple[float, float]:
    """Of the two exponential tails; below the prior's own, so that the density on this scale is bounded."""
    return 0.8 * prior.a / (1 + prior.a), 0.8 * prior.b / (1 + prior.b)


@helper
def logit_r_at(prior: Prior, level: float) -> float:
    left, right = _rates(prior)
    if level * (left + right) < right:
        return math.log(level * (left + right) / right) / left
    return -math.log((1 - level) * (left + right) / left) / right


@helper
def log_stretch(prior: Prior, logit_r: float) -> float:
    """log(d logit r / d level), up to a constant."""
    left, right = _rates(prior)
    return -left * logit_r if logit_r < 0 else right * logit_r
