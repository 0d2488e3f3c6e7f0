"""Finding what the formulas do with each column, before it is read."""

import ast
from collections.abc import Iterator
from contextlib import suppress

from blqq_pymc.models.design.censoring import Censoring
from blqq_pymc.models.design.formulas import Formula, columns_used
from blqq_pymc.models.design.syntax import column_of, operands
from blqq_pymc.tables import Use

_REFERENCE_CONTRASTS = ("Treatment", "contr.treatment", "contr.SAS")
_EQUALITIES = ("isin", "eq", "ne")
_RANKINGS = ("between", "lt", "le", "gt", "ge")


def column_uses(binary: Formula, continuous: Formula, censoring: Censoring | None = None) -> dict[str, Use]:
    uses = {name: Use() for name in columns_used(binary, continuous)}
    for formula in (binary, continuous):
        for factor in (formula.response, *formula.all_factors):
            if factor.method == "lookup":
                uses[factor.code].is_quantity = True
        for expression in formula.expressions:
            _note(expression.tree, uses)
    for name in binary.response_columns:
        uses[name].is_exact = True  # since its values are compared with the event
    if censoring is not None:
        for name in (*continuous.response_columns, *censoring.columns):
            use = uses.setdefault(name, Use(is_quantity=True))
            use.is_exact = True  # since y is compared with its limits
            use.may_be_censored = name in continuous.response_columns
    return uses


def _note(node: ast.AST, uses: dict[str, Use], is_quantity: bool = True) -> None:
    if (use := uses.get(column_of(node) or "")) is not None:
        use.is_exact = True
        use.is_quantity |= is_quantity
        return
    compared = []
    for subject, others, is_ranked in _comparisons(node):
        values = [value for other in others for value in _values(other)]
        if (use := uses.get(column_of(subject) or "")) is not None and (values or not others):
            compared.append(subject)
            has_text = any(isinstance(value, str) for value in values)
            use.is_text |= has_text or isinstance(node, ast.Attribute)
            use.is_ranked |= has_text and is_ranked
            use.values += [] if is_ranked else [value for value in values if value not in use.values]
    for child in operands(node):
        _note(child, uses, child not in compared)


def _comparisons(node: ast.AST) -> Iterator[tuple[ast.AST, list[ast.expr], bool]]:
    """Each thing that a node compares, what with, and whether by order."""
    match node:
        case ast.Compare(left=left, ops=[operator], comparators=[right]):
            is_ranked = not isinstance(operator, ast.Eq | ast.NotEq)
            yield from ((left, [right], is_ranked), (right, [left], is_ranked))
        case ast.Attribute(value=subject, attr="str"):
            yield subject, [], False
        case ast.Call(func=function, args=[subject, *others]) if ast.unparse(function) == "np.isin":
            yield subject, others[:1], False
        case ast.Call(func=ast.Name(id="C"), args=[subject, *others], keywords=keywords):
            levels = [keyword.value for keyword in keywords if keyword.arg == "levels"]
            for given in (*others, *(keyword.value for keyword in keywords)):
                if isinstance(given, ast.Call) and ast.unparse(given.func) in _REFERENCE_CONTRASTS:
                    levels += [*given.args, *(keyword.value for keyword in given.keywords)]
            yield subject, levels, False
        case ast.Call(func=ast.Attribute(value=subject, attr=method), args=others):
            if method in _EQUALITIES + _RANKINGS:
                yield subject, others[:2], method in _RANKINGS


def _values(node: ast.expr) -> list[float | str]:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return [value for item in node.elts for value in _values(item)]
    with suppress(ValueError, TypeError):
        if isinstance(value := ast.literal_eval(node), str | int | float):
            return [value]
    return []
