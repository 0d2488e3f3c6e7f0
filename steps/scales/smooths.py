"""Updating a smooth's standard deviation, given its coefficients."""

import math

import numpy as np

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.steps.numerics.variates import accepts, chi_square
from blqq_pymc.steps.scales.blocks import Prior, Scaled, rescale_smooth, smooth_density


@compiled_once
def draw_smooth_sd(prior: Prior, state: Scaled, k: int, precision: float, rng: np.random.Generator) -> None:
    """A draw under a flat prior on its logarithm, which is accepted by the ratio of the real prior.

    `precision` is that of the smooth's entries of `white`.
    """
    start, stop, squares = prior.smooths[k].start, prior.smooths[k].stop, 0.0
    for j in range(start, stop):
        squares += precision * state.white[j] * state.white[j]
    old, change = state.log_smooth_sd[k], 0.5 * math.log(squares / chi_square(rng, stop - start))
    if accepts(rng, smooth_density(old + change) - smooth_density(old)):
        state.log_smooth_sd[k] += change
        rescale_smooth(prior, state, k)
        for j in range(start, stop):
            state.white[j] *= math.exp(-change)
