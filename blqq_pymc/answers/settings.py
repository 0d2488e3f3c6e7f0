"""The values that a search may give to some predictors, and whether those lie among the data."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.answers.request import Request
from blqq_pymc.errors import InputError, gathered_warnings, warn
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.new_rows import read_new_rows
from blqq_pymc.models.scenarios import is_several, levels_of, read_choices, require_predictor, usual_values
from blqq_pymc.models.specification import Specification
from blqq_pymc.tables import Table

ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Setting:
    """One predictor's choices: a list of values, or else any number in a range.

    A search moves a position from 0 to 1, which the choices share equally.
    """

    name: str
    values: pd.Series | None = None  # typed as the column is
    low: float = math.nan
    high: float = math.nan

    @property
    def is_range(self) -> bool:
        return self.values is None

    @property
    def middles(self) -> np.ndarray:
        """The position of each listed value."""
        count = 0 if self.values is None else len(self.values)
        return (np.arange(count) + 0.5) / max(count, 1)

    def at(self, positions: np.ndarray) -> pd.Series:
        if self.values is None:
            return pd.Series(self.low * (1 - positions) + self.high * positions)  # exact at both ends
        places = np.minimum(positions * len(self.values), len(self.values) - 1).astype(int)
        return self.values.iloc[places].reset_index(drop=True)


def read_settings(record: Record, given: object, data: Table | None, request: Request) -> list[Setting]:
    """A tuple is a range of numbers, and None is all that the data have. Anything else lists the values."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "settings must map one or more predictors to their choices, as in "
            "{'power': (900, 1200), 'gas': ['argon', 'helium']}."
        )
    spec, settings = record.specification, []
    for name, choices in given.items():
        require_predictor(spec, name)
        if choices is None:
            choices = usual_values(spec, name) or _observed_range(record, data, name, request)
        if isinstance(choices, tuple) and not levels_of(spec, name):
            settings.append(Setting(name, None, *read_range(f"The range of {name!r}", choices)))
        else:
            _require_no_range(spec, name, choices)
            listed = read_choices(spec, name, choices if is_several(choices) else [choices])
            settings.append(
                Setting(name, pd.concat([own[name] for own in listed.values()], ignore_index=True))
            )
    return settings


def read_range(subject: str, ends: Any) -> tuple[float, float]:
    is_pair = is_several(ends) and len(ends := list(ends)) == 2
    if not is_pair or not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends):
        raise InputError(f"{subject} must be two finite numbers, the lowest and the highest, not {ends!r}.")
    if ends[0] >= ends[1]:
        raise InputError(f"{subject} must have its lowest value first, and below its highest, not {ends!r}.")
    return float(ends[0]), float(ends[1])


def observed_values(
    record: Record, data: Table | None, names: Sequence[str], request: Request
) -> pd.DataFrame | None:
    """These predictors in the training rows, or if those were not saved, in `data` if it has them."""
    spec = record.specification
    if record.rows is not None:
        rows = record.rows[list(names)].dropna()
    elif data is not None and set(names) <= set(data.columns):
        with gathered_warnings(quiet=True):
            unread = set(spec.predictors) - set(names)
            rows = read_new_rows(spec, data, None, names, request.missing_codes, unread)[0].dropna()
    else:
        return None
    return rows if len(rows) else None


def warn_if_outside(chosen: Mapping[str, Any], observed: pd.DataFrame | None) -> None:
    """If the best settings lie beyond the data, one at a time or only together."""
    if observed is None:
        warn("This fit was saved without its rows, so it is not known whether the settings lie among them.")
        return
    advice = "The risk there is an extrapolation, so confirm it with new runs."
    numeric = observed.select_dtypes("number")
    beyond = [
        f"{name} = {chosen[name]:.6g}, where they run from {column.min():.6g} to {column.max():.6g}"
        for name, column in numeric.items()
        if not column.min() <= chosen[name] <= column.max()
    ]
    if beyond:
        warn(f"The best settings lie outside the data: {'; '.join(beyond)}. {advice}")
    elif _is_beyond_every_row(chosen, observed):
        warn(f"The best settings lie outside the data, since no row combines them in this way. {advice}")


def _is_beyond_every_row(chosen: Mapping[str, Any], observed: pd.DataFrame) -> bool:
    """Hidden extrapolation: whether the settings' leverage is more than any row's."""
    columns = []
    for name, column in observed.items():
        if column.dtype.kind in "biuf":
            columns.append(np.append(column.to_numpy(float), chosen[name]))
        else:
            columns.append(np.append(column == chosen[name], True).astype(float))
    values = np.column_stack(columns)
    values -= values[:-1].mean(axis=0)
    values /= np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    spread = values[:-1].T @ values[:-1] / len(observed) + ROUNDING * np.eye(values.shape[1])
    distances = (values * np.linalg.solve(spread, values.T).T).sum(axis=1)
    return bool(distances[-1] > 1.001 * distances[:-1].max() + ROUNDING)


def _require_no_range(spec: Specification, name: str, choices: object) -> None:
    """For numbers that the formula makes a factor, (1, 3) could mean two levels or three."""
    if isinstance(choices, tuple) and spec.kinds[name] in ("number", "double"):
        raise InputError(f"{name!r} is a factor in this fit, so it has no range. Give its levels in a list.")


def _observed_range(record: Record, data: Table | None, name: str, request: Request) -> tuple[float, float]:
    if (observed := observed_values(record, data, [name], request)) is None:
        raise InputError(f"This fit was saved without its rows, so the range of {name!r} must be given.")
    return float(observed[name].min()), float(observed[name].max())
