"""Records drawn from the model with known parameters, and a quiet way to fit them."""

import warnings

import numpy as np
import pandas as pd

import blqq_pymc as bq

RHO, SIGMA = -0.6, 400.0
BINARY, CONTINUOUS = "z ~ x + w + g", "y ~ x + w + g"


def true_index(rows):
    return -0.9 + 0.6 * rows.x + 0.15 * rows.w + 0.5 * (rows.g == "b") - 0.4 * (rows.g == "c")


def true_mean(rows):
    return 3000 - 150 * rows.x + 80 * rows.w - 200 * (rows.g == "b") + 100 * (rows.g == "c")


def records(n, seed=0):
    """x, w and g have effects; k and flag have none."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "w": rng.uniform(1, 5, n),
            "g": rng.choice(["a", "b", "c"], n),
            "k": rng.integers(1, 4, n),
            "flag": rng.random(n) < 0.5,
        }
    )
    of_u, own = rng.standard_normal((2, n))
    return rows.assign(
        z=(true_index(rows) + of_u >= 0).astype(int),
        y=true_mean(rows) + SIGMA * (RHO * of_u + np.sqrt(1 - RHO**2) * own),
    )


def short_fit(data, binary=BINARY, continuous=CONTINUOUS, **settings):
    """Too few draws to converge, for tests that hold for any draws. Warnings pass through."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.ConvergenceWarning)
        settings = {"draws": 40, "chains": 1, "seed": 1, "progressbar": False} | settings
        return bq.fit(data, binary, continuous, **settings)


def quiet_fit(data, binary=BINARY, continuous=CONTINUOUS, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.BLQQWarning)
        return short_fit(data, binary, continuous, **settings)


def fit_terms(data, terms, **settings):
    return quiet_fit(data, f"z ~ {terms}", f"y ~ {terms}", **settings)


def draws_of(fit, name):
    """One variable's draws, with the chains end to end."""
    values = fit.record.posterior.variables[name]
    return values.reshape(-1, *values.shape[2:])


def plain_design(rows):
    """The design of BINARY and CONTINUOUS, built without the package."""
    return np.column_stack([np.ones(len(rows)), rows.x, rows.w, rows.g == "b", rows.g == "c"])
