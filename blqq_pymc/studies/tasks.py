"""A study's unit of work: its name, its seeds, and what it hands back."""

import hashlib
import threading
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypedDict

from blqq_pymc.errors import InputError, gathered_warnings

# A fit limits the BLAS threads of the whole process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()
_from_libraries: list[tuple[str, str]] = []  # filled only in a worker process of our own


class Attempt(TypedDict):
    """What became of one method in one task. It is kept as JSON."""

    method: str
    values: dict[str, Any]  # empty if the method could not be fitted
    failure: str | None
    warnings: list[tuple[str, str]]  # the category's name, and the message


class Study(Protocol):
    def settings(self) -> dict[str, Any]:
        """Everything, besides a task's name, that its numbers depend on."""

    def tasks(self) -> dict[str, dict[str, Any]]:
        """By name, the values that tell each task from the others."""

    def run(self, name: str, task: dict[str, Any]) -> list[Attempt]:
        """Do one task."""


def seed_for(seed: int, *identity: str) -> int:
    """A seed that depends on what is being drawn, and not on when, where or with what else."""
    return int.from_bytes(hashlib.sha256(repr((int(seed), *identity)).encode()).digest()[:8])


def collect_library_warnings() -> None:
    """Hand other libraries' warnings back with each attempt. Only for a process that does nothing else."""
    warnings.showwarning = lambda message, category, *_, **__: _from_libraries.append(
        (category.__name__, str(message))
    )
    warnings.filterwarnings("always", category=UserWarning)
    warnings.filterwarnings("always", category=RuntimeWarning)


def attempt(method: str, measure: Callable[[], dict[str, Any]]) -> Attempt:
    """Keep a method's warnings, and its reason for refusing these rows, to be reported together."""
    with _ONE_AT_A_TIME, gathered_warnings(quiet=True) as heard:
        _from_libraries.clear()
        try:
            values, failure = measure(), None
        except InputError as error:
            values, failure = {}, str(error)
    messages = [(category.__name__, message) for message, category in heard.items()]
    messages += dict.fromkeys(_from_libraries)
    return Attempt(method=method, values=values, failure=failure, warnings=messages)
