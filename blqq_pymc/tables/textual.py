"""Type a column of text, or of text mixed with numbers. The work is done once per distinct value."""

import datetime
import decimal
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from blqq_pymc.errors import InputError, counted, listing, warn
from blqq_pymc.tables.codes import without_codes
from blqq_pymc.tables.identifiers import date_error, refuse_text_id
from blqq_pymc.tables.levels import categorical, in_sorted_order, like_levels, merge_spellings
from blqq_pymc.tables.numerals import decimal_that_reads, matching, parse_numbers, plain_numbers
from blqq_pymc.tables.numeric import Typed, from_numbers, from_truth_values
from blqq_pymc.tables.options import how_to_set
from blqq_pymc.tables.request import Request
from blqq_pymc.tables.spellings import DATE, MISSING, TRUE_FALSE, TRUTH_WORDS, as_text, folded

_LEADING_ZERO = r"^0\d+$"
_NUMBER_WITH_UNIT = r"^(-?[$€£¥] ?-?\d[\d.,' ]*|-?\d[\d.,' ]*[\pL%°$€£][\pL/²³.]{0,9})$"
# More distinct numbers than this make a measurement, whatever else is in the column.
_MOST_NUMERIC_LEVELS = 20


@dataclass(frozen=True)
class Cells:
    """A column as its distinct values, and each row's position among them."""

    entries: np.ndarray
    texts: pa.Array
    counts: np.ndarray
    # The value where it was stored as a number, which no decimal mark may change. Otherwise NaN.
    stored: np.ndarray

    def first_row(self, entry: int) -> int:
        return int((self.entries == entry).argmax())


def from_text(column: pa.ChunkedArray, request: Request) -> Typed:
    # A factor's levels may be codes such as "01", which the quick route would turn into numbers.
    if not request.is_factor and not isinstance(request.like, list):
        values = plain_numbers(column, request)
        if values is not None:
            typed = from_numbers(values, request)
            _warn_of_retyping(column.drop_null()[:500].combine_chunks(), request)
            return typed
    encoded = pc.dictionary_encode(column.fill_null("").cast(pa.large_string())).combine_chunks()
    entries, texts = encoded.indices.to_numpy(), encoded.dictionary
    # Fixed-width exports pad with zero bytes as well as spaces.
    texts = pc.utf8_trim_whitespace(pc.utf8_rtrim(texts, "\0"))
    counts = np.bincount(entries, minlength=len(texts))
    return _from_cells(Cells(entries, texts, counts, np.full(len(texts), np.nan)), request)


def from_objects(column: pd.Series, request: Request) -> Typed:
    try:
        entries, found = pd.factorize(column.to_numpy(dtype=object, na_value=""))
    except TypeError:
        raise InputError(
            f"Column {request.name!r} holds lists or other collections, not one value in each row."
            + (f" {request.how_to_leave_out()}." if request.is_swept else "")
        ) from None
    stored = np.array([float(value) if _is_number(value) else np.nan for value in found])
    dates = [
        value for value in found if isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    ]
    if (
        2 * len(dates) >= len(found)
        and dates
        and not request.is_factor
        and not isinstance(request.like, list)
    ):
        raise date_error(request, dates[0])
    texts = pa.array([as_text(value).strip() for value in found], pa.large_string())
    return _from_cells(Cells(entries, texts, np.bincount(entries, minlength=len(found)), stored), request)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)


def _among(texts: pa.Array, values: set[str] | frozenset[str]) -> np.ndarray:
    return pc.is_in(texts, pa.array(list(values), texts.type)).to_numpy(zero_copy_only=False)


def _from_cells(cells: Cells, request: Request) -> Typed:
    codes = {as_text(code).strip().lower() for code in request.codes}
    is_blank = _among(pc.utf8_lower(cells.texts), codes | {""})
    is_missing = is_blank | _among(cells.texts, MISSING)
    if isinstance(request.like, list):
        is_missing &= is_blank | ~_among(cells.texts, set(request.like))
        return like_levels(cells.entries, _names(cells, is_missing), request.like)

    is_written = ~is_missing & np.isnan(cells.stored)
    written = pc.if_else(is_written, cells.texts, "")
    parsed = parse_numbers(written, request, lambda entry: request.source.place(cells.first_row(entry)))
    values = np.where(is_missing, np.nan, np.where(is_written, parsed, cells.stored))
    is_word = ~is_missing & np.isnan(values)
    is_missing |= ~is_word & np.isnan(without_codes(values, request.codes))
    if np.isfinite(values).any():
        # Stata's extended missing values, .a to .z.
        is_missing |= matching(written, r"^\.[a-z]$")
        is_word &= ~is_missing

    if not is_word.any():
        if not (request.is_factor and request.like is None and matching(written, _LEADING_ZERO).any()):
            typed = from_numbers(values[cells.entries], request)
            _warn_of_retyping(written.filter(is_written), request)
            return typed
    elif (truth := _truth_values(cells, values, is_word, request)) is not None:
        if request.like is None and not request.source.is_file:
            warn(f"Column {request.name!r} holds true and false as text, and was read as booleans.")
        return from_truth_values(truth[cells.entries], request)
    elif request.like is not None:
        raise _stray_word_error(cells, is_word, request)
    elif not request.is_factor:
        _refuse_false_factor(cells, np.isfinite(values) & ~is_missing, is_word, request)

    if not request.source.is_file:
        is_missing = _keep_spelled_missing(cells, is_missing, is_blank, request)
    names = merge_spellings(_names(cells, is_missing), cells.counts, request.name)
    return categorical(cells.entries, names, in_sorted_order(names))


