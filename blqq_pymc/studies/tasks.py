"""A study's unit of work: its name, its seeds, and what it hands back."""

import hashlib
import threading
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypedDict

from blqq_pymc.errors import InputError

# Catching warnings changes the whole process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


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


def attempt(method: str, measure: Callable[[], dict[str, Any]]) -> Attempt:
    """Keep a method's warnings, and its reason for refusing these rows, to be reported together."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # These are for a library's developers, and come only from a process's first task.
        for category in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        try:
            values, failure = measure(), None
        except InputError as error:
            values, failure = {}, str(error)
    messages = list(dict.fromkeys((w.category.__name__, str(w.message)) for w in caught))
    return Attempt(method=method, values=values, failure=failure, warnings=messages)
