"""Reading `s(...)` in a formula, and finding its columns in a design."""

import ast
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design import quoting
from blqq_pymc.models.design.expressions import Expression
from blqq_pymc.models.design.smooth_basis import CYCLIC_BASES, NATURAL_BASES

KEYWORDS, MOST_KNOTS = ("k", "by", "bs", "knots"), 200


class Smooth(NamedTuple):
    """One curve's penalised columns, which share a standard deviation."""

    name: str  # such as "s(age)", or "s(age, by=sex)[female]"
    start: int
    stop: int
    lines: int  # 1 if its straight line is an ordinary term, or 0 for a cycle


class SmoothCall(NamedTuple):
    """The code of a smooth's arguments."""

    x: str
    by: str | None
    is_cyclic: bool

    @property
    def ordinary_terms(self) -> str:
        """What is not penalised: the straight line, and each level's own line and height."""
        return " * ".join(filter(None, [None if self.is_cyclic else self.x, self.by]))


def smooth_call(code: str) -> SmoothCall | None:
    """None for any other expression. It refuses a smooth that cannot be used."""
    expression, shown = Expression(code), quoting.with_backquotes(code)
    calls = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)]
    smooths = [node for node in calls if ast.unparse(node.func) == "s"]
    if not smooths:
        return None
    if smooths != [expression.tree]:
        raise InputError(f"Cannot use {shown}. A smooth is a term of its own, and goes inside nothing.")
    call, given = smooths[0], {keyword.arg: keyword.value for keyword in smooths[0].keywords}
    if len(call.args) != 1:
        raise InputError(f"Cannot use {shown}. A smooth has one predictor, as in s(x, k=20) + s(w, by=sex).")
    if unknown := [name for name in given if name not in KEYWORDS]:
        raise InputError(f"Cannot use {shown}. It has {listing(unknown)}, and s takes {listing(KEYWORDS)}.")
    k, basis = (
        getattr(given.get(name, ast.Constant(usual)), "value", None)
        for name, usual in (("k", 10), ("bs", "cr"))
    )
    if not isinstance(k, int) or not 3 <= k <= MOST_KNOTS:
        raise InputError(f"Cannot use {shown}. k must be a whole number from 3 to {MOST_KNOTS}.")
    if basis not in (*NATURAL_BASES, *CYCLIC_BASES):
        raise InputError(f"Cannot use {shown}. bs must be one of {listing((*NATURAL_BASES, *CYCLIC_BASES))}.")
    if "knots" in given and basis not in CYCLIC_BASES:
        raise InputError(f"Cannot use {shown}. knots gives the ends of a cycle, so it needs bs='cc'.")
    by = _as_term(given["by"]) if "by" in given else None
    return SmoothCall(_as_term(call.args[0]), by, basis in CYCLIC_BASES)


def smooths_among(
    names: tuple[str, ...], term_names: tuple[str, ...], calls: dict[str, SmoothCall]
) -> tuple[Smooth, ...]:
    """From the names of a design's columns and of their terms, and the smooths' calls by their code."""
    found: list[Smooth] = []
    for j, (name, term) in enumerate(zip(names, term_names, strict=True)):
        if (call := calls.get(term)) is None:
            continue
        curve = term if call.by is None else f"{name.rpartition(', ')[0]}]"
        if found and found[-1].name == curve:
            found[-1] = found[-1]._replace(stop=j + 1)
        else:
            found.append(Smooth(curve, j, j + 1, int(not call.is_cyclic)))
    return tuple(found)


def penalised_columns(smooths: Sequence[Smooth], width: int) -> np.ndarray:
    is_penalised = np.zeros(width, bool)
    for smooth in smooths:
        is_penalised[smooth.start : smooth.stop] = True
    return is_penalised


def _as_term(node: ast.expr) -> str:
    code = ast.unparse(node)
    return quoting.with_backquotes(code if isinstance(node, ast.Name | ast.Call) else f"I({code})")
