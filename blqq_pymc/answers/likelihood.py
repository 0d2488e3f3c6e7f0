"""The joint log likelihood of each training row, for cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from blqq_pymc.fitted.record import Record
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.new_rows import designs
from blqq_pymc.stacks import add_group, arviz

if TYPE_CHECKING:
    import xarray as xr

BLOCK_CELLS = 1 << 18


def add_log_likelihood(record: Record, idata: Any) -> Any:
    if not hasattr(idata, "log_likelihood"):
        add_group(idata, "log_likelihood", _pointwise_dataset(record))
    return idata


def loo(record: Record, idata: Any) -> Any:
    add_log_likelihood(record, idata)
    return arviz().loo(idata, pointwise=True)


def _pointwise_dataset(record: Record) -> xr.Dataset:
    import xarray as xr

    spec, rows = record.specification, record.training_rows("The log likelihood")
    parameters, (chains, draws) = record.parameters(), record.posterior.shape
    require_memory(
        f"The log likelihood of {len(rows):,} rows at {chains * draws:,} draws",
        3 * len(rows) * chains * draws,  # ArviZ makes copies
        "Fit fewer draws or rows to compare models.",
    )
    x1, x2 = designs(spec, rows)
    z, y = spec.responses.z(spec.binary.formula, rows), spec.responses.y(spec.continuous.formula, rows)
    values = np.empty((chains * draws, len(rows)))
    step = max(1, BLOCK_CELLS // len(values))
    for start in range(0, len(rows), step):
        own = slice(start, start + step)
        indices = parameters.indices(x1[own], x2[own])
        values[:, own] = parameters.law.log_likelihood(indices, z[own], y[own], spec.sampling_rates).T
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "row": np.arange(len(rows))}
    return xr.Dataset({"joint": (tuple(coords), values.reshape(chains, draws, -1))}, coords)
