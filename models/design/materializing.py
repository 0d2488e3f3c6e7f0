"""Having formulaic evaluate terms, with our names going in and out and our errors for its failures."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import types as formulaic_types
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design import quoting
from blqq_pymc.models.design.counted_transforms import counted_transforms
from blqq_pymc.models.design.expressions import variable_name
from blqq_pymc.models.design.factors import require_known_levels, without_other_levels
from blqq_pymc.models.design.formulas import Factor, Term
from blqq_pymc.models.design.transforms import EXTRA_TRANSFORMS
from blqq_pymc.models.design.values import NumPy, as_values, plain
from blqq_pymc.system.turns import in_turn

_FUNCTIONS = TRANSFORMS | EXTRA_TRANSFORMS | {"np": NumPy()}
_CATEGORICAL = formulaic_types.Factor.Kind.CATEGORICAL


class Design(NamedTuple):
    values: np.ndarray  # column-major
    names: tuple[str, ...]
    widths: list[int]  # each term's number of columns
    levels: dict[str, list[Any]]  # by the factor's code


def values_of(factor: Factor, rows: pd.DataFrame, state: dict[str, Any]) -> Any:
    """An expression's values, before any coding of levels. Stateful transforms read and fill `state`."""
    return _unmarked(_marked_values(factor, rows, state))


def first_state(factors: Iterable[Factor], rows: pd.DataFrame, counts: np.ndarray | None) -> dict[str, Any]:
    """With counts, what the transforms would learn from the expanded table. Otherwise they have yet to."""
    state: dict[str, Any] = {}
    if counts is not None:
        functions = _FUNCTIONS | counted_transforms(counts)
        for factor in (factor for factor in factors if factor.method == "python"):
            _marked_values(factor, rows, state, functions)
    return state


@in_turn()
def materialize(
    terms: tuple[Term, ...],
    rows: pd.DataFrame,
    levels: Mapping[str, list[Any]],
    state: dict[str, Any],
    held: Mapping[Factor, Any],
) -> Design:
    """Build a design with the `levels` known so far, filling `state`. `held` replaces factors' values."""
    codes = {factor: factor.runnable(rows.columns) for term in terms for factor in term}
    evaluated = {
        code: _to_encode(factor, rows, levels.get(factor.code), state, held)
        for factor, code in codes.items()
        if factor.method != "literal"
    }
    with _evaluating(" + ".join(":".join(factor.code for factor in term) for term in terms)):
        materializer = PandasMaterializer(pd.DataFrame(index=rows.index), context=evaluated)
        matrix = materializer.get_model_matrix(_model_spec(terms, codes, levels))
        numbers = np.asfortranarray(matrix.__wrapped__, dtype=float)
    built, found = matrix.model_spec, {}
    for factor, code in codes.items():
        if "categories" in (encoder := built.encoder_state.get(code, (None, {}))[1]):
            found[factor.code] = [
                level.item() if isinstance(level, np.generic) else level for level in encoder["categories"]
            ]
    if len(numbers) != len(rows):
        raise InputError(f"Each of {listing(factor.code for factor in codes)} must give one value a row.")
    names = _as_written(built.column_names, codes)
    return Design(numbers, names, [len(term.columns) for term in built.structure], found)


def _marked_values(
    factor: Factor, rows: pd.DataFrame, state: dict[str, Any], functions: dict[str, Any] = _FUNCTIONS
) -> Any:
    """An expression's values, with whatever a function such as C has noted on them for formulaic."""
    with _evaluating(factor.code):
        columns = {variable_name(name): as_values(rows[name]) for name in factor.columns(rows.columns)}
        marked = plain(stateful_eval(factor.runnable(rows.columns), functions | columns, None, state, None))
    values = _unmarked(marked)
    if np.isscalar(values):
        raise InputError(f"{factor.code!r} must give one value for each row.")
    if isinstance(values, np.ndarray) and values.dtype.kind == "U":
        raise InputError(f"{factor.code} gives text. Write C({factor.code}) to make it a factor.")
    return marked


def _unmarked(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _to_encode(
    factor: Factor,
    rows: pd.DataFrame,
    levels: list[Any] | None,
    state: dict[str, Any],
    held: Mapping[Factor, Any],
) -> Any:
    marked = rows[factor.code] if factor.method == "lookup" else _marked_values(factor, rows, state)
    marks = getattr(marked, "__formulaic_metadata__", None)
    if factor in held:
        marked = pd.Series(held[factor], index=rows.index)
        if marks is not None:
            marked = FactorValues(marked, metadata=marks)
        elif levels is not None:
            marked = marked.astype("category")
    values = _unmarked(marked)
    if isinstance(values, pd.Series) and (values.dtype.kind == "O" or (marks and marks.kind is _CATEGORICAL)):
        require_known_levels(factor.code, values, levels)
        if levels is not None and (known := without_other_levels(values, levels)) is not values:
            marked = known if marks is None else FactorValues(known, metadata=marks)
    # A long integer's product with another could overflow.
    return marked.astype(float) if factor.method == "lookup" and values.dtype.kind in "iu" else marked


def _model_spec(terms: tuple[Term, ...], codes: dict[Factor, str], levels: Mapping[str, list[Any]]) -> Any:
    """Formulaic only codes and multiplies: it looks up each factor's values under the factor's code."""
    theirs = {
        factor: formulaic_types.Factor(
            code, eval_method="literal" if factor.method == "literal" else "lookup"
        )
        for factor, code in codes.items()
    }
    return formulaic.ModelSpec(
        formula=formulaic.SimpleFormula([formulaic_types.Term(map(theirs.get, term)) for term in terms]),
        na_action="ignore",
        output="numpy",
        encoder_state={
            code: (_CATEGORICAL, {"categories": list(levels[factor.code])})
            for factor, code in codes.items()
            if factor.code in levels and factor.method != "literal"
        },
    )


def _as_written(names: tuple[str, ...], codes: dict[Factor, str]) -> tuple[str, ...]:
    written = {code: factor.code for factor, code in codes.items() if code != factor.code}
    if not written:
        return tuple(names)
    pattern = re.compile("|".join(map(re.escape, sorted(written, key=len, reverse=True))))
    return tuple(pattern.sub(lambda match: written[match[0]], name) for name in names)


@contextmanager
def _evaluating(code: str) -> Iterator[None]:
    """Turn whatever a user's expression raises into one error; what is silenced is checked afterwards."""
    with in_turn(), np.errstate(all="ignore"):
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            cause = error.__cause__ if isinstance(error, formulaic.errors.FactorEvaluationError) else None
            raise InputError(
                f"Cannot evaluate {code!r}: {quoting.with_backquotes(str(cause or error))}"
            ) from error
