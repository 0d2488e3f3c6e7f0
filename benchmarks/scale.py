"""Time and memory from 100,000 rows to three million: python benchmarks/scale.py"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow
import pyarrow.csv
from isolation import Record, conditions, isolated, markdown, peak_megabytes, rounded
from workloads import registry

import blqq_pymc as bq
from blqq_pymc.models.preparation import prepare
from blqq_pymc.models.specification import ModelOptions
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler
from blqq_pymc.steps.runner import Schedule, run_chains
from blqq_pymc.tables import open_table

FORMULAS = "z ~ .", "y ~ ."
PATIENCE = 900


def fitting(rows: int, path: Path | None = None) -> Iterator[Record]:
    bq.fit(registry(2000), *FORMULAS, progressbar=False)  # loads the compiled code
    data = path or registry(rows)
    began = time.perf_counter()
    fit = bq.fit(data, *FORMULAS, chains=2, seed=1, progressbar=False)
    yield since(began) | {"ess": fit.summary()["ess_bulk"].min()}


def reading(path: Path) -> Iterator[Record]:
    began = time.perf_counter()
    table = open_table(path)
    table.read(table.columns)
    yield since(began)


def sweeping(sweeps: int) -> Iterator[Record]:
    data = bq.studies.simulate(p=10, seed=1)
    problem = prepare(data.train, data.binary, data.continuous, ModelOptions(standardize=False)).problem
    sampler = HolmesHeldSampler(problem)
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
    sizes = parser.parse_args().rows
    most, table = max(sizes), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "registry.csv")
        isolated(partial(writing, most, path), PATIENCE)
        jobs = {f"fit {rows:,} rows": partial(fitting, rows) for rows in sizes} | {
            f"fit {most:,} rows from a CSV file": partial(fitting, most, path),
            "read that file alone": partial(reading, path),
            "100,000 Holmes–Held sweeps, n = 100, p = 10, one core": partial(sweeping, 100_000),
        }
        for name, job in jobs.items():
            (found,) = isolated(job, PATIENCE)
            table.append(
                [name, *(rounded(found[k]) if k in found else "" for k in ("seconds", "megabytes", "ess"))]
            )
            print(*table[-1], sep=" | ", file=sys.stderr)
        for name in ("first run, which compiles", "later runs"):
            table.append([f"`blqq demo` from the shell: {name}", rounded(demo_seconds(folder)), "", ""])
    print(conditions(), markdown(["job", "seconds", "peak MB", "least bulk ESS"], table), sep="\n\n")


if __name__ == "__main__":
    main()
