"""Putting an expression from R or elsewhere into our own spelling, or saying what that spelling is."""

import ast
import functools
import inspect
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from blqq_pymc.errors import InputError
from blqq_pymc.models.design import quoting
from blqq_pymc.models.design.foreign_operators import Kinds, RowByRow, is_logical, numpy_call, read_operators
from blqq_pymc.models.design.known_expressions import KNOWN_FUNCTIONS
from blqq_pymc.models.design.syntax import column_of
from blqq_pymc.models.design.transforms import PROVIDED

_CONSTANTS = {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "pi": "np.pi", "Inf": "np.inf"}
_KEYWORDS = {"bs": {"intercept": "include_intercept"}, "round": {"digits": "ndigits"}}


def _folded(function: str) -> Callable[..., str]:
    return lambda a, b, *rest, na_rm=None: functools.reduce(
        f"{function}({{}}, {{}})".format, rest, f"{function}({a}, {b})"
    )


# Each takes the code of its arguments, under the names that R gives them.
_REWRITES: dict[str, Any] = {
    "c": lambda *values: f"[{', '.join(values)}]",
    "factor": lambda x, levels=None: f"C({x}, levels={levels})",
    "as_factor": lambda x: f"C({x})",
    "ordered": lambda x, levels=None: f"C({x}, Poly, levels={levels})",
    "as_ordered": lambda x: f"C({x}, Poly)",
    "relevel": lambda x, ref: f"C({x}, Treatment({ref}))",
    "as_numeric": lambda x: f"I(1 * {x})",
    "as_double": lambda x: f"I(1 * {x})",
    "as_integer": lambda x: f"np.trunc(1 * {x})",
    "as_logical": lambda x: f"I({x} != 0)",
    "ifelse": lambda test, yes, no: f"np.where({test}, {yes}, {no})",
    "if_else": lambda condition, true, false: f"np.where({condition}, {true}, {false})",
    "xor": lambda x, y: f"I(({x} != 0) != ({y} != 0))",
    "pmin": _folded("np.minimum"),
    "pmax": _folded("np.maximum"),
    "log": lambda x, base=None: f"log({x})" if base is None else f"I(log({x}) / log({base}))",
    "ln": lambda x: f"log({x})",
    "ceiling": lambda x: f"np.ceil({x})",
    "atan": lambda x: f"np.arctan({x})",
}
_HINTS = {
    "factor ordered": "Write C(x), or C(x, levels=[...]) to order the levels. Rename levels in the table.",
    "relevel": "Write C(x, Treatment(level)), with the level itself and not its position.",
    "as_numeric as_double as_integer": "R would number the levels. Make the numbers you mean a column.",
    "as_character": "Write C(x) for a factor.",
    "log": "Write log(x), log2(x), log10(x) or log(x, base).",
    "ns rcs": "For a natural cubic spline, write cr(x, df=4, constraints='center').",
    "te ti t2 lo pspline": "For a penalised smooth of one predictor, write s(x).",
    "bs": "Write bs(x, df=5) or bs(x, knots=[...]), with any of degree, lower_bound and upper_bound.",
    "pol polym": "Write poly(x, 2), or poly(x, 2) * poly(w, 2) for two columns.",
    "cut cut2 findInterval": "Write C(np.digitize(x, [20, 30], right=True)), with the inner breaks.",
    "is_na": "Rows that lack a predictor are left out. Fill the gaps, and mark them in a column of its own.",
    "offset": "There are no offsets. For the continuous response, write I(y - x) on the left.",
    "cbind": "Give each response its own formula, and each trial its own row.",
    "interaction": "Write a:b, or a * b to have the main effects too.",
    "mean sd median": "Write center(x) or scale(x), or the number itself.",
    "min max pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
    "ifelse if_else": "Write np.where(condition, a, b).",
    "c seq": "List the values, as in [20, 30, 40].",
}
_HINT_OF = {name: hint for names, hint in _HINTS.items() for name in names.split()}


