"""Reading an expression whose operators are R's, with R's precedence, into one that NumPy runs alike."""

import ast
import functools
import itertools
import re
from collections.abc import Mapping

from blqq_pymc.models.design.quoting import STRING
from blqq_pymc.models.design.syntax import column_of, is_in_namespace, names_in, operands

Kinds = Mapping[str, str]  # each column's dtype.kind, as far as it is known

# Python's `**`, `not`, `and` and `or` bind exactly as R's operators do; its own ^, ~, & and | do not.
_OPERATORS = {
    "^": "**",
    "!": " not ",
    "&&": " and ",
    "&": " and ",
    "||": " or ",
    "|": " or ",
    "%%": "%",
    "%/%": "//",
    "%in%": "@",
}
_PIECE = re.compile(
    rf"{STRING}|!=|(?P<operator>{'|'.join(map(re.escape, _OPERATORS))})"
    r"|(?<![\w.])(?:(?P<first>\d{1,4}) *: *(?P<last>\d{1,4})\b|(?P<whole>\d+)L\b|\w+::"
    r"|(?P<dotted>(?:as|is)\.\w+(?= *\()|[A-Za-z]+(?:\.\w+)+(?= *=[^=])))"
)
_PREDICATES = ("np.is", "np.logical_")


def read_operators(code: str, kinds: Kinds) -> ast.expr:
    """The syntax tree of `code`, which may raise whatever `ast.parse` does."""
    try:
        as_python = ast.parse(code, mode="eval").body
    except SyntaxError:
        as_python = None
    if as_python and _is_meant_as_python(as_python, kinds):
        return as_python

    def replacement(piece: re.Match[str]) -> str:
        if piece["first"] and not as_python:  # in Python it is a slice
            first, last = int(piece["first"]), int(piece["last"])
            step = 1 if first <= last else -1
            return f"c{(*range(first, last + step, step),)}"
        if piece["operator"]:
            return _OPERATORS[piece["operator"]]
        if piece["dotted"]:
            return piece["dotted"].replace(".", "_")
        return piece["whole"] or ("" if piece[0].endswith("::") and not as_python else piece[0])

    tree = ast.parse(_PIECE.sub(replacement, code).strip(), mode="eval").body
    if not as_python and re.search("%(/|in)?%", code):
        tree = _PercentOperators().visit(tree)
    return tree


class RowByRow(ast.NodeTransformer):
    """Turns Python's logic, which wants a single truth, into NumPy's."""

    def __init__(self, kinds: Kinds) -> None:
        self.kinds = kinds

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        join = functools.partial(self._joined, isinstance(node.op, ast.And))
        return functools.reduce(join, map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = node.operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not) and is_logical(operand, self.kinds):
            return ast.UnaryOp(ast.Invert(), operand)
        inverts_numbers = isinstance(node.op, ast.Invert) and _holds_numbers(operand, self.kinds)
        return numpy_call("logical_not", operand) if isinstance(node.op, ast.Not) or inverts_numbers else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = itertools.pairwise(map(self.visit, (node.left, *node.comparators)))
        links = [self._compared(left, op, right) for (left, right), op in zip(sides, node.ops, strict=True)]
        return functools.reduce(functools.partial(self._joined, True), links)

    def _compared(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(op, ast.In | ast.NotIn) and names_in(left):
            among = numpy_call("isin", left, right)
            return among if isinstance(op, ast.In) else ast.UnaryOp(ast.Invert(), among)
        return ast.Compare(left, [op], [right])

    def _joined(self, both: bool, left: ast.expr, right: ast.expr) -> ast.expr:
        # pandas itself takes floats for truths on the right of a comparison.
        is_cast = self.kinds.get(column_of(right) or "") == "f" and not isinstance(left, ast.Call)
        is_mask = any(isinstance(side, ast.Constant) and type(side.value) is int for side in (left, right))
        has_numbers = _holds_numbers(left, self.kinds) or (_holds_numbers(right, self.kinds) and not is_cast)
        if has_numbers and not is_mask:
            return numpy_call("logical_and" if both else "logical_or", left, right)
        return ast.BinOp(left, ast.BitAnd() if both else ast.BitOr(), right)


def numpy_call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name("np", ast.Load()), function, ast.Load()), list(arguments), [])


def is_logical(node: ast.AST, kinds: Kinds) -> bool:
    """Whether the value is certainly true or false."""
    match node:
        case ast.Compare():
            return True
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() | ast.BitXor(), right=right):
            return is_logical(left, kinds) and is_logical(right, kinds)
        case ast.UnaryOp(op=ast.Invert(), operand=inner) | ast.Call(func=ast.Name(id="I"), args=[inner]):
            return is_logical(inner, kinds)
        case ast.Call(func=function) if ast.unparse(function).startswith(_PREDICATES):
            return True
    return kinds.get(column_of(node) or "") == "b"


def _holds_numbers(node: ast.AST, kinds: Kinds) -> bool:
    """Whether a column that is not boolean reaches the value. What a method returns is not known."""
    if (column := column_of(node)) is not None:
        return kinds.get(column, "b") != "b"
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and not is_in_namespace(node.func):
        return False
    return not is_logical(node, kinds) and any(_holds_numbers(child, kinds) for child in operands(node))


def _is_meant_as_python(tree: ast.expr, kinds: Kinds) -> bool:
    """Whether it has an exclusive or, or tests a bit, neither of which would make sense in R."""
    signs = []
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor()):
                signs.append(_is_exclusive_or(node, kinds))
            case ast.Compare(
                left=ast.BinOp(op=ast.BitAnd(), right=ast.Constant()), comparators=[ast.Constant()]
            ):
                signs.append(True)
    return bool(signs) and all(signs)


def _is_exclusive_or(caret: ast.BinOp, kinds: Kinds) -> bool:
    left, right = caret.left, caret.right
    if not names_in(left) or _holds_numbers(left, kinds):
        return False
    if isinstance(right, ast.Constant):
        return isinstance(right.value, bool)
    return column_of(right) is not None or (bool(names_in(right)) and not _holds_numbers(right, kinds))


class _PercentOperators(ast.NodeTransformer):
    """R's %%, %/% and %in% bind more tightly than * and /."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if not isinstance(node.op, ast.Mod | ast.FloorDiv | ast.MatMult):
            node.left, node.right = left, right
            return node
        is_bracketed = (node.left.lineno, node.left.col_offset) != (node.lineno, node.col_offset)
        if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div) and not is_bracketed:
            return ast.BinOp(left.left, left.op, self._applied(left.right, node.op, right))
        return self._applied(left, node.op, right)

    @staticmethod
    def _applied(left: ast.expr, op: ast.operator, right: ast.expr) -> ast.expr:
        if isinstance(op, ast.MatMult):
            return ast.Compare(left, [ast.In()], [right])
        return ast.BinOp(left, op, right)
