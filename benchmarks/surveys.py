"""Weighted rows: how long they take, and how often a survey's intervals cover: python benchmarks/surveys.py

Times are ratios to a plain fit of the same rows, measured in turns.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from isolation import markdown

import blqq_pymc as bq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
simulator = import_module("simulator")
SURVEY = bq.Survey("weight", "stratum", "psu")
# Clusters, strata, and the size of a cluster, of which about half is sampled.
DESIGNS = ((200, 20, 40), (100, 10, 40), (60, 30, 40), (30, 1, 40), (30, 1, 200), (16, 1, 40))
REPEATS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000, help="for each design; 0 gives only the times")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bq.BLQQWarning)
    print(
        markdown(["rows", "errors", "design", "plain, s", "survey, s", "ratio"], survey_times()), end="\n\n"
    )
    print(markdown(["rows", "lines", "errors", "seconds", "least bulk ESS"], count_times()), end="\n\n")
    if not arguments.samples:
        return
    header = ["clusters", "strata", "rows in each cluster", "fit", "β₁, worse", "β₂, worse", "σ", "ρ"]
    print(markdown(header, coverages(arguments.samples)))


def timed(rows: pd.DataFrame, terms: str, **settings: Any) -> tuple[float, bq.Fit]:
    began = time.perf_counter()
    fit = bq.fit(rows, f"z ~ {terms}", f"y ~ {terms}", progressbar=False, **settings)
    return time.perf_counter() - began, fit


def survey_times() -> list[list[str]]:
    lines = []
    for size, errors, survey in (
        (10_000, "normal", SURVEY),
        (100_000, "normal", SURVEY),
        (1_000_000, "normal", SURVEY),
        (1_000_000, "normal", bq.Survey("weight")),
        (10_000, "mixture", SURVEY),
    ):
        rows = simulator.survey_rows(size // 20, 0, 42, 50, wider=0.15 * (errors == "mixture"))
        others = np.random.default_rng(0).standard_normal((7, len(rows)))
        rows = rows.assign(**{f"x{j}": values for j, values in enumerate(others)})
        fit = partial(timed, rows, " + ".join(rows.filter(like="x")), errors=errors)
        times = [[fit(survey=own, seed=seed)[0] for own in (None, survey)] for seed in range(REPEATS + 1)]
        plain, weighted = np.median(times[1:], axis=0)  # the first may compile
        design = "clusters" if survey.clusters else "weights alone"
        lines.append(
            [f"{len(rows):,}", errors, design, f"{plain:.2f}", f"{weighted:.2f}", f"{weighted / plain:.1f}"]
        )
    return lines


def count_times() -> list[list[str]]:
    """A hundred million rows, in the proportions of a table of five million."""
    rows, lines = simulator.mixed_rows(5_000_000, 0), []
    table = rows.assign(x=(2 * rows.x).round() / 2, w=rows.w.round(), y=rows.y.round()).value_counts()
    counts = np.random.default_rng(0).multinomial(10**8, table / table.sum())
    for errors in ("normal", "mixture"):
        seconds, fit = timed(
            table.reset_index().assign(count=counts), ".", counts="count", errors=errors, seed=1
        )
        ess = fit.summary()["ess_bulk"].min()
        lines.append([f"{counts.sum():,}", f"{len(table):,}", errors, f"{seconds:.2g}", f"{ess:,.0f}"])
    return lines


def coverages(samples: int) -> list[list[str]]:
    lines = []
    with ProcessPoolExecutor() as pool:
        for (clusters, strata, size), survey in (
            *((design, SURVEY) for design in DESIGNS),
            (DESIGNS[1], None),
        ):
            job = partial(covered, clusters, strata, size, survey)
            shares = np.mean(list(pool.map(job, range(samples), chunksize=25)), axis=0)
            worst = shares[:2].min(), shares[2:4].min(), *shares[4:]
            fit = "survey" if survey else "unweighted"
            lines.append(
                [str(clusters), str(strata), str(size // 2), fit, *(f"{share:.1%}" for share in worst)]
            )
    return lines


def covered(clusters: int, strata: int, size: int, survey: bq.Survey | None, seed: int) -> np.ndarray:
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rows, truth = simulator.survey_rows(clusters, seed, size, strata), pd.Series(simulator.SURVEY_TRUTH)
    settings = {"survey": survey, "priors": bq.Priors(slopes="weak"), "chains": 2, "cores": 1, "seed": seed}
    summary = timed(rows, "x", **settings)[1].summary().loc[truth.index]
    return truth.between(summary["lower"], summary["upper"]).to_numpy()


if __name__ == "__main__":
    main()
