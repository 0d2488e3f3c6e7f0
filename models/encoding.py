"""From rows to a design matrix, in the same way for training rows and for new ones."""

import copy
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import types as formulaic_types
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.expressions import Expression
from blqq_pymc.models.formulas import INTERCEPT, Factor, Formula, Term
from blqq_pymc.models.transforms import EXTRA_TRANSFORMS


@dataclass(frozen=True)
class Encoding:
    """All that a right-hand side learned from the training rows: levels, knots and the like."""

    terms: tuple[Term, ...]
    names: tuple[str, ...]  # of the design's columns
    term_names: tuple[str, ...]  # the term that each column belongs to
    orders: tuple[int, ...]
    levels: dict[str, list[Any]] = field(default_factory=dict)  # by the factor's code
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def has_intercept(self) -> bool:
        return self.terms[0] == INTERCEPT

    def matrix(self, rows: pd.DataFrame, held: Mapping[Factor, Any] | None = None) -> np.ndarray:
        """The design of complete rows. `held` replaces some factors' values, for contrasts."""
        if not self.levels and _is_plain(self.terms, rows):
            return _plain_matrix(self.terms, self.names, rows)
        spec = _model_spec(self.terms, self.levels, copy.deepcopy(self.state))
        matrix = _materialize(spec, rows, held or {})
        if matrix.model_spec.column_names != self.names:
            raise InputError(f"These rows give other design columns than the fitted {listing(self.names)}.")
        return _finite_matrix(matrix, rows)


def learn_encoding(formula: Formula, rows: pd.DataFrame) -> tuple[Encoding, np.ndarray]:
    """The encoding of complete training rows, and their column-major design matrix."""
    terms = formula.terms
    if _is_plain(terms, rows):
        names = tuple(map(_term_name, terms))
        encoding = Encoding(terms, names, names, tuple(int(term != INTERCEPT) for term in terms))
        matrix = _plain_matrix(terms, names, rows)
    else:
        materialized = _materialize(_model_spec(terms, {}, {}), rows, {})
        encoding = _encoding_of(terms, materialized.model_spec)
        matrix = _finite_matrix(materialized, rows)
    if not encoding.names:
        raise InputError(f"The formula {formula.text!r} gives no columns.")
    if len(set(encoding.names)) < len(encoding.names):
        repeated = next(name for name in encoding.names if encoding.names.count(name) > 1)
        raise InputError(f"Two terms of {formula.text!r} are both called {repeated!r}. Rename the column.")
    return encoding, matrix


def term_widths(formula: Formula, rows: pd.DataFrame) -> dict[str, int]:
    """An upper bound on each term's number of columns, found without building them."""
    widths = {factor: _factor_width(factor, rows) for factor in formula.factors}
    return {_term_name(term): math.prod(widths[factor] for factor in term) for term in formula.terms}


def evaluate(factor: Factor, rows: pd.DataFrame, state: dict[str, Any]) -> pd.Series:
    """One single-column factor's values. Stateful transforms read and fill `state`."""
    if factor.method == "lookup":
        return rows[factor.code]
    values = _evaluate(factor, rows, state)
    if np.shape(values) != (len(rows),):
        raise InputError(f"{factor.code!r} must give one value for each row.")
    return pd.Series(values.array if isinstance(values, pd.Series) else values, index=rows.index)


def row_label(rows: pd.DataFrame | pd.Series, position: int) -> str:
    return f"the row with index {rows.index[position : position + 1].tolist()[0]!r}"


