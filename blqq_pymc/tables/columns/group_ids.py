"""Columns that only say which rows belong together: groups, clusters and strata.

They are read as factors are, with their labels and missing codes. But ids that differ are never merged,
since in many schemes `a1` and `A1` are two people. Warnings never quote an id, since a fit keeps them.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, warn
from blqq_pymc.tables.codebook import Codebook
from blqq_pymc.tables.columns.codes import (
    UNKNOWN_LABEL,
    numeric_codes,
    warn_of_likely_codes,
    warn_of_spelled_missing,
)
from blqq_pymc.tables.columns.id_notations import id_texts, loose_keys, whole_numbers
from blqq_pymc.tables.columns.levels import labelled
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.precision import as_shown
from blqq_pymc.tables.spellings import MISSING

if TYPE_CHECKING:
    import pyarrow as pa

_NO_ID = MISSING | {"None", "NaT", "?"}
_SHORTENED = re.compile(r"-?\d[.,]\d{5,}[eE]\+(1[1-9]|[2-9]\d)")  # as a spreadsheet shows a long number


def id_column(
    column: "pd.Series | pa.ChunkedArray", request: Request, labels: Mapping[Any, str], is_new: bool
) -> pd.Categorical:
    """The categories are numbers if the column holds numbers without labels, and otherwise text.

    They are in the order of what is stored. Labelled ones have a codebook, whose aliases are the codes.
    """
    try:
        entries, found = pd.factorize(column if isinstance(column, pd.Series) else column.to_pandas())
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {request.name!r} holds lists, not one id in each row.") from None
    stored = pd.Index(np.asarray(found)).infer_objects()
    values, is_missing = (_from_numbers if stored.dtype.kind in "iuf" else _from_text)(stored, request)
    merged, ids = pd.factorize(values[~is_missing], sort=True)
    lookup = np.full(len(values) + 1, -1)
    lookup[:-1][~is_missing] = merged
    typed = pd.Categorical.from_codes(lookup[entries], _with_labels(ids, labels), validate=False)
    if not is_new:
        _warn_of_doubtful_ids(typed, request)
    return typed


def _from_numbers(values: pd.Index, request: Request) -> tuple[pd.Index, np.ndarray]:
    """The ids, and which of them mean missing."""
    if values.dtype.kind == "f":
        exact_up_to = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        if (abs(values) > exact_up_to).any():
            _warn_of_lost_digits(request, f"{8 * values.dtype.itemsize}-bit floats too large to be exact")
        if values.dtype.itemsize < 8:
            values = pd.Index(as_shown(values.to_numpy()))
        if ((values % 1 == 0) & (abs(values) < 2**63)).all():
            values = values.astype(np.int64)
    return values, values.isin(numeric_codes(request.codes))


def _from_text(stored: pd.Index, request: Request) -> tuple[pd.Index, np.ndarray]:
    values = id_texts(stored)
    declared = ["", *id_texts(request.codes).str.casefold()]
    lowered = values.str.casefold()
    is_missing = lowered.isin(declared) | lowered.str.removesuffix(".0").isin(declared)
    if any(map(_SHORTENED.fullmatch, values)):
        _warn_of_lost_digits(request, "rounded numbers, written as 1.23457E+11 is")
    if request.source.is_typed:
        return values, is_missing
    is_missing |= values.isin(MISSING)
    if any(isinstance(cell, float) and not cell.is_integer() for cell in stored):  # a sheet's own numbers
        return values, is_missing
    is_stata_missing = values.str.fullmatch(r"\.[a-z]")
    numbers = whole_numbers(values.where(~(is_missing | is_stata_missing), "0"), request)
    if numbers is None:
        return values, is_missing
    return numbers, is_missing | is_stata_missing | numbers.isin(numeric_codes(request.codes))


def _with_labels(ids: pd.Index, labels: Mapping[Any, str]) -> pd.Index:
    """Two files may number the same groups differently, so a group goes by its label if it has one."""
    labels = {code.strip() if isinstance(code, str) else code: label for code, label in labels.items()}
    if not labels or labels.keys().isdisjoint(ids):
        return ids
    names = labelled(ids.tolist(), labels)
    pairs = zip(ids, id_texts(ids), names, strict=True)
    aliases = {text: name for code, text, name in pairs if code in labels}
    return pd.Index(names, dtype=object, name=Codebook(names, aliases=aliases))


def _warn_of_lost_digits(request: Request, form: str) -> None:
    warn(
        f"Column {request.name!r} holds ids as {form}. They may have lost their last digits, which would "
        "merge different groups. Go back to the source, and store them as text."
    )


def _warn_of_doubtful_ids(column: pd.Categorical, request: Request) -> None:
    """Those that may be no id at all, and those that may be one id spelled in two ways."""
    ids = column.categories
    if ids.dtype.kind in "iuf":
        warn_of_likely_codes(np.append(ids.to_numpy(float), np.nan)[column.codes], request, {})
        return
    warn_of_spelled_missing(
        [text for text in ids if text in _NO_ID or UNKNOWN_LABEL.fullmatch(text)], request
    )
    keys = loose_keys(ids)
    if (is_twin := keys.duplicated(keep=False)).any():
        pair = np.flatnonzero(keys == keys[is_twin][0])[:2]
        first, second = sorted(int((column.codes == code).argmax()) + 1 for code in pair)
        warn(
            f"Column {request.name!r} has {counted(int(is_twin.sum()), 'id')} that differ from another only "
            f"in case, spacing or notation, as in the table's rows {first:,} and {second:,}. Each was kept "
            "apart. If they mean the same, write them alike."
        )
