"""Compiling on a second core. Numba compiles one function at a time, so that takes another process.

The worker fills the cache on disk from the end of a list, while this process needs the functions from its
start. Whatever becomes of the worker, this process compiles what it does not find.
"""

import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from numba.core.dispatcher import Dispatcher

from blqq_pymc.compiler.fingerprints import names_in
from blqq_pymc.compiler.pointers import ON_COMPILING, CompiledOnce
from blqq_pymc.system.processes import start_worker

_WORKER = """
import importlib, sys
sys.path[:], names = {path!r}, {names!r}
for module, name in names:
    getattr(importlib.import_module(module), name).compile()
"""


def reached_from(roots: Iterable[Any]) -> list[CompiledOnce]:
    """These functions, and all that they may call by name, in about the order in which they are needed."""
    found: dict[Any, None] = {}

    def visit(value: Any) -> None:
        if isinstance(value, CompiledOnce | Dispatcher) and value not in found:
            found[value], function = None, value.__wrapped__  # type: ignore[union-attr]
            for name in names_in(function.__code__):
                visit(function.__globals__.get(name))

    for root in roots:
        visit(root)
    return [value for value in found if isinstance(value, CompiledOnce)]


@contextmanager
def compiling_ahead(roots: Sequence[Any]) -> Iterator[None]:
    """Start a worker if one of the functions reached from these turns out not to be in the cache."""
    workers: list[subprocess.Popen[bytes]] = []

    def start(compiled: CompiledOnce) -> None:
        if not workers and compiled in (functions := reached_from(roots)):
            names = [
                (function.__module__, function.name) for function in functions[::-1] if not function.entry[0]
            ]
            with suppress(OSError):
                workers.append(
                    start_worker(
                        _WORKER.format(path=list(map(str, sys.path)), names=names), subprocess.DEVNULL
                    )
                )

    ON_COMPILING.append(start)
    try:
        yield
    finally:
        ON_COMPILING.remove(start)
        for worker in workers:
            worker.kill()
            worker.wait()
