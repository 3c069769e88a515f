"""Reads a constant of a kernel's module by running only the statements that it depends on."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

from hashstore.kernels.runtime import sources


def evaluate(module: str, name: str, imported: Callable[[str, str], Any]) -> Any:
    """Raises `NameError` if that takes more than assignments and imports, such as a function.

    `imported` gives a name from another module of kernels, without importing that either.
    """
    file = f"{sources.place_of(module)}.py"
    needed, statements = {name}, []
    for statement in reversed(ast.parse(sources.read(file) or b"", file).body):
        if needed & _bound_by(statement):
            needed |= _names_in(statement)
            statements.append(statement)

    scope: dict[str, Any] = {}
    for statement in reversed(statements):
        if isinstance(statement, ast.ImportFrom) and "hashstore.kernels" in str(statement.module):
            for alias in statement.names:
                if _local_name(alias) in needed:
                    scope[_local_name(alias)] = imported(str(statement.module), alias.name)
        else:
            exec(compile(ast.Module([statement], []), file, "exec"), scope)
    if name not in scope:
        raise NameError(name)
    return scope[name]


def _bound_by(statement: ast.stmt) -> set[str]:
    """The names that a statement sets, or sets a part of."""
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return set(map(_local_name, statement.names))
    if isinstance(statement, ast.Assign):
        return set().union(*map(_names_in, statement.targets))
    if isinstance(statement, ast.AnnAssign | ast.AugAssign):
        return _names_in(statement.target)
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return set()
    return _names_in(statement)  # A loop or a call may change whatever it names.


def _local_name(alias: ast.alias) -> str:
    return alias.asname or alias.name.partition(".")[0]


def _names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
