"""Recognising the numbers that surveys and registries use for "unknown", where they stand apart."""

import re

import numpy as np

from blqq_pymc.tables.spellings import as_text

_NINES = ["9" * digits for digits in range(1, 9)]
# 94 to 99, 88 and 77, 555 and 666, their longer forms, and 9900 and the like.
_WHOLE_CODES = {
    *(nines + last for nines in _NINES for last in "456789"),
    *(nines.replace("9", digit) + digit for nines in _NINES for digit in "5678"),
    *(nines + "00" for nines in _NINES[1:]),
} - {"55", "66"}
# The same with decimal places, as in 99.9 and 88.88.
_HIGH_CODES = frozenset(
    int(code) / 10**places
    for code in _WHOLE_CODES
    for places in (0, 1, 2)
    if len(code.rstrip("0")) >= places + 2
)
# These are common values too, and count only below one of the others.
_LESSER_CODES = frozenset({55.0, 66.0, *(float(nines + last) for nines in _NINES for last in "0123")})
_DIGIT_CODES = (7, 8, 9)
_LOW_CODES = frozenset(-float(code) for code in (*range(1, 10), *_HIGH_CODES, *_LESSER_CODES))
LEAST_ROWS = 10


def may_have_codes(lowest: float, highest: float) -> bool:
    """The extremes rule out nearly every column, without a sort or a copy."""
    return highest in _HIGH_CODES or highest in _DIGIT_CODES or lowest in _LOW_CODES


def codes_apart(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """The code-like values at either end that stand clear of the rest, which are at least two."""
    start, stop = 0, len(distinct)
    while start < stop and distinct[start] in _LOW_CODES:
        start += 1
    if stop - start < 2 or counts[start:].sum() < LEAST_ROWS:
        return []
    if distinct[-1] in _HIGH_CODES:
        while stop > start + 2 and (distinct[stop - 1] in _HIGH_CODES or distinct[stop - 1] in _LESSER_CODES):
            stop -= 1
    if digits := _digit_codes(distinct[start:stop], counts[start:stop]):
        stop -= len(digits)
        high = distinct[stop:].tolist()
    else:
        high = _high_codes(distinct[start:], counts[start:], stop - start)
    return _low_codes(distinct[:stop], counts, start) + high


def _digit_codes(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """7, 8 or 9 beyond a short scale such as 1, 2, 3, but not in the tail of a count."""
    if distinct[-1] not in _DIGIT_CODES or not np.isin(distinct, range(10)).all():
        return []
    after_gaps = np.flatnonzero((np.diff(distinct) > 1) & (distinct[1:] >= 6)) + 1
    if not after_gaps.size or (at := after_gaps[0]) < 2:
        return []
    top_of_scale, in_codes = counts[at - 1], counts[at:].sum()
    is_tail = at > 2 and top_of_scale < (5 if in_codes >= 5 else 20)
    # A design's doses or days, such as 0, 1, 2, 4, 8, have gaps of their own, or about equal numbers of rows.
    is_design = (np.diff(distinct[:at]) > 1).any() or 2 * counts[at:].min() > counts[:at].mean()
    is_doubtful = is_design and distinct[-1] != 9
    return [] if is_tail or is_doubtful else distinct[at:].tolist()


def _high_codes(distinct: np.ndarray, counts: np.ndarray, ordinary: int) -> list[float]:
    """Of the values after the first so many `ordinary` ones."""
    for at in range(ordinary, len(distinct)):
        # 88 may be a real value next to 87, with 999 the code beyond it.
        value, gap = distinct[at], distinct[at] - distinct[at - 1]
        # The first of a run such as 9994, 9996, 9998 may be rare.
        in_run = counts[at:][distinct[at:] < value + (10 if value > 1000 else 1)].sum()
        # Hours, ages and percentages are often heaped at 90 or 95.
        may_spike = ordinary >= 20 and value not in (55, 66, 90, 95)
        is_spike = may_spike and gap >= 5 and in_run >= max(5, 3 * counts[at - 1])
        # The long tail of a skewed column often ends in a single 77 or 88, or by chance in 96 or 555.
        is_lone = counts[at:].sum() == 1 and not _is_plainly_a_code(distinct[-1])
        if is_spike or (gap > max((distinct[at - 1] - distinct[0]) / 2, 2) and not is_lone):
            return distinct[at:].tolist()
    return []


def _is_plainly_a_code(value: float) -> bool:
    digits = as_text(float(value)).replace(".", "")
    return value >= 99 and bool(re.fullmatch(r"99+[4-9]?0*|7{3,}|8{3,}", digits))


def _low_codes(distinct: np.ndarray, counts: np.ndarray, start: int) -> list[float]:
    """Of the values before `start`."""
    codes, low, high = distinct[:start], distinct[start], distinct[-1]
    if not start or low < 0:
        return [code for code in codes.tolist() if code <= -99 and low - code > (high - low) / 2]
    if start > 5 and high <= -2 * codes[0] <= 18:  # a scale such as −10 to 10
        return []
    is_unbroken = (np.diff(distinct[: start + 1]) == 1).all()
    plain = [] if is_unbroken else codes[codes <= -7].tolist()
    if not (small := codes[codes > -7]).size:
        return plain
    # −1 to −6 are also the low end of a scale or a change, which then has a 0 or is as long on either side.
    skips_zero, is_lopsided = low >= 1, high > -2 * small[0]
    if plain:
        return codes.tolist() if skips_zero or is_lopsided else plain
    is_clear = (skips_zero and is_lopsided) or (high >= -100 * small[0] and start > 1)
    return codes.tolist() if is_clear and counts[:start].sum() >= 3 else []
