"""Numbers written as text, with either decimal mark and any grouping of digits."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from blqq_pymc.errors import InputError, warn
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.marks import OTHER_MARK, decimal_shown_by, matching, number_pattern
from blqq_pymc.tables.options import ReadOptions, how_to_set
from blqq_pymc.tables.spellings import MISSING

_PROBE_ROWS = 500


def _declared_decimal(options: ReadOptions) -> str | None:
    return options.decimal or OTHER_MARK.get(options.thousands or "")


def plain_numbers(column: pa.ChunkedArray, request: Request) -> np.ndarray | None:
    """The quick route, for a column with nothing but ungrouped numbers and missing values."""
    top = column[:_PROBE_ROWS].drop_null()
    decimal = _declared_decimal(request.options) or decimal_shown_by(top.to_pylist())
    if decimal is None and (request.source.delimiter == ";" or request.source.decimal_mark == ","):
        # Here 1.234 may be a thousand and more, which the careful route decides.
        decimal = ","
        if _contains(column, ","):
            return None
    if decimal == "," and _contains(column, "."):
        return None
    for tidy in (_unchanged, _without_gaps):
        # A failing cast is slow, so each attempt is tried on the top rows first.
        if _cast(top, tidy, decimal) is not None and (values := _cast(column, tidy, decimal)) is not None:
            return values
    return None


def _contains(column: pa.ChunkedArray, mark: str) -> bool:
    marked = column.filter(pc.match_substring(column, mark))
    return bool(pc.any(pc.not_equal(marked, ".")).as_py())


def _unchanged(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column


def _without_gaps(column: pa.ChunkedArray) -> pa.ChunkedArray:
    trimmed = pc.ascii_trim_whitespace(column)
    return pc.if_else(pc.is_in(trimmed, pa.array(list(MISSING))), None, trimmed)


def _cast(
    column: pa.ChunkedArray, tidy: Callable[[pa.ChunkedArray], pa.ChunkedArray], decimal: str | None
) -> np.ndarray | None:
    tidied = pc.replace_substring(tidy(column), ",", ".") if decimal == "," else tidy(column)
    try:
        return pc.cast(tidied, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def parse_numbers(texts: pa.Array, request: Request, place: Callable[[int], str]) -> np.ndarray:
    """Each of a column's distinct texts as a number, or NaN. `place` says where a text is first found."""
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        # Full-width digits, no-break spaces, and the typographer's minus sign and apostrophe.
        texts = pc.replace_substring_regex(texts, "[²³¹⁰-₉]", "^")
        texts = pc.replace_substring(
            pc.replace_substring(pc.utf8_normalize(texts, "NFKC"), "−", "-"), "’", "'"
        )
    decimal = _declared_decimal(request.options) or _choose_decimal(texts, request, place)
    is_number = matching(texts, number_pattern(decimal, request.options.thousands))
    digits = texts.filter(is_number)
    for group_mark in (OTHER_MARK[decimal], " ", "'"):
        digits = pc.replace_substring(digits, group_mark, "")
    values = np.full(len(texts), np.nan)
    values[is_number] = pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy()
    return values


def decimal_that_reads(text: str) -> str | None:
    """The decimal mark under which a rejected text would have been a number."""
    return next((mark for mark in ".," if mark in text and re.match(number_pattern(mark), text)), None)


def _choose_decimal(texts: pa.Array, request: Request, place: Callable[[int], str]) -> str:
    fits = {mark: matching(texts, number_pattern(mark, request.options.thousands)) for mark in ".,"}
    proof = {mark: fits[mark] & ~fits[OTHER_MARK[mark]] for mark in ".,"}
    # 1,234 and 1.234 are numbers under either mark.
    doubtful = {mark: fits["."] & fits[","] & matching(texts, f"[{mark}]") for mark in ".,"}
    decimal = max(".,", key=lambda mark: proof[mark].sum())
    grouped = doubtful[OTHER_MARK[decimal]]
    # One mistyped 3,5 must not turn a column of 3.997 into thousands.
    if proof[decimal].any() and (
        10 * proof[decimal].sum() >= grouped.sum()
        or (proof[decimal] & matching(texts, f"[{OTHER_MARK[decimal]}]")).any()
    ):
        return decimal
    marks = [mark for mark in ".," if doubtful[mark].any()]
    if not marks:
        return "."
    mark = min(marks, key=lambda mark: doubtful[mark].sum())
    at = int(doubtful[mark].argmax())
    example = texts[at].as_py()
    if len(marks) == 1 and not proof[decimal].any():
        has_hundreds = matching(texts, r"^-?[1-9]\d\d$").sum() > 1
        if settled := _decimal_from_context(mark, has_hundreds, example, request):
            return settled
    raise InputError(
        f"Column {request.name!r} has {example!r} in {place(at)}, which could be {example.replace(',', '.')} "
        f"or {example.replace(mark, '')}. Name the decimal mark with {how_to_set('decimal', '.')} or "
        f"{how_to_set('decimal', ',')}."
    )


def _decimal_from_context(mark: str, has_hundreds: bool, example: str, request: Request) -> str | None:
    """Settle a column in which `mark` is always followed by three digits, from the rest of the file."""
    shown, delimiter, other = request.source.decimal_mark, request.source.delimiter, OTHER_MARK[mark]
    if mark == "." and (shown == "." or (shown is None and delimiter != ";")):
        return "."
    if has_hundreds:
        # 850 beside 1,234: the mark appears only from a thousand up.
        return None if shown == mark else other
    if mark == ".":
        return "," if delimiter == ";" and shown == "," else None
    if shown:
        return shown
    usual = {",": ".", ";": ","}.get(delimiter or "")
    if usual:
        warn(
            f"In column {request.name!r}, {example!r} was read as "
            f"{example.replace(',', '.' if usual == ',' else '')}, as is usual with {delimiter!r} between "
            f"fields. If that is wrong, use {how_to_set('decimal', OTHER_MARK[usual])}."
        )
    return usual
