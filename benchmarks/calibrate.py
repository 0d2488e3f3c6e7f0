"""Simulation-based calibration (Talts et al., 2018): python benchmarks/calibrate.py

Parameters are drawn from the prior and data from the model, here and not by the package. If `bq.fit`
is right, each true value's rank among its posterior draws is uniform. Exits 1 if any is not.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import blqq_pymc as bq

# The default prior on σ² cannot be simulated: most of it lies beyond the largest float.
PRIORS = bq.Priors(sigma_nu=6, sigma_delta2=1)
BINARY, CONTINUOUS = "z ~ a + b + a:b", "y ~ b + c"
ORDERS = np.array([0, 1, 1, 2]), np.array([0, 1, 1])
KEPT, BINS = 99, 10
FALSE_ALARMS = 0.01  # over all quantities together


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000, help="data sets of each size")
    parser.add_argument("--rows", nargs="+", type=int, default=[50, 2000])
    parser.add_argument("--sampler", default="collapsed")
    parser.add_argument("--thin", type=int, default=10, help="draws for each one ranked")
    arguments = parser.parse_args()
    table = {}
    with ProcessPoolExecutor() as pool:
        for rows in arguments.rows:
            job = partial(ranks, rows, arguments.sampler, arguments.thin)
            found = pd.DataFrame(pool.map(job, range(arguments.sets), chunksize=10))
            table[f"{rows:,} rows"] = found.apply(uniformity)
    chances = pd.DataFrame(table)
    print("p-values of chi-square tests that the ranks are uniform", chances.round(3), sep="\n")
    least, limit = chances.min(axis=None), FALSE_ALARMS / chances.size
    print(f"The least of {chances.size} is {least:.2g}; below {limit:.2g} would show a fault.")
    sys.exit(not least >= limit)


def uniformity(found: pd.Series) -> float:
    return stats.chisquare(np.bincount(found * BINS // (KEPT + 1), minlength=BINS)).pvalue


def ranks(rows: int, sampler: str, thin: int, number: int) -> dict[str, int]:
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rng = np.random.default_rng([rows, number])
    truth, data = draw_world(rows, rng)
    while data["z"].nunique() < 2:  # choosing by the data alone leaves each posterior as it is
        truth, data = draw_world(rows, rng)
    settings: dict[str, Any] = {"draws": KEPT * thin, "chains": 1, "seed": number, "progressbar": False}
    fit = bq.fit(data, BINARY, CONTINUOUS, sampler=sampler, priors=PRIORS, standardize=False, **settings)
    found: dict[str, int] = {}
    for name, values in truth.items():
        below = (fit.idata.posterior[name].values[0, thin - 1 :: thin] < values).sum(axis=0)
        found |= {f"{name}[{j}]": rank for j, rank in enumerate(below)} if below.ndim else {name: below}
    return found


def draw_world(rows: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray | float], pd.DataFrame]:
    """Parameters, and a table in which a fifth of the events lack y and a few rows lack z."""
    tau2 = PRIORS.nu * PRIORS.delta2 / rng.chisquare(PRIORS.nu, 2)
    logit_r = np.log(rng.gamma(PRIORS.a, size=2)) - np.log(rng.gamma(PRIORS.b, size=2))
    beta1, beta2 = (rng.normal(0, np.sqrt(tau2[j] * expit(logit_r[j]) ** ORDERS[j])) for j in range(2))
    sigma = np.sqrt(PRIORS.sigma_nu * PRIORS.sigma_delta2 / rng.chisquare(PRIORS.sigma_nu))
    rho = rng.uniform(-1, 1)
    a, b, c, of_u, own = rng.standard_normal((5, rows))
    z = (beta1[0] + beta1[1:] @ [a, b, a * b] + of_u >= 0).astype(float)
    y = beta2[0] + beta2[1:] @ [b, c] + sigma * (rho * of_u + np.sqrt(1 - rho**2) * own)
    y[(z == 1) & (np.arange(rows) % 5 == 0)] = np.nan
    z[1::25] = np.nan
    truth = {"beta_binary": beta1, "beta_continuous": beta2, "sigma": sigma, "rho": rho}
    return truth | {"tau2": tau2, "logit_r": logit_r}, pd.DataFrame({"a": a, "b": b, "c": c, "z": z, "y": y})


if __name__ == "__main__":
    main()
