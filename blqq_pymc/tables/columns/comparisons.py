"""Speak up when a formula compares a column with a value that it cannot have."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from blqq_pymc.errors import InputError, listing, warn
from blqq_pymc.tables.codebook import codebook_of
from blqq_pymc.tables.columns.codes import numeric_codes
from blqq_pymc.tables.columns.numeric import Typed
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.spellings import as_text


def check_comparisons(column: Typed, request: Request, labels: Mapping[Any, str]) -> None:
    use, name = request.use, request.name
    if use is None or not (use.values or use.is_ranked) or request.like is not None or pd.isna(column).all():
        return
    codebook = codebook_of(column)
    if codebook is None and (texts := [value for value in use.values if isinstance(value, str)]):
        raise _text_error(texts[0], column, request, labels)
    codes = [*request.codes, *numeric_codes(request.codes)]
    if blanked := [value for value in use.values if value in codes]:
        warn(f"The formula looks for {listing(blanked)} in column {name!r}, where that is a missing code.")
    if codebook is None:
        return
    if absent := [value for value in use.values if value not in codes and not codebook.find(value)]:
        warn(f"The formula looks for {listing(absent)} in column {name!r}, which has no such value.")
    if use.is_ranked and codebook.order == "alphabetical":
        warn(
            f"Column {name!r} is text, so the formula compares it in the order of its characters. For "
            f"another order, list the levels, as in np.isin({request.term}, [...]), or pass an ordered "
            "categorical."
        )


def _text_error(text: str, column: Typed, request: Request, labels: Mapping[Any, str]) -> InputError:
    holds = "True and False" if column.dtype.kind == "b" else "numbers"
    codes = [as_text(code) for code, label in labels.items() if label.strip() == text]
    return InputError(
        f"Column {request.name!r} holds {holds}, so the formula cannot compare it with the text {text!r}. "
        + (f"Write that label's code, {codes[0]}." if codes else "Write a value without quotes.")
    )
