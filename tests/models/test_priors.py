import pickle

import numpy as np
import pytest
from fits import draws_of, quiet_fit, quiet_model, short_fit
from simulator import make_births, records, table

import blqq_pymc as bq
from blqq_pymc.steps.chains.diagnostics import BULK_ESS, mixing

BIRTHS = make_births(300)
FORMULAS = "preterm ~ age * smoker", "weight ~ age * smoker"


def test_new_fields_follow_the_released_ones_and_priors_stay_values():
    assert bq.Priors(1, 2, 3, 4, 5, 6) == bq.Priors(nu=1, delta2=2, a=3, b=4, sigma_nu=5, sigma_delta2=6)
    given = {"continuous": {"x": [1, 2]}}
    priors = bq.Priors(slopes="weak", terms=given)
    given["continuous"]["x"][0] = 9
    assert priors.terms == {"continuous": {"x": (1.0, 2.0)}}
    assert {pickle.loads(pickle.dumps(priors))} == {priors} != {bq.Priors(slopes="weak")}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"slopes": "lasso"}, "'hierarchy', 'weak', 'sparse', not 'lasso'"),
        ({"slopes": "weak", "nu": 3}, "nu plays no part"),
        ({"slopes": "sparse", "a": 1}, "a plays no part"),
        ({"terms": {"x": (0, 1)}}, "each response its terms"),
        ({"terms": {"y": {"x": (0, 1)}}}, "'binary', 'continuous', not 'y'"),
        *(
            ({"terms": {"binary": {"x": bad}}}, "'x' must be a mean and a positive")
            for bad in (3, (1, 0), (1, 2, 3), (np.nan, 1), (0, np.inf), "12", {1, 2}, (True, 1))
        ),
    ],
)
def test_a_bad_prior_is_refused(settings, message):
    with pytest.raises(bq.InputError, match=message):
        bq.Priors(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"priors": bq.Priors(terms={"binary": {"smokr": (0, 1)}})},
            "'Intercept', 'age', 'smoker', 'age:smoker'",
        ),
        ({"priors": bq.Priors(terms={"binary": {"age": (0, 1e-200)}})}, "too extreme"),
        ({"priors": bq.Priors(slopes="weak"), "orders": {"age": 0}}, "Orders play no part"),
    ],
)
def test_a_prior_that_does_not_suit_the_model_is_refused(settings, message):
    with pytest.raises(bq.InputError, match=message):
        short_fit(BIRTHS, *FORMULAS, **settings)


@pytest.mark.parametrize("slopes", ["hierarchy", "weak", "sparse"])
@pytest.mark.usefixtures("interpreted")
def test_a_named_coefficient_has_that_normal_in_the_users_units(slopes):
    """Standardising mixes a parent with its interaction, and the intercept with every column."""
    import pymc as pm

    terms = {
        "binary": {"age:smoker": (0.02, 0.01)},
        "continuous": {"smoker": (-200, 50), "Intercept": (3000, 300)},
    }
    model = quiet_model(BIRTHS, *FORMULAS, priors=bq.Priors(slopes=slopes, terms=terms), latent=False)
    binary, continuous = pm.draw([model["beta_binary"], model["beta_continuous"]], 400, random_seed=1)
    scores = np.array(
        [(binary[:, 3] - 0.02) / 0.01, (continuous[:, 2] + 200) / 50, continuous[:, 0] / 300 - 10]
    )
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=4.5 / 20)
    np.testing.assert_allclose(scores.std(axis=1), 1, atol=4.5 / np.sqrt(800))


def mcse(values):
    return values.std() / np.sqrt(mixing([values])[0, BULK_ESS])


@pytest.mark.parametrize("sampler", ["collapsed", "holmes-held"])
def test_named_normals_give_the_conjugate_posterior_of_y(sampler):
    normals = {"Intercept": (3000, 300), "age": (10, 4), "smoker": (-100, 150), "age:smoker": (1, 3)}
    priors = bq.Priors(slopes="weak", terms={"continuous": normals})
    fit = quiet_fit(BIRTHS, *FORMULAS, priors=priors, joint=False, sampler=sampler, chains=2)
    x = np.column_stack([np.ones(300), BIRTHS.age, BIRTHS.smoker, BIRTHS.age * BIRTHS.smoker])
    means, sds = np.array(list(normals.values())).T
    weights = draws_of(fit, "sigma")[:, None] ** -2
    precisions = weights[..., None] * (x.T @ x) + np.diag(sds**-2.0)
    given_sigma = np.linalg.solve(precisions, (weights * (BIRTHS.weight @ x) + means / sds**2)[..., None])
    gaps = draws_of(fit, "beta_continuous") - given_sigma[..., 0]
    for scores in (gaps / np.sqrt(np.linalg.inv(precisions).diagonal(axis1=1, axis2=2))).T:
        for values in (scores, scores**2 - 1):
            assert abs(values.mean()) < 4.5 * mcse(values.reshape(2, -1))


