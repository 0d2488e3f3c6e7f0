"""Searches, against one contrast with a joint risk on 1,000 rows: python benchmarks/study_answers.py

Each is also run with a tenth of the draws. Its peak memory must not grow with rows times draws.
"""

import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from isolation import conditions, markdown

import blqq_pymc as bq

ROWS, REPEATS = 1000, 7
SETTINGS = dict.fromkeys("abcde", (-1, 1))
RISK: dict[str, Any] = {"event": False, "above": 9.0, "below": 11.0, "progressbar": False}


def experiment() -> pd.DataFrame:
    """Five settings, a dose, and a predictor that cannot be set."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(-1, 1, (ROWS, 6)), columns=[*SETTINGS, "noise"])
    rows["dose"] = rng.integers(4, size=ROWS)
    of_u, own = rng.standard_normal((2, ROWS))
    bowl = ((rows[list(SETTINGS)] - 0.3) ** 2).sum(axis=1)
    index = -2.2 + 0.4 * bowl + 0.4 * rows["dose"] + 0.3 * rows["noise"]
    mean = (
        9 + 2 * rows["a"] * rows["b"] + rows["c"] + rows["d"] ** 2 - 0.2 * rows["dose"] + 0.5 * rows["noise"]
    )
    return rows.assign(z=index + of_u > 0, y=mean - 0.3 * of_u + 0.5 * own)


def seconds(job: Callable[[int | None], object]) -> float:
    job(None)
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        job(None)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def megabytes(job: Callable[[int | None], object], draws: int | None) -> float:
    tracemalloc.start()
    job(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rows, squares = experiment(), " + ".join(f"I({name}**2)" for name in SETTINGS)
    terms = f"(a + b + c + d + e)**2 + {squares} + dose + noise"
    fit = bq.fit(
        rows, f"z ~ {terms}", f"y ~ {terms}", priors=bq.Priors(slopes="weak"), seed=1, progressbar=False
    )
    composite: dict[str, Any] = {"below": 8, "either": True, "progressbar": False}
    jobs: dict[str, Callable[[int | None], object]] = {
        "contrast": lambda draws: fit.contrast({"dose": 1}, {"dose": 0}, draws=draws, **composite),
        "benchmark dose": lambda draws: fit.benchmark_dose("dose", draws=draws, **composite),
        "optimum, with the rest held": lambda draws: fit.optimize(
            SETTINGS | {"dose": 0, "noise": 0}, draws=draws, **RISK
        ),
        "optimum, averaged over the rows": lambda draws: fit.optimize(SETTINGS, draws=draws, **RISK),
    }
    times = {name: seconds(job) for name, job in jobs.items()}
    lines = [
        [
            name,
            f"{times[name]:.3f}",
            f"{times[name] / times['contrast']:.1f}",
            *(f"{megabytes(job, draws):.0f}" for draws in (400, None)),
        ]
        for name, job in jobs.items()
    ]
    print(conditions(("numba", "scipy")))
    print(markdown(["job", "seconds", "contrasts", "MB at 400 draws", "MB at 4,000"], lines))


if __name__ == "__main__":
    main()
