import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fits import quiet_fit, quiet_model
from pytensor.compile import Mode
from scipy import stats
from simulator import table, with_gaps

import blqq_pymc as bq
from blqq_pymc.models.graph.model import build_graph
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.steps.block_steps import point_of

pytestmark = pytest.mark.filterwarnings("ignore:The effect of Potentials", "ignore:The following trace")

FORMULAS = "z ~ x0 * x1", "y ~ x1 + x2"
COMPLETE = table(120, 3).eval("y = 300 * y").eval("x1 = 40 + 7 * x1")
GAPS = with_gaps(COMPLETE)
NEW = table(45, 3, seed=1).eval("y = 300 * y").eval("x1 = 43 + 7 * x1")
slow = pytest.mark.slow


def designs(rows):
    x0, x1, x2 = rows[["x0", "x1", "x2"]].to_numpy().T
    return {"x_binary": np.c_[x0**0, x0, x1, x0 * x1], "x_continuous": np.c_[x0**0, x1, x2]}


def predictive(idata, model, **settings):
    drawn = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False, **settings)
    return drawn["predictions" if settings.get("predictions") else "posterior_predictive"]


def assert_closed_form(posterior, drawn, rows):
    """y is normal about its mean, and z follows its chance given that very y, and nothing else."""
    x, z = designs(rows), drawn["z"].values[0]
    sigma = posterior["sigma"].values[0, :, None]
    rho = posterior["rho"].values[0, :, None] if "rho" in posterior else 0
    residual = (drawn["y"].values[0] - posterior["beta_continuous"].values[0] @ x["x_continuous"].T) / sigma
    index = posterior["beta_binary"].values[0] @ x["x_binary"].T
    chance = stats.norm.cdf((index + rho * residual) / np.sqrt(1 - rho**2))
    assert stats.kstest(residual.ravel(), "norm").pvalue > 1e-4
    for weight in (1, residual, index, rows["z"].to_numpy()):
        assert abs(np.sum(weight * (z - chance))) < 4 * np.sqrt(np.sum(weight**2 * chance * (1 - chance)))


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (GAPS, {"store_u": True}),
        pytest.param(GAPS, {"prevalence": 0.1}, marks=slow),
        pytest.param(COMPLETE, {}, marks=slow),
        pytest.param(COMPLETE, {"store_u": True, "joint": False}, marks=slow),
        pytest.param(GAPS, {"joint": False, "standardize": False}, marks=slow),
    ],
)
@pytest.mark.usefixtures("either_backend")
def test_new_predictors_are_enough_for_predictive_draws(data, settings):
    fit = quiet_fit(data, *FORMULAS, chains=1, draws=300, **settings)
    pm.set_data(designs(NEW), model=fit.model)
    assert_closed_form(fit.idata.posterior, predictive(fit.idata, fit.model), NEW)
    assert not hasattr(fit.idata, "constant_data")


@slow
@pytest.mark.parametrize("latent", [True, False])
def test_predictions_from_pm_sample_carry_the_given_labels(latent):
    labels = [f"baby {row}" for row in range(len(NEW))]
    with quiet_model(GAPS, *FORMULAS, latent=latent, store_u=latent) as model:
        idata = pm.sample(300, tune=100, chains=1, step=bq.CollapsedStep(), random_seed=1, progressbar=False)
        pm.set_data({"x_binary": NEW, "x_continuous": NEW}, coords={"row": labels})
    np.testing.assert_array_equal(idata.constant_data["x_binary"], designs(GAPS)["x_binary"])
    drawn = predictive(idata, model, predictions=True, var_names=["z", "y"])
    assert_closed_form(idata.posterior, drawn, NEW)
    assert list(drawn["row_binary"].values) == list(drawn["row_continuous"].values) == labels
    alone = predictive(idata, model, var_names=["z"])["z"].values[0]
    chance = stats.norm.cdf(idata.posterior["beta_binary"].values[0] @ designs(NEW)["x_binary"].T)
    assert abs(np.sum(alone - chance)) < 4 * np.sqrt(np.sum(chance * (1 - chance)))


@pytest.mark.usefixtures("either_backend")
def test_a_stored_u_does_not_fix_the_predictive_z():
    fit = quiet_fit(COMPLETE, *FORMULAS, chains=1, draws=200, store_u=True)
    assert_closed_form(fit.idata.posterior, predictive(fit.idata, fit.model), COMPLETE)


@slow
def test_a_z_drawn_with_u_is_its_sign_in_the_model_and_in_a_copy():
    model = quiet_model(GAPS, *FORMULAS, priors=bq.Priors(sigma_nu=5))
    for each in (model, pm.do(model, {"rho": 0.3})):
        drawn = pm.sample_prior_predictive(20, model=each, random_seed=1)
        np.testing.assert_array_equal(drawn.prior["u"] >= 0, drawn.prior_predictive["z"])
        assert len(np.unique(drawn.prior["u"])) == drawn.prior["u"].size


