"""Codes for "unknown", such as 99: blank the declared ones, and point out likely others."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from blqq_pymc.errors import counted, listing, warn
from blqq_pymc.tables.codebook import number_in
from blqq_pymc.tables.columns.likely_codes import codes_apart, may_have_codes
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.spellings import as_text

UNKNOWN_LABEL = re.compile(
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
    codes = {
        float(code)
        for code, label in labels.items()
        if not isinstance(code, str) and UNKNOWN_LABEL.search(label) and (values == code).any()
    }
    if may_have_codes(np.fmin.reduce(values), np.fmax.reduce(values)):
        distinct, counts = np.unique(values[is_finite := np.isfinite(values)], return_counts=True)
        if copies is not None:
            counts = np.bincount(distinct.searchsorted(values[is_finite]), copies[is_finite]).astype(int)
        codes.update(codes_apart(distinct, counts))
    if not codes:
        return
    is_code = np.isin(values, list(codes))
    rows = int((is_code if copies is None else copies[is_code]).sum())
    rest = values[~is_code & np.isfinite(values)]
    span = ""
    if rest.size and not request.is_factor:  # which here means ids, and those are private
        span = f", while its other values run from {rest.min():g} to {rest.max():g}"
    warn(
        f"Column {request.name!r} has {' or '.join(map(as_text, sorted(codes)))} in "
        f"{counted(rows, 'row')}{span}. If that is a code for unknown, declare it with "
        f"{request.how_to_declare([*request.codes, *sorted(codes)])}."
    )


def warn_of_spelled_missing(kept: list[str], request: Request) -> None:
    """A typed table has missing values of its own, so there "NA" may well be North America."""
    if kept:
        warn(
            f"Column {request.name!r} has the text {listing(kept)}, which was kept as a level. If it means "
            f"missing, declare it with {request.how_to_declare([*request.codes, *kept])}."
        )
