"""One real effect among covariates that do nothing: python benchmarks/exposure.py

For each prior, how often the 95% interval covers the effect, and how often the fit warns that it was pulled.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from isolation import markdown
from scipy import stats

import blqq_pymc as bq

ROWS, COVARIATES, EFFECT = 400, 12, -0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--rho", type=float, default=0.5)
    parser.add_argument("--slopes", nargs="+", default=["hierarchy", "sparse", "weak"])
    arguments = parser.parse_args()
    rows = []
    with ProcessPoolExecutor() as pool:
        for slopes in arguments.slopes:
            job = partial(trial, slopes, arguments.rho)
            found = pd.DataFrame(pool.map(job, range(arguments.sets), chunksize=10))
            means, seen = found.mean(), found[found["significant"]]
            shares = (
                means["binary covered"],
                means["continuous covered"],
                seen["named"].mean(),
                means["other"],
            )
            rows.append([slopes, f"{means['continuous mean']:.2f}", *(f"{share:.1%}" for share in shares)])
    header = ["slopes", "mean estimate, y", "covers, z", "covers, y", "names it", "names another term"]
    print(markdown(header, rows))
    print(f"'Names it' is among the {len(seen)} data sets in which least squares has p < 0.05.")


def trial(slopes: str, rho: float, number: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rng = np.random.default_rng(number)
    data = pd.DataFrame(rng.standard_normal((ROWS, COVARIATES))).add_prefix("x")
    data["treatment"] = (rng.random(ROWS) < 0.5).astype(float)
    of_u, own = rng.standard_normal((2, ROWS))
    y = EFFECT * data["treatment"] + rho * of_u + np.sqrt(1 - rho**2) * own
    found = {"significant": least_squares_p_value(np.column_stack([np.ones(ROWS), data]), y) < 0.05}
    data = data.assign(z=EFFECT * data["treatment"] - 0.5 + of_u >= 0, y=y)
    priors = bq.Priors(slopes=slopes)
    fit = bq.fit(data, "z ~ .", "y ~ .", priors=priors, chains=2, cores=1, seed=number, progressbar=False)
    summary = fit.summary()
    for role in ("binary", "continuous"):
        mean, lower, upper = summary.loc[f"beta_{role}[treatment]", ["mean", "lower", "upper"]]
        found |= {f"{role} mean": mean, f"{role} covered": lower < EFFECT < upper}
    pulled = [warning for warning in fit.warnings if "unshrunk" in warning]
    named = any("for y " in warning and "'treatment'" in warning for warning in pulled)
    return found | {"named": named, "other": any("'x" in warning for warning in pulled)}


def least_squares_p_value(x: np.ndarray, y: np.ndarray) -> float:
    """Of the last column."""
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    degrees = len(y) - len(beta)
    error = np.sqrt(squares / degrees * np.linalg.inv(x.T @ x)[-1, -1])
    return 2 * stats.t.sf(abs(beta[-1]) / error, degrees)


if __name__ == "__main__":
    main()
