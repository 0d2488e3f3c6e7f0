"""The graph's random intercepts, each a standard normal times its grouping's spread."""

from typing import Any

import numpy as np

from blqq_pymc.models.priors.entries import Values
from blqq_pymc.models.priors.table import SPREADS
from blqq_pymc.models.rows.groups import first_groups
from blqq_pymc.models.specification import RESPONSES, Specification
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt


def group_intercepts(spec: Specification, values: Values, groups: Any) -> list[Any]:
    """What each row's groups add to U, and to the scaled y. `groups` is by (row, grouping).

    With white variables w₁ and w₂, the intercepts are b₂ = s₂ w₂ and b₁ = s₁ (√(1 − r²) w₁ + r w₂).
    """
    count, firsts = len(spec.groupings), first_groups(spec.groupings)
    owners, model = np.repeat(np.arange(count), np.diff(firsts)), pm.modelcontext(None)
    whites = [pt.zeros(len(owners))] * 2
    for j, role in enumerate(RESPONSES):
        if (used := spec.groupings_in(role)).size:
            model.add_coord(f"group_{role}", own := np.flatnonzero(np.isin(owners, used)))
            white = pm.Normal(f"group_white_{role}", np.float64(0), np.float64(1), dims=f"group_{role}")
            whites[j] = pt.set_subtensor(whites[j][own], white)
    *sds, rho = (values[name] for name in SPREADS)
    if spec.groupings_in("both").size:
        whites[0] = pt.sqrt((1 - rho) * (1 + rho))[owners] * whites[0] + rho[owners] * whites[1]
    intercepts = [sd[owners] * white for sd, white in zip(sds, whites, strict=True)]
    return [sum(own[groups[:, k] + int(firsts[k])] for k in range(count)) for own in intercepts]
