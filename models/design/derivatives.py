"""An expression's derivative in one column, by the chain rule over its syntax tree.

Comparisons and other steps are held still, so a row on a jump has the slope of the piece that it belongs to.
Each part carries its rate of change as the column rises and as it falls, which differ in size only on a kink.
"""

import ast
import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from blqq_pymc.errors import InputError
from blqq_pymc.models.design import quoting
from blqq_pymc.models.design.basis_slopes import polynomial_slopes, spline_rates
from blqq_pymc.models.design.differences import DIRECTIONS, rates_by_differences
from blqq_pymc.models.design.expressions import Expression, only_jumps, with_distinct_calls
from blqq_pymc.models.design.formulas import Factor
from blqq_pymc.models.design.known_expressions import SPLINES
from blqq_pymc.models.design.materializing import values_of
from blqq_pymc.models.design.smooth_basis import smooth_columns
from blqq_pymc.models.design.syntax import column_of, names_in
from blqq_pymc.models.design.transforms import EXTRA_TRANSFORMS, as_array

Rates = np.ndarray | None  # by direction, row and any column of a basis; None if held still
_SMOOTH: dict[str, Callable[[np.ndarray], Any]] = {
    "I": lambda u: 1.0,
    "log": lambda u: 1 / u,
    "log2": lambda u: 1 / (u * np.log(2)),
    "log10": lambda u: 1 / (u * np.log(10)),
    "log1p": lambda u: 1 / (1 + u),
    "exp": np.exp,
    "expm1": np.exp,
    "exp2": lambda u: np.log(2) * 2**u,
    "exp10": lambda u: np.log(10) * 10**u,
    "sqrt": lambda u: 0.5 / np.sqrt(u),
    "square": lambda u: 2 * u,
    "sin": np.cos,
    "cos": lambda u: -np.sin(u),
    "tan": lambda u: np.cos(u) ** -2,
    "tanh": lambda u: np.cosh(u) ** -2,
    "arctan": lambda u: 1 / (1 + u * u),
}


def factor_slope(factor: Factor, column: str, rows: pd.DataFrame, state: dict[str, Any]) -> np.ndarray | None:
    """A factor's slope in each row: on a kink the mean of the two sides, and not finite where it has none.

    It is None if the factor only jumps.
    """
    code = factor.code if factor.method == "python" else quoting.identifier(factor.code)
    with np.errstate(all="ignore"):
        rates = _Differentiator(column, rows, state).rates(with_distinct_calls(Expression(code).tree))
        return None if rates is None else rates[0] / 2 - rates[1] / 2


