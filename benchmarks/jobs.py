"""Time whole jobs, each in its own process: python benchmarks/jobs.py [JOB ...] [--against COMMIT]

Fits are compared in effective draws a second, and the rest in seconds. A speed-up above 1 favours this
checkout. Both commits answer from the same draws, which the earlier one makes.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from commits import CHECKOUT, Measurement, export, isolated_in
from isolation import Record, conditions, markdown, rounded
from job_list import JOBS, LONGEST, Answering, Fitting, Settings

NOW, THEN = "now", "then"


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
            trees[THEN] = export(arguments.against, folder / THEN)
        settings = Settings(arguments.chains, arguments.scale)
        for name in names:
            chosen = trees if name != LONGEST or arguments.longest_on_both else {NOW: CHECKOUT}
            repeats = arguments.repeats or (1 if name == LONGEST else 3)
            found[name] = measure(name, Bench(chosen, folder, settings, repeats, arguments.patience))
            gaps[name] = differences(*(result_path(folder, name, when) for when in (NOW, THEN)))
            for when, record in found[name].items():
                figures = (f"{key} {rounded(value)}" for key, value in record.items())
                print(name, when, *figures, sep=" | ", file=sys.stderr)
    against = f"; 'then' is {arguments.against}" if arguments.against else ""
    print(f"{conditions(('pymc', 'arviz', 'numba'))}, {arguments.chains} chains{against}")
    for table in filter(None, [fit_table(found), answer_table(found, gaps)]):
        print(f"\n{table}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default all of {', '.join(JOBS)}")
    parser.add_argument("--against", metavar="COMMIT", help="run the same jobs on this commit, in turns")
    parser.add_argument("--longest-on-both", action="store_true", help=f"run {LONGEST} on that commit too")
    parser.add_argument("--repeats", type=int, help=f"processes for the median: 3, and 1 for {LONGEST}")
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

    def measurement(when: str, repeat: int) -> Measurement:
        if isinstance(job, Fitting):
            return partial(job.measure, bench.settings, repeat)
        return partial(job.measure, bench.settings, saved, result_path(bench.folder, name, when))

    for tree in bench.trees.values():
        isolated_in(tree, partial(compile_for, job, bench.settings, bench.folder), bench.patience)
    records: dict[str, list[Record]] = {when: [] for when in bench.trees}
    for repeat in range(bench.repeats):
        for when in sorted(bench.trees, reverse=repeat % 2 == 1):
            records[when] += isolated_in(bench.trees[when], measurement(when, repeat), bench.patience)
    return {when: medians(own) for when, own in records.items() if own}


def compile_for(job: Fitting | Answering, settings: Settings, folder: Path) -> Iterator[Record]:
    """Run in a process of its own, so that the compiler's memory counts in no job's peak."""
    if isinstance(job, Fitting):
        job.warmed(settings)
    else:
        job.warm(settings, folder)
    yield {}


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
        [name, ratio(own, "seconds", THEN, NOW), *(paired(own, figure) for figure in figures), *gaps[name]]
        for name, own in found.items()
        if isinstance(JOBS[name], Answering)
    ]
    header = ["answer", "speed-up", *figures.values(), "means differ by", "interval ends differ by"]
    return markdown(header, rows) if rows else ""


if __name__ == "__main__":
    main()
