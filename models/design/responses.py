"""The two responses as numbers: z is 0 or 1, y is real, and NaN is missing in both.

An ordinal z also has a level, counted from 0, and z is 1 from the event's level up.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, listing, warn
from blqq_pymc.models.design.censoring import Censoring, censor
from blqq_pymc.models.design.encoding import evaluate, row_label
from blqq_pymc.models.design.events import Label, default_event
from blqq_pymc.models.design.formulas import Formula
from blqq_pymc.models.design.materializing import first_state
from blqq_pymc.models.design.ordered_levels import ordered_levels, require_level_count
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables.codebook import Codebook, codebook_of, number_in
from blqq_pymc.tables.columns import censored_cells
from blqq_pymc.tables.use import marks_column

NUDGE = 1e-6  # a relative change in a column, which shows whether y rises with it


class Outcomes(NamedTuple):
    """What was seen of some rows."""

    level: np.ndarray  # of z. For a binary z it is z itself
    y: np.ndarray  # at its limit, if it is censored
    beyond: np.ndarray  # −1 if y is at or below that limit, 1 if at or above it, and else 0

    def at(self, rows: Any) -> "Outcomes":
        return Outcomes(self.level[rows], self.y[rows], self.beyond[rows])


class ResponseOptions(NamedTuple):
    """The user's choices that say how the responses are read."""

    event: Label | None = None
    ordinal: bool = False
    censoring: Censoring | None = None


