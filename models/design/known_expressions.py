"""The set of expressions that a saved formula may hold."""

import ast
from collections.abc import Collection

from blqq_pymc.models.design.syntax import column_of, names_in

SPLINES = frozenset({"bs", "cr", "cs", "cc"})
STATEFUL = SPLINES | {"poly", "center", "scale", "standardize", "s", "Q"}
_NUMPY = """abs absolute arctan ceil clip cos exp expm1 floor isin log log10 log1p log2 logical_and
    logical_not logical_or maximum minimum power round sign sin sqrt square tan tanh trunc where digitize"""
# Pure functions that treat each row alone, given the state that is saved with them.
KNOWN_FUNCTIONS = (
    STATEFUL
    | {"C", "I", "abs", "exp", "exp2", "exp10", "log", "log10", "log2", "round", "sqrt"}
    | {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
    | {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
    | {f"np.{name}" for name in _NUMPY.split()}
)
KNOWN_CONSTANTS = frozenset({"np.pi", "np.e", "np.inf"})
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


def unknown_node(node: ast.AST, columns: Collection[str]) -> ast.AST | None:
    """The first piece that is outside the set, or None if there is none."""
    if isinstance(node, ast.Call):
        if not _is_known_call(node):
            return node
        if ast.unparse(node.func) == "Q":
            return None if column_of(node) in columns else node
        children: list[ast.AST] = [*node.args, *(keyword.value for keyword in node.keywords)]
    elif isinstance(node, ast.Name | ast.Attribute):
        known = ast.unparse(node) in KNOWN_FUNCTIONS | KNOWN_CONSTANTS or column_of(node) in columns
        return None if known else node
    elif isinstance(node, ast.Constant):
        # Formulaic rewrites what lies between back-quotes, and could move the end of a string.
        return node if "`" in repr(node.value) else None
    elif isinstance(node, _OPERATORS):
        return None
    elif isinstance(node, _OPERATIONS) and not _may_grow_without_bound(node):
        children = list(ast.iter_child_nodes(node))
    else:
        return node
    return next(filter(None, (unknown_node(child, columns) for child in children)), None)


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
        return not names_in(node) and not (_is_small(node.left) and _is_small(node.right))
    return isinstance(node.op, ast.LShift | ast.MatMult)


def _is_sequence(node: ast.AST) -> bool:
    match node:
        case ast.List() | ast.Tuple() | ast.Constant(value=str() | bytes()):
            return True
        case ast.Call(func=ast.Name(id="I"), args=arguments):
            return any(map(_is_sequence, arguments))
    return False


def _is_small(node: ast.AST) -> bool:
    match node:
        case ast.UnaryOp(operand=operand):
            return _is_small(operand)
        case ast.Constant(value=int(number) | float(number)):
            return number <= 100
    return False
