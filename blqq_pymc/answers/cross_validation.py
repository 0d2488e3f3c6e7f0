"""What `az.loo` gives, without the log likelihood of every row and draw in memory."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from blqq_pymc.answers import likelihood
from blqq_pymc.answers.on_demand import is_pending, on_demand
from blqq_pymc.answers.pareto_smoothing import importance_weights, leave_one_out
from blqq_pymc.errors import counted, warn
from blqq_pymc.fitted.record import Record
from blqq_pymc.stacks import arviz, group_of, loo_result, relative_efficiency
from blqq_pymc.system.progress import progress


def loo(record: Record, idata: Any, progressbar: bool) -> Any:
    with progress("Preparing to leave rows out", show=progressbar):
        joint = likelihood.offer_log_likelihood(record, idata)
        if joint.dims != ("chain", "draw", "row"):  # the user has reshaped it
            return arviz().loo(idata, pointwise=True, var_name="joint")
        efficiency = relative_efficiency(group_of(idata, "posterior"))
    if (stride := likelihood.stride_of(record)) > 1:
        efficiency = min(stride * efficiency, 1.0)
    is_ours = is_pending(joint) and joint.shape == likelihood.shape_of(record)
    counts = record.weighting.counts if is_ours else None
    counts = np.ones(joint.sizes["row"]) if counts is None else counts
    work, found = partial(leave_one_out, efficiency=efficiency), np.empty((len(counts), 3))
    with progress("Leaving rows out", len(found), progressbar) as report:
        if is_ours:
            likelihood.over_rows(record, work, np.arange(len(found)), found, report)
        else:
            held = joint.to_numpy().reshape(-1, len(found)).T  # which the user may have edited
            likelihood.fill_in_blocks(found, lambda own: work(np.ascontiguousarray(held[own])), held.shape[1])
            report(len(found))
        by_row, log_weights = partial(_by_row, joint, counts), _log_weights(joint, efficiency)
        result = loo_result(joint, efficiency, found, counts, by_row, log_weights)
    if result.warning:
        doubtful = counted(int(counts @ (found[:, -1] > result.good_k)), "row")
        warn(
            f"Estimated shape parameter of Pareto distribution is greater than {result.good_k:.2f} for "
            f"{doubtful}. Leaving such a row out would move the posterior too far for its estimate to be "
            "reliable. The result's pareto_k says which."
        )
    return result


def _by_row(joint: Any, counts: np.ndarray, values: np.ndarray) -> Any:
    """Each value as often as its count. An expanded table's are not laid out until they are read."""
    if len(values) == joint.sizes["row"]:
        return xr.DataArray(values.copy(), {"row": joint["row"]}, "row")
    ends = counts.cumsum().astype(np.int64)
    return on_demand(
        {"row": joint.sizes["row"]}, lambda positions: values[ends.searchsorted(positions, "right")]
    )


def _log_weights(joint: Any, efficiency: float) -> Any:
    def compute(positions: np.ndarray) -> np.ndarray:
        values = joint.isel(row=positions).to_numpy().reshape(math.prod(joint.shape[:2]), -1)
        return importance_weights(values.T, efficiency)[0].T

    sizes = {name: joint.sizes[name] for name in ("row", "chain", "draw")}
    return on_demand(sizes, compute).assign_coords(joint.coords).rename(joint.name)
