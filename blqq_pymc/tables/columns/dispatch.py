"""Send each stored column to the code that types it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing, warn
from blqq_pymc.tables.codebook import Codebook, code_of
from blqq_pymc.tables.columns.codes import numeric_codes, without_codes
from blqq_pymc.tables.columns.identifiers import date_error, refuse_text_id
from blqq_pymc.tables.columns.levels import categorical, in_given_order, like_levels
from blqq_pymc.tables.columns.numeric import Typed, from_long_integers, from_numbers, from_truth_values
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.precision import as_shown, is_long
from blqq_pymc.tables.spellings import as_text, folded

if TYPE_CHECKING:
    import pyarrow as pa

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def typed_column(column: "pd.Series | pa.ChunkedArray", request: Request, labels: Mapping[Any, str]) -> Typed:
    if isinstance(column, pd.Series):
        column = _out_of_arrow(column)
        kind = column.dtype.kind
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = _with_shown_categories(column, request)
            if request.like is None or isinstance(request.like, list):
                return _from_categories(column, request)
        if kind == "c":
            raise InputError(f"Column {request.name!r} holds complex numbers, which a model cannot use.")
        is_dated = kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
        if is_dated and column.notna().any() and not request.is_factor and not isinstance(request.like, list):
            raise date_error(request, column.dropna().iloc[0])
        holds = pd.api.types.infer_dtype(column) if kind in "OU" else None
        if kind in "iuf" or holds in _NUMBER_OBJECTS:
            values = _floats(column, request)
            if kind == "f" or holds == "floating" or not (request.is_exact and is_long(values)):
                return from_numbers(values, request, labels)
            if kind != "O":
                stored = column.to_numpy(dtype=f"{kind}8", na_value=0)
                return from_long_integers(pd.arrays.IntegerArray(stored, np.isnan(values)), request)
        if kind == "b" or holds == "boolean":
            return from_truth_values(_floats(column, request), request)
    # Imported here so that a numeric DataFrame never waits for pyarrow's compute functions.
    import pyarrow as pa

    from blqq_pymc.tables.columns.textual import from_objects, from_text

    if not isinstance(column, pd.Series):
        return from_text(column, request, labels)
    if holds != "string":
        return from_objects(column, request)
    strings = pa.array(column, pa.large_string(), from_pandas=True)
    return from_text(
        strings if isinstance(strings, pa.ChunkedArray) else pa.chunked_array([strings]), request, labels
    )


def _out_of_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    from blqq_pymc.tables.sources.arrow import series_of

    return series_of(column.array.__arrow_array__())


def _short_floats(values: pd.Series | pd.Index) -> np.ndarray | None:
    """The values, if they are stored in single or half precision."""
    dtype = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if values.dtype.kind != "f" or dtype.itemsize >= 8:
        return None
    return values.to_numpy(dtype=dtype, na_value=np.nan)


def _floats(column: pd.Series, request: Request) -> np.ndarray:
    if (short := _short_floats(column)) is not None:
        short = without_codes(short, request.codes)
        return as_shown(short) if request.is_exact else short.astype(np.float64)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy().astype(np.float64, copy=False)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _with_shown_categories(column: pd.Series, request: Request) -> pd.Series:
    short = None if request.is_format_1 else _short_floats(column.array.categories)
    return column if short is None else column.cat.rename_categories(as_shown(short))


def _from_categories(column: pd.Series, request: Request) -> pd.Categorical:
    """Declared levels are taken as meant: none is merged, and their order is kept."""
    declared, entries = column.array.categories.tolist(), column.array.codes
    texts = [as_text(level) for level in declared]
    codes: dict[str, Any] = dict(zip(texts, map(code_of, declared), strict=True))
    words, numbers = {folded(as_text(code)) for code in request.codes}, numeric_codes(request.codes)
    names = [None if words and (folded(text) in words or codes[text] in numbers) else text for text in texts]
    are_numbers = None not in codes.values()
    if isinstance(request.like, list):
        return like_levels(entries, names, request.like, are_numbers)
    if request.is_swept and len(names) >= 10:
        present = entries[entries >= 0]
        refuse_text_id(int(np.count_nonzero(np.bincount(present))), present.size, request)
    levels = in_given_order(names)
    if request.source.lacks_order(request.name):
        warn(
            f"Column {request.name!r} is a categorical whose order {request.source.title} does not hold, so "
            f"its levels were taken as {listing(levels)}. To choose, write C({request.term}, levels=[...])."
        )
    codebook = Codebook(
        levels,
        [codes[level] for level in levels] if are_numbers else None,
        "declared" if column.array.ordered else None,
    )
    return categorical(entries, names, levels, request.kept(codebook))


def written_column(column: "pd.Series | pa.ChunkedArray") -> np.ndarray:
    """A column's cells as strings, with "" for those that are empty."""
    if not isinstance(column, pd.Series):
        return column.to_numpy()
    column = _out_of_arrow(column)
    if (short := _short_floats(column)) is not None:
        column = pd.Series(as_shown(short))
    return np.array([as_text(cell) for cell in column.astype(object).where(column.notna(), "")], dtype=object)
