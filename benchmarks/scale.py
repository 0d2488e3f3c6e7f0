"""Time and memory from 100,000 rows to three million: python benchmarks/scale.py"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow
import pyarrow.csv
from isolation import Record, conditions, isolated, markdown, peak_megabytes, rounded
from workloads import EXTENSIONS, clustered, curved, graded, registry, repeated

import blqq_pymc as bq
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.steps.chains.runner import Schedule, run_chains
from blqq_pymc.steps.choice import holmes_held_sampler
from blqq_pymc.tables import open_table

FORMULAS = "z ~ .", "y ~ ."
PATIENCE = 900


def fitting(rows: int, path: Path | None = None) -> Iterator[Record]:
    bq.fit(registry(2000), *FORMULAS, progressbar=False)  # loads the compiled code
    data = path or registry(rows)
    began = time.perf_counter()
    fit = bq.fit(data, *FORMULAS, chains=2, seed=1, progressbar=False)
    yield since(began) | {"ess": fit.summary()["ess_bulk"].min()}


def fitting_terms(
    terms: str, table: Callable[[int], pd.DataFrame], rows: int, draws: int = 1000
) -> Iterator[Record]:
    formulas = [f"{formula} + {terms}" for formula in FORMULAS]
    bq.fit(table(2000), *formulas, progressbar=False)
    data, began = table(rows), time.perf_counter()
    fit = bq.fit(data, *formulas, draws=draws, seed=1, progressbar=False)
    if "|" in terms:
        fit.groups()
    yield since(began) | {"ess": fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)}


def fitting_extended(options: dict[str, Any], rows: int = 1_000_000) -> Iterator[Record]:
    bq.fit(**vars(graded(2000, **options)), progressbar=False)
    workload, began = graded(rows, **options), time.perf_counter()
    fit = bq.fit(**vars(workload), seed=1, progressbar=False)
    yield since(began) | {"ess": fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)}


def in_pairs(rows: int) -> pd.DataFrame:
    return clustered(rows, rows // 2)


def in_fives(rows: int) -> pd.DataFrame:
    return repeated(rows, rows // 5)


TERM_JOBS = {
    "groups": {
        f"1,000,000 rows in 500,000 groups, {draws:,} draws": partial(
            fitting_terms, "(1 | mother)", in_pairs, 1_000_000, draws
        )
        for draws in (400, 1000)
    },
    "slopes": {"100,000 rows in 20,000 groups": partial(fitting_terms, "(t | mother)", in_fives, 100_000)},
    "smooths": {"1,000,000 rows": partial(fitting_terms, "s(x0) + s(x1)", curved, 1_000_000)},
    "extensions": {
        f"1,000,000 rows, {name}": partial(fitting_extended, own) for name, own in EXTENSIONS.items()
    },
}


def reading(path: Path) -> Iterator[Record]:
    began = time.perf_counter()
    table = open_table(path)
    table.read(table.columns)
    yield since(began)


def sweeping(sweeps: int) -> Iterator[Record]:
    data = bq.studies.simulate(p=10, seed=1)
    problem = prepare(data.train, data.binary, data.continuous, ModelOptions(standardize=False)).problem
    sampler = holmes_held_sampler(problem)
    for count in (10, sweeps):
        began = time.perf_counter()
        run_chains(sampler, problem, Schedule(count, tune=0, chains=1, cores=1), 1, lambda _: None)
    yield since(began)


def since(began: float) -> Record:
    return {"seconds": time.perf_counter() - began, "megabytes": peak_megabytes()}


def demo_seconds(cache: str) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "blqq_pymc", "demo"]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, check=True)
    return time.perf_counter() - began


def writing(rows: int, path: Path) -> Iterator[Record]:
    pyarrow.csv.write_csv(pyarrow.table(registry(rows).round(4)), path)
    yield {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[100_000, 1_000_000, 3_000_000])
    parser.add_argument("--terms", choices=TERM_JOBS, help="time four chains with such terms instead")
    arguments = parser.parse_args()
    print(
        conditions(),
        markdown(
            ["job", "seconds", "peak MB", "least ESS"],
            timed(TERM_JOBS[arguments.terms]) if arguments.terms else plain_table(arguments.rows),
        ),
        sep="\n\n",
    )


def timed(jobs: Mapping[str, Callable[[], Iterator[Record]]]) -> list[list[str]]:
    table = []
    for name, job in jobs.items():
        (found,) = isolated(job, PATIENCE)
        table.append(
            [name, *(rounded(found[k]) if k in found else "" for k in ("seconds", "megabytes", "ess"))]
        )
        print(*table[-1], sep=" | ", file=sys.stderr)
    return table


def plain_table(sizes: list[int]) -> list[list[str]]:
    most = max(sizes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "registry.csv")
        isolated(partial(writing, most, path), PATIENCE)
        jobs = {f"fit {rows:,} rows": partial(fitting, rows) for rows in sizes} | {
            f"fit {most:,} rows from a CSV file": partial(fitting, most, path),
            "read that file alone": partial(reading, path),
            "100,000 Holmes–Held sweeps, n = 100, p = 10, one core": partial(sweeping, 100_000),
        }
        table = timed(jobs)
        for name in ("first run, which compiles", "later runs"):
            table.append([f"`blqq demo` from the shell: {name}", rounded(demo_seconds(folder)), "", ""])
    return table


if __name__ == "__main__":
    main()
