"""Send each stored column to the code that types it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.tables.identifiers import date_error, refuse_text_id
from blqq_pymc.tables.levels import categorical, in_given_order, like_levels
from blqq_pymc.tables.numeric import Typed, from_numbers, from_truth_values
from blqq_pymc.tables.request import Request
from blqq_pymc.tables.spellings import as_text, folded

if TYPE_CHECKING:
    import pyarrow as pa

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def typed_column(column: "pd.Series | pa.ChunkedArray", request: Request, labels: Mapping[Any, str]) -> Typed:
    if isinstance(column, pd.Series):
        kind = column.dtype.kind
        if isinstance(column.dtype, pd.CategoricalDtype) and request.like not in ("number", "boolean"):
            return _from_categories(column, request)
        if kind == "c":
            raise InputError(f"Column {request.name!r} holds complex numbers, which a model cannot use.")
        is_dated = kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
        if is_dated and column.notna().any() and not request.is_factor and not isinstance(request.like, list):
            raise date_error(request, column.dropna().iloc[0])
        holds = pd.api.types.infer_dtype(column) if kind in "OU" else None
        if kind in "iuf" or holds in _NUMBER_OBJECTS:
            return from_numbers(_floats(column), request, labels)
        if kind == "b" or holds == "boolean":
            return from_truth_values(_floats(column), request)
    # Imported here so that a numeric DataFrame never waits for pyarrow's compute functions.
    import pyarrow as pa

    from blqq_pymc.tables.textual import from_objects, from_text

    if not isinstance(column, pd.Series):
        return from_text(column, request)
    if holds != "string":
        return from_objects(column, request)
    strings = pa.array(column, pa.large_string(), from_pandas=True)
    return from_text(
        strings if isinstance(strings, pa.ChunkedArray) else pa.chunked_array([strings]), request
    )


def _floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy().astype(np.float64, copy=False)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _from_categories(column: pd.Series, request: Request) -> pd.Categorical:
    """Declared levels are taken as meant: none is merged, and their order is kept."""
    unknown = {folded(as_text(code)) for code in request.codes}
    texts = [as_text(level) for level in column.array.categories.tolist()]
    names = [None if unknown and folded(text) in unknown else text for text in texts]
    entries = column.array.codes
    if isinstance(request.like, list):
        return like_levels(entries, names, request.like)
    if request.is_swept and len(names) >= 10:
        present = entries[entries >= 0]
        refuse_text_id(int(np.count_nonzero(np.bincount(present))), present.size, request)
    return categorical(entries, names, in_given_order(names))


def written_column(column: "pd.Series | pa.ChunkedArray") -> np.ndarray:
    """A column's cells as strings, with "" for those that are empty."""
    if not isinstance(column, pd.Series):
        return column.to_numpy()
    return np.array([as_text(cell) for cell in column.astype(object).where(column.notna(), "")], dtype=object)