class _Differentiator:
    def __init__(self, column: str, rows: pd.DataFrame, state: dict[str, Any]) -> None:
        self.column, self.rows, self.state = column, rows, copy.deepcopy(state)

    def rates(self, node: ast.expr) -> Rates:
        if self.column not in names_in(node) or only_jumps(node):
            return None
        if column_of(node) is not None:
            return np.outer(DIRECTIONS, np.ones(len(self.rows)))
        if (value := self._value(node, self.rows)).dtype.kind == "b":
            return None
        try:
            rates = self._by_rule(node, value)
        except (NotImplementedError, InputError):
            rates = np.full((2, *value.shape), np.nan)
        # Besides what no rule covers, this is zero times infinity, as in x * sqrt(x) at 0.
        if rates is not None and (open_ := np.isnan(rates) & np.isfinite(value)).any():
            where = open_.any(axis=0).reshape(len(value), -1).any(axis=1)
            rates[:, where] = self._by_differences(node, self.rows[where])
        return rates

    def _by_rule(self, node: ast.expr, value: np.ndarray) -> Rates:
        match node:
            case ast.Call(func=ast.Name(id=name), args=[inner, *_]) if name == "poly" or name in SPLINES:
                return self._of_basis(node, name, inner)
            case ast.Call(func=ast.Name(id="s"), args=[inner]):
                return self._of_smooth(node, inner)
            case _ if value.ndim != 1:
                pass
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as op, operand=inner):
                return _sum((-1.0 if isinstance(op, ast.USub) else 1.0, self.rates(inner)))
            case ast.BinOp(left=left, op=op, right=right):
                return self._of_arithmetic(left, op, right, value)
            case ast.Call(func=ast.Name(id="center" | "scale" | "standardize"), args=[inner, *_]):
                divisor = self._state_of(node)["scale"]
                return _sum((1.0 if divisor is None else 1 / divisor, self.rates(inner)))
            case ast.Call(func=function, args=arguments, keywords=[]):
                return self._of_function(ast.unparse(function).removeprefix("np."), arguments, value)
        raise NotImplementedError

    def _of_arithmetic(self, left: ast.expr, op: ast.operator, right: ast.expr, value: np.ndarray) -> Rates:
        (a, da), (b, db) = self._operand(left), self._operand(right)
        match op:
            case ast.Add() | ast.Sub():
                return _sum((1.0, da), (1.0 if isinstance(op, ast.Add) else -1.0, db))
            case ast.Mult() if da is None or db is None:  # zero that is held still stays zero
                held, rates = (a, db) if da is None else (b, da)
                return None if rates is None else np.where(held == 0, 0.0, held * rates)
            case ast.Mult():
                return _sum((b, da), (a, db))
            case ast.Div():
                return _sum((1 / b, da), (-value / b, db))
            case ast.Mod():
                return _sum((1.0, da), (-(a // b), db))
            case ast.Pow():
                return _sum((b * a ** (b - 1), da), (value * np.log(a), db))
        raise NotImplementedError

    def _of_function(self, name: str, arguments: list[ast.expr], value: np.ndarray) -> Rates:
        match name, arguments:
            case _, [inner] if name in _SMOOTH:
                u, du = self._operand(inner)
                return _sum((_SMOOTH[name](u), du))
            case "power" | "pow", [base, power]:
                return self._of_arithmetic(base, ast.Pow(), power, value)
            case "where", [condition, yes, no]:
                return np.where(self._operand(condition)[0], self._moving(yes)[1], self._moving(no)[1])
            case "abs" | "absolute", [inner]:
                u, du = self._moving(inner)
                return _extreme(np.maximum, (u, du), (-u, -du))[1]
            case "maximum" | "minimum", [first, second]:
                return _extreme(getattr(np, name), self._moving(first), self._moving(second))[1]
            case "clip", [inner, lower, upper]:
                clipped = self._moving(inner)
                for choose, bound in ((np.maximum, lower), (np.minimum, upper)):
                    if ast.unparse(bound) != "None":
                        clipped = _extreme(choose, clipped, self._moving(bound))
                return clipped[1]
        raise NotImplementedError

    def _of_basis(self, call: ast.Call, name: str, inner: ast.expr) -> Rates:
        u, du = self._operand(inner)
        if du is None:
            return None
        # An argument made from columns, such as knots at quantiles, lives on in the state.
        arguments = [self._constant(argument) for argument in call.args[1:]]
        keywords = {given.arg or "": self._constant(given.value) for given in call.keywords}
        state = self._state_of(call)
        if name == "poly":
            return du[..., None] * polynomial_slopes(u, state, *arguments, **keywords)
        spline = (TRANSFORMS | EXTRA_TRANSFORMS)[name]
        return spline_rates(
            lambda at: as_array(spline(at, *arguments, _state=state, **keywords)), state, u, du
        )

    def _of_smooth(self, call: ast.Call, inner: ast.expr) -> Rates:
        u, du = self._operand(inner)
        if du is None:
            return None
        by = next((self._value(given.value, self.rows) for given in call.keywords if given.arg == "by"), None)
        return du[..., None] * as_array(smooth_columns(u, by, self._state_of(call), is_derivative=True))

    def _by_differences(self, node: ast.expr, rows: pd.DataFrame) -> np.ndarray:
        def value_at(numbers: np.ndarray) -> np.ndarray:
            changed = rows.copy(deep=False)
            changed[self.column] = numbers
            return self._value(node, changed).astype(float)

        spread = float(self.rows[self.column].to_numpy(float).std())
        return rates_by_differences(value_at, rows[self.column].to_numpy(float), spread)

    def _operand(self, node: ast.expr) -> tuple[np.ndarray, Rates]:
        is_constant = not self._has_columns(node)
        value = np.asarray(self._constant(node)) if is_constant else self._value(node, self.rows)
        if value.dtype.kind not in "biuf" or value.ndim != (0 if is_constant else 1):
            raise NotImplementedError
        return value.astype(float), self.rates(node)

    def _moving(self, node: ast.expr) -> tuple[np.ndarray, np.ndarray]:
        value, rates = self._operand(node)
        return value, np.zeros((2, len(self.rows))) if rates is None else rates

    def _value(self, node: ast.expr, rows: pd.DataFrame) -> np.ndarray:
        return as_array(values_of(Factor(ast.unparse(node), "python"), rows, self.state))

    def _constant(self, node: ast.expr) -> Any:
        if self._has_columns(node):
            return None
        return stateful_eval(ast.unparse(node), TRANSFORMS | EXTRA_TRANSFORMS, None, None, None)

    def _has_columns(self, node: ast.expr) -> bool:
        return any(name in self.rows.columns for name in names_in(node))

    def _state_of(self, call: ast.expr) -> dict[str, Any]:
        return self.state[Expression(ast.unparse(call)).runnable(self.rows.columns)]


def _sum(*parts: tuple[Any, Rates]) -> Rates:
    products = [weight * rates for weight, rates in parts if rates is not None]
    return np.sum(products, axis=0) if products else None


def _extreme(
    choose: np.ufunc, first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The greater or lesser of two values, and its rates. A tie goes to the one that pulls ahead."""
    (a, da), (b, db) = first, second
    value = choose(a, b)
    return value, np.where(a == b, choose(da, db), np.where(value == a, da, db))
