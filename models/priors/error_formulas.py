"""The entries of a formula for log σ or atanh ρ in the table of parameters.

The law's own σ or ρ is that of the average row, and keeps its prior. The formula adds slopes on centred
columns. So a formula with an intercept alone gives the plain model.
"""

from functools import partial
from typing import Any

import numpy as np

from blqq_pymc.models.design.side import Side
from blqq_pymc.models.priors.coefficients import TYPICAL_SMOOTH_SD, CoefficientPriors
from blqq_pymc.models.priors.entries import Quantity, Values

SLOPE_SD = 1.0  # so that σ may well change sevenfold over two standard deviations of a column


def slope_columns(side: Side) -> np.ndarray:
    """All of the formula's columns but the one that `about_average_row` made the constant."""
    return np.delete(np.arange(len(side.encoding.names)), min(side.scaling.constant))


def slope_priors(side: Side) -> CoefficientPriors:
    constant, columns = min(side.scaling.constant), slope_columns(side)
    smooths = tuple(
        own._replace(start=own.start - 1, stop=own.stop - 1) if own.start > constant else own
        for own in side.encoding.smooths
    )
    sds = np.where(side.encoding.is_penalised[columns], TYPICAL_SMOOTH_SD, SLOPE_SD)
    return CoefficientPriors(np.zeros(len(columns)), sds, np.zeros(len(columns), np.int64), smooths, constant)


def coefficient_quantity(name: str, priors: CoefficientPriors) -> Quantity:
    assert priors.constant is not None
    is_shown = np.insert(~priors.is_penalised, priors.constant, True)
    return Quantity(f"beta_{name}", partial(_in_units, name, priors.constant), (f"term_{name}",), is_shown)


def _in_units(name: str, constant: int, values: Values) -> Any:
    math, (matrix, _) = values.math, values.unit_maps[name]
    if name == "sigma":
        average = values["log_sigma_scaled"] + np.log(values.y_scale)
    else:
        average = math.arctanh(values["rho"])
    found = average[..., None] * matrix[constant]
    if len(matrix) == 1:
        return found
    return found + math.dot(values[f"beta_{name}_scaled"], np.delete(matrix, constant, axis=0))
