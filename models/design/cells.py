"""Choosing the factors whose levels make a design's cells, and encoding a formula that has them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.models.design.encoding import Encoding, learn_encoding, require_distinct_names
from blqq_pymc.models.design.expressions import Expression
from blqq_pymc.models.design.formulas import INTERCEPT, Formula, Term
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.syntax import names_in

# With fewer levels, or fewer rows in the average cell, plain columns are as quick.
FEWEST_LEVELS, FEWEST_ROWS = 10, 24
MOST_CELLS = 4096


class Cells(NamedTuple):
    columns: list[str]  # of the table
    of_rows: np.ndarray
    examples: np.ndarray  # the position of a row in each


def find_cells(formulas: Sequence[Formula], rows: pd.DataFrame) -> Cells | None:
    """The factors with most levels come first, and others join them while the cells stay large."""
    most = min(len(rows) // FEWEST_ROWS, MOST_CELLS)
    if most < FEWEST_LEVELS:
        return None
    lone = [[name for _, name in _lone_factors(formula, rows)] for formula in formulas]
    # A factor that one formula has to spell out is spelled out once, for both.
    spelled = {
        name for f, own in zip(formulas, lone, strict=True) for name in f.predictors if name not in own
    }
    names = [name for own in lone for name in own if name not in spelled and not rows[name].hasnans]
    coded = {name: pd.factorize(rows[name]) for name in dict.fromkeys(names)}
    columns: list[str] = []
    cells, count = None, 1
    for name, (codes, levels) in sorted(coded.items(), key=lambda item: -len(item[1][1])):
        if len(levels) >= FEWEST_LEVELS:
            finer, found = (codes, levels) if cells is None else pd.factorize(cells * len(levels) + codes)
            if len(found) <= most:
                columns, cells, count = [*columns, name], finer, len(found)
    if cells is None:
        return None
    examples = np.empty(count, np.intp)
    examples[cells] = np.arange(len(cells))
    return Cells(columns, cells.astype(np.int16), examples)


def _lone_factors(formula: Formula, rows: pd.DataFrame) -> Iterator[tuple[Term, str]]:
    """Factors whose coding neither depends on the other terms nor changes theirs, with their columns."""
    if formula.terms[0] != INTERCEPT:
        return
    uses = Counter(name for term in formula.terms for factor in term for name in factor.columns(rows.columns))
    factors = {name for name, dtype in rows.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}
    for term in formula.terms[1:]:
        code, name = term[0].code, None
        if term[0].method == "lookup" and code in factors:
            name = code
        elif term[0].method == "python":
            expression = Expression(code)
            if sum(used in rows.columns for used in names_in(expression.tree)) == 1:
                name = expression.factor_column
        if name is not None and len(term) == 1 and uses[name] == 1:
            yield term, name


def folded_terms(formula: Formula, rows: pd.DataFrame, cells: Cells | None) -> list[Term]:
    return [term for term, name in _lone_factors(formula, rows) if name in cells.columns] if cells else []


def with_folded_terms(
    formula: Formula, rest: Encoding, stored: np.ndarray, rows: pd.DataFrame, cells: Cells
) -> tuple[Encoding, DesignMatrix]:
    """The whole formula's encoding and design, given those of the terms that are not folded."""
    terms = (INTERCEPT, *(term for term in formula.terms if term not in rest.terms))
    folded, by_cell = learn_encoding(replace(formula, terms=terms), rows.iloc[cells.examples])
    owners = rest.column_terms + folded.column_terms[1:]
    order = np.argsort([formula.terms.index(term) for term in owners], kind="stable")

    def merged(own: tuple[Any, ...], others: tuple[Any, ...]) -> tuple[Any, ...]:
        both = own + others[1:]
        return tuple(both[j] for j in order)

    names, term_names = merged(rest.names, folded.names), merged(rest.term_names, folded.term_names)
    orders = merged(rest.orders, folded.orders)
    require_distinct_names(formula, names)
    levels = rest.levels | folded.levels
    levels = {factor.code: levels[factor.code] for factor in formula.factors if factor.code in levels}
    encoding = Encoding(formula.terms, names, term_names, orders, levels, rest.state | folded.state)
    patterns = np.hstack([np.zeros((len(by_cell), len(rest.names))), by_cell[:, 1:]])[:, order]
    return encoding, DesignMatrix(stored, np.flatnonzero(order < len(rest.names)), patterns, cells.of_rows)
