"""Seeded, silent fits, and ways to read and compare their draws."""

import warnings

import arviz as az
import numpy as np
from simulator import BINARY, CONTINUOUS, GROUP_RHO, GROUP_SDS, RHO

import blqq_pymc as bq
from blqq_pymc.fitted.groups import fitted_groups
from blqq_pymc.fitted.posterior import posterior_of
from blqq_pymc.fitted.record import Record, Run
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.steps.chains.chain import GroupTrace, Trace

MIXTURE_VARIABLES = ("mixture_share", "mixture_shift", "mixture_sigma", "mixture_rho")
WEAK = bq.Priors(slopes="weak")
EXTENDED = {"sigma": "~ w", "rho": "~ x", "censored": ("lod", 14), "ordinal": True}  # of `graded_rows`
SURVEY = bq.Survey("weight", "stratum", "psu")  # of `survey_rows`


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


def unsampled_fit(
    data,
    binary,
    continuous,
    draws=24,
    stride=1,
    spread=0.1,
    store_groups=False,
    missing_codes=None,
    about=None,
    **options,
):
    """A fit with groups whose draws are made up, for what must hold of any draws. It compiles no sampler.

    They lie `about` some coefficients or else 0, and about the spreads and correlations of `grouped_rows`.
    """
    with warnings.catch_warnings(action="ignore", category=bq.BLQQWarning):
        prepared = prepare(
            data, binary, continuous, ModelOptions(standardize=False, **options), missing_codes
        )
    spec, problem, rng = prepared.specification, prepared.problem, np.random.default_rng(0)
    values = spread * rng.standard_normal((2, draws, problem.parameters.size))
    table = problem.parameters
    values[..., table["rho"]] += np.arctanh(RHO)
    values[..., table.spreads] += np.r_[np.log(GROUP_SDS), np.arctanh(GROUP_RHO)]
    for role, coefficients in (about or {}).items():
        values[..., table[f"beta_{role}_scaled"]] += coefficients
    if problem.is_mixture:
        values[..., table.start("mixture_share") : table.law.stop] += -1.5, 1.5, -2, 1, -0.3
    values *= table.is_free
    used = np.repeat(problem.group_freedoms[:, :2], np.diff(problem.first_groups), axis=0).T
    intercepts = used * (rng.standard_normal(used.shape) + 0.3 * rng.standard_normal((2, draws, *used.shape)))
    groups = GroupTrace(intercepts[:, ::stride].astype("f4"), stride, intercepts.mean(axis=(0, 1)))
    posterior = posterior_of(spec, problem, Trace(values, {"n_passes": values[..., 0]}, None, 0, groups))
    run = Run("collapsed", 0, 0, False, {"blqq-pymc": ""})
    fitted = fitted_groups(problem, groups, store_groups)
    return bq.Fit(
        Record(spec, posterior, run, tuple(prepared.cautions), prepared.rows, None, fitted, problem.weighting)
    )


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
    for name in (
        "beta_binary",
        "beta_continuous",
        "sigma",
        "rho",
        "tau2",
        "r",
        *MIXTURE_VARIABLES,
        "group_sd",
        "group_rho",
        "group_slope_sd",
        "group_slope_rho",
        "log_smooth_sd",
        "beta_sigma",
        "beta_rho",
        "thresholds",
    ):
        if name in idata.posterior:
            values = idata.posterior[name].values
            values = values.reshape(*values.shape[:2], -1)
            found |= {f"{name}[{j}]": values[..., j] for j in range(values.shape[2]) if values[..., j].any()}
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