@pytest.mark.parametrize("slopes", ["hierarchy", "weak", "sparse"])
def test_a_very_tight_prior_pins_its_coefficient_and_the_rest_still_mix(slopes):
    terms = {"binary": {"smoker": (1.5, 1e-7)}, "continuous": {"age": (0, 1e-7)}}
    summary = quiet_fit(BIRTHS, *FORMULAS, priors=bq.Priors(slopes=slopes, terms=terms)).summary()
    pinned = summary.loc[["beta_binary[smoker]", "beta_continuous[age]"]]
    np.testing.assert_allclose(pinned["mean"], [1.5, 0], atol=1e-7)
    np.testing.assert_allclose(pinned["sd"], 1e-7, rtol=4.5 / np.sqrt(800))
    assert summary["ess_bulk"].min() > 400


def test_a_terms_name_serves_all_its_columns_unless_one_is_named():
    terms = {"continuous": {"g": (5, 1e-6), "g[T.c]": (7, 1e-6), "I(x**2)": (9, 1e-6)}}
    fit = short_fit(records(200), "z ~ 1", "y ~ g + I(x**2)", priors=bq.Priors(terms=terms))
    np.testing.assert_allclose(draws_of(fit, "beta_continuous").mean(axis=0)[1:], [5, 7, 9], rtol=1e-5)


@pytest.mark.parametrize("slopes", ["hierarchy", "sparse"])
def test_a_response_may_have_nothing_left_to_share_a_prior(slopes):
    data = table(200).eval("near = x0 + x1 / 1000")  # so that the search for several modes runs
    priors = bq.Priors(slopes=slopes, terms={"binary": {"Intercept": (-1, 1e-4)}})
    summary = short_fit(data, "z ~ 1", "y ~ x0 + near", priors=priors).summary()
    assert summary.loc["beta_binary[Intercept]", "mean"] == pytest.approx(-1, abs=1e-3)


def test_the_horseshoe_shrinks_nulls_harder_and_real_effects_less_than_the_hierarchy():
    data = table(150, 20, slope=0)
    data["y"] += 2 * data["x0"]
    sparse, shared = (
        draws_of(quiet_fit(data, "z ~ 1", priors=bq.Priors(slopes=slopes), chains=1), "beta_continuous").mean(
            0
        )
        for slopes in ("sparse", "hierarchy")
    )
    assert sparse[1] > shared[1]
    assert np.abs(sparse[2:]).sum() < 0.5 * np.abs(shared[2:]).sum()


@pytest.mark.parametrize(
    ("slopes", "scales"), [("weak", set()), ("sparse", {"tau2", "r", "lambda_continuous"})]
)
def test_a_saved_fit_keeps_its_prior_and_its_graphs_variables(slopes, scales, tmp_path):
    terms = {"binary": {"smoker": (0.3, 0.2)}, "continuous": {"smoker": (-200, 50)}}
    priors = bq.Priors(slopes=slopes, terms=terms)
    fit = short_fit(BIRTHS, "preterm ~ smoker", FORMULAS[1], priors=priors, draws=200)
    fit.save(tmp_path / "fit.nc", include_data=True)
    loaded = bq.load(tmp_path / "fit.nc")
    assert loaded.record.specification.options.priors == priors
    assert repr(loaded) == repr(fit)
    assert f"Prior: {slopes}\n  beta_binary[smoker] has its own: normal, with mean 0.3 and sd 0.2" in repr(
        fit
    )
    variables = set(loaded.idata.posterior.data_vars)
    assert variables & {"tau2", "r", "lambda_binary", "lambda_continuous"} == scales
    assert {variable.name for variable in loaded.model.free_RVs} <= variables
    assert loaded.model.problem.named == fit.model.problem.named


def test_methods_that_cannot_honour_the_prior_refuse_it():
    for method in ("BHQQ", "SM(F)"):
        with pytest.raises(bq.InputError, match="prior's slopes and terms"):
            bq.studies.fit_method(method, BIRTHS, *FORMULAS, priors=bq.Priors(slopes="weak"))
