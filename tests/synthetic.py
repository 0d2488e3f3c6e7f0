"""Data drawn from the model, for tests of the graph and the samplers."""

import warnings

import arviz as az
import numpy as np
import pandas as pd

import blqq_pymc as bq

SIGMA = 2.0


def coefficients(predictors, intercept=-0.5, slope=0.4):
    """The true β₁ and β₂, each with an intercept first."""
    pattern = np.cos(np.arange(predictors) * 2.0)
    return np.r_[intercept, slope * pattern], np.r_[10.0, 2 * slope * pattern[::-1]]


def table(rows, predictors=2, rho=-0.6, intercept=-0.5, slope=0.4, seed=0, events=None):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, predictors))
    beta1, beta2 = coefficients(predictors, intercept, slope)
    of_u, own = rng.normal(size=(2, rows))
    u = beta1[0] + x @ beta1[1:] + of_u
    y = beta2[0] + x @ beta2[1:] + SIGMA * (rho * of_u + np.sqrt(1 - rho**2) * own)
    z = u >= (0 if events is None else np.sort(u)[-events])
    return pd.DataFrame(x).add_prefix("x").assign(z=z.astype(float), y=y)


def with_gaps(data):
    """y is missing in half of the events, and z in some other rows."""
    position = np.arange(len(data))
    no_y = (data["z"] == 1) & (position % 2 == 0)
    return data.assign(y=data["y"].mask(no_y), z=data["z"].mask(position % 14 == 1))


def quiet_fit(data, binary="z ~ .", continuous="y ~ .", **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.BLQQWarning)
        return bq.fit(data, binary, continuous, **{"seed": 1, "progressbar": False} | settings)


def quiet_model(data, binary="z ~ .", continuous="y ~ .", **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.BLQQWarning)
        return bq.build_model(data, binary, continuous, **settings)


def scalar_draws(idata):
    """Each parameter's (chain, draw) array."""
    found = {}
    for name in ("beta_binary", "beta_continuous", "sigma", "rho", "tau2", "r"):
        if name in idata.posterior:
            values = idata.posterior[name].values
            values = values.reshape(*values.shape[:2], -1)
            found |= {f"{name}[{j}]": values[..., j] for j in range(values.shape[2])}
    return found


def assert_same_posterior(first, second):
    """Both put the same mass below the pooled quantiles, within 4.5 Monte Carlo standard errors."""
    assert first.keys() == second.keys()
    for name in first:
        for quantile in np.quantile(np.r_[first[name].ravel(), second[name].ravel()], (0.15, 0.5, 0.85)):
            below = [(draws[name] <= quantile).astype(float) for draws in (first, second)]
            error = np.hypot(*(np.asarray(az.mcse(share, method="mean")).item() for share in below))
            assert error < 0.05, f"{name} has too few effective draws to compare"
            assert abs(below[0].mean() - below[1].mean()) < 4.5 * error, name
