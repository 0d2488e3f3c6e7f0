"""A recursive model's graph has the plain density, and draws that follow the structure."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fits import WEAK, quiet_model
from structural_models import CASES, assert_is_mean, case_fit, recursive_rows

import blqq_pymc as bq
from blqq_pymc.models.graph.model import build_graph

NEW = pd.DataFrame({"x": [-0.7, 0.4, 1.1], "w": [0.5, -0.3, 0.8]})
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")]


def model_of(name, latent, rows=None, **settings):
    case = CASES[name]
    rows = recursive_rows(300, 0, case.z_first) if rows is None else rows
    return quiet_model(rows, *case[:2], priors=WEAK, latent=latent, **dict(case.options), **settings)


def on_both_stacks(*cases):
    return [pytest.param(*case, marks=[pytest.mark.one_stack] * (k > 1)) for k, case in enumerate(cases)]


@pytest.mark.parametrize(
    ("name", "latent"),
    on_both_stacks(
        ("z", False), ("y curved", True), ("z mixture", True), ("z spread", False), ("y mixture", False)
    ),
)
def test_the_density_is_that_of_an_ordinary_column(name, latent):
    """With counts, and gaps in the explained response."""
    rows = recursive_rows(40, 0, CASES[name].z_first).assign(n=1 + np.arange(40) % 3)
    explained = "y" if CASES[name].z_first else "z"
    rows[explained] = rows[explained].mask(np.arange(40) % 7 == 0)
    model, rng = model_of(name, latent, rows, counts="n"), np.random.default_rng(0)
    plain = build_graph(model.rows.spec, model.problem, latent)
    point = {key: own + 0.3 * rng.normal(size=own.shape) for key, own in plain.initial_point().items()}
    ours, theirs = (own.compile_logp(mode="FAST_COMPILE")(point) for own in (model, plain))
    assert np.isfinite(theirs)
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "latent"),
    on_both_stacks(("z", True), ("y stepped", False), ("z mixture", False), ("y logged", True)),
)
def test_predictive_draws_for_new_rows_follow_the_structure(name, latent):
    fit, copies = case_fit(name), 3000
    new = NEW.loc[NEW.index.repeat(copies)].reset_index(drop=True)
    with model_of(name, latent):
        pm.set_data({"x_binary": new, "x_continuous": new})
        drawn = pm.sample_posterior_predictive(
            fit.idata, var_names=["z", "y"], random_seed=0, progressbar=False
        )
    z, y = (drawn.posterior_predictive[own].values[0, 0].reshape(len(NEW), copies).T for own in "zy")
    found = fit.predict(NEW, draws=1)
    assert_is_mean(found["probability"], z)
    assert_is_mean(found["mean"], y)
    assert_is_mean(fit.risk(NEW, below=1.2, draws=1)["risk"], z * (y < 1.2))


@pytest.mark.one_stack
def test_a_row_on_a_step_stays_on_its_side_when_y_is_transformed():
    rows = recursive_rows(60, 0, False).assign(v=lambda own: np.ceil(own["v"]))
    model = quiet_model(rows, "z ~ I(v > 2) + I(v >= 3):x", "np.log(v) ~ w", priors=WEAK, latent=False)
    plain = build_graph(model.rows.spec, model.problem, False)
    point = {key: own + 0.3 for key, own in plain.initial_point().items()}
    ours, theirs = (own.compile_logp(mode="FAST_COMPILE")(point) for own in (model, plain))
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.one_stack
def test_a_bare_design_is_refused_unless_it_is_the_training_one():
    with model_of("z", False) as model:
        saved = {name: model[name].get_value() for name in ("x_binary", "x_continuous")}
        with pytest.raises(
            bq.InputError, match="must be a table of the predictors, since its design depends on z"
        ):
            pm.set_data({"x_continuous": saved["x_continuous"] + 1})
        pm.set_data({"x_binary": NEW, "x_continuous": NEW})
        assert not model.is_unchanged()
        pm.set_data(saved)
        assert model.is_unchanged()
