"""How much a survey's design has changed each parameter's variance."""

import numpy as np

from blqq_pymc.errors import listing
from blqq_pymc.fitted.posterior import Posterior
from blqq_pymc.models.specification import Specification

SUSPECT = 0.25  # stratifying seldom gains so much


def design_effects(spec: Specification, before: Posterior, after: Posterior) -> dict[str, float]:
    """The variance after rescaling over that before, by name. The prior's scales have none."""
    old, new = before.scalars(spec), after.scalars(spec)
    return {
        name: float(new[name].var() / variance)
        for name, draws in old.items()
        if not name.startswith(("tau2[", "r[")) and 0 < (variance := np.var(draws)) < np.inf
    }


def design_effect_cautions(effects: dict[str, float]) -> list[str]:
    if not (small := [name for name, effect in effects.items() if effect < SUSPECT]):
        return []
    return [
        f"The design effect is under {SUSPECT:g} for {listing(small)}. Strata that follow an outcome can do "
        "that. So can too few clusters or events behind an estimate, and its interval is then too narrow."
    ]
