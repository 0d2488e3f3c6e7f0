"""Time whole jobs, each in its own process: python benchmarks/jobs.py [JOB ...] [--against COMMIT]

Fits are compared in effective draws a second, and the rest in seconds. A speed-up above 1 favours this
checkout. Both commits answer from the same draws, which the earlier one makes.

A commit is exported and compiled afresh in each run. To compile it only once, check it out, and give
--against that folder.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from commits import CHECKOUT, Measurement, export, isolated_in
from isolation import Record, conditions, markdown, rounded
from job_list import JOBS, LONGEST, Answering, Fitting, Settings, Waiting
from numba.core.event import install_recorder
from workloads import BIRTHS_HELP

NOW, THEN = "now", "then"
COMPILED: Record = {"compiled": 1}  # what a process gives for a measurement that compiling has spoiled
TRIES = 3


@dataclass(frozen=True)
class Bench:
    trees: dict[str, Path]  # the folder of each commit's code, the earlier last
    folder: Path
    settings: Settings
    repeats: int
    patience: float


def main() -> None:
    arguments = parse_arguments()
    names = arguments.jobs or list(JOBS)
    found: dict[str, dict[str, Record]] = {}
    gaps: dict[str, list[str]] = {}
    with tempfile.TemporaryDirectory() as temporary:
        folder, trees = Path(temporary).resolve(), {NOW: CHECKOUT}
        if arguments.against:
            given = Path(arguments.against).resolve()
            is_checkout = (given / "blqq_pymc").is_dir()
            trees[THEN] = given if is_checkout else export(arguments.against, folder / THEN)
        settings = Settings(arguments.chains, arguments.scale, arguments.births)
        for name in names:
            chosen = trees if name != LONGEST or arguments.longest_on_both else {NOW: CHECKOUT}
            repeats = arguments.repeats or (1 if name == LONGEST or isinstance(JOBS[name], Waiting) else 3)
            found[name] = measure(name, Bench(chosen, folder, settings, repeats, arguments.patience))
            gaps[name] = differences(*(result_path(folder, name, when) for when in (NOW, THEN)))
            for when, record in found[name].items():
                figures = (f"{key} {rounded(value)}" for key, value in record.items())
                print(name, when, *figures, sep=" | ", file=sys.stderr)
    against = f"; 'then' is {arguments.against}" if arguments.against else ""
    print(f"{conditions(('pymc', 'arviz', 'numba'))}, {arguments.chains} chains{against}")
    for table in filter(None, [wait_table(found), fit_table(found), answer_table(found, gaps)]):
        print(f"\n{table}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default all of {', '.join(JOBS)}")
    parser.add_argument(
        "--against", metavar="COMMIT", help="or a checkout's folder, to run the same jobs on, in turns"
    )
    parser.add_argument("--births", metavar="CSV", help=BIRTHS_HELP)
    parser.add_argument("--longest-on-both", action="store_true", help=f"run {LONGEST} on that commit too")
    parser.add_argument(
        "--repeats", type=int, help=f"processes for the median: 3, but 1 for {LONGEST} and first fits"
    )
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the jobs' rows, for a quick try")
    parser.add_argument("--patience", type=float, default=3600, help="seconds to wait for any one run")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.jobs if name not in JOBS]:
        parser.error(f"there is no job {unknown[0]!r}; choose from {', '.join(JOBS)}")
    return arguments


def measure(name: str, bench: Bench) -> dict[str, Record]:
    """Each commit's medians. One that lacks the method, or ran out of time, has none."""
    job, saved = JOBS[name], bench.folder / f"{name}.nc"
    if isinstance(job, Answering):
        earliest = list(bench.trees.values())[-1]
        isolated_in(earliest, partial(job.fitting.save, bench.settings, saved), bench.patience)

    def records_of(when: str, repeat: int) -> list[Record]:
        tree, settings = bench.trees[when], bench.settings
        if isinstance(job, Waiting):
            with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
                return isolated_in(tree, partial(job.measure, settings, time.time()), bench.patience)
        if isinstance(job, Fitting):
            fitting = partial(job.measure, settings, repeat)
            return once_compiled(tree, partial(job.warmed, settings), fitting, bench.patience)
        answering = partial(job.measure, settings, saved, result_path(bench.folder, name, when))
        return once_compiled(tree, partial(job.warm, settings, bench.folder), answering, bench.patience)

    records: dict[str, list[Record]] = {when: [] for when in bench.trees}
    for repeat in range(bench.repeats):
        for when in sorted(bench.trees, reverse=repeat % 2 == 1):
            records[when] += records_of(when, repeat)
    return {when: medians(own) for when, own in records.items() if own}


