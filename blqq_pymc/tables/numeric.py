"""Type a column whose values are already numbers."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.tables.codes import warn_of_likely_codes, without_codes
from blqq_pymc.tables.identifiers import refuse_numeric_id
from blqq_pymc.tables.levels import categorical, in_given_order, like_levels
from blqq_pymc.tables.request import Request
from blqq_pymc.tables.spellings import as_text, folded

Typed: TypeAlias = np.ndarray | pd.Categorical | pd.arrays.BooleanArray


def from_numbers(values: np.ndarray, request: Request, labels: Mapping[Any, str] | None = None) -> Typed:
    labels = labels or {}
    declared = {folded(code) for code in request.codes if isinstance(code, str)}
    labelled_codes = [code for code, label in labels.items() if folded(label) in declared]
    values = without_codes(values, [*request.codes, *labelled_codes])
    if request.like == "number":
        return values
    if request.like == "boolean":
        return as_boolean(values, request)
    if labels or request.like is not None:
        entries, distinct = pd.factorize(values, sort=True)
        names = _level_names(distinct.tolist(), labels)
        if isinstance(request.like, list):
            # The fit may have seen the bare codes, from a file without labels.
            if set(request.like).isdisjoint(label.strip() for label in labels.values()):
                names = _level_names(distinct.tolist(), {})
            return like_levels(entries, names, request.like)
        # A few labels, such as 99 for "unknown" among ages, do not make a factor.
        if names and (request.is_factor or all(value in labels for value in distinct.tolist())):
            return categorical(entries, names, in_given_order(names))
    if request.is_swept:
        refuse_numeric_id(values, request)
    if not request.is_factor:
        warn_of_likely_codes(values, request, labels)
    return values


def _level_names(values: list[float], labels: Mapping[Any, str]) -> list[str]:
    names = [label.strip() for label in labels.values()]
    shared = {name for name in names if names.count(name) > 1} if len(set(names)) < len(names) else set()
    found = [labels.get(value, "").strip() or as_text(value) for value in values]
    # Two codes with one label are still two levels.
    return [
        f"{name} ({as_text(value)})" if name in shared else name
        for name, value in zip(found, values, strict=True)
    ]


def from_truth_values(values: np.ndarray, request: Request) -> Typed:
    """Type a column of true and false, given as 1, 0 and NaN."""
    if isinstance(request.like, list):
        names = ["0", "1"] if set(request.like) <= {"0", "1"} else ["False", "True"]
        return like_levels(np.nan_to_num(values, nan=-1).astype(np.intp), names, request.like)
    values = without_codes(values, request.codes)
    return values if request.like == "number" else as_boolean(values, request)


def as_boolean(values: np.ndarray, request: Request) -> pd.arrays.BooleanArray:
    is_true, is_missing = values == 1, np.isnan(values)
    is_other = ~(is_true | is_missing | (values == 0))
    if is_other.any():
        row = int(is_other.argmax())
        raise InputError(
            f"Column {request.name!r} was true or false when the model was fitted, but has "
            f"{as_text(float(values[row]))} in {request.source.place(row)}."
        )
    return pd.arrays.BooleanArray(is_true, is_missing)
