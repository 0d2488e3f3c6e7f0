"""The columns of `s(x)`: a cubic smoothing spline in mixed-model form (Wood, 2017, sections 5.3 and 5.8).

The straight line is an ordinary term. The rest of the spline is given a basis in which the penalty, the
integral of the squared second derivative, is the sum of the squared coefficients.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from blqq_pymc.errors import InputError, listing, warn

DEFAULT_KNOTS, MOST_LEVELS = 10, 50
CYCLIC_BASES, NATURAL_BASES = ("cc", "cp"), ("tp", "cr")
USUAL_PERIODS = (7, 12, 24, 60, 360)
UNNAMED = ""  # the one level of a smooth without `by`


@stateful_transform
def smooth(
    x: Any,
    k: int | None = None,
    by: Any = None,
    bs: str = "cr",
    knots: Any = None,
    _counts: np.ndarray | None = None,
    _state: Any = None,
) -> dict[str, np.ndarray]:
    """Each level of `by` has the same columns, which are zero in the other levels' rows."""
    if np.asarray(x).dtype.kind not in "biuf":
        raise InputError("a smooth needs numbers. For a smooth in each level of a factor, use by=.")
    values = np.asarray(x, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"it is {values[~np.isfinite(values)][0]} in some rows.")
    if not _state:
        _state["levels"] = _levels(by)
        _state.update(_learned(values, k, bs in CYCLIC_BASES, knots, _counts))
    elif not _state["is_cyclic"]:
        lower, upper = _state["knots"][[0, -1]]
        margin = 1e-3 * (upper - lower)
        if values.min() < lower - margin or values.max() > upper + margin:
            warn(f"Some rows lie outside {lower:g} to {upper:g}, where a smooth goes on in a straight line.")
    return smooth_columns(values, by, _state)


def smooth_columns(
    x: np.ndarray, by: Any, state: dict[str, Any], is_derivative: bool = False
) -> dict[str, np.ndarray]:
    """By name: each column's number, after any level."""
    knots, spline = state["knots"], _spline(state["knots"], state["at_knots"], state["is_cyclic"])
    inside = x if state["is_cyclic"] else x.clip(knots[0], knots[-1])
    basis = spline(inside, int(is_derivative))
    if not is_derivative and (beyond := np.flatnonzero(x != inside)).size:
        basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
    if by is None:
        return {str(j): column for j, column in enumerate(basis.T, 1)}
    labels = _labels(by)
    return {
        f"{level}, {j}": column * is_own
        for level, is_own in ((level, np.asarray(labels == level)) for level in state["levels"])
        for j, column in enumerate(basis.T, 1)
    }


def _labels(by: Any) -> pd.Categorical:
    """As text, and with 1 for 1.0."""
    levels = pd.Categorical(getattr(by, "__wrapped__", by))
    return levels.rename_categories(lambda own: f"{own:.15g}" if isinstance(own, float) else str(own))


def _levels(by: Any) -> list[str]:
    if by is None:
        return [UNNAMED]
    levels = list(_labels(by).remove_unused_categories().categories)
    is_number = not hasattr(by, "__wrapped__") and pd.Series(by).dtype.kind in "iuf"
    if is_number and not set(levels) <= {"0", "1"}:
        raise InputError(f"by must be a factor, but has the numbers {listing(levels, 3)}. Write by=C(...).")
    if len(levels) > MOST_LEVELS:
        raise InputError(f"by has {len(levels):,} levels, and the most is {MOST_LEVELS}. Use random slopes.")
    return levels


def _learned(
    x: np.ndarray, k: int | None, is_cyclic: bool, ends: Any, counts: np.ndarray | None
) -> dict[str, Any]:
    """The knots, and each column's values there."""
    distinct = np.unique(x)
    if len(distinct) < (k or 3):
        advice = "Lower k." if len(distinct) >= 3 else "Use it as an ordinary term."
        raise InputError(f"it needs {k or 3} distinct values, and there are only {len(distinct)}. {advice}")
    count = k or min(DEFAULT_KNOTS, len(distinct))
    if is_cyclic:
        knots = np.linspace(*_cycle(distinct, ends), count + 1)
        unit_values = np.eye(count)[np.arange(count + 1) % count]
    else:
        knots, unit_values = np.quantile(distinct, np.linspace(0, 1, count)), np.eye(count)
    # In units of the range, so that the penalty is of a moderate size.
    places, scaled = ((own - knots[0]) / (knots[-1] - knots[0]) for own in (knots, x))
    spline, unpenalised = _spline(places, unit_values, is_cyclic), 1 if is_cyclic else 2
    sizes, directions = np.linalg.eigh(_penalty(spline, places))
    at_knots = unit_values @ directions[:, unpenalised:] / np.sqrt(np.abs(sizes[unpenalised:]))

    # Taking out the line changes no penalty. Nor does the rotation, which makes the columns orthogonal.
    line = np.vander(places, unpenalised, increasing=True)
    basis = spline(scaled)
    gram = basis.T @ (basis if counts is None else counts[:, None] * basis)
    gram /= len(x) if counts is None else counts.sum()
    free = slice(count)  # a cycle's last knot repeats its first
    across = line[free].T @ gram
    at_knots -= line @ np.linalg.solve(across @ line[free], across @ at_knots[free])
    variances, rotation = np.linalg.eigh(at_knots[free].T @ gram @ at_knots[free])
    at_knots = at_knots @ rotation[:, ::-1] / math.sqrt(variances.sum())
    at_knots *= np.where(at_knots[0] < 0, -1, 1)
    return {"knots": knots, "at_knots": at_knots, "is_cyclic": is_cyclic}


def _cycle(distinct: np.ndarray, ends: Any) -> tuple[float, float]:
    """Two values that are the same point of the cycle."""
    if ends is not None:
        if np.shape(ends) != (2,) or not ends[0] < ends[1]:
            raise InputError("knots must be the two ends of the cycle, as in knots=[0, 24].")
        return float(ends[0]), float(ends[1])
    lowest, period = float(distinct[0]), float(distinct[-1] - distinct[0])
    are_whole = bool((distinct % 1 == 0).all())
    period += are_whole and period not in USUAL_PERIODS  # December is next to January, and not the same
    if not are_whole or period not in USUAL_PERIODS:
        warn(
            f"A cyclic smooth takes {lowest:g} and {lowest + period:g} to be the same point. "
            "If its period is another, give the two ends, as in knots=[0, 24]."
        )
    return lowest, lowest + period


def _spline(knots: np.ndarray, values: np.ndarray, is_cyclic: bool) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")


def _penalty(spline: Any, knots: np.ndarray) -> np.ndarray:
    """The integrals of the products of second derivatives. Simpson's rule is exact for them."""
    widths, penalty = np.diff(knots)[:, None], np.zeros(())
    for places, weight in ((knots[:-1], 1), ((knots[:-1] + knots[1:]) / 2, 4), (knots[1:], 1)):
        bends = spline(places, 2)
        penalty = penalty + weight / 6 * bends.T @ (widths * bends)
    return penalty
