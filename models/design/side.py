"""One response's side of the model: its formula, how rows become its design, and how that is scaled."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, unknown_name
from blqq_pymc.models.design.cells import Cells, folded_terms, with_folded_terms
from blqq_pymc.models.design.encoding import Encoding, learn_encoding
from blqq_pymc.models.design.formulas import Formula, Term, predictors_used, same_term
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.parents import families, typical_size
from blqq_pymc.models.design.responses import has_values, without_masks
from blqq_pymc.models.design.scaling import (
    Scaling,
    about_average_row,
    learn_scaling,
    no_scaling,
    with_folded_columns,
    with_unscaled,
)

Value = TypeVar("Value")


@dataclass(frozen=True)
class Side:
    """One response's regression."""

    formula: Formula
    encoding: Encoding
    scaling: Scaling
    # Whether some fitted rows without the response have no design, as log(hours) has none at 0.
    needs_response: bool = False
    slopes: tuple["Side", ...] = ()  # the columns of each term of random slopes
    of_errors: tuple[tuple[str, "Side"], ...] = ()  # y's has the regressions of log σ and atanh ρ, if any

    @property
    def name(self) -> str:
        return self.formula.response.code

    @property
    def parts(self) -> tuple["Side", ...]:
        return self, *self.slopes

    @property
    def all_parts(self) -> tuple["Side", ...]:
        """In the order of the columns of `matrix`."""
        return *self.parts, *(side for _, side in self.of_errors)

    @property
    def design_terms(self) -> tuple[tuple[Term, ...], ...]:
        """Two sides that agree in these have the same `matrix`."""
        return tuple(part.encoding.terms for part in self.all_parts)

    def matrix(self, rows: pd.DataFrame) -> np.ndarray:
        """The design that answers use: the coefficients' columns, then any of random slopes, σ and ρ."""
        return side_by_side([part.encoding.matrix(rows) for part in self.all_parts])

    def error_columns(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """The designs of σ and ρ, from this side's `matrix`."""
        stops = np.cumsum([len(part.encoding.names) for part in self.all_parts])
        parts = np.split(matrix, stops[:-1], axis=1)[len(self.parts) :]
        return dict(zip(dict(self.of_errors), parts, strict=True))

    def has_design(self, rows: pd.DataFrame, unread: Collection[str] = ()) -> np.ndarray:
        """Of rows with their responses, as they were fitted. The `unread` predictors are not needed."""
        predictors = [name for name in self.formula.predictors if name not in unread]
        return has_values(rows, (*predictors, *self.formula.response_columns * self.needs_response))

    def fitted_design(self, rows: pd.DataFrame) -> np.ndarray:
        """Of such rows. One that has no design lacks the response too, and so can take any."""
        has_design = self.has_design(rows)
        if not has_design.any():
            return np.zeros((len(rows), sum(len(part.encoding.names) for part in self.all_parts)), order="F")
        return _for_every_row(self.matrix(_predictors(self.formula, rows, has_design)), has_design)


def side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    return matrices[0] if len(matrices) == 1 else np.asfortranarray(np.hstack(matrices))


def learn_slopes(
    side: Side, rows: pd.DataFrame, standardize: bool, counts: np.ndarray | None
) -> tuple[Side, tuple[str, ...]]:
    """The side with its random slopes' columns, and any of their terms that depend on other rows."""
    parts, dependent = [], tuple[str, ...]()
    for term in side.formula.slopes:
        formula = side.formula.of_slopes(term)
        part, _, own = _learn_side(formula, rows, standardize, None, counts, counts, side.has_design(rows))
        if not term.is_correlated:  # centring would change which effects are uncorrelated
            scales = part.scaling.scales
            part = replace(part, scaling=Scaling(np.zeros(len(scales)), scales))
        parts.append(part)
        dependent += own
    return replace(side, slopes=tuple(parts)), dependent


def learn_errors(
    side: Side, rows: pd.DataFrame, standardize: bool, weights: np.ndarray | None, counts: np.ndarray | None
) -> tuple[Side, list[DesignMatrix], tuple[str, ...]]:
    """y's side with the regressions of σ and ρ, their designs, and any terms that depend on other rows."""
    parts, designs, dependent = [], [], tuple[str, ...]()
    for name, formula in side.formula.of_errors:
        has_design = side.has_design(rows)
        part, design, own = _learn_side(formula, rows, True, None, weights, counts, has_design)
        if not (constant := part.scaling.constant):
            raise InputError(f"The formula for {name}, {formula.text!r}, needs an intercept.")
        scaling = part.scaling if standardize else replace(no_scaling(design.width, False), constant=constant)
        scaling = about_average_row(
            scaling, design.stored[has_design], None if weights is None else weights[has_design]
        )
        parts.append((name, replace(part, scaling=scaling)))
        designs.append(design)
        dependent += own
    return replace(side, of_errors=tuple(parts)), designs, dependent


def learn_side(
    formula: Formula,
    rows: pd.DataFrame,
    is_needed: np.ndarray,
    standardize: bool,
    cells: Cells | None,
    weights: np.ndarray | None,
    counts: np.ndarray | None,
) -> tuple[Side, DesignMatrix, tuple[str, ...]]:
    """The side, its design in the user's units, and the terms that depend on other rows.

    It is learned from every row that has the predictors, or failing that from those where it `is_needed`.
    `weights` apply to the scaling. Only if they are `counts` do they move knots and the like too.
    """
    learn = partial(_learn_side, formula, rows, standardize, cells, weights, counts)
    has_predictors = has_values(rows, formula.predictors)
    try:
        return learn(has_predictors)
    except InputError:
        if is_needed[has_predictors].all():
            raise
    side, design, dependent = learn(is_needed)
    return replace(side, needs_response=True), design, dependent


def _learn_side(
    formula: Formula,
    rows: pd.DataFrame,
    standardize: bool,
    cells: Cells | None,
    weights: np.ndarray | None,
    counts: np.ndarray | None,
    has_design: np.ndarray,
) -> tuple[Side, DesignMatrix, tuple[str, ...]]:
    folded = folded_terms(formula, rows, cells)
    rest = replace(formula, terms=tuple(t for t in formula.terms if t not in folded)) if folded else formula
    own_rows = _predictors(formula, rows, has_design)
    encoding, stored = learn_encoding(rest, own_rows, None if counts is None else counts[has_design])
    dependent = _row_dependent_terms(rest, encoding, own_rows, stored)
    whole, design = encoding, DesignMatrix.of(_for_every_row(stored, has_design))
    if cells and folded:
        whole, design = with_folded_terms(formula, encoding, design.stored, rows, cells)
    if not standardize:
        return Side(formula, whole, no_scaling(design.width, whole.has_intercept)), design, dependent
    own_weights = None if weights is None else weights[has_design]
    if counts is None and own_weights is not None and not has_design.all():
        own_weights = own_weights / own_weights.mean()  # a survey's add up to the number of rows
    size_of = partial(typical_size, encoding, own_rows, own_weights)
    scaling = learn_scaling(stored, encoding.has_intercept, families(encoding), size_of, own_weights)
    scaling = with_unscaled(scaling, encoding.is_penalised)  # or the penalty would change
    return Side(formula, whole, with_folded_columns(scaling, design, weights)), design, dependent


def _predictors(formula: Formula, rows: pd.DataFrame, has_design: np.ndarray) -> pd.DataFrame:
    return without_masks(rows if has_design.all() else rows.loc[has_design, list(formula.predictors)])


def _for_every_row(matrix: np.ndarray, has_design: np.ndarray) -> np.ndarray:
    """The other rows repeat the first, which changes neither the design's rank nor its range."""
    return matrix if has_design.all() else np.asfortranarray(matrix[(has_design.cumsum() - 1) * has_design])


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


def by_fitted_names(given: Mapping[str, Value], *sides: Side) -> dict[str, Value]:
    """What a user gave by term or by column, under the names that those have in results.

    A name may be spelled as it could be in the formula: `factor(k)` is `C(k)`, and `b:a` is `a:b`.
    """
    known = [name for side in sides for name in side.encoding.names + side.encoding.term_names]
    columns = predictors_used(*(side.formula for side in sides))
    typed: dict[str, str] = {}
    for name in map(str, given):
        fitted = name if name in known else same_term(name, known, columns) or name
        if typed.setdefault(fitted, name) != name:
            raise InputError(f"{typed[fitted]!r} and {name!r} are the same term. Name it once.")
    return dict(zip(typed, given.values(), strict=True))


def require_unpenalised(name: str, *sides: Side) -> None:
    """Of a term or column that the user has given an order or a prior."""
    for encoding in (side.encoding for side in sides):
        if any(
            name in (encoding.names[j], encoding.term_names[j]) for j in np.flatnonzero(encoding.is_penalised)
        ):
            raise InputError(
                f"{name!r} is a smooth, whose penalty is its prior. Name its straight line instead."
            )


def with_orders(first: Side, second: Side, orders: Mapping[str, int]) -> tuple[Side, Side]:
    """Both sides, with the orders that the user gave by term or column."""
    known = [name for side in (first, second) for name in side.encoding.names + side.encoding.term_names]
    orders = by_fitted_names(orders, first, second)
    for name in orders:
        if name not in known:
            raise unknown_name("term", name, known)
        require_unpenalised(name, first, second)

    def overridden(side: Side) -> Side:
        encoding = side.encoding
        columns = zip(encoding.names, encoding.term_names, encoding.orders, strict=True)
        chosen = tuple(int(orders.get(name, orders.get(term, order))) for name, term, order in columns)
        return replace(side, encoding=replace(encoding, orders=chosen))

    return overridden(first), overridden(second)
