import numpy as np
import pymc as pm
import pytest
from fits import quiet_fit, quiet_model
from scipy import stats
from simulator import table

import blqq_pymc as bq

pytestmark = pytest.mark.usefixtures("either_backend")

DATA = table(150).eval("y = 300 * y")
X = np.column_stack([np.ones(len(DATA)), DATA[["x0", "x1"]]])


def assert_drawn_jointly(parameters, outcomes):
    """y is normal about its mean, and z follows its chance given that very y."""
    rho, sigma = (parameters[name].values[0, :, None] for name in ("rho", "sigma"))
    residual = (outcomes["y"].values[0] - parameters["beta_continuous"].values[0] @ X.T) / sigma
    chance = stats.norm.cdf(
        (parameters["beta_binary"].values[0] @ X.T + rho * residual) / np.sqrt(1 - rho**2)
    )
    assert stats.kstest(residual.ravel(), "norm").pvalue > 1e-4
    for weight in (1, rho * residual):
        score = np.sum(weight * (outcomes["z"].values[0] - chance))
        assert abs(score) < 4 * np.sqrt(np.sum(weight**2 * chance * (1 - chance)))


@pytest.mark.parametrize("latent", [pytest.param(True, marks=pytest.mark.slow), False])
def test_the_prior_predictive_follows_the_prior_and_draws_z_and_y_jointly(latent):
    model = quiet_model(DATA, latent=latent, priors=bq.Priors(a=0.5, b=2, sigma_nu=6, sigma_delta2=0.5))
    assert isinstance(model, pm.Model)
    assert ("u" in model.named_vars) == latent
    drawn = pm.sample_prior_predictive(800, model=model, random_seed=1)
    assert_drawn_jointly(drawn.prior, drawn.prior_predictive)
    sigma2 = (drawn.prior["sigma"] / DATA["y"].std()) ** 2
    for values, law in ((drawn.prior["r"], stats.beta(0.5, 2)), (sigma2, stats.invgamma(3, scale=1.5))):
        assert stats.kstest(values.values.ravel(), law.cdf).pvalue > 1e-4


def test_the_default_prior_predictive_is_finite():
    drawn = pm.sample_prior_predictive(200, model=quiet_model(DATA), random_seed=1)
    assert np.isfinite(drawn.prior_predictive["y"]).all()
    assert np.isfinite(drawn.prior["logit_r"]).all()


@pytest.mark.parametrize("latent", [True, False])
def test_the_posterior_predictive_of_a_fit_draws_z_and_y_jointly(latent):
    fit = quiet_fit(DATA, chains=1, draws=300)
    model = quiet_model(DATA) if latent else fit.model
    drawn = pm.sample_posterior_predictive(fit.idata, model=model, random_seed=1, progressbar=False)
    assert_drawn_jointly(fit.idata.posterior, drawn.posterior_predictive)