def once_compiled(
    tree: Path, warm_up: Callable[[], object], measurement: Measurement, patience: float
) -> list[Record]:
    """The records of a process that compiled nothing, since compiling would add to its time and memory."""
    for _ in range(TRIES):
        records = isolated_in(tree, partial(unless_compiling, warm_up, measurement), patience)
        if COMPILED not in records:
            return records
    raise RuntimeError(f"The code in {tree} compiles in every process. Is its cache writable?")


def unless_compiling(warm_up: Callable[[], object], measurement: Measurement) -> Iterator[Record]:
    """The measurement's records, which end with `COMPILED` as soon as the package has compiled anything."""
    with install_recorder("numba:compile") as recorder:

        def has_compiled() -> bool:
            modules = (event.data["dispatcher"].py_func.__module__ for _, event in recorder.buffer)
            return any(str(module).startswith("blqq_pymc") for module in modules)

        warm_up()
        for record in [] if has_compiled() else measurement():
            if has_compiled():
                break
            yield record
        if has_compiled():
            yield COMPILED


def result_path(folder: Path, name: str, when: str) -> Path:
    return folder / f"{name}-{when}.pickle"


def medians(records: list[Record]) -> Record:
    return {name: statistics.median(record[name] for record in records) for name in records[0]}


def differences(now: Path, then: Path) -> list[str]:
    """The largest between two answers, in their means and in their intervals' ends. y's σ is 1."""
    if not (now.exists() and then.exists()):
        return ["", ""]
    earlier = pd.read_pickle(then).select_dtypes("number")
    gaps = (pd.read_pickle(now)[earlier.columns] - earlier).abs()
    is_end = gaps.columns.str.endswith(("lower", "upper"))
    parts = gaps.loc[:, ~is_end], gaps.loc[:, is_end]
    return [f"{np.max(part.to_numpy()):.1e}" if part.size else "" for part in parts]


def paired(found: dict[str, Record], figure: str) -> str:
    """As in '1.2 (then 3.4)'."""
    now = rounded(found[NOW][figure]) if NOW in found else "none"
    return f"{now} (then {rounded(found[THEN][figure])})" if THEN in found else now


def ratio(found: dict[str, Record], figure: str, above: str, below: str) -> str:
    return f"{found[above][figure] / found[below][figure]:.2f}×" if len(found) == 2 else ""


def wait_table(found: dict[str, dict[str, Record]]) -> str:
    rows = [
        [name, stage, ratio(own, stage, THEN, NOW), paired(own, stage)]
        for name, own in found.items()
        if isinstance(JOBS[name], Waiting)
        for stage in next(iter(own.values()), {})
    ]
    return markdown(["on an empty cache", "until", "speed-up", "seconds since launch"], rows) if rows else ""


def fit_table(found: dict[str, dict[str, Record]]) -> str:
    figures = {"rate": "ESS/s", "seconds": "seconds", "cpu": "CPU s", "ess": "ESS", "megabytes": "peak MB"}
    rows = [
        [name, ratio(own, "rate", NOW, THEN), *(paired(own, figure) for figure in figures)]
        for name, own in found.items()
        if isinstance(JOBS[name], Fitting)
    ]
    return markdown(["fit", "speed-up", *figures.values()], rows) if rows else ""


def answer_table(found: dict[str, dict[str, Record]], gaps: dict[str, list[str]]) -> str:
    figures = {"seconds": "seconds", "cpu": "CPU s", "megabytes": "peak MB"}
    rows = [
        [
            name,
            ratio(own, "seconds", THEN, NOW),
            ratio(own, "cpu", THEN, NOW),
            *(paired(own, figure) for figure in figures),
            *gaps[name],
        ]
        for name, own in found.items()
        if isinstance(JOBS[name], Answering)
    ]
    header = ["answer", "speed-up", "in CPU", *figures.values(), "means differ by", "interval ends differ by"]
    return markdown(header, rows) if rows else ""


if __name__ == "__main__":
    main()