@pytest.mark.parametrize("data", [COMPLETE, GAPS, GAPS.assign(z=COMPLETE["z"])])
@pytest.mark.parametrize("order", [1, -1])
def test_slicing_every_node_gives_that_many_rows_and_can_be_undone(data, order):
    with quiet_model(data, *FORMULAS) as model:
        before = {node.name: node.get_value() for node in model.data_vars[::order]}
        coords = dict(model.coords)
        for count in (7, 1, data["y"].count()):
            pm.set_data({name: values[:count] for name, values in before.items() if len(values) == len(data)})
            assert {len(node.get_value()) for node in model.data_vars} == {count}
            assert {len(labels) for dim, labels in model.coords.items() if "row" in dim} == {count}
        pm.set_data(before)
        assert model.is_unchanged()
        pm.set_data(designs(NEW))
        pm.set_data(designs(data))
        assert model.is_unchanged()
        assert model.coords == coords


def test_a_table_is_encoded_as_the_training_rows_were():
    data = COMPLETE.assign(ward=np.resize(["a", "b", "c"], len(COMPLETE)))
    formulas = "z ~ ward + center(x1)", "y ~ bs(x0, df=4) + ward"
    with quiet_model(data, *formulas, missing_codes={"x1": [99]}) as model:
        training = {name: model[name].get_value() for name in ("x_binary", "x_continuous")}
        chosen = data.iloc[[8, 2, 5]]  # one level, and another mean and range
        pm.set_data(dict.fromkeys(training, chosen))
        for name, design in training.items():
            np.testing.assert_allclose(model[name].get_value(), design[[8, 2, 5]], atol=1e-12)
        named = pd.DataFrame(training["x_binary"], columns=model.coords["term_binary"])
        pm.set_data({"x_binary": named.iloc[:, ::-1]})
        np.testing.assert_array_equal(model["x_binary"].get_value(), named)
        for bad, message in ((chosen.assign(ward="d"), "never saw"), (chosen.assign(x1=99), "missing")):
            with pytest.raises(bq.InputError, match=message):
                pm.set_data({"x_binary": bad})


@pytest.mark.parametrize(
    ("new", "coords", "message"),
    [
        ({"x_binary": np.ones((5, 3))}, None, "'Intercept', 'x0', 'x1', 'x0:x1'"),
        ({"x_binary": np.full((5, 4), np.nan)}, None, "finite"),
        ({"z_data": [0, 0.5]}, None, "0 or 1"),
        ({"y_data": ["heavy"]}, None, "finite number"),
        ({"x_binary": np.ones((5, 4))}, {"row": [1, 2]}, "2 labels, for 5 rows"),
        ({"x_binary": np.ones((5, 4))}, {"term_binary": list("abcd")}, "cannot change"),
    ],
)
def test_bad_data_are_refused_and_change_nothing(new, coords, message):
    with quiet_model(COMPLETE, *FORMULAS) as model, pytest.raises(bq.InputError, match=message):
        pm.set_data(new, coords=coords)
    assert model.is_unchanged()


@slow
def test_the_density_follows_new_rows_once_they_have_responses():
    settings = {"latent": False, "standardize": False}
    model, direct = (quiet_model(rows, *FORMULAS, **settings) for rows in (GAPS, NEW))
    logp, point = model.compile_logp(), point_of(model.problem, np.full(model.problem.parameters.size, 0.01))
    pm.set_data({"x_binary": NEW}, model=model)
    with pytest.raises(AssertionError, match="same number of rows"):
        logp(point)
    pm.set_data({"x_continuous": NEW, "y_data": NEW["y"]}, model=model)
    assert logp(point) == -np.inf
    with pytest.raises(bq.InputError, match="z_data"):
        model.compile_logp()
    pm.set_data({"z_data": NEW["z"]}, model=model)
    assert logp(point) == pytest.approx(direct.compile_logp()(point), rel=1e-12)


@slow
@pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
@pytest.mark.parametrize("terms", ["year + I(year**2)", "0 + year + x0", "x0 + seconds"])
@pytest.mark.one_stack
def test_data_nodes_give_the_density_of_the_scaled_design_far_from_the_origin(terms):
    data = GAPS.assign(year=2001 + GAPS.index % 20, seconds=1.7e9 + GAPS.index)
    formulas = f"z ~ {terms}", f"y ~ {terms}"
    prepared = prepare(data, *formulas, ModelOptions(prevalence=0.1))
    fixed = build_graph(prepared.specification, prepared.problem, latent=False)
    settable = quiet_model(data, *formulas, latent=False, prevalence=0.1)
    point = point_of(fixed.problem, np.random.default_rng(0).normal(0, 0.5, fixed.problem.parameters.size))
    # Compiling may reorder the data nodes' arithmetic and lose digits. The reference is scaled already.
    expected = fixed.compile_logp(mode=Mode(linker="py", optimizer=None))(point)
    assert settable.compile_logp()(point) == pytest.approx(expected, rel=1e-11)
