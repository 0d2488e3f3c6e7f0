"""Running a measurement on the code of this checkout, or of an earlier commit."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

from isolation import Record, isolated

CHECKOUT = Path(__file__).resolve().parents[1]
Measurement = Callable[[], Iterator[Record]]


def export(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def isolated_in(tree: Path, measurement: Measurement, patience: float) -> list[Record]:
    """Like `isolated`, with the package imported from `tree`, whichever is installed."""
    search_path = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
    with patch.object(sys, "path", [str(tree), *sys.path]), patch.dict(os.environ, PYTHONPATH=search_path):
        return isolated(partial(_checked, tree, measurement), patience)


def _checked(tree: Path, measurement: Measurement) -> Iterator[Record]:
    import blqq_pymc

    if not Path(blqq_pymc.__file__).is_relative_to(tree):
        raise RuntimeError(f"The package came from {blqq_pymc.__file__}, not from {tree}.")
    yield from measurement()
