"""Parsing the two formulas against a table's column names."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
from formulaic.parser.algos.tokenize import tokenize

from blqq_pymc.errors import InputError, listing, unknown_name
from blqq_pymc.models import quoting
from blqq_pymc.models.expressions import Expression, variable_name
from blqq_pymc.models.transforms import PROVIDED


class Factor(NamedTuple):
    """A column, a number or a Python expression: `method` is lookup, literal or python."""

    code: str
    method: str

    def columns(self, available: Collection[str]) -> list[str]:
        if self.method == "python":
            return [name for name in Expression(self.code).names if name in available]
        return [self.code] if self.method == "lookup" else []

    def runnable(self, available: Collection[str]) -> str:
        """The code that formulaic is given, in which each column goes by its `variable_name`."""
        if self.method == "python":
            return Expression(self.code).runnable(available)
        return variable_name(self.code) if self.method == "lookup" else self.code


Term = tuple[Factor, ...]
INTERCEPT: Term = (Factor("1", "literal"),)


@dataclass(frozen=True)
class Formula:
    """One response's formula, with `.` and `*` written out as terms."""

    text: str
    response: Factor
    terms: tuple[Term, ...]
    response_columns: tuple[str, ...]
    predictors: tuple[str, ...]
    swept: tuple[str, ...] = ()  # the predictors that only `.` brought in

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def expressions(self) -> list[Expression]:
        return [Expression(f.code) for f in (self.response, *self.factors) if f.method == "python"]


def parse_formulas(binary: str, continuous: str, columns: Sequence[str]) -> tuple[Formula, Formula]:
    """Parse both formulas; `.` means every column but those of the two responses."""
    for role, text in (("binary", binary), ("continuous", continuous)):
        if not isinstance(text, str):
            raise InputError(f"The {role} formula must be text such as 'outcome ~ age', not {text!r}.")
    sides = [_split(binary), _split(continuous)]
    responses = [_response(left, columns) for left, _ in sides]
    if responses[0] == responses[1]:
        raise InputError(f"Both formulas have the response {responses[0].code!r}; they need one each.")
    reserved = {name for response in responses for name in response.columns(columns)}
    free = tuple(quoting.identifier(name) for name in columns if name not in reserved)
    formulas = []
    for text, response, (_, right) in zip((binary, continuous), responses, sides, strict=True):
        named = _named_columns(right, columns)
        terms = _terms(quoting.with_aliases(right, columns), free)
        if not terms:
            raise InputError(f"The formula {text!r} has no terms. Use '~ 1' for an intercept alone.")
        predictors = _unique(name for term in terms for factor in term for name in factor.columns(columns))
        if clash := [name for name in predictors if name in reserved]:
            raise InputError(
                f"The response {listing(clash)} is among the predictors of {text!r}. "
                "Remove it: the model links the two responses through rho."
            )
        swept = tuple(name for name in predictors if name not in named)
        formulas.append(Formula(text, response, terms, tuple(response.columns(columns)), predictors, swept))
    return formulas[0], formulas[1]


def columns_used(*formulas: Formula) -> tuple[str, ...]:
    return _unique(name for formula in formulas for name in formula.response_columns + formula.predictors)


def predictors_used(*formulas: Formula) -> tuple[str, ...]:
    return _unique(name for formula in formulas for name in formula.predictors)


def _unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _split(text: str) -> tuple[str, str]:
    tildes = [t for t in _tokens(text) if t.kind.value == "operator" and "~" in t.token]
    if len(tildes) == 1:
        position = text.index("~", tildes[0].source_start)
        if text[:position].strip():
            return text[:position], text[position + 1 :].strip()
    raise InputError(f"The formula {text!r} must have the form 'response ~ predictors'.")


def _response(left: str, columns: Sequence[str]) -> Factor:
    if left.strip() in columns:
        return Factor(left.strip(), "lookup")
    named = _named_columns(left, columns)
    terms = [term for term in _terms(quoting.with_aliases(left, columns), ()) if term != INTERCEPT]
    if len(terms) != 1 or len(terms[0]) != 1 or not named:
        raise InputError(f"The left of a formula must be one response, not {left.strip()!r}.")
    return terms[0][0]


def _named_columns(side: str, columns: Sequence[str]) -> set[str]:
    """The columns that the text names, even to remove them; an unknown one is an error."""
    named = set()
    for token in _tokens(quoting.with_aliases(side, columns)):
        if token.kind.value == "name":
            names = [quoting.name_of(token.token)]
        elif token.kind.value == "python":
            names = [n for n in Expression(token.token).names if n in columns or n not in PROVIDED]
        else:
            continue
        for name in names:
            if name in columns:
                named.add(name)
            elif name != ".":
                raise _unknown_column(name, side, columns)
    return named


def _unknown_column(name: str, side: str, columns: Sequence[str]) -> InputError:
    for column in columns:
        if name in column and column in side and f"`{column}`" not in side and not column.isidentifier():
            return InputError(f"There is no column {name!r}. Write `{column}` between back-quotes.")
    return unknown_name("column", name, columns)


def _tokens(text: str) -> list[Any]:
    try:
        return list(tokenize(text))
    except formulaic.errors.FormulaicError as error:
        raise _unreadable(text, error) from error


@lru_cache(maxsize=16)  # the two right-hand sides are often the same
def _terms(side: str, free: tuple[str, ...]) -> tuple[Term, ...]:
    try:
        parsed = formulaic.Formula.from_spec(side, context={"__formulaic_variables_available__": free})
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        raise _unreadable(side, error) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"Cannot use {quoting.with_backquotes(side)!r}: "
            "formulas in several parts, such as (1 | g), are not supported."
        )
    return tuple(tuple(_factor(f.expr, f.eval_method.value) for f in term.factors) for term in parsed)


def _factor(code: str, method: str) -> Factor:
    return Factor(quoting.name_of(code) if method == "lookup" else quoting.with_backquotes(code), method)


def _unreadable(text: str, error: Exception) -> InputError:
    return InputError(
        quoting.with_backquotes(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]}")
    )
