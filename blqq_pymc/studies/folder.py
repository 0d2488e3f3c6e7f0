"""A study's output folder, which keeps each finished task so that a killed run can resume."""

import json
import os
from pathlib import Path
from typing import Any

from blqq_pymc.errors import InputError
from blqq_pymc.studies.tasks import Attempt
from blqq_pymc.system.output import atomic_path, make_folder
from blqq_pymc.version import __version__

MANIFEST = "study.json"
OUTPUTS = ("tasks", "results.csv", "replicates.csv", "warnings.csv", "coefficients.csv")


class Folder:
    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        """Claim the folder for a study with these settings, unless another's work is in it."""
        self.path = make_folder(path)
        wanted = json.loads(json.dumps(settings | {"version": __version__}, default=_plain))
        if isinstance(found := _read(self.path / MANIFEST), dict):
            self._require_same(found, wanted)
        elif taken := [name for name in (MANIFEST, *OUTPUTS) if (self.path / name).exists()]:
            raise InputError(
                f"The folder {path} already has {taken[0]}, but no study to resume. Choose another folder."
            )
        else:
            _write(self.path / MANIFEST, wanted)
        self._tasks = make_folder(self.path / "tasks")

    def load(self, name: str) -> list[Attempt] | None:
        """A finished task, or None if it has yet to be done."""
        found = _read(self._tasks / f"{name}.json")
        return found if isinstance(found, list) and found else None

    def keep(self, name: str, attempts: list[Attempt]) -> None:
        _write(self._tasks / f"{name}.json", attempts)

    def _require_same(self, found: dict[str, Any], wanted: dict[str, Any]) -> None:
        for name, value in wanted.items():
            if found.get(name) != value:
                difference = (
                    "other data" if name == "data" else f"{name} = {found.get(name)!r}, not {value!r}"
                )
                raise InputError(
                    f"The folder {self.path} holds a run with {difference}. "
                    "Repeat that run's settings to resume it, or choose another folder."
                )


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _write(path: Path, content: object) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1, default=_plain), encoding="utf-8")


def _plain(number: Any) -> Any:
    """JSON does not know NumPy's scalars."""
    return number.item()
