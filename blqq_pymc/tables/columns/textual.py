"""Type a column of text, or of text mixed with numbers. The work is done once per distinct value."""

import datetime
import decimal
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from blqq_pymc.errors import InputError, counted, warn
from blqq_pymc.tables.codebook import Codebook, number_in
from blqq_pymc.tables.columns import censored_cells
from blqq_pymc.tables.columns.codes import numeric_codes, warn_of_spelled_missing, without_codes
from blqq_pymc.tables.columns.identifiers import date_error, refuse_text_id
from blqq_pymc.tables.columns.levels import (
    categorical,
    in_given_order,
    in_sorted_order,
    labelled,
    labels_apply,
    like_levels,
    merge_spellings,
)
from blqq_pymc.tables.columns.numerals import decimal_that_reads, parse_numbers, plain_numbers
from blqq_pymc.tables.columns.numeric import Typed, from_long_integers, from_numbers, from_truth_values
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.marks import matching
from blqq_pymc.tables.options import how_to_set
from blqq_pymc.tables.precision import is_long, long_integers
from blqq_pymc.tables.spellings import DATE, MISSING, TRUE_FALSE, TRUTH_WORDS, as_text, folded

_LEADING_ZERO = r"^0\d+$"
# Software writes a number as 1e+03, so 1e3 is somebody's code.
_CODE = r"^(0\d+(\.\d+)?|\d+[eE]\d+)$"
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


def from_text(column: pa.ChunkedArray, request: Request, labels: Mapping[Any, str]) -> Typed:
    # A factor's levels may be codes such as "01", which the quick route would turn into numbers.
    if not (request.is_factor or request.is_text or labels or isinstance(request.like, list)):
        values = plain_numbers(column, request)
        if values is not None and not (request.is_exact and is_long(values)):
            typed = from_numbers(values, request)
            _warn_of_retyping(column.drop_null()[:500].combine_chunks(), request)
            return typed
    encoded = pc.dictionary_encode(column.fill_null("").cast(pa.large_string()).combine_chunks())
    entries, texts = encoded.indices.to_numpy(), encoded.dictionary
    # Fixed-width exports pad with zero bytes as well as spaces.
    texts = pc.utf8_trim_whitespace(pc.utf8_rtrim(texts, "\0"))
    counts = np.bincount(entries, minlength=len(texts))
    cells = Cells(entries, texts, counts, np.full(len(texts), np.nan))
    labels = {code.strip(): label for code, label in labels.items() if isinstance(code, str)}
    factor = _from_labels(cells, request, labels) if labels and not request.is_format_1 else None
    return _from_cells(cells, request) if factor is None else factor


def from_objects(column: pd.Series, request: Request) -> Typed:
    try:
        entries, found = pd.factorize(np.where(column.isna(), "", column.astype(object)))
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


def _is_blank(cells: Cells, request: Request) -> np.ndarray:
    """Which cells are empty, or are spelled as a declared missing code."""
    return _among(
        pc.utf8_lower(cells.texts), {as_text(code).strip().lower() for code in request.codes} | {""}
    )


def _from_labels(cells: Cells, request: Request, labels: Mapping[str, str]) -> pd.Categorical | None:
    """The factor that a text column with value labels makes, if it makes one."""
    written = _names(cells, _is_blank(cells, request))
    present = in_given_order(written)
    codes = in_sorted_order([*present, *labels])
    levels = dict(zip(codes, labelled(codes, labels), strict=True))
    names = [text and levels[text] for text in written]
    if isinstance(request.like, list) and labels_apply(labels, request.like):
        return like_levels(cells.entries, names, request.like, are_numbers=False)
    is_factor = request.is_factor or request.is_text or labels.keys() >= set(present)
    if request.like is not None or not (is_factor or None in map(number_in, present)):
        return None
    aliases = {code: level for code, level in levels.items() if code != level}
    codebook = Codebook(list(levels.values()), aliases=aliases)
    order = [levels[code] for code in in_sorted_order(present)]
    return categorical(cells.entries, names, order, request.kept(codebook))


