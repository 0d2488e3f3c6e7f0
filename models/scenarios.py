"""Scenarios: values that some predictors are given in every row."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing, warn
from blqq_pymc.models.design.changes import coded_levels
from blqq_pymc.models.design.responses import without_masks
from blqq_pymc.models.new_rows import designs_of, read_new_rows, require_row_wise
from blqq_pymc.models.specification import Specification
from blqq_pymc.tables import ReadOptions
from blqq_pymc.tables.codebook import code_of
from blqq_pymc.tables.spellings import as_text

Scenario = dict[str, pd.Series]  # each predictor's one value, typed as its column is
Choices = dict[Any, Scenario]  # by the value that each sets
PLAIN_NUMBERS = ReadOptions(decimal=".", thousands="")  # a lone "2,500" could be read in two ways


def read_scenario(spec: Specification, argument: str, values: object) -> Scenario:
    """The user's values, each read as it would be in a new row."""
    require_row_wise(spec)
    if not isinstance(values, Mapping):
        raise InputError(
            f"{argument} must map predictors to values, as in {{'smoker': 1}}, "
            f"not be a {type(values).__name__}."
        )
    return {str(name): _read_value(spec, str(name), value) for name, value in values.items()}


def read_choices(spec: Specification, name: str, values: Iterable[Any]) -> Choices:
    """Several values for one predictor."""
    choices: Choices = {}
    for value in values:
        typed = _read_value(spec, name, value)
        if (plain := plain_value(typed.tolist()[0])) in choices:
            raise InputError(f"The value {plain!r} is given twice for {name!r}.")
        choices[plain] = {name: typed}
    if not choices:
        raise InputError(f"No value is given for {name!r}.")
    return choices


def is_several(value: object) -> bool:
    """Whether it is a list of values or the like, in a definite order."""
    return pd.api.types.is_list_like(value, allow_sets=False) and not isinstance(value, Mapping)


def levels_of(spec: Specification, name: str) -> list[Any]:
    """The only values that a predictor can take, or none if it can take any number."""
    kind = spec.kinds[name]
    if isinstance(kind, list):
        return list(kind)
    if kind == "boolean":
        return [False, True]
    if name in spec.explaining_columns and name == spec.binary.name:
        return sorted(spec.responses.levels)
    return sorted(coded_levels(spec.binary, name) or coded_levels(spec.continuous, name))


def usual_values(spec: Specification, name: str) -> list[Any]:
    """The same, but with 0 and 1 for a number that only ever had those."""
    return levels_of(spec, name) or [0, 1] * (name in spec.indicators)


def plain_value(value: Any) -> Any:
    """1, and not the 1.0 that rows hold."""
    return code_of(value) if isinstance(value, float) and value.is_integer() else value


def require_predictor(spec: Specification, name: object) -> None:
    if isinstance(name, str) and name in spec.settable:
        return
    responses = [part for side in spec.sides.values() for part in (side.name, *side.formula.response_columns)]
    problem = (
        f"{name!r} is a response, and only predictors can be set."
        if isinstance(name, str) and name in responses
        else f"There is no predictor {name!r}."
    )
    raise InputError(f"{problem} The predictors are {listing(spec.settable, 30) or 'none'}.")


def rows_under(rows: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """With the scenario's values in every row."""
    edited = rows.copy(deep=False)
    for name, value in scenario.items():
        edited[name] = value.repeat(len(rows)).array
    return edited


def designs_under(
    spec: Specification, rows: pd.DataFrame, scenario: Scenario, roles: Sequence[str]
) -> dict[str, np.ndarray]:
    """These responses' design matrices, for the rows under a scenario."""
    with blaming(scenario):
        return designs_of(spec, rows_under(rows, scenario), roles)


@contextmanager
def blaming(scenario: Scenario) -> Iterator[None]:
    """Add the scenario to any error."""
    try:
        yield
    except InputError as error:
        if not scenario:
            raise
        raise InputError(f"With {described(scenario)}: {error}") from None


def described(scenario: Scenario) -> str:
    pairs = (f"{name} = {as_text(value.tolist()[0])}" for name, value in scenario.items())
    return ", ".join(pairs) or "the rows as observed"


def _read_value(spec: Specification, name: str, value: Any) -> pd.Series:
    require_predictor(spec, name)
    kind = spec.kinds[name]
    if isinstance(kind, list):
        wanted = f"one of the levels {listing(kind, 30)}"
    else:
        wanted = "True or False" if kind == "boolean" else "one finite number"
    refusal = f"Cannot set {name!r} to {value!r}: it must be {wanted}"
    if not pd.api.types.is_scalar(value) or pd.isna(value):
        raise InputError(f"{refusal}.")
    is_level = isinstance(kind, list) and value in kind
    column = pd.Categorical([value]) if is_level else [value]  # a categorical's text is taken as it is
    try:
        unread = {*spec.predictors} - {name}
        row, complete = read_new_rows(spec, {name: column}, PLAIN_NUMBERS, [name], unread=unread)
    except (InputError, OverflowError):
        raise InputError(f"{refusal}.") from None
    if not len(complete):
        raise InputError(f"{refusal}, and that value means unknown.")
    typed = without_masks(row)[name]
    if spec.structure and spec.structure.columns == (name,):
        spec.structure.values_in(typed.to_frame())  # which refuses a value that the response cannot have
    if name in spec.indicators and typed.iloc[0] not in (0, 1):
        warn(f"{name!r} was only ever 0 or 1 in the fit, so setting it to {value} goes beyond the data.")
    return typed