def _evaluate(factor: Factor, rows: pd.DataFrame, state: dict[str, Any]) -> Any:
    columns = {name: rows[name] for name in factor.columns(rows.columns)}
    with _evaluating(factor.code):
        values = stateful_eval(factor.code, TRANSFORMS | EXTRA_TRANSFORMS | columns, None, state, None)
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _factor_width(factor: Factor, rows: pd.DataFrame) -> int:
    if factor.method == "literal":
        return 1
    if factor.method == "lookup":
        dtype = rows[factor.code].dtype
        return len(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else 1
    expression = Expression(factor.code)
    if expression.basis_size > 1:
        return expression.basis_size
    values = _evaluate(factor, rows, {})
    if isinstance(values, pd.Series) and (expression.function == "C" or values.dtype.kind == "O"):
        return values.nunique()
    return 1


def _term_name(term: Term) -> str:
    return "Intercept" if term == INTERCEPT else ":".join(factor.code for factor in term)


def _is_plain(terms: tuple[Term, ...], rows: pd.DataFrame) -> bool:
    """Whether each term is just a numeric column; formulaic would take longer than the sampler."""
    numeric = {name for name, dtype in zip(rows.columns, rows.dtypes, strict=True) if dtype.kind in "biuf"}
    return all(
        term == INTERCEPT or (len(term) == 1 and term[0].method == "lookup" and term[0].code in numeric)
        for term in terms
    )


def _plain_matrix(terms: tuple[Term, ...], names: tuple[str, ...], rows: pd.DataFrame) -> np.ndarray:
    matrix = np.empty((len(rows), len(terms)), order="F")
    for j, (term, name) in enumerate(zip(terms, names, strict=True)):
        matrix[:, j] = 1.0 if term == INTERCEPT else rows[name].to_numpy()
    return matrix


def _formulaic_factor(factor: Factor) -> Any:
    return formulaic_types.Factor(factor.code, eval_method=factor.method)


def _model_spec(terms: tuple[Term, ...], levels: Mapping[str, list[Any]], state: dict[str, Any]) -> Any:
    kind = formulaic_types.Factor.Kind.CATEGORICAL
    return formulaic.ModelSpec(
        formula=formulaic.SimpleFormula([formulaic_types.Term(map(_formulaic_factor, t)) for t in terms]),
        na_action="ignore",
        output="numpy",
        transform_state=state,
        encoder_state={code: (kind, {"categories": list(known)}) for code, known in levels.items()},
    )


def _materialize(spec: Any, rows: pd.DataFrame, held: Mapping[Factor, Any]) -> Any:
    materializer = PandasMaterializer(rows, context=EXTRA_TRANSFORMS)
    with _evaluating(str(spec.formula)):
        matrix = materializer.get_model_matrix(spec)
        if replaced := {f.code: values for f, values in held.items() if f.code in materializer.factor_cache}:
            for code, values in replaced.items():
                evaluated = materializer.factor_cache[code]
                series = pd.Series(values, index=rows.index)
                evaluated.values = FactorValues(series, metadata=evaluated.metadata)
            materializer.encoded_cache.clear()
            matrix = materializer.get_model_matrix(spec)
    for code, levels in _levels(matrix.model_spec).items():
        _require_known_levels(code, pd.Series(materializer.factor_cache[code].values.__wrapped__), levels)
    return matrix


@contextmanager
def _evaluating(code: str) -> Iterator[None]:
    """Turn whatever a user's expression raises into one error; what is silenced is checked afterwards."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", formulaic.errors.DataMismatchWarning)
        warnings.filterwarnings("ignore", "Constructing a Categorical")
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"Cannot evaluate {code!r}: {error}") from error


def _levels(spec: Any) -> dict[str, list[Any]]:
    return {
        code: [level.item() if isinstance(level, np.generic) else level for level in state["categories"]]
        for code, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }


def _require_known_levels(code: str, values: pd.Series, levels: list[Any]) -> None:
    # Formulaic would give such rows zeros, as if they had the reference level.
    known = set(levels)
    if unseen := [level for level in values.drop_duplicates().tolist() if level not in known]:
        raise InputError(f"{code} has the level {listing(unseen)}, which is not among {listing(levels)}.")
    if hidden := [level for level in levels if isinstance(level, str) and level.startswith("__")]:
        raise InputError(f"{code} has the level {listing(hidden)}; a level cannot start with '__'.")


def _finite_matrix(matrix: Any, rows: pd.DataFrame) -> np.ndarray:
    try:
        values = np.asfortranarray(matrix.__wrapped__, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A term of {str(matrix.model_spec.formula)!r} gives text; wrap it in C()."
        ) from error
    if len(values) != len(rows):
        raise InputError(f"Each term of {str(matrix.model_spec.formula)!r} must give one value a row.")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        name = matrix.model_spec.column_names[column]
        raise InputError(f"The term {name} is {values[row, column]} in {row_label(rows, row)}.")
    return values


def _encoding_of(terms: tuple[Term, ...], spec: Any) -> Encoding:
    owners = [term for term, built in zip(terms, spec.structure, strict=True) for _ in built.columns]
    names = tuple(spec.column_names)
    orders = tuple(sum(_order(f, name) for f in term) for term, name in zip(owners, names, strict=True))
    return Encoding(terms, names, tuple(map(_term_name, owners)), orders, _levels(spec), spec.transform_state)


def _order(factor: Factor, column_name: str) -> int:
    if factor.method != "python":
        return int(factor.method == "lookup")
    expression = Expression(factor.code)
    if expression.function == "poly" and (k := re.search(re.escape(factor.code) + r"\[(\d+)\]", column_name)):
        return int(k[1]) + expression.is_raw_polynomial  # raw columns are numbered from 0
    return expression.order
