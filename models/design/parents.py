"""Which design columns are parents of which, as `year` and `t` are of `year:t`.

Each column is read as a polynomial in the formula's variables. Shifting a variable adds multiples of
a column's parents to it, so what it adds to them does not depend on any variable's origin.
"""

import ast
import copy
from collections.abc import Iterable
from functools import reduce

import numpy as np
import pandas as pd

from blqq_pymc.models.design.encoding import Encoding, basis_degree
from blqq_pymc.models.design.expressions import Expression
from blqq_pymc.models.design.formulas import Factor
from blqq_pymc.models.design.known_expressions import SPLINES
from blqq_pymc.models.design.materializing import values_of
from blqq_pymc.models.design.scaling import standard_deviation
from blqq_pymc.models.design.syntax import column_of, names_in

Monomial = tuple[str, ...]  # variables in order, each as often as its power
Polynomial = frozenset[Monomial]
CONSTANT: Polynomial = frozenset({()})
# Their columns span their first argument.
LIKE_THEIR_ARGUMENT = SPLINES | {"I", "C", "center", "scale", "standardize", "poly"}
# Beyond these, an expression counts as a variable of its own.
MOST_MONOMIALS, POWERS = 1000, range(30)


def families(encoding: Encoding) -> list[tuple[np.ndarray, np.ndarray]]:
    """The positions of some columns and of their parents, with parents' families before their children's."""
    if max(encoding.orders) < 2 and all(f.method != "python" for term in encoding.terms for f in term):
        return []
    columns: dict[Polynomial, list[int]] = {}
    for position, (term, name) in enumerate(zip(encoding.column_terms, encoding.names, strict=True)):
        columns.setdefault(_product(_of_factor(factor, name) for factor in term), []).append(position)
    columns.pop(CONSTANT, None)
    found = []
    for child in sorted(columns, key=_degree):
        divisors = _proper_divisors(child)
        if parents := [j for other, own in columns.items() if other <= divisors for j in own]:
            found.append((np.array(columns[child]), np.array(parents)))
    return found


def typical_size(encoding: Encoding, rows: pd.DataFrame, weights: np.ndarray | None, column: int) -> float:
    """The product of the spreads of a column's numeric factors, which no origin changes."""
    size = 1.0
    for factor in encoding.column_terms[column]:
        if factor.method != "literal" and factor.code not in encoding.levels:
            values = (
                rows[factor.code]
                if factor.method == "lookup"
                else values_of(factor, rows, copy.deepcopy(encoding.state))
            )
            if np.ndim(values) == 1:
                size *= standard_deviation(np.asarray(values, dtype=float), weights) or 1.0
    return float(size)


def _degree(polynomial: Polynomial) -> int:
    return max(map(len, polynomial))


def _proper_divisors(polynomial: Polynomial) -> set[Monomial]:
    found: set[Monomial] = set()
    latest = set(polynomial)
    while latest:
        latest = {m[:j] + m[j + 1 :] for m in latest for j in range(len(m))} - found
        found |= latest
    return found


def _product(factors: Iterable[Polynomial]) -> Polynomial:
    def times(left: Polynomial, right: Polynomial) -> Polynomial:
        if len(left) * len(right) > MOST_MONOMIALS:
            return frozenset({(repr((sorted(left), sorted(right))),)})
        return frozenset(tuple(sorted(a + b)) for a in left for b in right)

    return reduce(times, factors, CONSTANT)


def _of_factor(factor: Factor, column_name: str) -> Polynomial:
    if factor.method != "python":
        return CONSTANT if factor.method == "literal" else frozenset({(factor.code,)})
    return _product([_of_node(Expression(factor.code).tree)] * (basis_degree(factor, column_name) or 1))


def _of_node(node: ast.AST) -> Polynomial:
    match node:
        case _ if not names_in(node):
            return CONSTANT
        case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
            return _of_node(operand)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return _of_node(left) | _of_node(right)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _product([_of_node(left), _of_node(right)])
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            inverse = ast.BinOp(ast.Constant(1), ast.Div(), right)
            return _product([_of_node(left), _variable(inverse) if names_in(right) else CONSTANT])
        case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int(power) | float(power))) if (
            power in POWERS
        ):
            return _product([_of_node(base)] * int(power))
        case ast.Call(func=function, args=[inner, *rest]):
            name = ast.unparse(function)
            if name in LIKE_THEIR_ARGUMENT:
                return _of_node(inner)
            if name == "np.square" or (name == "np.power" and rest):
                return _of_node(ast.BinOp(inner, ast.Pow(), rest[0] if rest else ast.Constant(2)))
    return _variable(node)


def _variable(node: ast.AST) -> Polynomial:
    return frozenset({(column_of(node) or ast.unparse(node),)})
