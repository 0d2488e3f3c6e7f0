"""One response's side of the model: its formula, how rows become its design, and how that is scaled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, unknown_name
from blqq_pymc.models.design.cells import Cells, folded_terms, with_folded_terms
from blqq_pymc.models.design.encoding import Encoding, learn_encoding
from blqq_pymc.models.design.formulas import Formula
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.parents import families, typical_size
from blqq_pymc.models.design.scaling import Scaling, learn_scaling, no_scaling, with_folded_columns


@dataclass(frozen=True)
class Side:
    """One response's regression."""

    formula: Formula
    encoding: Encoding
    scaling: Scaling

    @property
    def name(self) -> str:
        return self.formula.response.code


def learn_side(
    formula: Formula,
    rows: pd.DataFrame,
    standardize: bool,
    cells: Cells | None,
    weights: np.ndarray | None,
    counts: np.ndarray | None,
) -> tuple[Side, DesignMatrix, tuple[str, ...]]:
    """The side, its design in the user's units, and the terms that depend on other rows.

    `weights` apply to the scaling. Only if they are `counts` do they move knots and the like too.
    """
    folded = folded_terms(formula, rows, cells)
    rest = replace(formula, terms=tuple(t for t in formula.terms if t not in folded)) if folded else formula
    encoding, stored = learn_encoding(rest, rows, counts)
    dependent = _row_dependent_terms(rest, encoding, rows, stored)
    whole, design = encoding, DesignMatrix.of(stored)
    if cells and folded:
        whole, design = with_folded_terms(formula, encoding, stored, rows, cells)
    if not standardize:
        return Side(formula, whole, no_scaling(design.width, whole.has_intercept)), design, dependent
    size_of = partial(typical_size, encoding, rows, weights)
    scaling = learn_scaling(stored, encoding.has_intercept, families(encoding), size_of, weights)
    return Side(formula, whole, with_folded_columns(scaling, design, weights)), design, dependent


def _row_dependent_terms(
    formula: Formula, encoding: Encoding, rows: pd.DataFrame, matrix: np.ndarray
) -> tuple[str, ...]:
    """The terms whose value in a row changes when that row stands alone."""
    unknown = tuple(e.code for e in formula.expressions if e.unknown_part(rows.columns) is not None)
    # Formulaic can also lose the state of a nested call.
    if not unknown and not any(e.code.count("(") > 1 for e in formula.expressions):
        return ()
    extremes = np.concatenate([matrix.argmin(axis=0), matrix.argmax(axis=0)])
    differs = np.zeros(matrix.shape[1], bool)
    for position in np.unique(extremes)[:24]:
        try:
            differs |= ~np.isclose(encoding.matrix(rows.iloc[[position]])[0], matrix[position])
        except InputError:
            return unknown or (formula.text,)
    return tuple(dict.fromkeys(np.array(encoding.term_names)[differs].tolist()))


def as_spelled(name: str, known: Sequence[str]) -> str:
    """Formulaic respaces expressions, so the user's I(x**2) is called I(x ** 2)."""
    unspaced = {candidate.replace(" ", ""): candidate for candidate in known}
    return name if name in known else unspaced.get(name.replace(" ", ""), name)


def with_orders(first: Side, second: Side, orders: Mapping[str, int]) -> tuple[Side, Side]:
    """Both sides, with the orders that the user gave by term or column."""
    known = [name for side in (first, second) for name in side.encoding.names + side.encoding.term_names]
    orders = {as_spelled(str(name), known): order for name, order in orders.items()}
    for name in orders:
        if name not in known:
            raise unknown_name("term", name, known)

    def overridden(side: Side) -> Side:
        encoding = side.encoding
        columns = zip(encoding.names, encoding.term_names, encoding.orders, strict=True)
        chosen = tuple(int(orders.get(name, orders.get(term, order))) for name, term, order in columns)
        return replace(side, encoding=replace(encoding, orders=chosen))

    return overridden(first), overridden(second)
