"""Finding the columns in an expression's syntax tree."""

import ast

from blqq_pymc.models.design import quoting

_NAMESPACES = ("np", "contr")


def column_of(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return quoting.name_of(name)
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def is_in_namespace(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) in _NAMESPACES


def operands(node: ast.AST) -> list[ast.AST]:
    """A node's children, apart from those that only name a function."""
    if is_in_namespace(node):
        return []
    is_function = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return list(ast.iter_child_nodes(node))[1 if is_function else 0 :]


def names_in(node: ast.AST) -> list[str]:
    if (column := column_of(node)) is not None:
        return [column]
    return [name for child in operands(node) for name in names_in(child)]
