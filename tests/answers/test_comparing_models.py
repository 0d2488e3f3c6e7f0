import arviz as az
import numpy as np
import pytest
from fits import draws_of, short_fit
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm
from simulator import plain_design

from blqq_pymc.stacks import group_of


@pytest.mark.parametrize("prevalence", [None, 0.05])
def test_the_log_likelihood_integrates_the_bivariate_density(few_rows, prevalence):
    data = few_rows.assign(z=few_rows.z.mask(few_rows.index == 0), y=few_rows.y.mask(few_rows.index == 1))
    fit = short_fit(data, prevalence=prevalence)
    found = group_of(fit.add_log_likelihood(), "log_likelihood")["joint"]
    assert found.shape == (1, 40, 300)
    b1, b2, sigma, rho = (
        draws_of(fit, name)[7] for name in ("beta_binary", "beta_continuous", "sigma", "rho")
    )
    rates = {0: 1, 1: 1}
    if prevalence:
        rates = {0: (data.z == 0).sum() / (1 - prevalence), 1: (data.z == 1).sum() / prevalence}
    for i in (0, 1, data.z.idxmax(), data.z[2:].idxmin()):
        x, z, y = plain_design(data)[i], data.z[i], data.y[i]
        pair = multivariate_normal([x @ b1, x @ b2], [[1, rho * sigma], [rho * sigma, sigma**2]])
        chances = {0: norm.sf(x @ b1), 1: norm.cdf(x @ b1)}
        densities = chances
        if not np.isnan(y):
            ranges = {0: (-12, 0), 1: (0, 12)}
            densities = {k: quad(lambda u, p=pair, y=y: p.pdf([u, y]), *ranges[k])[0] for k in ranges}
        seen = sum(rates[k] * densities[k] for k in rates if np.isnan(z) or z == k)
        expected = np.log(seen / sum(rates[k] * chances[k] for k in rates))
        assert found[0, 7, i].item() == pytest.approx(expected, abs=1e-5)


def test_the_log_likelihood_is_computed_only_on_request(few_rows):
    assert not hasattr(short_fit(few_rows).idata, "log_likelihood")


def test_arviz_prefers_the_joint_model(small_fit, few_rows):
    separate = short_fit(few_rows, joint=False, draws=250, chains=2)
    assert "rho" not in separate.summary().index
    table = az.compare({"separate": separate.add_log_likelihood(), "joint": small_fit.add_log_likelihood()})
    assert table.index.tolist() == ["joint", "separate"]
    assert abs(table["elpd_diff"]["separate"]) > 2 * table["dse"]["separate"]
    assert len(small_fit.loo().pareto_k) == 300


@pytest.mark.parametrize("sampler", ["holmes-held", "collapsed"])
def test_in_the_separate_model_one_response_says_nothing_of_the_other(few_rows, sampler):
    fit = short_fit(few_rows, joint=False, sampler=sampler)
    alone = fit.predict(few_rows[:5])
    np.testing.assert_allclose(fit.predict(few_rows[:5], given="binary")["mean"], alone["mean"])
    np.testing.assert_allclose(fit.predict(few_rows[:5], given="continuous"), alone)
