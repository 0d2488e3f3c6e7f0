"""The Python expressions inside a formula, read without running them."""

import ast
from collections.abc import Collection
from functools import cached_property

from blqq_pymc.errors import InputError
from blqq_pymc.models.design import quoting
from blqq_pymc.models.design.known_expressions import SPLINES, STATEFUL, unknown_node
from blqq_pymc.models.design.smooth_basis import DEFAULT_KNOTS
from blqq_pymc.models.design.syntax import column_of, is_in_namespace, names_in, operands
from blqq_pymc.models.design.transforms import PROVIDED

_STEP_FUNCTIONS = frozenset(
    {
        "round",
        *(f"np.{name}" for name in ("floor", "ceil", "trunc", "round", "rint", "sign", "digitize", "isin")),
    }
)
_GAP_FUNCTIONS = frozenset(
    {"isnan", "isfinite", "nan_to_num", "isna", "isnull", "notna", "notnull", "fillna"}
)
_SWITCH_FUNCTIONS = frozenset({"isin", "between", "logical_and", "logical_or", "logical_not"})


class Expression:
    """One factor of a term, such as ``np.log(`mother age`)`` or ``poly(x, 3)``."""

    def __init__(self, code: str) -> None:
        self.code = code
        try:
            self.tree = ast.parse(quoting.with_aliases(code), mode="eval").body
        except (SyntaxError, ValueError, MemoryError, RecursionError) as error:
            shown = quoting.with_backquotes(code)
            raise InputError(f"Cannot read the expression {shown!r} in the formula.") from error

    @cached_property
    def function(self) -> str | None:
        """The outermost function's name, if the expression is a call."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else None

    @cached_property
    def names(self) -> list[str]:
        """Every name that stands where a column could, in order of appearance."""
        return list(dict.fromkeys(names_in(self.tree)))

    @property
    def tests_for_gaps(self) -> bool:
        """Whether it asks if a value is missing, or fills one in."""
        called = (ast.unparse(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return any(name.rpartition(".")[2] in _GAP_FUNCTIONS for name in called)

    @cached_property
    def factor_column(self) -> str | None:
        """The column, if the expression is just ``C(column, ...)``."""
        first = self.argument(0, "data")
        return column_of(first) if self.function == "C" and first is not None else None

    @property
    def order(self) -> int:
        """The polynomial degree; anything that is not a polynomial counts as first order."""
        return max(_degree(self.tree), 1)

    @property
    def is_stepwise(self) -> bool:
        """Whether the value only ever jumps, as that of ``np.where(age > 35, 1, 0)`` does."""
        return only_jumps(self.tree)

    @property
    def is_switch(self) -> bool:
        """Whether the value is that of a comparison, or of several joined by "and" or "or"."""
        return _is_switch(self.tree)

    @property
    def is_raw_polynomial(self) -> bool:
        return self.function == "poly" and bool(self._literal(2, "raw"))

    @property
    def basis_size(self) -> int:
        """About how many columns a polynomial or spline asks for; 1 for anything else."""
        if self.function == "s":
            return size if isinstance(size := self._literal(1, "k"), int) else DEFAULT_KNOTS
        if self.function != "poly" and self.function not in SPLINES:
            return 1
        size = self._literal(1, "degree" if self.function == "poly" else "df")
        return size if isinstance(size, int) else 1

    def runnable(self, columns: Collection[str]) -> str:
        """The code with each of `columns` under its `variable_name`."""
        tree = with_distinct_calls(Expression(self.code).tree)  # a copy, since renaming changes it
        return ast.unparse(_Renamer(columns).visit(tree))

    def with_column_for(self, part: "Expression", column: str) -> str | None:
        """The code with a column in place of `part`'s value; None if it lacks that, or needs state."""
        value = (part.argument(0, "data") if part.function in ("I", "C") else None) or part.tree
        calls = {ast.unparse(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        if calls & (STATEFUL - {"Q"}) or ast.dump(value) not in map(ast.dump, ast.walk(self.tree)):
            return None
        return ast.unparse(_Replacer(value, column).visit(Expression(self.code).tree))

    def unknown_part(self, columns: Collection[str]) -> str | None:
        """The first piece that is outside the known set of expressions, or None if there is none."""
        unknown = unknown_node(self.tree, columns)
        return None if unknown is None else quoting.with_backquotes(ast.unparse(unknown))

    def argument(self, position: int, keyword: str) -> ast.expr | None:
        if not isinstance(self.tree, ast.Call):
            return None
        if position < len(self.tree.args):
            return self.tree.args[position]
        return next((given.value for given in self.tree.keywords if given.arg == keyword), None)

    def _literal(self, position: int, keyword: str) -> object:
        argument = self.argument(position, keyword)
        return argument.value if isinstance(argument, ast.Constant) else None


def variable_name(column: str) -> str:
    """What a column is called while formulas run, so that one named C or scale hides no function."""
    return quoting.alias(column) if column in PROVIDED else quoting.identifier(column)


def with_distinct_calls(tree: ast.expr) -> ast.expr:
    """Formulaic keeps the state of only one of two identical calls, so each repeat gains an idle I()."""
    seen = set()
    for node in reversed(list(ast.walk(tree))):  # inner calls first
        match node:
            case ast.Call(func=ast.Name(id=name), args=[_, *_]) if name in STATEFUL - {"Q"}:
                while ast.unparse(node) in seen:
                    node.args[0] = ast.Call(ast.Name("I"), [node.args[0]], [])
                seen.add(ast.unparse(node))
    return tree


class _Renamer(ast.NodeTransformer):
    def __init__(self, columns: Collection[str]) -> None:
        self._columns = columns

    def visit(self, node: ast.AST) -> ast.AST:
        if (column := column_of(node)) is not None and column in self._columns:
            return ast.Name(variable_name(column))
        if is_in_namespace(node):
            return node
        function = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
        renamed = self.generic_visit(node)
        if function is not None and isinstance(renamed, ast.Call):
            renamed.func = ast.Name("_smooth") if function.id == "s" else function
        return renamed


class _Replacer(ast.NodeTransformer):
    def __init__(self, part: ast.AST, column: str) -> None:
        self._part, self._column = ast.dump(part), column

    def visit(self, node: ast.AST) -> ast.AST:
        return (
            ast.Name(quoting.alias(self._column))
            if ast.dump(node) == self._part
            else self.generic_visit(node)
        )


def only_jumps(node: ast.AST) -> bool:
    match node:
        case ast.Compare() | ast.BinOp(op=ast.FloorDiv()) | ast.keyword(arg="dtype"):
            return True
        case ast.Call(func=ast.Attribute(value=converted, attr="astype")):
            return only_jumps(converted)
        case ast.Call(func=ast.Attribute(attr="round" | "between" | "isin")):
            return True
        case ast.Call(func=function) if ast.unparse(function) in _STEP_FUNCTIONS:
            return True
    return column_of(node) is None and all(map(only_jumps, operands(node)))


def _is_switch(node: ast.AST) -> bool:
    match node:
        case ast.Compare() | ast.Constant(value=0 | 1) | ast.UnaryOp(op=ast.Invert()):
            return True
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
            return True
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _is_switch(left) and _is_switch(right)
        case ast.Call(func=ast.Attribute(value=converted, attr="astype")):
            return _is_switch(converted)
        case ast.Call(func=ast.Attribute(attr=method)) if method in _SWITCH_FUNCTIONS:
            return True
        case ast.Call(func=ast.Attribute(attr="where"), args=[_, *choices]):
            return all(map(_is_switch, choices))
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_switch(inner)
    return False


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
