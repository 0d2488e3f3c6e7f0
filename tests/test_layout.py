"""What import-linter does not check: circles through a package's own `__init__`, and loose modules."""

import ast
import graphlib
import os
from pathlib import Path

import blqq_pymc

ROOT = Path(blqq_pymc.__file__).parent
FILES = [Path(folder, name) for folder, _, names in os.walk(ROOT, followlinks=True) for name in names]
MODULES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in FILES
    if file.suffix == ".py"
}


def imported_by(file):
    """Anywhere in it: in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


def test_no_import_goes_round_in_a_circle():
    imports = {name: MODULES.keys() & set(imported_by(file)) for name, file in MODULES.items()}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("blqq_pymc.steps.runner") < order.index("blqq_pymc.fitting")


def test_few_modules_lie_loose():
    assert len(list(ROOT.glob("*.py"))) <= 11
