"""A fit as ArviZ's and PyMC's own objects."""

from typing import Any

import numpy as np

from blqq_pymc.fitted.groups import FittedGroups, intercept_units
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.cautions.survey import warn_if_not_rescaled
from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.rows.groups import first_groups, group_labels
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.models.specifying import problem_of
from blqq_pymc.stacks import container_of


def inference_data(record: Record) -> Any:
    """A copy, which the user is free to edit."""
    datasets = {name: group.copy(deep=True) for name, group in record.datasets().items()}
    if record.groups and record.groups.are_variables:
        datasets["posterior"] = datasets["posterior"].assign(_group_variables(record, record.groups))
    return container_of(datasets)


def _group_variables(record: Record, groups: FittedGroups) -> dict[str, Any]:
    """The intercepts in the user's units, and the graph's white variables behind them."""
    import xarray as xr

    spec, sample = record.specification, ("chain", "draw")
    intercepts = groups.intercepts.swapaxes(2, 3) * intercept_units(spec)
    labels = [
        f"{own.name}[{label}]"
        for own, ids in zip(spec.groupings, groups.ids, strict=True)
        for label in group_labels(ids)
    ]
    found = {"group_intercept": xr.DataArray(intercepts, {"group": labels}, (*sample, "group", "response"))}
    owners = np.repeat(np.arange(len(spec.groupings)), np.diff(first_groups(spec.groupings)))
    root = Covariance(*record.posterior.group_covariances()).root
    own, shared, of_y = (part.T.reshape(*record.posterior.shape, -1)[..., owners] for part in root)
    second = intercepts[..., 1] / np.where(of_y > 0, of_y, 1)
    first = (intercepts[..., 0] - shared * second) / np.where(own > 0, own, 1)
    for role, whites in zip(RESPONSES, (first, second), strict=True):
        if (used := np.flatnonzero(np.isin(owners, spec.groupings_in(role)))).size:
            dim = f"group_{role}"
            found[f"group_white_{role}"] = xr.DataArray(whites[..., used], {dim: used}, (*sample, dim))
    return found


def pymc_model(record: Record) -> Any:
    from blqq_pymc.models.graph.model import build_graph  # importing PyMC takes seconds

    spec, rows = record.specification, record.training_rows("fit.model")
    warn_if_not_rescaled(spec)
    latent = "u" in record.posterior.variables
    members = record.groups.members(spec) if record.groups else ()
    return build_graph(
        spec, problem_of(spec, rows, members, record.weighting), latent, store_u=latent, data=rows
    )
