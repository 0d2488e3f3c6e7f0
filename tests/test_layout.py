"""What import-linter does not check: circles through a package's own `__init__`, and loose modules."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import blqq_pymc
from blqq_pymc import models, steps

ROOT = Path(blqq_pymc.__file__).parent
FOLDERS = {"blqq_pymc": ROOT} | {own.__name__: Path(own.__file__).parent for own in (models, steps)}
MODULES = {
    ".".join([package, *file.relative_to(folder).with_suffix("").parts]).removesuffix(".__init__"): file
    for package, folder in FOLDERS.items()
    for file in folder.rglob("*.py")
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
    assert order.index("blqq_pymc.steps.chains.runner") < order.index("blqq_pymc.fitting")


def test_few_modules_lie_loose():
    assert len(list(ROOT.glob("*.py"))) <= 11


def test_a_checkout_without_links_gives_one_name(tmp_path):
    """Git for Windows and zip files leave a text file in each link's place."""
    checkout = Path(__file__).parents[1]
    for name in ("blqq_pymc", "models", "steps", ".editable"):
        ignored = shutil.ignore_patterns("__pycache__", "models", "steps")
        shutil.copytree(checkout / name, tmp_path / "checkout" / name, ignore=ignored)
    for name in ("models", "steps"):
        (tmp_path / "checkout" / "blqq_pymc" / name).write_text(f"../{name}")
    settings = tomllib.loads((checkout / "pyproject.toml").read_text(encoding="utf-8"))
    (on_path,) = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["dev-mode-dirs"]
    script = """
import importlib.util, sys
import blqq_pymc.models, blqq_pymc.steps
print(blqq_pymc.__file__, blqq_pymc.models.__file__, blqq_pymc.steps.__file__, sep="\\n")
assert not any(map(importlib.util.find_spec, ["models", "steps", "tests"]))
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "checkout" / on_path)}
    done = subprocess.run(  # -S leaves out whatever is installed
        [sys.executable, "-S", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    folders = [Path(file).parent.relative_to(tmp_path / "checkout") for file in done.stdout.splitlines()]
    assert list(map(str, folders)) == ["blqq_pymc", "models", "steps"]
