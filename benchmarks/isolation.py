"""Measuring in a fresh process, so that start-up time and peak memory belong to one contender."""

import multiprocessing
import platform
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import metadata
from multiprocessing.connection import Connection
from typing import Any

import psutil

Record = dict[str, float]


def isolated(job: Callable[[], Iterator[Record]], patience: float) -> list[Record]:
    """What the job yields, until it ends or makes us wait `patience` seconds for its next record."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_relay, args=(job, theirs))
    process.start()
    theirs.close()
    records = []
    try:
        while ours.poll(patience):
            records.append(ours.recv())
    except EOFError:
        process.join()
        if process.exitcode:
            raise RuntimeError("A measurement failed; its traceback is above.") from None
    finally:
        if process.is_alive():
            for member in (*psutil.Process(process.pid).children(recursive=True), process):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
    return records


def _relay(job: Callable[[], Iterator[Record]], connection: Connection) -> None:
    warnings.simplefilter("ignore")
    multiprocessing.set_start_method(None, force=True)  # back to what a user's own process would have
    for record in job():
        connection.send(record)


def peak_megabytes() -> float:
    """The largest resident size so far of this process, or of any one that it has started."""
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def conditions(packages: tuple[str, ...] = ("pymc", "nutpie", "numba")) -> str:
    from blqq_pymc.system.machine import available_cores  # here, since earlier commits load this file too

    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return f"{available_cores()} {platform.machine()} cores, Python {platform.python_version()}, {versions}"


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def rounded(value: float) -> str:
    """To about the precision that a timing has."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.2g}"
