"""The graph's random effects: standard normal variables, times the root of their grouping's covariance."""

from typing import Any

import numpy as np

from blqq_pymc.models.graph.rows import FixedRows
from blqq_pymc.models.priors.entries import Values
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt


def group_offsets(rows: FixedRows, values: Values) -> list[Any]:
    """What each row's groups add to U, and to the scaled y."""
    problem, model, groups = rows.problem, pm.modelcontext(None), rows.groups()
    whites = pt.as_tensor(np.zeros(problem.has_effect.size))
    for name, (dim, labels, places) in problem.white_variables.items():
        model.add_coord(dim, labels)
        whites = pt.set_subtensor(whites[places], pm.Normal(name, np.float64(0), np.float64(1), dims=dim))
    whites, offsets, first_slope = whites.reshape(problem.effects_shape), [0, 0], 0
    spreads = problem.parameters.groups
    for k, (layout, own) in enumerate(zip(spreads.layouts, problem.group_slices, strict=True)):
        effects = pt.dot(spreads.root(values, k), whites[: len(layout.names), own])
        for j in layout.order:
            added = effects[j][groups[:, k]]
            offsets[layout.responses[j]] += added if j < 2 else added * rows.slopes()[:, first_slope + j - 2]
        first_slope += len(layout.names) - 2
    return [pt.zeros(groups.shape[0]) + own for own in offsets]