@dataclass(frozen=True)
class Responses:
    """How a table's columns give z and y."""

    event: Label
    other: Label  # for an ordinal z, the level below the event's
    state: dict[str, Any] = field(default_factory=dict)  # of transforms on the left of a formula
    ordered: tuple[Label, ...] = ()  # an ordinal z's levels
    censoring: Censoring | None = None

    @property
    def levels(self) -> tuple[Label, ...]:
        return self.ordered or (self.other, self.event)

    @property
    def event_level(self) -> int:
        return self.levels.index(self.event)

    def outcomes(self, binary: Formula, continuous: Formula, rows: pd.DataFrame) -> Outcomes:
        return Outcomes(self.level(binary, rows), *self.censored_y(continuous, rows))

    def z(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        return self.is_event(self.level(formula, rows))

    def is_event(self, level: np.ndarray) -> np.ndarray:
        return np.clip(level - self.event_level + 1, 0, 1)

    @in_turn()
    def level(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        present, values = _present_values(formula, rows, self.state)
        return self.coded(formula, present, values)

    def y(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        return self.censored_y(formula, rows)[0]

    @in_turn()
    def censored_y(self, formula: Formula, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The last two of `Outcomes`."""
        y, beyond = self._as_written(formula, rows), np.zeros(len(rows), np.int8)
        if self.censoring is not None:
            y, beyond = censor(y, self._marks(formula, rows, y), self.censoring.limits_in(rows))
        if (is_wrong := ~np.isfinite(y) & has_values(rows, formula.response_columns)).any():
            position = int(is_wrong.argmax())
            raise InputError(
                f"The response {formula.response.code} is {y[position]} in {row_label(rows, position)}."
            )
        return y, beyond

    def depends_on_other_rows(self, role: str, formula: Formula, rows: pd.DataFrame) -> bool:
        """Whether a response's value in one of these rows changes when that row stands alone."""
        if formula.response.method != "python":
            return False
        read = self.level if role == "binary" else self.y
        together = read(formula, rows)
        extremes = np.nanargmin(together), np.nanargmax(together)
        try:
            return not all(np.isclose(read(formula, rows.iloc[[at]])[0], together[at]) for at in extremes)
        except InputError:
            return True

    def coded(self, formula: Formula, present: np.ndarray, values: pd.Series) -> np.ndarray:
        labels = _labels(values)
        if strange := [label for label in labels if label not in self.levels]:
            known = f"neither {self.other!r} nor {self.event!r}"
            raise InputError(
                f"The {'ordinal' if self.ordered else 'binary'} response {formula.response.code!r} has the "
                f"value {listing(strange)}, which is "
                f"{f'not among {listing(self.ordered)}' if self.ordered else known}."
            )
        levels = np.zeros(len(values))
        for label in labels:
            if level := self.levels.index(label):
                levels[np.asarray(values == label, dtype=bool)] = level
        return _spread(levels, present)

    def _as_written(self, formula: Formula, rows: pd.DataFrame) -> np.ndarray:
        """y before any censoring. It may not be finite."""
        present, values = _present_values(formula, rows, self.state)
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
            values = values.astype(float)
        if values.dtype.kind not in "biuf":
            advice = f" {censored_cells.ADVICE}" * any(map(censored_cells.is_marked, values.unique()))
            raise InputError(
                f"The continuous response {formula.response.code!r} must be numeric, but holds "
                f"{listing(values.unique(), 3)}.{advice}"
            )
        return _spread(values.to_numpy(dtype=float), present)

    def _marks(self, formula: Formula, rows: pd.DataFrame, y: np.ndarray) -> np.ndarray:
        """Which way cells such as <0.5 bound y. A response such as 1/x turns them round."""
        marks = np.zeros(len(rows))
        for name in (name for name in formula.response_columns if marks_column(name) in rows.columns):
            own = np.where(np.isnan(y), 0, rows[marks_column(name)])
            if formula.response.method == "python":
                moved = rows[name] + own * NUDGE * rows[name].abs().replace(0, 1)
                with np.errstate(invalid="ignore"):
                    rises = np.nan_to_num(self._as_written(formula, rows.assign(**{name: moved})) - y)
                directions = np.sign(rises) * np.abs(own)
            else:
                directions = own
            if (is_unclear := (own != 0) & ((directions == 0) | (marks != 0))).any():
                raise InputError(
                    f"The limit of {name!r} in {row_label(rows, int(is_unclear.argmax()))} does not say "
                    f"whether {formula.response.code} is above or below a value. Make that a column."
                )
            marks += directions
        return marks


def learn_responses(
    binary: Formula,
    continuous: Formula,
    rows: pd.DataFrame,
    options: ResponseOptions,
    counts: np.ndarray | None = None,
) -> tuple[Responses, Outcomes]:
    """Choose the event, and return the coding with the rows' outcomes."""
    state: dict[str, Any] = {}
    if counts is not None:
        for formula in (continuous, binary):
            present, inputs = _present_inputs(formula, rows)
            state |= first_state([formula.response], inputs, counts[present])
    present, values = _present_values(binary, rows, state)
    labels, name, event = _labels(values), binary.response.code, options.event
    if options.ordinal:
        labels = [label for label in declared_levels(binary, rows, state) if label in labels]
        require_level_count(name, labels)
    elif len(labels) != 2:
        found = f"{len(labels):,}: {listing(labels)}" if labels else "none"
        advice = " If they are ordered grades, use ordinal=True (--ordinal)." * (len(labels) > 2)
        raise InputError(f"The binary response {name!r} needs exactly two values, but has {found}.{advice}")
    if event is None:
        chosen = labels[-1] if options.ordinal else default_event(labels, name)
    else:
        chosen = _matching_label(event, labels, name, codebook_of(values))
    if options.ordinal and chosen == labels[0]:
        raise InputError(
            f"The event is {name} at or above the level that is named, so it cannot be the lowest, "
            f"{chosen!r}. For the chance of that level, name the next, and ask for event=False (--no-event)."
        )
    other = labels[labels.index(chosen) - 1]
    responses = Responses(chosen, other, state, tuple(labels) * options.ordinal, options.censoring)
    y, beyond = responses.censored_y(continuous, rows)
    _require_variation(continuous.response.code, y, beyond)
    return responses, Outcomes(responses.coded(binary, present, values), y, beyond)


def declared_levels(formula: Formula, rows: pd.DataFrame, state: dict[str, Any]) -> list[Label]:
    """An ordinal z's, in their order and as `Responses` labels them, with any that these rows lack."""
    _, inputs = _present_inputs(formula, rows)
    values = evaluate(formula.response, inputs, state)
    levels: list[Any] = ordered_levels(formula.response, inputs, values, state)
    if formula.response.method == "lookup" and _as_stored(values) is not values:
        codebook = codebook_of(values)
        assert codebook is not None
        levels = [codebook.number(level) for level in levels]
    return list(map(_plain_label, levels))


def warn_of_empty_levels(
    formula: Formula, responses: Responses, table: pd.DataFrame, codes: Iterable[object]
) -> None:
    """For an ordinal z. The `table` has any rows that were left out, and the `codes` mean unknown."""
    try:
        declared = declared_levels(formula, table, responses.state)
    except InputError:  # the rows that were left out may hold anything
        return
    codebook = codebook_of(table[formula.response_columns[0]])
    unknown = {*codes, *(level for code in codes for level in (codebook.find(code) if codebook else ()))}
    if empty := [level for level in declared if level not in responses.levels and level not in unknown]:
        warn(
            f"None of the rows used has {formula.response.code} = {listing(empty)}, so the model has only "
            f"the levels {listing(responses.levels, 20)}, and gives the others no chance."
        )


def _require_variation(name: str, y: np.ndarray, beyond: np.ndarray) -> None:
    if np.isnan(y).all():
        raise InputError(f"The continuous response {name!r} is missing in every row.")
    if beyond.any() and len(np.unique(y[(beyond == 0) & ~np.isnan(y)])) < 2:
        raise InputError(
            f"The continuous response {name!r} is censored in {counted(int((beyond != 0).sum()), 'row')}, "
            "and has fewer than two values between its limits. Check that censored= is (lower, upper), on "
            f"the scale of {name}."
        )
    if np.nanmin(y) == np.nanmax(y):
        raise InputError(f"The continuous response {name!r} is constant: always {np.nanmax(y):g}.")


def blame_gaps(
    error: InputError,
    binary: Formula,
    continuous: Formula,
    table: pd.DataFrame,
    rows: pd.DataFrame,
    options: ResponseOptions,
) -> InputError:
    """Add the cause to an error of `learn_responses`, if it comes only of the rows that were left out."""
    try:
        learn_responses(binary, continuous, table, options)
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
    return list(map(_plain_label, pd.Series(values.unique()).sort_values().tolist()))


def _plain_label(label: Label) -> Label:
    return int(label) if isinstance(label, float) and label.is_integer() else label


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
