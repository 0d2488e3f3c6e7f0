"""Limits on y, at or beyond which a value is known only to be there."""

import math
import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import erfcx

from blqq_pymc.errors import InputError
from blqq_pymc.models.design.encoding import row_label

BELOW, ABOVE = -1, 1  # where a censored y lies. It is 0 in the other rows
ROUNDING = 1e-12  # a limit and a y that were computed in different ways may differ by this share
MOST_STEPS = 100

Bound = float | str | None  # a number, the column that has each row's own, or no limit


class Censoring(NamedTuple):
    """On the scale of y as the formula writes it. A row whose limit is missing has none."""

    lower: Bound = None
    upper: Bound = None

    @classmethod
    def checked(cls, given: object) -> "Censoring":
        if not isinstance(given, tuple | list) or len(given) != 2 or not all(map(_is_bound, given)):
            raise InputError(
                "censored must be (lower, upper), each a number, the name of a column or None, as in "
                f"(0, None), not {given!r}."
            )
        lower, upper = (
            own if isinstance(own, str) else None if own is None or own == unbounded else float(own)
            for own, unbounded in zip(given, (-math.inf, math.inf), strict=True)
        )
        least = lower if isinstance(lower, float) else -math.inf
        if not least < (upper if isinstance(upper, float) else math.inf):
            raise InputError(f"censored must have its lower limit first, and below its upper, not {given!r}.")
        return cls(lower, upper)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(bound for bound in self if isinstance(bound, str)))

    def limits_in(self, rows: pd.DataFrame) -> np.ndarray:
        """By (end, row). They are infinite where there is none."""
        limits = np.empty((2, len(rows)))
        for out, bound, unbounded in zip(limits, self, (-math.inf, math.inf), strict=True):
            if isinstance(bound, str):
                if rows[bound].dtype.kind not in "iuf":
                    raise InputError(
                        f"The column {bound!r} cannot be a limit, since it does not hold numbers."
                    )
                out[:] = rows[bound].to_numpy(float, na_value=np.nan)
                out[np.isnan(out)] = unbounded
            else:
                out[:] = unbounded if bound is None else bound
        if (is_empty := limits[0] >= limits[1]).any():
            first = int(is_empty.argmax())
            raise InputError(
                f"The lower limit, {limits[0, first]:g}, is not below the upper, {limits[1, first]:g}, in "
                f"{row_label(rows, first)}."
            )
        return limits


def censor(y: np.ndarray, marks: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """y with each censored value at its limit, and where it lies. `marks` come from cells such as <0.5.

    A marked cell has its own limit, unless the declared one is reached first.
    """
    lower, upper = limits
    margins = ROUNDING * np.abs(np.where(np.isfinite(limits), limits, 0))
    is_below = (y <= lower + margins[0]) & (marks != ABOVE) & np.isfinite(lower)
    is_above = (y >= upper - margins[1]) & (marks != BELOW) & np.isfinite(upper)
    beyond = np.select([is_below, is_above], [BELOW, ABOVE], marks).astype(np.int8)
    return np.select([is_below, is_above], [lower, upper], y), beyond


def uncensored_moments(
    y: np.ndarray, beyond: np.ndarray, weights: np.ndarray | None, mean: float, sd: float
) -> tuple[float, float]:
    """The mean and standard deviation of the normal that fits best, given those of y as it was recorded.

    The recorded spread can be a small part of the true one, and would make the prior too narrow. The log
    likelihood is concave in (mean / sd, 1 / sd), so Newton's method finds its maximum (Olsen, 1978).
    """
    weights, is_exact = np.ones(len(y)) if weights is None else weights, beyond == 0
    lines = np.array([-np.ones(len(y)), (y - mean) / sd])  # a row's standard score is linear in these
    exact, limits = lines[:, is_exact], -beyond[~is_exact] * lines[:, ~is_exact]
    gram, size, of_limits = exact * weights[is_exact] @ exact.T, weights[is_exact].sum(), weights[~is_exact]
    point = np.array([0.0, 1.0])
    for _ in range(MOST_STEPS):
        scores = point @ limits
        ratios = math.sqrt(2 / math.pi) / erfcx(-scores / math.sqrt(2))  # φ / Φ
        gradient = limits @ (of_limits * ratios) - gram @ point + [0, size / point[1]]
        curvature = limits * (of_limits * ratios * (ratios + scores)) @ limits.T + gram
        step = np.linalg.solve(curvature + np.diag([0, size / point[1] ** 2]), gradient)
        point += step / max(1, -2 * step[1] / point[1])  # which keeps the sd positive
        if np.abs(step).max() < 1e-10:
            break
    return mean + sd * point[0] / point[1], sd / point[1]


def _is_bound(value: object) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
    return value is None or isinstance(value, str) or is_number
