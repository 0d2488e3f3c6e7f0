"""The two responses as numbers: z is 0 or 1, y is real, and NaN is missing in both."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.encoding import evaluate, row_label
from blqq_pymc.models.formulas import Formula

Label = str | int | float | bool
AFFIRMATIVE = frozenset({"yes", "y", "true", "t"})


@dataclass(frozen=True)
class Responses:
    """How a table's columns give z and y."""

    event: Label
    other: Label
    state: dict[str, Any] = field(default_factory=dict)  # of transforms on the left of a formula

    def z(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        present, values = _present_values(formula, rows, self.state)
        return self._coded(formula, present, values)

    def y(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        present, values = _present_values(formula, rows, self.state)
        name = formula.response.code
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"The continuous response {name!r} must be numeric, but holds {listing(values.unique(), 3)}."
            )
        numbers = values.to_numpy(dtype=float)
        if not np.isfinite(numbers).all():
            position = int(np.argmin(np.isfinite(numbers)))
            raise InputError(f"The response {name} is {numbers[position]} in {row_label(values, position)}.")
        return _spread(numbers, present)

    def _coded(self, formula: Formula, present: np.ndarray, values: pd.Series) -> np.ndarray:
        if strange := [label for label in _labels(values) if label not in (self.other, self.event)]:
            raise InputError(
                f"The binary response {formula.response.code!r} has the value {listing(strange)}, "
                f"which is neither {self.other!r} nor {self.event!r}."
            )
        return _spread(np.asarray(values == self.event, dtype=float), present)


def learn_responses(
    binary: Formula, continuous: Formula, rows: pd.DataFrame, event: Label | None
) -> tuple[Responses, np.ndarray, np.ndarray]:
    """Choose the event, and return the coding with z and y."""
    state: dict[str, Any] = {}
    present, values = _present_values(binary, rows, state)
    labels, name = _labels(values), binary.response.code
    if len(labels) != 2:
        found = f"{len(labels):,}: {listing(labels)}" if labels else "none"
        raise InputError(f"The binary response {name!r} needs exactly two values, but has {found}.")
    chosen = _default_event(labels, name) if event is None else _matching_label(event, labels, name)
    responses = Responses(chosen, labels[1 - labels.index(chosen)], state)
    y = responses.y(continuous, rows)
    if np.isnan(y).all():
        raise InputError(f"The continuous response {continuous.response.code!r} is missing in every row.")
    if np.nanmin(y) == np.nanmax(y):
        raise InputError(
            f"The continuous response {continuous.response.code!r} is constant: always {np.nanmax(y):g}."
        )
    return responses, responses._coded(binary, present, values), y


def without_masks(rows: pd.DataFrame) -> pd.DataFrame:
    """Complete rows with plain booleans, on which NumPy and formulaic agree."""
    masked = [name for name, dtype in rows.dtypes.items() if isinstance(dtype, pd.BooleanDtype)]
    return rows.astype(dict.fromkeys(masked, bool)) if masked else rows


def _present_values(
    formula: Formula, rows: pd.DataFrame, state: dict[str, Any]
) -> tuple[np.ndarray, pd.Series]:
    # Missing inputs are set aside first, or `weeks < 36` would call them False.
    present = np.logical_and.reduce([pd.notna(rows[name].array) for name in formula.response_columns])
    if formula.response.method == "lookup":
        values = rows[formula.response.code]
        return present, values if present.all() else values[present]
    inputs = without_masks(rows.loc[present, list(formula.response_columns)])
    return present, evaluate(formula.response, inputs, state)


def _spread(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    full = np.full(len(present), np.nan)
    full[present] = values
    return full


def _labels(values: pd.Series) -> list[Label]:
    distinct = pd.Series(values.unique()).sort_values().tolist()
    return [int(label) if isinstance(label, float) and label.is_integer() else label for label in distinct]


def _default_event(labels: list[Label], name: str) -> Label:
    telling = [label for label in labels if str(label).casefold() in AFFIRMATIVE | {name.casefold()}]
    return telling[0] if len(telling) == 1 else labels[1]


def _matching_label(event: Label, labels: list[Label], name: str) -> Label:
    if event in labels:
        return labels[labels.index(event)]
    # The command line can only pass text.
    for label in labels:
        spellings = {str(label)} if isinstance(label, str) else {str(label), f"{label:g}", f"{label:.1f}"}
        if str(event).strip().casefold() in {spelling.casefold() for spelling in spellings}:
            return label
    raise InputError(f"The event {event!r} is not a value of {name!r}, which has {listing(labels)}.")
