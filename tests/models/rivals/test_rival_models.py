"""Each method against an answer found another way."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, stats
from scipy.special import expit
from simulator import make_births
from sklearn.metrics import log_loss, roc_auc_score

import blqq_pymc as bq
from blqq_pymc.answers.forecasts import forecast
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.rivals import lasso
from blqq_pymc.models.rivals.class_law import ClassLaw
from blqq_pymc.studies import fit_method, simulate

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.ConvergenceWarning")
FORMULAS = ("preterm ~ age + smoker", "weight ~ age + smoker")
SHORT = {"draws": 300, "tune": 200, "chains": 2, "seed": 1}


def estimates(fitted, response):
    table = fitted.coefficients()
    return table["estimate"][table["response"] == response].to_numpy()


def test_catalano_ryan_is_least_squares_then_a_probit_with_y():
    train, test = make_births(400), make_births(50, seed=1)
    fitted = fit_method("Catalano-Ryan", train, *FORMULAS)
    linear = smf.ols(FORMULAS[1], train).fit()
    probit = smf.probit("preterm ~ age + smoker + weight", train).fit(disp=False)
    slope = probit.params["weight"] * np.sqrt(linear.ssr / len(train))
    predicted = fitted.predict(test, given="continuous")
    np.testing.assert_allclose(predicted["probability"], probit.predict(test), atol=1e-5)
    np.testing.assert_allclose(predicted["mean"], linear.predict(test))
    assert fitted.rho == pytest.approx(slope / np.hypot(1, slope), abs=1e-5)


def test_catalano_ryan_with_two_designs_uses_the_residual():
    train = make_births(400)
    fitted = fit_method("Catalano-Ryan", train, "preterm ~ smoker", "weight ~ age")
    residual = smf.ols("weight ~ age", train).fit().resid
    probit = smf.probit("preterm ~ smoker + e", train.assign(e=residual)).fit(disp=False)
    found = fitted.predict(train, given="continuous")["probability"]
    np.testing.assert_allclose(found, probit.predict(), atol=1e-5)


def test_catalano_ryan_survives_separation_and_says_so():
    train, test = (make_births(100, seed).assign(preterm=lambda d: d["age"] > 30) for seed in (0, 1))
    with pytest.warns(bq.BLQQWarning, match="separated"):
        scores = fit_method("Catalano-Ryan", train, *FORMULAS).score(test)
    assert np.isfinite(scores).all()
    assert scores["me"] < 0.1


def test_catalano_ryan_ignores_a_repeated_column_and_refuses_an_exact_fit():
    train = make_births(200).assign(months=lambda d: 12 * d["age"])
    repeated = fit_method("Catalano-Ryan", train, "preterm ~ .", "weight ~ .")
    plain = fit_method("Catalano-Ryan", train, *FORMULAS)
    np.testing.assert_allclose(repeated.predict(train), plain.predict(train), rtol=1e-4)
    wide = simulate(p=12, rows=10, seed=0)
    with pytest.raises(bq.InputError, match="exactly"):
        fit_method("Catalano-Ryan", wide.train, wide.binary, wide.continuous)


@pytest.mark.parametrize("intercept", [False, True])
def test_lasso_fits_meet_the_optimality_conditions_of_an_l1_penalty(intercept):
    data = simulate(p=10, sparsity=0.2, rows=200, seed=0).train
    x, y = data.filter(like="x").to_numpy(), data["y"].to_numpy() + 5 * intercept
    z = (data["z"] * (data["x1"] > -0.5)).to_numpy(float)
    x = sm.add_constant(x) if intercept else x
    linear, _ = lasso.lasso_linear(x, y, intercept, seed=0)
    logistic = lasso.lasso_logistic(x, z, intercept, seed=0)
    for beta, residual in ((linear, y - x @ linear), (logistic, z - expit(x @ logistic))):
        slopes, gradient = beta[int(intercept) :], (x.T @ residual)[int(intercept) :]
        penalty, active = np.abs(gradient).max(), slopes != 0
        assert 0 < active.sum() < len(slopes)
        np.testing.assert_allclose(gradient[active], penalty * np.sign(slopes[active]), rtol=0.05)
        assert not intercept or abs(residual.sum()) < 0.05 * penalty


@pytest.mark.parametrize("intercept", [False, True])
def test_lasso_scores_its_folds_by_their_log_likelihood(intercept, monkeypatch):
    """How scikit-learn codes the classes that it hands to a scorer depends on its version."""
    data = simulate(p=10, sparsity=0.2, rows=100, seed=0).train
    x, z = data.filter(like="x").to_numpy(), data["z"].to_numpy(float)
    score, scores = lasso._log_likelihood, []

    def compared(model, x, z):
        chance = expit(model.decision_function(x).ravel())
        scores.append((score(model, x, z), -log_loss(z == 1, chance)))
        return scores[-1][0]

    monkeypatch.setattr(lasso, "_log_likelihood", compared)
    lasso.lasso_logistic(sm.add_constant(x) if intercept else x, z, intercept, seed=0)
    found, expected = np.transpose(scores)
    is_moderate = expected > -1  # log_loss clips extreme chances
    assert is_moderate.sum() > 20
    np.testing.assert_allclose(found[is_moderate], expected[is_moderate], rtol=1e-6)


def test_lasso_nears_maximum_likelihood_with_many_rows():
    train = make_births(3000)
    fitted = fit_method("SM(F)", train, *FORMULAS, seed=0)
    references = smf.logit(FORMULAS[0], train).fit(disp=False), smf.ols(FORMULAS[1], train).fit()
    for response, reference in zip(("binary", "continuous"), references, strict=True):
        assert (abs(estimates(fitted, response) - reference.params) < reference.bse).all()
    assert fitted.rho is None


def test_lasso_with_only_intercepts_predicts_the_means():
    train = make_births(60)
    predicted = fit_method("SM(F)", train, "preterm ~ 1", "weight ~ 1").predict(train[:1])
    np.testing.assert_allclose(predicted.iloc[0], train[["preterm", "weight"]].mean())


def test_separate_bayes_nears_a_probit_and_least_squares():
    train = make_births(3000)
    fitted = fit_method("SM(B)", train, *FORMULAS, **SHORT)
    references = smf.probit(FORMULAS[0], train).fit(disp=False), smf.ols(FORMULAS[1], train).fit()
    for response, reference in zip(("binary", "continuous"), references, strict=True):
        assert (abs(estimates(fitted, response) - reference.params) < reference.bse / 2).all()
    np.testing.assert_allclose(fitted.predict(train[:9], given="continuous"), fitted.predict(train[:9]))
    assert fitted.rho is None


@pytest.mark.parametrize("given", [None, "binary", "continuous"])
def test_blqq_predicts_as_the_ordinary_fit_does(given):
    train, test = make_births(150), make_births(20, seed=1)
    expected = bq.fit(train, *FORMULAS, progressbar=False, **SHORT).predict(test, given=given)
    found = fit_method("BLQQ", train, *FORMULAS, **SHORT).predict(test, given=given)
    np.testing.assert_allclose(found, expected[["probability", "mean"]])


@pytest.mark.parametrize(
    "parameters",
    [
        Parameters(np.array([[0.4]]), np.array([[1.0]]), NormalLaw(np.array([1.5]), np.array([-0.7]))),
        Parameters(np.array([[0.4]]), np.array([[[1.0]], [[-2.0]]]), ClassLaw(np.array([1.5]))),
    ],
)
def test_forecasts_are_the_integrals_of_one_joint_density(parameters):
    y = np.linspace(-15, 15, 3001)
    x = np.ones((len(y), 1))
    found = forecast(parameters, x, x, y)
    given_z = np.exp(found.log_density_given_z)
    np.testing.assert_allclose(integrate.simpson(given_z, x=y), 1)
    np.testing.assert_allclose(integrate.simpson(given_z * y, x=y), found.mean_given_z[:, 0])
    assert integrate.simpson(np.exp(found.log_density) * y, x=y) == pytest.approx(found.mean[0])
    np.testing.assert_allclose(
        found.log_chance + found.log_density_given_z, found.log_density + found.log_chance_given_y
    )


def test_scores_follow_their_definitions():
    train, test = make_births(200), make_births(300, seed=1)
    fitted = fit_method("Catalano-Ryan", train, *FORMULAS)
    scores, z, y = fitted.score(test), test["preterm"], test["weight"]
    for suffix, given in (("", None), ("_given_y", "continuous")):
        chance = fitted.predict(test, given=given)["probability"]
        assert scores[f"me{suffix}"] == np.mean((chance > 0.5) != z)
        assert scores[f"auc{suffix}"] == pytest.approx(roc_auc_score(z, chance))
        assert scores[f"log_score_z{suffix}"] == pytest.approx(-log_loss(z, chance))
    for suffix, given in (("", None), ("_given_z", "binary")):
        errors = y - fitted.predict(test, given=given)["mean"]
        assert scores[f"rmspe{suffix}"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    linear = smf.ols(FORMULAS[1], train).fit()
    density = stats.norm(linear.predict(test), np.sqrt(linear.ssr / len(train)))
    assert scores["log_score_y"] == pytest.approx(density.logpdf(y).mean())


def test_missing_values_are_counted_in_training_and_left_empty_in_prediction():
    rows = make_births(100)
    rows.loc[:2, "weight"], rows.loc[5, "age"] = np.nan, np.nan
    with pytest.warns(bq.BLQQWarning) as caught:
        fitted = fit_method("Catalano-Ryan", rows, *FORMULAS)
    assert "3 rows with a missing response" in " ".join(str(w.message) for w in caught)
    assert "96 rows" in repr(fitted)
    with pytest.warns(bq.BLQQWarning, match="1 row with a missing value"):
        predicted = fitted.predict(rows.set_index(pd.RangeIndex(100, 200)))
    assert predicted.index[predicted["mean"].isna()].tolist() == [105]


def test_an_unknown_method_lists_the_known_ones():
    with pytest.raises(bq.InputError, match="Catalano-Ryan"):
        fit_method("lasso", make_births(20), *FORMULAS)


@pytest.mark.slow
def test_bhqq_nears_a_logit_and_least_squares_by_class_and_compiles_once():
    from blqq_pymc.models.rivals.bhqq import compile_bhqq

    small, large = make_births(60, seed=2), make_births(3000)
    brief = {"draws": 20, "tune": 20, "chains": 1, "seed": 1}
    with pytest.warns(bq.ConvergenceWarning, match="BHQQ.*diverged in"):
        before = fit_method("BHQQ", small, *FORMULAS, **brief)
    compilations = compile_bhqq.cache_info().misses
    fitted = fit_method("BHQQ", large, *FORMULAS, **SHORT)
    references = {"binary": smf.logit(FORMULAS[0], large).fit(disp=False)} | {
        f"continuous, z = {z}": smf.ols(FORMULAS[1], rows).fit() for z, rows in large.groupby("preterm")
    }
    for response, reference in references.items():
        assert (abs(estimates(fitted, response) - reference.params) < reference.bse / 2).all()
    np.testing.assert_allclose(
        fitted.record.parameters.beta_binary.std(axis=0), references["binary"].bse, rtol=0.2
    )
    after = fit_method("BHQQ", small, *FORMULAS, **brief)
    pd.testing.assert_frame_equal(before.coefficients(), after.coefficients(), check_exact=True)
    assert compile_bhqq.cache_info().misses == compilations


@pytest.mark.slow
def test_bhqq_density_is_the_hierarchical_prior_times_the_likelihood():
    from blqq_pymc.models.rivals.bhqq import REGRESSIONS, compile_bhqq

    rows, rng = make_births(40), np.random.default_rng(0)
    fit_method("BHQQ", rows, *FORMULAS, draws=4, tune=0, chains=1, seed=0)
    compiled = compile_bhqq(3, 3, bq.Priors())
    x, z, y = (compiled.model[name].get_value() for name in ("x1", "z_data", "y_data"))
    shapes = {v.name: () if v.name == "log_sigma" else 3 for v in compiled.model.value_vars}
    for _ in range(3):
        point = {name: np.asarray(rng.normal(size=shape)) for name, shape in shapes.items()}
        *betas, log_sigma, tau2, logit_r = compiled.kept_values(point)
        r, variance = expit(logit_r), np.exp(2 * log_sigma)
        expected = stats.bernoulli.logpmf(z, expit(x @ betas[0])).sum()
        expected += stats.norm.logpdf(y, np.where(z, x @ betas[2], x @ betas[1]), variance**0.5).sum()
        expected += np.sum(stats.invgamma.logpdf(tau2, 1, scale=2) + np.log(tau2))
        expected += np.sum(stats.beta.logpdf(r, 0.1, 0.1) + np.log(r * (1 - r)))
        expected += stats.invgamma.logpdf(variance, 0.0005, scale=5e-7) + np.log(2 * variance)
        nudged = compiled.kept_values(point | {"root_logit_r": point["root_logit_r"] + 1e-7})[-1]
        expected += np.log((nudged - logit_r) / 1e-7).sum()
        for j, name in enumerate(REGRESSIONS):
            expected += stats.norm.logpdf(betas[j], 0, np.sqrt(tau2[j] * r[j] ** np.array([0, 1, 1]))).sum()
            # Each coefficient is linear in its own coordinate, so a unit step gives the Jacobian.
            moved = compiled.kept_values(point | {f"white_{name}": point[f"white_{name}"] + 1})[j]
            expected += np.log(moved - betas[j]).sum()
        raveled = np.concatenate([value.ravel() for value in point.values()])
        found, _ = compiled.logp_and_gradient([raveled], extra_vars={})
        assert found == pytest.approx(expected)
