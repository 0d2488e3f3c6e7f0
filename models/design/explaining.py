"""Reading from the formulas whether one response is among the other's predictors, and in what way."""

import ast

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.expressions import Expression
from blqq_pymc.models.design.formulas import Factor, Formula, Term, smooth_calls
from blqq_pymc.models.design.syntax import column_of, names_in

AFFINE_FUNCTIONS = ("I", "center", "scale", "standardize")


def explaining_role(binary: Formula, continuous: Formula) -> str | None:
    """The response, if any, that the other's formula names."""
    if not set(binary.response_columns).isdisjoint(continuous.predictors):
        return "binary"
    return None if set(continuous.response_columns).isdisjoint(binary.predictors) else "continuous"


def require_one_direction(binary: Formula, continuous: Formula) -> None:
    z, y = binary.response.code, continuous.response.code
    if explaining_role(binary, continuous) == explaining_role(continuous, binary) == "binary":
        raise InputError(
            f"{z} is among the predictors of {y}, and {y} among those of {z}. Only one can explain the "
            "other: with both, some errors would fit two outcomes or none, so the probabilities would not "
            "add up to one. Keep the direction in which the cause runs."
        )


def is_nested(source: Formula, target: Formula) -> bool:
    """Whether the source's response is inside a smooth, a random slope, or the formula for σ or ρ."""
    smooths = [factor for factor in target.factors if smooth_calls([(factor,)])]
    slopes = [factor for slope in target.slopes for term in slope.terms for factor in term]
    of_errors = [factor for _, own in target.of_errors for factor in own.factors]
    return any(has_response((factor,), source) for factor in (*smooths, *slopes, *of_errors))


def has_response(term: Term, source: Formula) -> bool:
    columns = source.response_columns
    return any(name in columns for factor in term for name in factor.columns(columns))


def require_only_the_response(source: Formula, target: Formula) -> None:
    """Where z is computed, as by I(weeks < 37), the model says nothing more of its columns."""
    if source.response.method == "lookup":
        return
    response = _tree(source.response)
    for factor in target.factors:
        if has_response((factor,), source) and _has_column_outside(_tree(factor), response, source):
            raise InputError(
                f"The term {factor.code} of {target.text!r} uses {listing(source.response_columns)}, of "
                f"which the model describes only {source.response.code}. Write that there instead."
            )


def is_linear_in_response(source: Formula, target: Formula) -> bool:
    """Whether each of the target's terms is plainly a + b × response, where a and b have no response."""
    response = _tree(source.response)
    for term in target.terms:
        own = [factor for factor in term if has_response((factor,), source)]
        if len(own) > 1 or not all(_is_affine(_tree(factor), response, source) for factor in own):
            return False
    return True


def numbers_in(factor: Factor) -> list[float]:
    constants = (node.value for node in ast.walk(_tree(factor)) if isinstance(node, ast.Constant))
    return [float(value) for value in constants if isinstance(value, int | float)]


def _tree(factor: Factor) -> ast.expr:
    """Without any outer I()."""
    expression = Expression(f"`{factor.code}`" if factor.method == "lookup" else factor.code)
    return (expression.argument(0, "data") if expression.function == "I" else None) or expression.tree


def _is_same(first: ast.AST, second: ast.AST) -> bool:
    if (column := column_of(first)) is not None:
        return column == column_of(second)
    return ast.dump(first) == ast.dump(second)


def _has_column_outside(node: ast.AST, response: ast.AST, source: Formula) -> bool:
    if _is_same(node, response):
        return False
    if (column := column_of(node)) is not None:
        return column in source.response_columns
    return any(_has_column_outside(child, response, source) for child in ast.iter_child_nodes(node))


def _is_affine(node: ast.AST, response: ast.AST, source: Formula) -> bool:
    def is_fixed(part: ast.AST) -> bool:
        return set(names_in(part)).isdisjoint(source.response_columns)

    def is_affine(part: ast.AST) -> bool:
        return _is_affine(part, response, source)

    if _is_same(node, response) or is_fixed(node):
        return True
    match node:
        case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
            return is_affine(operand)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return is_affine(left) and is_affine(right)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return (is_fixed(left) and is_affine(right)) or (is_affine(left) and is_fixed(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return is_affine(left) and is_fixed(right)
        case ast.Call(func=ast.Name(id=name), args=[inner, *_]) if name in AFFINE_FUNCTIONS:
            return is_affine(inner)
    return False
