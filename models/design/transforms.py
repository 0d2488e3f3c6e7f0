"""Functions that formulas may call, beyond or in place of formulaic's own."""

from typing import Any

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS, basis_spline, poly, stateful_transform

from blqq_pymc.errors import InputError, warn
from blqq_pymc.models.design.factors import categorical
from blqq_pymc.models.design.smooth_basis import smooth


@stateful_transform
def extending_spline(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    """``bs``, which by default extends its end pieces to new rows, with a warning, and does not fail."""
    if "extrapolation" not in kwargs and "knots" in _state:
        kwargs["extrapolation"] = "extend"
        lower, upper = _state["lower_bound"], _state["upper_bound"]
        margin = 1e-3 * (upper - lower)
        if np.min(x) < lower - margin or np.max(x) > upper + margin:
            warn(f"Some rows lie outside {lower:g} to {upper:g}, so a spline is extrapolated.")
    # Formulaic takes the knots in the order given, and builds no spline from unsorted ones.
    if kwargs.get("knots") is not None:
        kwargs["knots"] = sorted(np.atleast_1d(kwargs["knots"]).tolist())
    return basis_spline(x, *args, _state=_state, **kwargs)


@stateful_transform
def checked_polynomial(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """``poly``, refusing degrees whose columns would be rounding error, scaled up to look like data."""
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise InputError(f"a degree of {degree} needs more distinct values than the {distinct:,} there are.")
    return poly(np.asarray(x, dtype=float), degree, raw, _state=_state)


def as_array(values: Any) -> np.ndarray:
    """A factor's values, with a column for each part of a basis."""
    values = values.__wrapped__ if isinstance(values, FactorValues) else values
    return np.column_stack(list(values.values())) if isinstance(values, dict) else np.asarray(values)


def with_values(factor: Any, *columns: Any) -> Any:
    """Other numbers that formulaic will code just as it would the factor's own."""
    values = factor.__wrapped__ if isinstance(factor, FactorValues) else factor
    if isinstance(values, dict):
        values = dict(zip(values, map(np.asarray, columns), strict=True))
    else:
        values = np.column_stack(columns).reshape(np.shape(values))
    return (
        FactorValues(values, metadata=factor.__formulaic_metadata__)
        if isinstance(factor, FactorValues)
        else values
    )


EXTRA_TRANSFORMS = {
    "_with_values": with_values,  # for slopes, not for users
    "_smooth": smooth,  # which users call s, a name that older saved fits may have for a column
    "C": categorical,
    "bs": extending_spline,
    "poly": checked_polynomial,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the tenth
    "sqrt": np.sqrt,
    "abs": np.abs,
}
# Every name that a formula can use without its being a column. A column with one of these names has an
# alias in saved fits, so a new function belongs among the rewrites of `foreign_functions` instead.
PROVIDED = frozenset({*TRANSFORMS, *EXTRA_TRANSFORMS, "int", "float", "str", "bool"})