def _from_cells(cells: Cells, request: Request) -> Typed:
    is_blank = _is_blank(cells, request)
    # A spelling that the fit had as a level, or that the formula names, is a value.
    named = request.like if isinstance(request.like, list) else request.use.values if request.use else ()
    is_spelled = _among(cells.texts, MISSING.difference(named)) & ~is_blank
    is_missing = is_blank | is_spelled
    if isinstance(request.like, list):
        are_numbers = bool(np.isfinite(cells.stored[~is_missing]).all())
        return like_levels(cells.entries, _names(cells, is_missing), request.like, are_numbers)

    is_written = ~is_missing & np.isnan(cells.stored)
    written = pc.if_else(is_written, cells.texts, "")
    parsed = parse_numbers(written, request, lambda entry: request.source.place(cells.first_row(entry)))
    values = np.where(is_missing, np.nan, np.where(is_written, parsed, cells.stored))
    is_word = ~is_missing & np.isnan(values)
    if np.isfinite(values).any():
        # Stata's extended missing values, .a to .z.
        is_spelled |= matching(written, r"^\.[a-z]$")
        is_word &= ~is_spelled
    is_number = ~np.isnan(values)
    is_code = is_number & np.isnan(without_codes(values, request.codes))
    is_number &= ~is_code

    if not is_word.any():
        typed = None if _are_codes(cells, written, values, request) else _as_numbers(cells, values, request)
        if typed is not None:
            _warn_of_retyping(written.filter(is_written), request)
            return typed
    elif not request.is_text and (truth := _truth_values(cells, values, is_word, request)) is not None:
        if request.like is None and request.source.is_typed:
            warn(f"Column {request.name!r} holds true and false as text, and was read as booleans.")
        return from_truth_values(truth[cells.entries], request)
    elif request.like is not None:
        raise _stray_word_error(cells, is_word, request)
    elif request.is_text and not request.is_quantity and not request.is_factor:
        _refuse_dates(cells, is_word, request)
    elif not request.is_factor:
        _refuse_false_factor(cells, is_number & np.isfinite(values), is_word, request)

    # Among codes that differ only as text, a missing code is the one that is spelled like it.
    is_missing = is_blank if _has_twins(cells, values, request) else is_blank | is_code
    if request.source.is_typed:
        warn_of_spelled_missing(cells.texts.filter(is_spelled).unique().to_pylist(), request)
    else:
        is_missing |= is_spelled
    spellings = _names(cells, is_missing)
    names = merge_spellings(spellings, cells.counts, request.name)
    order = in_sorted_order(names)
    if not is_word.any() and not matching(written, _LEADING_ZERO).any():
        order.sort(key=dict(zip(spellings, np.nan_to_num(values, nan=np.inf), strict=True)).__getitem__)
    aliases = {old: new for old, new in zip(spellings, names, strict=True) if old and new and old != new}
    codebook = Codebook(order, order="alphabetical", aliases=aliases)
    return categorical(cells.entries, names, order, request.kept(codebook))


def _has_twins(cells: Cells, values: np.ndarray, request: Request) -> bool:
    """Whether different texts, such as 250.1 and 250.10, are one number. One may be a missing code."""
    is_number = ~np.isnan(values)
    blanked = cells.texts.filter(_is_blank(cells, request)).to_pylist()
    if np.isin(values, numeric_codes(blanked)).any():
        return True
    return len(np.unique(values[is_number])) < len(cells.texts.filter(is_number).unique())


def _are_codes(cells: Cells, written: pa.Array, values: np.ndarray, request: Request) -> bool:
    """Whether cells that all look like numbers are to stay as they are written."""
    if request.like is not None or not matching(written, ".").any() or np.isnan(values).all():
        return False
    if request.is_text:
        if request.is_quantity:
            warn(f"Column {request.name!r} was read as a factor, since the formula uses it as text.")
        return True
    if not request.is_factor:
        return False
    if _has_twins(cells, values, request):
        if not request.source.is_typed and not is_long(values):
            warn(
                f"Column {request.name!r} has one number written in several ways, and each way was kept as a "
                "level. If they mean the same, write them alike."
            )
        return True
    return bool(matching(written, _CODE).any()) or (request.source.is_typed and not request.is_quantity)


