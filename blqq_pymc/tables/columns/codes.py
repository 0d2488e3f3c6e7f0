"""Codes for "unknown", such as 99: blank the declared ones, and point out likely others."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from blqq_pymc.errors import counted, warn
from blqq_pymc.tables.codebook import number_in
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.spellings import as_text

# 99, 98, 97, 88 and 77, their longer forms, and 99.9 and the like.
_HIGH_CODES = frozenset(
    float(code)
    for digits in range(2, 10)
    for code in (*("9" * (digits - 1) + last for last in "987"), "8" * digits, "7" * digits)
) | {99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99}
_LOW_CODES = frozenset({-1.0, -7.0, -8.0, -9.0} | {-code for code in _HIGH_CODES})
_UNKNOWN_LABEL = re.compile(
    r"unknown|missing|refused|don.?t know|no answer|not (known|stated|ascertained|applicable|reported)", re.I
)


def numeric_codes(codes: Sequence[float | str]) -> list[float]:
    numbers = []
    for code in codes:
        with suppress(ValueError):
            number = number_in(code) if isinstance(code, str) else code
            numbers.append(float(code) if number is None else number)
    return numbers


def without_codes(values: np.ndarray, codes: Sequence[float | str]) -> np.ndarray:
    if not codes:
        return values
    with np.errstate(over="ignore"):
        numbers = np.array(numeric_codes(codes), dtype=float).astype(values.dtype)
        # 99.9 widened from single precision is not the double 99.9. Whole codes must match exactly.
        single = numbers[numbers != np.floor(numbers)].astype(np.float32)
    return np.where(np.isin(values, np.concatenate([numbers, single])), np.nan, values)


def warn_of_likely_codes(values: np.ndarray, request: Request, labels: Mapping[Any, str]) -> None:
    if (copies := request.copies) is not None and not copies.all():
        values, copies = values[copies > 0], copies[copies > 0]
    if values.size == 0:
        return
    # The extremes rule out nearly every column, without a sort or a copy.
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    codes = {
        float(code)
        for code, label in labels.items()
        if not isinstance(code, str) and _UNKNOWN_LABEL.search(label) and (values == code).any()
    }
    if highest in _HIGH_CODES or highest == 9 or lowest in _LOW_CODES:
        distinct, counts = np.unique(values[is_finite := np.isfinite(values)], return_counts=True)
        if copies is not None:
            counts = np.bincount(distinct.searchsorted(values[is_finite]), copies[is_finite]).astype(int)
        codes.update(_codes_apart(distinct, counts))
    if not codes:
        return
    is_code = np.isin(values, list(codes))
    rows = int((is_code if copies is None else copies[is_code]).sum())
    rest = values[~is_code & np.isfinite(values)]
    span = f", while its other values run from {rest.min():g} to {rest.max():g}" if rest.size else ""
    warn(
        f"Column {request.name!r} has {' or '.join(map(as_text, sorted(codes)))} in "
        f"{counted(rows, 'row')}{span}. If that is a code for unknown, declare it with "
        f"{request.how_to_declare([*request.codes, *sorted(codes)])}."
    )


def _codes_apart(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """The code-like values at either end that stand clear of the rest."""
    start, stop = 0, len(distinct)
    while stop > 0 and distinct[stop - 1] in _HIGH_CODES:
        stop -= 1
    while start < stop and distinct[start] in _LOW_CODES:
        start += 1
    if stop == len(distinct) and distinct[-1] == 9:
        # A lone 9 is a code only beside a short scale such as 1, 2, 3, and not in the tail of a count.
        scale = distinct[start:-1]
        if len(scale) > 1 and set(scale) <= {0, 1, 2, 3, 4, 5} and (len(scale) == 2 or counts[-1] >= 5):
            stop -= 1 if len(scale) == 2 or counts[-2] >= 5 else 0
    if stop - start < 2 or counts[start:stop].sum() < 10:
        return []
    low, high = distinct[start], distinct[stop - 1]
    codes = []
    for at in range(stop, len(distinct)):
        # 88 may be a real value next to 87, with 999 the code beyond it.
        gap = distinct[at] - distinct[at - 1]
        is_spike = gap >= 5 and stop - start >= 20 and counts[at] >= max(5, 3 * counts[at - 1])
        # The long tail of a skewed column often ends in a single 77 or 88.
        is_lone = 9 < distinct[-1] < 99 and counts[at:].sum() == 1
        if is_spike or (gap > (distinct[at - 1] - low) / 2 and not is_lone):
            codes += distinct[at:].tolist()
            break
    if start and low >= 0 and (distinct[0] < -1 or (low >= 1 and high > 2 and counts[0] >= 3)):
        codes += distinct[:start].tolist()
    elif start:
        codes += [code for code in distinct[:start].tolist() if code <= -99 and low - code > (high - low) / 2]
    return codes
