"""Functions that formulas may call, beyond or in place of formulaic's own."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, basis_spline, poly, stateful_transform

from blqq_pymc.errors import InputError, warn
from blqq_pymc.models.factors import categorical


@stateful_transform
def extending_spline(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    """``bs``, which by default extends its end pieces to new rows, with a warning, and does not fail."""
    if "extrapolation" not in kwargs and "knots" in _state:
        kwargs["extrapolation"] = "extend"
        lower, upper = _state["lower_bound"], _state["upper_bound"]
        margin = 1e-3 * (upper - lower)
        if np.min(x) < lower - margin or np.max(x) > upper + margin:
            warn(f"Some rows lie outside {lower:g} to {upper:g}, so a spline is extrapolated.")
    return basis_spline(x, *args, _state=_state, **kwargs)


@stateful_transform
def checked_polynomial(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """``poly``, refusing degrees whose columns would be rounding error, scaled up to look like data."""
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise InputError(f"a degree of {degree} needs more distinct values than the {distinct:,} there are.")
    return poly(x, degree, raw, _state=_state)


EXTRA_TRANSFORMS = {
    "C": categorical,
    "bs": extending_spline,
    "poly": checked_polynomial,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
# Every name that a formula can use without its being a column.
PROVIDED = frozenset({*TRANSFORMS, *EXTRA_TRANSFORMS, "int", "float", "str", "bool"})
