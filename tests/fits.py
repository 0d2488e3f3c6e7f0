"""Seeded, silent fits, and ways to read and compare their draws."""

import warnings

import arviz as az
import numpy as np
from simulator import BINARY, CONTINUOUS

import blqq_pymc as bq

MIXTURE_VARIABLES = ("mixture_share", "mixture_shift", "mixture_sigma", "mixture_rho")
WEAK = bq.Priors(slopes="weak")


def quiet_fit(data, binary="z ~ .", continuous="y ~ .", ignoring=bq.BLQQWarning, **settings):
    with warnings.catch_warnings(action="ignore", category=ignoring):
        return bq.fit(data, binary, continuous, **{"seed": 1, "progressbar": False} | settings)


def short_fit(data, binary=BINARY, continuous=CONTINUOUS, **settings):
    """Of `records`. By default it has too few draws to converge, for tests that hold for any draws."""
    return quiet_fit(data, binary, continuous, **{"draws": 40, "chains": 1} | settings)


def fit_terms(data, terms, **settings):
    return short_fit(data, f"z ~ {terms}", f"y ~ {terms}", **settings)


def selection_fit(data, binary="z ~ x + w", continuous="y ~ x", **settings):
    """Of `selected_rows`."""
    return quiet_fit(data, binary, continuous, **{"priors": WEAK, "draws": 500, "chains": 2} | settings)


def quiet_model(data, binary="z ~ .", continuous="y ~ .", **settings):
    with warnings.catch_warnings(action="ignore", category=bq.BLQQWarning):
        return bq.build_model(data, binary, continuous, **settings)


def draws_of(fit, name):
    """One variable's draws, with the chains end to end."""
    values = fit.record.posterior.variables[name]
    return values.reshape(-1, *values.shape[2:])


def scalar_draws(idata):
    """Each parameter's (chain, draw) array."""
    found = {}
    for name in ("beta_binary", "beta_continuous", "sigma", "rho", "tau2", "r", *MIXTURE_VARIABLES):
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
