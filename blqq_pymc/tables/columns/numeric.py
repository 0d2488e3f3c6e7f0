"""Type a column whose values are already numbers."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, warn
from blqq_pymc.tables.codebook import Codebook, code_of
from blqq_pymc.tables.columns.codes import numeric_codes, warn_of_likely_codes, without_codes
from blqq_pymc.tables.columns.identifiers import refuse_numeric_id
from blqq_pymc.tables.columns.levels import categorical, labelled, labels_apply, like_levels
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.spellings import as_text

Typed: TypeAlias = np.ndarray | pd.Categorical | pd.arrays.BooleanArray | pd.arrays.IntegerArray
TRANSPORT_ZERO = 16.0**-65


def from_numbers(values: np.ndarray, request: Request, labels: Mapping[Any, str] | None = None) -> Typed:
    labels = labels or {}
    values = without_codes(_with_true_zeros(values, request), request.codes)
    if request.like in ("number", "double"):
        return values
    if request.like == "boolean":
        return as_boolean(values, request)
    if labels or request.like is not None:
        entries, found = pd.factorize(values, sort=True)
        distinct = found.tolist()
        if isinstance(request.like, list):
            names = labelled(distinct, labels if labels_apply(labels, request.like) else {})
            return like_levels(entries, names, request.like, are_numbers=True)
        # A few labels, such as 99 for "unknown" among ages, do not make a factor.
        is_factor = request.is_factor or (request.is_text and not request.is_quantity)
        if distinct and (is_factor or all(value in labels for value in distinct)):
            codes: list[Any] = sorted({*distinct, *(code for code in labels if not isinstance(code, str))})
            levels = dict(zip(codes, labelled(codes, labels), strict=True))
            names = [levels[code] for code in distinct]
            codebook = Codebook(list(levels.values()), [code_of(code) or code for code in codes])
            return categorical(entries, names, names, request.kept(codebook))
    if request.is_swept:
        refuse_numeric_id(values, request)
    if not request.is_factor:
        warn_of_likely_codes(values, request, labels)
    return values


def _with_true_zeros(values: np.ndarray, request: Request) -> np.ndarray:
    """pandas reads each 0 of a SAS transport file as the least number of that format, 16⁻⁶⁵."""
    is_zero = (values > TRANSPORT_ZERO * (1 - 1e-3)) & (values < TRANSPORT_ZERO * (1 + 1e-3))
    if not is_zero.any():
        return values
    read_as = "Those rows were given no weight." if request.is_weight else "It was read as 0."
    warn(
        f"Column {request.name!r} has {TRANSPORT_ZERO:.1e} in {counted(int(is_zero.sum()), 'row')}, which is "
        f"what pandas makes of a SAS transport file's zeros. {read_as}"
    )
    return np.where(is_zero, 0.0, values)


def from_long_integers(values: pd.arrays.IntegerArray, request: Request) -> Typed:
    """Type integers of which some have more digits than a double holds."""
    entries, distinct = pd.factorize(values)
    codes = set(numeric_codes(request.codes))
    if isinstance(request.like, list):
        names = [None if number in codes else str(number) for number in distinct.tolist()]
        return like_levels(entries, names, request.like, are_numbers=True)
    if request.like == "boolean":
        return as_boolean(without_codes(values.to_numpy(float, na_value=np.nan), request.codes), request)
    is_code = np.array([*(number in codes for number in distinct.tolist()), True])
    return distinct.take(np.where(is_code[entries], -1, entries), allow_fill=True)


def from_truth_values(values: np.ndarray, request: Request) -> Typed:
    """Type a column of true and false, given as 1, 0 and NaN."""
    if isinstance(request.like, list):
        names = ["0", "1"] if set(request.like) <= {"0", "1"} else ["False", "True"]
        return like_levels(np.nan_to_num(values, nan=-1).astype(np.intp), names, request.like, True)
    values = without_codes(values, request.codes)
    return values if request.like in ("number", "double") else as_boolean(values, request)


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
