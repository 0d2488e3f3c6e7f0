"""The joint log likelihood of each training row, for cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from blqq_pymc.models.laws import normal as predictive
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.new_rows import designs

if TYPE_CHECKING:
    import xarray as xr

    from blqq_pymc.result import Fit

BLOCK_CELLS = 1 << 18


def pointwise_dataset(fit: Fit) -> xr.Dataset:
    import xarray as xr

    spec, rows = fit._spec, fit._training_rows("The log likelihood")
    parameters, (chains, draws) = fit._posterior.parameters(), fit._posterior.shape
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
        residual = (y[own, None] - x2[own] @ parameters.beta_continuous.T) / parameters.sigma
        values[:, own] = predictive.log_density(
            x1[own] @ parameters.beta_binary.T,
            residual,
            z[own, None],
            parameters.sigma,
            parameters.rho,
            parameters.s,
            spec.sampling_rates,
        ).T
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "row": np.arange(len(rows))}
    return xr.Dataset({"joint": (tuple(coords), values.reshape(chains, draws, -1))}, coords)
