"""Predictions given one response, from so few rows that it also says something of the parameters."""

import numpy as np
import pandas as pd
import pytest
from fits import quiet_fit
from scipy import stats

import blqq_pymc as bq

DATA = bq.studies.simulate(p=10, sparsity=0.5, rho=0.85, seed=3, rows=30, test_rows=200)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(DATA.train, DATA.binary, DATA.continuous, standardize=False, chains=2, draws=500)


def test_the_means_given_z_average_to_the_mean(fit):
    alone = fit.predict(DATA.test)
    given = [fit.predict(DATA.test.assign(z=z), given="binary")["mean"] for z in (0, 1)]
    mixed = (1 - alone["probability"]) * given[0] + alone["probability"] * given[1]
    np.testing.assert_allclose(mixed, alone["mean"], atol=1e-8)


def test_the_probability_given_y_is_a_ratio_of_predictive_densities(fit):
    draws = fit.idata.posterior
    beta1, beta2, sigma, rho = (
        np.concatenate(draws[name].values) for name in ("beta_binary", "beta_continuous", "sigma", "rho")
    )
    x, y = DATA.test[draws["term_binary"].values].to_numpy(), DATA.test["y"].to_numpy()[:, None]
    density = stats.norm.pdf(y, x @ beta2.T, sigma)
    chance = stats.norm.sf(0, x @ beta1.T + rho * (y - x @ beta2.T) / sigma, np.sqrt(1 - rho**2))
    weights = density / density.sum(axis=1, keepdims=True)
    found = fit.predict(DATA.test, given="continuous", prob=0.8)
    np.testing.assert_allclose(found["probability"], (weights * chance).sum(axis=1), atol=1e-12)
    for limit, level in (("probability_lower", 0.1), ("probability_upper", 0.9)):
        at = found[limit].to_numpy()[:, None]
        # Resampling adds at most the error of 1,000 independent draws.
        error = 5 * np.sqrt(0.09 / 1000)
        assert ((weights * (chance < at * (1 - 1e-9))).sum(axis=1) < level + error).all()
        assert ((weights * (chance <= at * (1 + 1e-9))).sum(axis=1) > level - error).all()


@pytest.mark.parametrize("given", ["binary", "continuous"])
def test_one_row_alone_is_that_row_in_a_batch(fit, given):
    pd.testing.assert_frame_equal(
        fit.predict(DATA.test[7:8], given=given), fit.predict(DATA.test, given=given)[7:8]
    )
