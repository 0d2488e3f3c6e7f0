"""What `az.loo` gives, without the log likelihood of every row and draw in memory."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from blqq_pymc.answers import likelihood
from blqq_pymc.answers.left_out_groups import Groups, LeftOutGroups, groups_of_rows
from blqq_pymc.answers.on_demand import is_pending, on_demand
from blqq_pymc.answers.pareto_smoothing import importance_weights, leave_one_out
from blqq_pymc.errors import InputError, counted, warn
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.combinations import Feature, require_compatible
from blqq_pymc.stacks import arviz, group_of, loo_result, relative_efficiency
from blqq_pymc.system.progress import Report, progress
from blqq_pymc.system.threads import available_cores, single_threaded_blas, thread_pool
from blqq_pymc.tables import Data

ROWS_AT_ONCE = 256  # in whole groups, whose designs are built together


def loo_of(record: Record, idata: Any, group: str | None, data: Data | None, progressbar: bool) -> Any:
    require_scorable(record, group, data)
    if group is None:
        return loo(record, idata, progressbar)
    return loo_by_group(record, idata, groups_of_rows(record, group, data), progressbar)


def require_scorable(record: Record, group: str | None, data: Data | None) -> None:
    require_compatible({Feature.LOG_LIKELIHOOD, *record.specification.options.features})
    if group is None and data is not None:
        raise InputError("data only supplies the column that group names, so give group too.")


def loo(record: Record, idata: Any, progressbar: bool, log_jacobians: np.ndarray | None = None) -> Any:
    """`log_jacobians` are added to the training rows' log densities, to put y on another scale."""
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
        if log_jacobians is not None:
            found[:, :2] += log_jacobians[:, None]
        by_row, log_weights = partial(_by_row, joint, counts), _log_weights(joint, efficiency)
        result = loo_result(joint, efficiency, found, counts, by_row, log_weights)
    _warn_if_unreliable(result, counts, found[:, -1], "row")
    return result


def loo_by_group(
    record: Record,
    idata: Any,
    left_out: Groups,
    progressbar: bool,
    log_jacobians: np.ndarray | None = None,
) -> Any:
    """The same with whole groups left out."""
    name, numbers, labels = left_out
    with progress("Preparing to leave groups out", show=progressbar):
        groups = LeftOutGroups(record, numbers, name)
        (chains, draws), used = record.posterior.shape, groups.parameters.draws
        efficiency = min(relative_efficiency(group_of(idata, "posterior")) * chains * draws / used, 1.0)
    with progress("Leaving groups out", len(labels), progressbar) as report:
        found = _over_groups(
            groups, partial(leave_one_out, efficiency=efficiency), np.arange(len(labels)), report
        )
    if log_jacobians is not None:
        found[:, :2] += np.bincount(numbers, record.weighting.times(log_jacobians))[:, None]
    sizes = {"chain": chains, "draw": used // chains, "row": len(labels)}
    joint = on_demand(sizes, lambda positions: _over_groups(groups, np.asarray, positions).T).rename("joint")
    counts, named = np.ones(len(labels)), {"group": labels.to_numpy()}
    log_weights = _log_weights(joint, efficiency).rename(row="group").assign_coords(named)
    result = loo_result(
        joint, efficiency, found, counts, lambda own: xr.DataArray(own.copy(), named, "group"), log_weights
    )
    _warn_if_unreliable(result, counts, found[:, -1], "group")
    return result


def _over_groups(
    groups: LeftOutGroups, work: likelihood.Work, numbers: np.ndarray, report: Report = lambda done: None
) -> np.ndarray:
    """The work's results for these groups, from their log likelihoods by (group, draw)."""
    ends = np.diff(groups.starts)[numbers].cumsum()
    cuts = np.unique(ends // ROWS_AT_ONCE, return_index=True)[1]
    found: list[np.ndarray] = []
    with single_threaded_blas(), thread_pool(available_cores()) as pool:
        for batch in np.split(numbers, cuts[1:]):
            rows, starts = groups.rows_of(batch)
            parts = (np.split(own, starts[1:-1]) for own in (rows, *groups.designs_at(rows)))
            found.append(work(np.array(list(pool.map(groups.of_group, batch.tolist(), *parts)))))
            report(sum(map(len, found)))
    return np.concatenate(found)


def _warn_if_unreliable(result: Any, counts: np.ndarray, pareto_k: np.ndarray, unit: str) -> None:
    if result.warning:
        doubtful = counted(int(counts @ (pareto_k > result.good_k)), unit)
        warn(
            f"Estimated shape parameter of Pareto distribution is greater than {result.good_k:.2f} for "
            f"{doubtful}. Leaving such a {unit} out would move the posterior too far for its estimate to be "
            "reliable. The result's pareto_k says which."
        )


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