def _names(cells: Cells, is_missing: np.ndarray) -> list[str | None]:
    return pc.if_else(is_missing, None, cells.texts).to_pylist()


def _keep_spelled_missing(
    cells: Cells, is_missing: np.ndarray, is_blank: np.ndarray, request: Request
) -> np.ndarray:
    """A DataFrame has missing values of its own, so there "NA" may well be North America."""
    is_spelled = _among(cells.texts, MISSING) & ~is_blank
    if kept := cells.texts.filter(is_spelled).unique().to_pylist():
        warn(
            f"Column {request.name!r} has the text {listing(kept)}, which was kept as a level. If it means "
            f"missing, declare it with missing_codes={{{request.name!r}: {kept!r}}}."
        )
    return is_missing & ~is_spelled


def _truth_values(
    cells: Cells, values: np.ndarray, is_word: np.ndarray, request: Request
) -> np.ndarray | None:
    meanings = TRUTH_WORDS if request.like == "boolean" else TRUE_FALSE
    if is_word.sum() > 100 or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return None
    words = [folded(text) for text in cells.texts.filter(is_word).to_pylist()]
    if not all(word in meanings for word in words):
        return None
    truth = values.copy()
    truth[is_word] = [meanings[word] for word in words]
    return truth


def _warn_of_retyping(texts: pa.Array, request: Request) -> None:
    if request.like is not None or len(texts) == 0:
        return
    padded = texts.filter(matching(texts, _LEADING_ZERO))
    commas = texts[:0] if request.options.decimal else texts.filter(matching(texts, r"^\d+,\d\d?$"))
    if len(padded):
        warn(
            f"Column {request.name!r} has leading zeros, as in {padded[0].as_py()!r}, and was read as "
            f"numbers. If they are codes, write C({request.term}) in the formula."
        )
    elif len(commas) and request.source.is_file and request.source.decimal_mark != ",":
        warn(
            f"In column {request.name!r}, {commas[0].as_py()!r} was read with a decimal comma, unlike the "
            f"rest of {request.source.title}. If it is a list of choices, write C({request.term}) in the "
            f"formula and use {how_to_set('decimal', '.')}."
        )
    elif not request.source.is_file and not request.is_factor:
        warn(
            f"Column {request.name!r} holds numbers as text, such as {texts[0].as_py()!r}, and was read as "
            f"numbers. If they are codes, write C({request.term}) in the formula."
        )


def _refuse_false_factor(cells: Cells, is_number: np.ndarray, is_word: np.ndarray, request: Request) -> None:
    """Stop at text that nobody means as levels: dates, ids, and measurements with words among them."""
    word_rows, number_rows = cells.counts[is_word].sum(), cells.counts[is_number].sum()
    if number_rows >= word_rows:
        raise _stray_word_error(cells, is_word, request)
    words = cells.texts.filter(is_word)
    top, top_counts = words[:200].to_pylist(), cells.counts[is_word][:200]
    if all(map(decimal_that_reads, top)):
        raise _stray_word_error(cells, is_word, request)
    is_date = np.array([bool(DATE.fullmatch(word)) for word in top])
    if top_counts[is_date].sum() > top_counts.sum() / 2:
        raise date_error(request, top[is_date.argmax()])
    has_unit = is_word & matching(cells.texts, _NUMBER_WITH_UNIT)
    if has_unit.sum() > max(_MOST_NUMERIC_LEVELS, is_word.sum() / 2):
        entry = int(has_unit.argmax())
        raise InputError(
            f"Column {request.name!r} has numbers with units, such as {cells.texts[entry].as_py()!r} in "
            f"{request.source.place(cells.first_row(entry))}. Remove the units. {_other_remedies(request)}"
        )
    if is_number.sum() > _MOST_NUMERIC_LEVELS:
        raise _stray_word_error(cells, is_word, request)
    if request.is_swept:
        refuse_text_id(int(is_word.sum() + is_number.sum()), int(word_rows + number_rows), request)


def _other_remedies(request: Request) -> str:
    as_factor = f"If the values are categories, write C({request.term}) in the formula."
    return as_factor + (f' To leave the column out, write ". - {request.term}".' if request.is_swept else "")


def _stray_word_error(cells: Cells, is_word: np.ndarray, request: Request) -> InputError:
    if request.like == "boolean":
        is_unknown = is_word & ~_among(pc.utf8_lower(cells.texts), set(TRUTH_WORDS))
        is_word = is_unknown if is_unknown.any() else is_word
    row = int(is_word[cells.entries].argmax())
    word = cells.texts[int(cells.entries[row])].as_py()
    others = int(cells.counts[is_word].sum()) - 1
    kind = "true or false" if request.like == "boolean" else "numbers"
    sentences = [
        f"Column {request.name!r} {'holds' if request.like is None else 'was fitted as'} {kind}, but has "
        f"{word[:70]!r} in {request.source.place(row)}"
        + (f", and text in {counted(others, 'other row')}." if others else ".")
    ]
    if mark := decimal_that_reads(word):
        sentences.append(
            f"Correct it, or if {mark!r} is the decimal mark, use {how_to_set('decimal', mark)}."
        )
    else:
        sentences.append(f"Correct it, or if it means unknown, use {request.how_to_declare([word[:70]])}.")
    if request.like is None:
        sentences.append(_other_remedies(request))
    return InputError(" ".join(sentences))
