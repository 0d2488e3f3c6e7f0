"""Having formulaic expand +, -, *, : and ^ into terms, and noticing where one that was typed is lost."""

import copy
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

Product = tuple[tuple[str, str], ...]  # each factor's word, and whether it is a lookup or a literal
MAX_COLUMNS = 2_000  # a response
MOST_TERMS = 5 * MAX_COLUMNS  # while expanding, since a formula may go on to remove some


class TooManyTermsError(Exception):
    """Expanding has stopped, since to finish could take hours."""


class Loss(NamedTuple):
    message: str
    word: str | None = (
        None  # of a factor that is lost only if it is a number, since a factor's square is itself
    )


@functools.lru_cache(maxsize=16)  # the two right-hand sides are often the same
def expand(
    side: str, free: tuple[str, ...], reserved: frozenset[str]
) -> tuple[tuple[Product, ...] | None, tuple[Loss, ...]]:
    """The terms, or None if the formula has several parts, and the losses. `.` stands for `free`.

    To remove one of the `reserved` columns, which `.` leaves out anyway, is no loss.
    """
    watcher = _Watcher()
    watcher.losses, watcher.reserved = [], reserved
    parsed = formulaic.Formula.from_spec(
        side,
        parser=DefaultFormulaParser(operator_resolver=watcher),
        context={"__formulaic_variables_available__": free},
    )
    if not isinstance(parsed, formulaic.SimpleFormula):
        return None, ()
    terms = tuple(tuple((f.expr, f.eval_method.value) for f in term.factors) for term in parsed)
    losses = watcher.losses
    if not any(term.degree == 0 for term in parsed):
        losses = [loss for loss in losses if loss != _INTERCEPT_STAYS]
    if "%in%" in side and _unordered(terms) != _unordered(
        expand(side.replace("%in%", ":"), free, reserved)[0] or ()
    ):
        losses.append(Loss("a %in% b gives the terms b + b:a. For b:a alone, as in R, write b:a."))
    return terms, tuple(dict.fromkeys(losses))


_INTERCEPT_STAYS = Loss(
    "A 0 or a - 1 removes nothing where it stands. Write it first to drop the intercept, as in ~ 0 + x, "
    "or inside I() for arithmetic, as in I(x - 1)."
)


class _Watcher(DefaultOperatorResolver):
    losses: list[Loss]
    reserved: frozenset[str]

    @property
    def operators(self) -> list[Any]:
        watched = [copy.copy(operator) for operator in super().operators]
        for operator in watched:
            if not operator.structural and operator.symbol not in "+.":
                operator.to_terms = functools.partial(self._apply, operator.symbol, operator.to_terms)
        return watched

    def _apply(self, symbol: str, to_terms: Any, *sides: Any, context: Any = None) -> Any:
        left, right = sides if len(sides) == 2 else ((), *sides)
        if symbol == "-":
            self.losses += self._removals(left, right)
        elif not left or not right:
            if symbol not in ":*":
                raise ValueError(f"{symbol} needs a term on each side.")
            if lost := _written(left or right):
                self.losses.append(Loss(f"{lost} is multiplied by no term. Write arithmetic inside I()."))
        elif symbol in ("^", "**"):
            self.losses += self._powers(left, _written(right))
            if (power := int(_written(right))) > 1:
                return _power(left, power)
        else:
            if symbol in ":*" and len(left) * len(right) > MOST_TERMS:
                _multiplied(left, right)  # formulaic's own product would not stop
            self.losses += self._products(left, symbol, right)
        return to_terms(*sides, context=context)

    def _removals(self, left: Any, right: Any) -> Iterable[Loss]:
        for term in right:
            if term in left or (name := _written([term])) in self.reserved:
                continue
            if name == "1":
                yield _INTERCEPT_STAYS
                continue
            before = _written([kept for kept in left if kept.degree][-1:])
            yield Loss(
                f"- {name} removes nothing, since {name} is not among the terms before it. "
                f"To subtract, write I({before}{' - ' if before else '-'}{name})."
            )

    def _powers(self, base: Any, power: str) -> Iterable[Loss]:
        if not power.isdecimal():
            raise ValueError("a power of terms must be a whole number.")
        if len(base) == 1 and power != "1":
            yield from (_lost_power(f"{word}^{power}", word, power) for word in _typed_words(base))

    def _products(self, left: Any, symbol: str, right: Any) -> Iterable[Loss]:
        if symbol == "/" and all(term.degree == 0 for term in left):
            name = _written(right)
            yield Loss(f"1/{name} is just {name}: in a formula, / nests terms. Write I(1/{name}).")
        if len(left) > 1 and set(left) == set(right):  # all pairs, as (a + b)^2 is
            return
        on_the_right = set(_typed_words(right))
        for word in _typed_words(left):
            if word in on_the_right:
                yield _lost_power(f"{word}{symbol.replace('in', ' %in% ')}{word}", word, "2")


def _power(base: Any, power: int) -> Any:
    """As formulaic has it, but without forming every product in every order."""
    terms = base
    for _ in range(min(power, len(base)) - 1):
        terms = _multiplied(terms, base)
    return terms


def _multiplied(left: Any, right: Any) -> Any:
    products: dict[Any, None] = {}
    for first, second in itertools.product(left, right):
        products[first * second] = None
        if len(products) > MOST_TERMS:
            raise TooManyTermsError
    return type(left)(products)


def _typed_words(terms: Any) -> list[str]:
    """A factor that `.` brought in has no token."""
    return [f.expr for term in terms for f in term.factors if f.token and f.eval_method.value == "lookup"]


def _lost_power(typed: str, word: str, power: str) -> Loss:
    return Loss(
        f"{typed} is just {word}: outside I(), operators combine terms. "
        f"For the power, write I({word}**{power}).",
        word,
    )


def _written(terms: Any) -> str:
    return " + ".join(":".join(factor.expr for factor in term.factors) for term in terms)


def _unordered(terms: tuple[Product, ...]) -> set[frozenset[tuple[str, str]]]:
    return set(map(frozenset, terms))
