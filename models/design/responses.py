"""The two responses as numbers: z is 0 or 1, y is real, and NaN is missing in both."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, listing
from blqq_pymc.models.design.encoding import evaluate, row_label
from blqq_pymc.models.design.events import Label, default_event
from blqq_pymc.models.design.formulas import Formula
from blqq_pymc.models.design.materializing import first_state
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables.codebook import Codebook, codebook_of, number_in


@dataclass(frozen=True)
class Responses:
    """How a table's columns give z and y."""

    event: Label
    other: Label
    state: dict[str, Any] = field(default_factory=dict)  # of transforms on the left of a formula

    @in_turn()
    def z(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        present, values = _present_values(formula, rows, self.state)
        return self.coded(formula, present, values)

    @in_turn()
    def y(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        present, values = _present_values(formula, rows, self.state)
        name = formula.response.code
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
            values = values.astype(float)
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"The continuous response {name!r} must be numeric, but holds {listing(values.unique(), 3)}."
            )
        numbers = values.to_numpy(dtype=float)
        if not np.isfinite(numbers).all():
            position = int(np.argmin(np.isfinite(numbers)))
            raise InputError(f"The response {name} is {numbers[position]} in {row_label(values, position)}.")
        return _spread(numbers, present)

    def depends_on_other_rows(self, role: str, formula: Formula, rows: pd.DataFrame) -> bool:
        """Whether a response's value in one of these rows changes when that row stands alone."""
        if formula.response.method != "python":
            return False
        read = self.z if role == "binary" else self.y
        together = read(formula, rows)
        extremes = np.nanargmin(together), np.nanargmax(together)
        try:
            return not all(np.isclose(read(formula, rows.iloc[[at]])[0], together[at]) for at in extremes)
        except InputError:
            return True

    def coded(self, formula: Formula, present: np.ndarray, values: pd.Series) -> np.ndarray:
        if strange := [label for label in _labels(values) if label not in (self.other, self.event)]:
            raise InputError(
                f"The binary response {formula.response.code!r} has the value {listing(strange)}, "
                f"which is neither {self.other!r} nor {self.event!r}."
            )
        return _spread(np.asarray(values == self.event, dtype=float), present)


def learn_responses(
    binary: Formula,
    continuous: Formula,
    rows: pd.DataFrame,
    event: Label | None,
    counts: np.ndarray | None = None,
) -> tuple[Responses, np.ndarray, np.ndarray]:
    """Choose the event, and return the coding with z and y."""
    state: dict[str, Any] = {}
    if counts is not None:
        for formula in (continuous, binary):
            present, inputs = _present_inputs(formula, rows)
            state |= first_state([formula.response], inputs, counts[present])
    present, values = _present_values(binary, rows, state)
    labels, name = _labels(values), binary.response.code
    if len(labels) != 2:
        found = f"{len(labels):,}: {listing(labels)}" if labels else "none"
        raise InputError(f"The binary response {name!r} needs exactly two values, but has {found}.")
    if event is None:
        chosen = default_event(labels, name)
    else:
        chosen = _matching_label(event, labels, name, codebook_of(values))
    responses = Responses(chosen, labels[1 - labels.index(chosen)], state)
    y = responses.y(continuous, rows)
    if np.isnan(y).all():
        raise InputError(f"The continuous response {continuous.response.code!r} is missing in every row.")
    if np.nanmin(y) == np.nanmax(y):
        raise InputError(
            f"The continuous response {continuous.response.code!r} is constant: always {np.nanmax(y):g}."
        )
    return responses, responses.coded(binary, present, values), y


def blame_gaps(
    error: InputError,
    binary: Formula,
    continuous: Formula,
    table: pd.DataFrame,
    rows: pd.DataFrame,
    event: Label | None,
) -> InputError:
    """Add the cause to an error of `learn_responses`, if it comes only of the rows that were left out."""
    try:
        learn_responses(binary, continuous, table, event)
    except InputError:
        has_gaps = not has_values(table, binary.response_columns).all()
        if has_gaps and any(
            own.tests_for_gaps for own in binary.expressions if own.code == binary.response.code
        ):
            return InputError(
                f"{error} It is missing wherever {listing(binary.response_columns)} is, so it cannot say "
                "whether that is seen. Compute it beforehand, as a column of its own."
            )
        return error
    lost = table.isna().sum() - rows.isna().sum()
    gaps = ", ".join(f"{name}: {count:,}" for name, count in lost.items() if count)
    left_out = counted(len(table) - len(rows), "row")
    return InputError(f"{error} That is after leaving out {left_out} with a missing value ({gaps}).")


def has_values(rows: pd.DataFrame, columns: Iterable[str]) -> np.ndarray:
    """Which rows have all of these columns."""
    return np.logical_and.reduce(
        [np.ones(len(rows), bool), *(pd.notna(rows[name].array) for name in columns)]
    )


def without_masks(rows: pd.DataFrame) -> pd.DataFrame:
    """Plain booleans and integers, on which NumPy and formulaic agree, in the columns that have no gaps."""
    masked = {
        name: dtype.numpy_dtype
        for name, dtype in rows.dtypes.items()
        if dtype.kind in "biu" and not isinstance(dtype, np.dtype) and not rows[name].hasnans
    }
    return rows.astype(masked) if masked else rows


def _present_values(
    formula: Formula, rows: pd.DataFrame, state: dict[str, Any]
) -> tuple[np.ndarray, pd.Series]:
    if formula.response.method == "lookup":
        present = pd.notna((values := rows[formula.response.code]).array)
        return present, _as_stored(values if present.all() else values[present])
    present, inputs = _present_inputs(formula, rows)
    return present, evaluate(formula.response, inputs, state)


def _present_inputs(formula: Formula, rows: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Missing inputs are set aside first, or `weeks < 36` would call them False."""
    present = has_values(rows, formula.response_columns)
    return present, without_masks(rows.loc[present, list(formula.response_columns)])


def _as_stored(values: pd.Series) -> pd.Series:
    """A categorical of numbers with those as its levels, as in the user's table."""
    codebook = codebook_of(values)
    if codebook is None or not codebook.codes or codebook.has_labels:
        return values
    numbers = [codebook.number(level) for level in values.cat.categories]
    return (
        values
        if None in numbers or len(set(numbers)) < len(numbers)
        else values.cat.rename_categories(numbers)
    )


def _spread(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    full = np.full(len(present), np.nan)
    full[present] = values
    return full


def _labels(values: pd.Series) -> list[Label]:
    distinct = pd.Series(values.unique()).sort_values().tolist()
    return [int(label) if isinstance(label, float) and label.is_integer() else label for label in distinct]


def _matching_label(event: Label, labels: list[Label], name: str, codebook: Codebook | None) -> Label:
    # The command line can only pass text.
    text = str(event).strip()
    number = number_in(text)
    readings: list[Any] = [event, *(codebook.find(event) if codebook else [])]
    readings += [label for label in labels if str(label).casefold() == text.casefold()]
    if number is not None:
        readings += [number, *(codebook.find(number) if codebook else [])]
    for reading in readings:
        if reading in labels:
            return labels[labels.index(reading)]
    raise InputError(f"The event {event!r} is not a value of {name!r}, which has {listing(labels)}.")
