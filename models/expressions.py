"""The Python expressions inside a formula, read without running them."""

import ast
from collections.abc import Collection
from functools import cached_property

from formulaic.utils.code import sanitize_variable_names

from blqq_pymc.errors import InputError

SPLINES = frozenset({"bs", "cr", "cs", "cc"})
STATEFUL = SPLINES | {"poly", "center", "scale", "standardize", "Q"}
_NUMPY = """abs absolute arctan ceil clip cos exp expm1 floor isin log log10 log1p log2 logical_and
    logical_not logical_or maximum minimum power round sign sin sqrt square tan tanh where digitize"""
# Pure functions that treat each row alone, given the state that is saved with them.
KNOWN_FUNCTIONS = (
    STATEFUL
    | {"C", "I", "abs", "exp", "exp2", "log", "log10", "log2", "sqrt"}
    | {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
    | {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
    | {f"np.{name}" for name in _NUMPY.split()}
)
KNOWN_CONSTANTS = frozenset({"np.pi", "np.e", "np.inf"})
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


class Expression:
    """One factor of a term, such as ``np.log(`mother age`)`` or ``poly(x, 3)``."""

    def __init__(self, code: str) -> None:
        self.code = code
        self._backquoted: dict[str, str] = {}
        try:
            self.tree = ast.parse(sanitize_variable_names(code, {}, self._backquoted), mode="eval").body
        except (SyntaxError, ValueError, IndexError, RecursionError) as error:
            raise InputError(f"Cannot read the expression {code!r} in the formula.") from error

    @cached_property
    def function(self) -> str | None:
        """The outermost function's name, if the expression is a call."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else None

    @cached_property
    def names(self) -> list[str]:
        """Every name that stands where a column could, in order of appearance."""
        return list(dict.fromkeys(self._names(self.tree)))

    @cached_property
    def factor_column(self) -> str | None:
        """The column, if the expression is just ``C(column, ...)``."""
        first = self._argument(0, "data")
        return self._column(first) if self.function == "C" and first is not None else None

    @property
    def order(self) -> int:
        """The polynomial degree; anything that is not a polynomial counts as first order."""
        return max(_degree(self.tree), 1)

    @property
    def is_raw_polynomial(self) -> bool:
        return self.function == "poly" and bool(self._literal(2, "raw"))

    @property
    def basis_size(self) -> int:
        """About how many columns a polynomial or spline asks for; 1 for anything else."""
        if self.function != "poly" and self.function not in SPLINES:
            return 1
        size = self._literal(1, "degree" if self.function == "poly" else "df")
        return size if isinstance(size, int) else 1

    def unknown_part(self, columns: Collection[str]) -> str | None:
        """The first piece that is outside the known set of expressions, or None if there is none."""
        unknown = self._unknown_node(self.tree, columns)
        return None if unknown is None else ast.unparse(unknown)

    def _unknown_node(self, node: ast.AST, columns: Collection[str]) -> ast.AST | None:
        if isinstance(node, ast.Call):
            if not _is_known_call(node):
                return node
            if ast.unparse(node.func) == "Q":
                return None if self._column(node) in columns else node
            children: list[ast.AST] = [*node.args, *(keyword.value for keyword in node.keywords)]
        elif isinstance(node, ast.Name | ast.Attribute):
            known = ast.unparse(node) in KNOWN_FUNCTIONS | KNOWN_CONSTANTS or self._column(node) in columns
            return None if known else node
        elif isinstance(node, (ast.Constant, *_OPERATORS)):
            return None
        elif isinstance(node, _OPERATIONS) and not _may_grow_without_bound(node):
            children = list(ast.iter_child_nodes(node))
        else:
            return node
        return next(filter(None, (self._unknown_node(child, columns) for child in children)), None)

    def _column(self, node: ast.AST) -> str | None:
        match node:
            case ast.Name(id=name):
                return self._backquoted.get(name, name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return name
        return None

    def _names(self, node: ast.AST) -> list[str]:
        if (column := self._column(node)) is not None:
            return [column]
        is_function = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        children = list(ast.iter_child_nodes(node))[1 if is_function else 0 :]
        return [name for child in children for name in self._names(child)]

    def _argument(self, position: int, keyword: str) -> ast.expr | None:
        if not isinstance(self.tree, ast.Call):
            return None
        if position < len(self.tree.args):
            return self.tree.args[position]
        return next((given.value for given in self.tree.keywords if given.arg == keyword), None)

    def _literal(self, position: int, keyword: str) -> object:
        argument = self._argument(position, keyword)
        return argument.value if isinstance(argument, ast.Constant) else None


def _is_known_call(call: ast.Call) -> bool:
    function = ast.unparse(call.func)
    if function not in KNOWN_FUNCTIONS:
        return False
    if any(given.arg is None or given.arg.startswith("_") or given.arg == "out" for given in call.keywords):
        return False
    # Formulaic pastes a stateful call's text between double quotes, and evaluates the result.
    return function not in STATEFUL or not {'"', "\\"} & set(ast.unparse(call))


def _may_grow_without_bound(node: ast.AST) -> bool:
    """Whether Python's own integers or sequences could take all memory, as in ``9**9**9``."""
    if not isinstance(node, ast.BinOp):
        return False
    if any(_is_sequence(side) for side in (node.left, node.right)):
        return True
    if isinstance(node.op, ast.Pow):
        return sum(isinstance(part, ast.Pow) for part in ast.walk(node)) > 2 or any(
            isinstance(part, ast.Pow) or (isinstance(part, ast.Constant) and _is_large(part.value))
            for part in ast.walk(node.right)
        )
    return isinstance(node.op, ast.LShift | ast.MatMult)


def _is_sequence(node: ast.AST) -> bool:
    return isinstance(node, ast.List | ast.Tuple) or (
        isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    )


def _is_large(value: object) -> bool:
    return isinstance(value, int) and value > 100


def _degree(node: ast.AST) -> int:
    match node:
        case ast.Constant():
            return 0
        case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
            return _degree(operand)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return max(_degree(left), _degree(right))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if _degree(right) == 0:
            return _degree(left)
        case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int(power) | float(power))):
            return _degree(base) * int(power) if power == int(power) else 1
        case ast.Call(func=function, args=[inner, *rest]):
            name = ast.unparse(function)
            if name in ("I", "center", "scale", "standardize"):
                return _degree(inner)
            if name == "np.square":
                return 2 * _degree(inner)
            if name == "np.power" and rest:
                return _degree(ast.BinOp(inner, ast.Pow(), rest[0]))
    return 1
