"""The Gibbs step for one block's scales, whichever prior it has."""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.steps.scales.blocks import Prior, Scaled
from blqq_pymc.steps.scales.hierarchy import draw_hierarchy
from blqq_pymc.steps.scales.horseshoe import draw_horseshoe


@helper
def draw_scales(prior: Prior, state: Scaled, block: int, tau_scale: float, rng: np.random.Generator) -> None:
    """At fixed coefficients. `tau_scale` is ν δ², in the units of those coefficients."""
    if prior.sparse:
        draw_horseshoe(prior, state, block, tau_scale, rng)
    else:
        draw_hierarchy(prior, state, block, tau_scale, rng)