def respelled(code: str, columns: Collection[str], kinds: Kinds) -> tuple[str, list[str]]:
    """Our code for an expression whose columns have their aliases, and any cautions about it."""
    speller = _Speller(columns, kinds)
    try:
        return ast.unparse(speller.visit(read_operators(code, kinds))), speller.cautions
    except (SyntaxError, MemoryError, RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        shown = quoting.with_backquotes(code)
        raise InputError(f"Cannot read the formula's expression {shown!r}.") from error


class _Speller(RowByRow):
    def __init__(self, columns: Collection[str], kinds: Kinds) -> None:
        super().__init__(kinds)
        self.columns = columns
        self.cautions: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _parsed(_CONSTANTS[node.id]) if node.id in _CONSTANTS and node.id not in self.columns else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (module := column_of(node.value)) in ("numpy", "math") and module not in self.columns:
            node.value = ast.Name("np", ast.Load())
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if any(_function(side) == "c" for side in (node.left, node.right)):  # Python would repeat the list
            raise _refusal(node, _HINT_OF["c"])
        self.generic_visit(node)
        if is_logical(node.left, self.kinds) and is_logical(node.right, self.kinds):
            counted = ast.BinOp(ast.BinOp(ast.Constant(1), ast.Mult(), node.left), node.op, node.right)
            if isinstance(node.op, ast.Sub):
                return counted
            if isinstance(node.op, ast.Add):
                self.cautions.append(
                    f"{_shown(node)} is true where either is. To count them, write {_shown(counted)}."
                )
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, typed = _function(node), _parsed(ast.unparse(node))
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        for given in node.keywords:
            given.value = self.visit(given.value)
            given.arg = _KEYWORDS.get(name, {}).get(given.arg or "", given.arg)
        if self._needs_hint(name, node):
            raise _refusal(typed, _HINT_OF[name])
        if name in _REWRITES:
            return self._rewritten(name, node, typed)
        if f"np.{name}" in KNOWN_FUNCTIONS and name not in KNOWN_FUNCTIONS | PROVIDED:
            node.func = numpy_call(name).func
        ufunc = getattr(np, _function(node).removeprefix("np."), None)
        if isinstance(ufunc, np.ufunc) and len(node.args) > ufunc.nin:  # NumPy would write into the extra one
            raise _refusal(typed, _HINT_OF.get(ufunc.__name__, "It has too many arguments."))
        return node

    def _needs_hint(self, name: str, call: ast.Call) -> bool:
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        match name:
            case "min" | "max":
                return len(call.args) > 1 and any(column_of(argument) for argument in call.args)
            case "bs":
                return any(keyword.arg == "Boundary_knots" for keyword in call.keywords)
            case "relevel":
                return not any(isinstance(g, ast.Constant) and isinstance(g.value, str) for g in given)
            case "as_numeric" | "as_double" | "as_integer":
                return any(_function(g) == "C" or self.kinds.get(column_of(g) or "") == "O" for g in given)
            case "c":
                return any(isinstance(value, ast.List) for value in given) and len(given) > 1
        return name in _HINT_OF and name not in _REWRITES

    def _rewritten(self, name: str, call: ast.Call, typed: ast.expr) -> ast.expr:
        def code(argument: ast.expr) -> str:
            return f"({ast.unparse(argument)})"

        if name == "c" and [type(argument) for argument in call.args] == [ast.List]:  # as in c(1:3)
            return call.args[0]
        rewrite = _REWRITES[name]
        keywords = {given.arg or "": code(given.value) for given in call.keywords}
        try:
            bound = inspect.signature(rewrite).bind(*map(code, call.args), **keywords)
        except TypeError as error:
            raise _refusal(typed, _HINT_OF.get(name, "Check its arguments.")) from error
        ours = _parsed(rewrite(*bound.args, **bound.kwargs))
        return self._tidy_factor(ours) if isinstance(ours, ast.Call) and _function(ours) == "C" else ours

    def _tidy_factor(self, call: ast.Call) -> ast.Call:
        call.keywords = [given for given in call.keywords if ast.unparse(given.value) != "None"]
        if isinstance(inner := call.args[0], ast.Call) and _function(inner) == "C" and inner.args:
            call.args = [inner.args[0], *(call.args[1:] or inner.args[1:])]
            call.keywords = call.keywords or inner.keywords
        for given in call.keywords:
            given.value = self._as_level(call.args[0], given.value)
        for coding in call.args[1:]:
            if isinstance(coding, ast.Call):
                coding.args = [self._as_level(call.args[0], level) for level in coding.args]
        return call

    def _as_level(self, column: ast.expr, value: ast.expr) -> ast.expr:
        """R calls the level 2 of a column of numbers "2"."""
        match value:
            case ast.List(elts=items):
                return ast.List([self._as_level(column, item) for item in items], ast.Load())
            case ast.Constant(value=str(text)) if re.fullmatch(r"0|-?[1-9]\d*", text):
                if (name := column_of(column)) is not None and self.kinds.get(name, "f") in "iuf":
                    return _parsed(text)
        return value


def _function(node: ast.AST) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _shown(node: ast.AST) -> str:
    return quoting.with_backquotes(ast.unparse(node))


def _refusal(node: ast.AST, hint: str) -> InputError:
    shown = _shown(node)
    return InputError(
        f"Cannot use {shown.replace('_', '.', 1) if shown[:3] in ('as_', 'is_') else shown}. {hint}"
    )