def _as_numbers(cells: Cells, values: np.ndarray, request: Request) -> Typed | None:
    """The column as numbers, or None if they are integers so long that only their text tells them apart."""
    is_number = ~np.isnan(values)
    if request.is_exact and is_long(values) and matching(cells.texts, r"^[-+]?\d+(\.0*)?$")[is_number].all():
        whole = long_integers(
            [int(text.partition(".")[0]) if text else None for text in _names(cells, ~is_number)]
        )
        if whole is not None:
            return from_long_integers(whole[cells.entries], request)
        if request.like is None and (request.is_factor or not request.is_quantity):
            return None
        warn(f"Column {request.name!r} has integers too long for 64 bits, which were rounded to 15 digits.")
    return from_numbers(values[cells.entries], request)


def _names(cells: Cells, is_missing: np.ndarray) -> list[str | None]:
    return pc.if_else(is_missing, None, cells.texts).to_pylist()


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
            f"Column {request.name!r} has leading zeros, and was read as numbers. "
            f"If they are codes, write C({request.term}) in the formula."
        )
    elif len(commas) and not request.source.is_typed and request.source.decimal_mark != ",":
        warn(
            f"In column {request.name!r}, {commas[0].as_py()!r} was read with a decimal comma, unlike the "
            f"rest of {request.source.title}. If it is a list of choices, write C({request.term}) in the "
            f"formula and use {how_to_set('decimal', '.')}."
        )
    elif request.source.is_typed and not (request.is_factor or request.may_be_censored):
        warn(
            f"Column {request.name!r} holds numbers as text, and was read as numbers. "
            f"If they are codes, write C({request.term}) in the formula."
        )


def _refuse_false_factor(cells: Cells, is_number: np.ndarray, is_word: np.ndarray, request: Request) -> None:
    """Stop at text that nobody means as levels: dates, ids, and measurements with words among them."""
    word_rows, number_rows = cells.counts[is_word].sum(), cells.counts[is_number].sum()
    if number_rows >= word_rows:
        raise _stray_word_error(cells, is_word, request)
    if all(map(decimal_that_reads, cells.texts.filter(is_word)[:200].to_pylist())):
        raise _stray_word_error(cells, is_word, request)
    _refuse_dates(cells, is_word, request)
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


def _refuse_dates(cells: Cells, is_word: np.ndarray, request: Request) -> None:
    top, counts = cells.texts.filter(is_word)[:200].to_pylist(), cells.counts[is_word][:200]
    is_date = np.array([bool(DATE.fullmatch(word)) for word in top])
    if counts[is_date].sum() > counts.sum() / 2:
        raise date_error(request, top[is_date.argmax()])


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
    verb = "must hold" if request.is_weight else "holds" if request.like is None else "was fitted as"
    sentences = [
        f"Column {request.name!r} {verb} {kind}, but has "
        f"{word[:70]!r} in {request.source.place(row)}"
        + (f", and text in {counted(others, 'other row')}." if others else ".")
    ]
    if mark := decimal_that_reads(word):
        sentences.append(
            f"Correct it, or if {mark!r} is the decimal mark, use {how_to_set('decimal', mark)}."
        )
    elif censored_cells.is_marked(word) and not request.is_weight:
        sentences.append(censored_cells.ADVICE)
    elif request.is_weight:
        sentences.append("Correct it, or to leave such a row out, give it 0.")
    else:
        sentences.append(f"Correct it, or if it means unknown, use {request.how_to_declare([word[:70]])}.")
    if request.like is None:
        sentences.append(_other_remedies(request))
    return InputError(" ".join(sentences))
