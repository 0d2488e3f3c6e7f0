"""The ways in which programs write one id, and matching a new table's ids with those of a fit."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import counted, warn
from blqq_pymc.tables.codebook import Codebook
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.spellings import as_text, folded

_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"
# pandas writes 12.0 where a column has gaps, and R writes 1e+05. No program writes 012 or 1e5 for a number.
_WRITTEN_NUMBER = re.compile(r"-?(0|[1-9]\d*)\.0+|-?[1-9](\.\d+)?[eE]\+\d\d")
_MIDNIGHT = re.compile(r"(?<=^\d{4}-\d\d-\d\d)[T ]00:00(:00(\.0+)?)?Z?$")
_NO_BREAK_SPACE = re.compile("[\u00a0\u2007\u2009\u202f]")
_NUMERAL = re.compile(r"[-+]?\d+(\.\d+)?")


def id_texts(ids: Any) -> pd.Index:
    texts = (as_text(value).rstrip("\0").strip() for value in pd.Index(ids).tolist())
    return pd.Index([text if text.isascii() else _as_it_looks(text) for text in texts], dtype=object)


def whole_numbers(texts: pd.Index, request: Request) -> pd.Index | None:
    """A file's ids as integers, if each is some program's way to write one."""
    if not texts.str.fullmatch(_PLAIN_INTEGER).all():
        texts = _each(_as_one_program_would, _without_marks(texts, request))
    return texts.astype(np.int64) if texts.str.fullmatch(_PLAIN_INTEGER).all() else None


def loose_keys(ids: pd.Index) -> pd.Index:
    """What spellings that might be one id have in common."""
    return _each(lambda text: folded(_as_number(text)), id_texts(ids))


def matching_ids(known: pd.Index, new: pd.Index, column: str) -> np.ndarray:
    """Each new id's position among the known, or −1. Both are categories from `id_column`."""
    found = _positions(known, new)
    ours, theirs = known.name, new.name
    # Labels that are numbers, as Stata's encode makes, are the ids themselves: their codes mean nothing.
    only_fit_has_words = ours and not theirs and not _has_numerals(ours)
    only_new_has_words = theirs and not ours and not _has_numerals(theirs)
    if only_fit_has_words:
        found = np.where(found < 0, _positions(_codes(known), new), found)
    elif only_new_has_words and (found[new.isin(theirs.aliases.values())] < 0).all():
        by_label, found = found, _positions(known, _codes(new))
        if (found != by_label).any():
            warn(
                f"Column {column!r} has value labels, which the fit did not see, so its groups were matched "
                "by their codes. Check that both tables number them alike."
            )
    if (found < 0).any() and "O" in (known.dtype.kind, new.dtype.kind):
        _warn_of_near_misses(known, new[found < 0], column)
    return found


def _as_it_looks(text: str) -> str:
    """Nobody can see whether a space may break, or whether an accent is stored apart from its letter."""
    return _NO_BREAK_SPACE.sub(" ", unicodedata.normalize("NFC", text))


def _positions(known: pd.Index, new: pd.Index) -> np.ndarray:
    are_numbers = [ids.dtype.kind in "iuf" for ids in (known, new)]
    if all(are_numbers) and known.dtype == new.dtype:
        return known.get_indexer(new)
    known, new = id_texts(known), id_texts(new)
    found = _sure_positions(known, new)
    if (found < 0).any():
        # A table that holds numbers has lost any leading zeros.
        respelled = _as_number if any(are_numbers) else _as_one_program_would
        found = np.where(found < 0, _sure_positions(_each(respelled, known), _each(respelled, new)), found)
    return found


def _sure_positions(known: pd.Index, new: pd.Index) -> np.ndarray:
    (sure,) = np.nonzero(~known.duplicated(keep=False))  # 7 could be either of "07" and "007"
    return np.append(sure, -1)[known[sure].get_indexer(new)]


def _warn_of_near_misses(known: pd.Index, unmatched: pd.Index, column: str) -> None:
    if count := int(loose_keys(unmatched).isin(loose_keys(known)).sum()):
        warn(
            f"Column {column!r} has {counted(count, 'id')} that the fit saw only in another case, spacing or "
            "notation. Each was taken for a new group. If it is the same one, write it as it was fitted."
        )


def _codes(labels: pd.Index) -> pd.Index:
    """What a file stored under its labels."""
    by_label = {label: code for code, label in labels.name.aliases.items()}
    return _each(lambda label: by_label.get(label, label), labels)


def _has_numerals(codebook: Codebook) -> bool:
    return any(map(_NUMERAL.fullmatch, codebook.aliases.values()))


def _without_marks(texts: pd.Index, request: Request) -> pd.Index:
    """Numbers written as text, with a decimal point and without marks between their thousands."""
    from blqq_pymc.tables.marks import OTHER_MARK, number_pattern

    source, options = request.source, request.options
    usual = "," if source.delimiter == ";" else "."
    decimal = options.decimal or OTHER_MARK.get(options.thousands or "") or source.decimal_mark or usual
    if not texts.str.fullmatch(number_pattern(decimal, options.thousands)).all():
        return texts
    return texts.str.replace(f"[{OTHER_MARK[decimal]} ']", "", regex=True).str.replace(",", ".")


def _as_one_program_would(text: str) -> str:
    """12 for 12.0, 100000 for 1e+05, and a day without its midnight."""
    return _shortest(text) if _WRITTEN_NUMBER.fullmatch(text) else _MIDNIGHT.sub("", text)


def _as_number(text: str) -> str:
    return _shortest(text) if _NUMERAL.fullmatch(text) else _as_one_program_would(text)


def _shortest(numeral: str) -> str:
    digits = f"{Decimal(numeral):f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _each(function: Any, texts: pd.Index) -> pd.Index:
    return pd.Index([function(text) for text in texts.tolist()], dtype=object)
