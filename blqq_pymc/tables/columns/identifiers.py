"""Ids and dates, which are in most tables and are no use as predictors."""

import re

import numpy as np

from blqq_pymc.errors import InputError, warn
from blqq_pymc.tables.columns.request import Request

_ROW_LABEL = re.compile(r"unnamed \d+|row ?names?")
_ID = re.compile(
    r"(.* )?(id|identifier|uuid|guid|mrn|seqn)( no| num| number)?|id .*"
    r"|(case|pat|patient|subj|subject|usubj|person|record|resp|study|user|hh|row|p|u)id"
)
_MAYBE_ID = re.compile(
    r"(case|patient|subject|participant|person|respondent|record|row|obs|serial)( ?(no|nr|num|number))?"
    r"|index|level 0|key|no|nr"
)
# Quantities that a design may step through one by one.
_STEPPED = re.compile(r"[txwz]( ?\d+)?|.*(time|trend|year|month|week|day|hour|age|dose|rank|period).*")
_TOP_ROWS = 200
_FEWEST_RUNS, _LONGEST_RUNS = 20, 10


def _words(name: str) -> str:
    """patientID and patient_id both give "patient id", so that "lipid" is never taken for an id."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def id_error(request: Request, evidence: str, keep_as: str, is_shared: bool = False) -> InputError:
    """`is_shared` if some rows have the same id."""
    as_groups = f" If rows with the same id belong together, add (1 | {request.term})." * is_shared
    return InputError(
        f"Column {request.name!r} came in through '.' but looks like an id: {evidence}. "
        f"{request.how_to_leave_out()}, or keep it by naming it there, as {keep_as}.{as_groups}"
    )


def date_error(request: Request, example: object) -> InputError:
    leave_out = request.how_to_leave_out() if request.is_swept else "Leave it out of the formula"
    return InputError(
        f"Column {request.name!r} holds dates or times, such as {str(example)!r}, which a model cannot use. "
        f"{leave_out}, or make a column of numbers from it, such as the year or an age in days."
    )


def refuse_numeric_id(values: np.ndarray, request: Request) -> None:
    """Being all different is never enough: so are incomes and weights in grams."""
    top = values[:_TOP_ROWS]
    top = top[np.isfinite(top)]
    if top.size < 3 or (top != np.floor(top)).any():
        return
    name = _words(request.name)
    if _ROW_LABEL.fullmatch(name) and len(np.unique(top)) > top.size / 2:
        raise id_error(request, "it holds the row labels that pandas or R saved", request.term)
    if _ID.fullmatch(name) and len(counts := np.unique_counts(values[np.isfinite(values)]).counts) > 2:
        keep_as = f"{request.term} or C({request.term})"
        raise id_error(request, "it has the name of one, and whole numbers", keep_as, bool(counts.max() > 1))
    if _MAYBE_ID.fullmatch(name) and top.size >= 10 and len(np.unique(values)) == values.size:
        raise id_error(request, "it has a different whole number in every row", request.term)
    # R's read.csv calls saved row labels X.
    may_count_rows = values.size >= 50 and (request.name == "X" or not _STEPPED.fullmatch(name))
    if may_count_rows and top[1] - top[0] == 1 and (np.diff(top) == 1).all() and (np.diff(values) == 1).all():
        raise id_error(request, "it counts the rows", request.term)
    if top.size >= 10 and top[0] > 19e6 and _are_compact_dates(top):
        raise InputError(
            f"Column {request.name!r} came in through '.' but looks like dates, such as {top[0]:.0f}. "
            f"{request.how_to_leave_out()}, or keep it as a number by naming it there."
        )
    if not _STEPPED.fullmatch(name) and _comes_in_runs(top) and _comes_in_runs(values):
        warn(
            f"Column {request.name!r} came in through '.' as a number, but may be an id, since rows with the "
            f"same value lie together. If they belong together, add (1 | {request.term}). "
            "Otherwise name it in the formula."
        )


def _comes_in_runs(values: np.ndarray) -> bool:
    """Whether there are many values, most rows share theirs, and equal values are always neighbours."""
    runs = 1 + int(np.count_nonzero(np.diff(values)))
    return len(values) / _LONGEST_RUNS <= runs <= 0.8 * len(values) and _FEWEST_RUNS <= runs == len(
        np.unique(values)
    )


def _are_compact_dates(values: np.ndarray) -> bool:
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    return bool(
        ((year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    )


def refuse_text_id(distinct: int, rows: int, request: Request) -> None:
    name = _words(request.name)
    is_named_so = bool(_ID.fullmatch(name) or _ROW_LABEL.fullmatch(name) or _MAYBE_ID.fullmatch(name))
    if distinct == rows >= (3 if is_named_so else 10) or distinct > (
        20 if is_named_so else max(20, rows / 2)
    ):
        evidence = f"it has {distinct:,} different values in {rows:,} rows"
        raise id_error(request, evidence, f"C({request.term})", distinct < rows)
