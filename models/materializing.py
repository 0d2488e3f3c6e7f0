"""Having formulaic evaluate terms, with our names going in and out and our errors for its failures."""

import re
import warnings
from collections.abc import Iterator, Mapping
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
from blqq_pymc.models import quoting
from blqq_pymc.models.expressions import variable_name
from blqq_pymc.models.formulas import Factor, Term
from blqq_pymc.models.transforms import EXTRA_TRANSFORMS


class Design(NamedTuple):
    values: np.ndarray  # column-major
    names: tuple[str, ...]
    widths: list[int]  # each term's number of columns
    levels: dict[str, list[Any]]  # by the factor's code


def values_of(factor: Factor, rows: pd.DataFrame, state: dict[str, Any]) -> Any:
    """An expression's values, before any coding of levels. Stateful transforms read and fill `state`."""
    columns = {variable_name(name): rows[name] for name in factor.columns(rows.columns)}
    with _evaluating(factor.code):
        code = factor.runnable(rows.columns)
        values = stateful_eval(code, TRANSFORMS | EXTRA_TRANSFORMS | columns, None, state, None)
    values = values.__wrapped__ if isinstance(values, FactorValues) else values
    if np.isscalar(values):
        raise InputError(f"{factor.code!r} must give one value for each row.")
    if isinstance(values, np.ndarray) and values.dtype.kind == "U":
        raise InputError(f"{factor.code} gives text. Write C({factor.code}) to make it a factor.")
    return values


def materialize(
    terms: tuple[Term, ...],
    rows: pd.DataFrame,
    levels: Mapping[str, list[Any]],
    state: dict[str, Any],
    held: Mapping[Factor, Any],
) -> Design:
    """Build a design with the `levels` known so far, filling `state`. `held` replaces factors' values."""
    codes = {factor: factor.runnable(rows.columns) for term in terms for factor in term}
    spec = _model_spec(terms, codes, levels, state)
    materializer = PandasMaterializer(rows.rename(columns=variable_name), context=EXTRA_TRANSFORMS)
    with _evaluating(" + ".join(":".join(factor.code for factor in term) for term in terms)):
        matrix = materializer.get_model_matrix(spec)
        if held:
            for factor, values in held.items():
                evaluated = materializer.factor_cache[codes[factor]]
                series = pd.Series(values, index=rows.index)
                evaluated.values = FactorValues(series, metadata=evaluated.metadata)
            materializer.encoded_cache.clear()
            matrix = materializer.get_model_matrix(spec)
        numbers = np.asfortranarray(matrix.__wrapped__, dtype=float)
    built, found = matrix.model_spec, {}
    state.update(built.transform_state)
    for factor, code in codes.items():
        if "categories" in (encoder := built.encoder_state.get(code, (None, {}))[1]):
            known = [
                level.item() if isinstance(level, np.generic) else level for level in encoder["categories"]
            ]
            _require_known_levels(factor.code, materializer.factor_cache[code].values.__wrapped__, known)
            found[factor.code] = known
    if len(numbers) != len(rows):
        raise InputError(f"Each of {listing(factor.code for factor in codes)} must give one value a row.")
    names = _as_written(built.column_names, codes)
    return Design(numbers, names, [len(term.columns) for term in built.structure], found)


def _model_spec(
    terms: tuple[Term, ...], codes: dict[Factor, str], levels: Mapping[str, list[Any]], state: dict[str, Any]
) -> Any:
    kind = formulaic_types.Factor.Kind.CATEGORICAL
    theirs = {
        factor: formulaic_types.Factor(code, eval_method=factor.method) for factor, code in codes.items()
    }
    return formulaic.ModelSpec(
        formula=formulaic.SimpleFormula([formulaic_types.Term(map(theirs.get, term)) for term in terms]),
        na_action="ignore",
        output="numpy",
        transform_state=state,
        encoder_state={
            code: (kind, {"categories": list(levels[factor.code])})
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
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", formulaic.errors.DataMismatchWarning)
        warnings.filterwarnings("ignore", "Constructing a Categorical")
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            cause = error.__cause__ if isinstance(error, formulaic.errors.FactorEvaluationError) else None
            raise InputError(
                f"Cannot evaluate {code!r}: {quoting.with_backquotes(str(cause or error))}"
            ) from error


def _require_known_levels(code: str, values: Any, levels: list[Any]) -> None:
    # Formulaic would give such rows zeros, as if they had the reference level.
    known = set(levels)
    if unseen := [level for level in pd.Series(values).drop_duplicates().tolist() if level not in known]:
        raise InputError(f"{code} has the level {listing(unseen)}, which is not among {listing(levels)}.")
    if hidden := [level for level in levels if isinstance(level, str) and level.startswith("__")]:
        raise InputError(f"{code} has the level {listing(hidden)}; a level cannot start with '__'.")
