import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fits import quiet_fit
from simulator import make_births, table, with_responses

import blqq_pymc as bq
from blqq_pymc.steps import choice
from blqq_pymc.steps.collapsed import unshrunk

SHORT = {"draws": 400, "chains": 1}
COVARIATES = " + ".join(f"x{j}" for j in range(12))


def trial():
    """One effect, of three standard errors, among twelve covariates that do nothing at all."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x").assign(treated=np.arange(400) % 2)
    rows = with_responses(rows, rng, -0.5, 0)
    noise = smf.ols(f"y ~ treated + {COVARIATES}", rows).fit().resid
    return rows.assign(y=3000 - 150 * rows["treated"] + 500 * noise / noise.std())


def pulled(fit, response="y"):
    """By term: our estimate, the unshrunk one, and its standard error."""
    text = " ".join(warning for warning in fit.warnings if f"estimates for {response} far" in warning)
    found = re.findall(r"'([^']+)' is (\S+) here, and (\S+) unshrunk \(standard error (\S+)\)", text)
    return {term: [float(number) for number in numbers] for term, *numbers in found}


def test_a_pulled_term_is_named_with_least_squares_estimate_and_the_weak_prior_restores_it():
    data = trial()
    alone = smf.ols(f"y ~ treated + {COVARIATES}", data).fit()
    with pytest.warns(bq.BLQQWarning) as heard:
        fit = bq.fit(data, "z ~ .", "y ~ .", seed=1, progressbar=False, **SHORT)
    assert any(re.search("'treated' is .*use Priors.slopes=.weak", str(warning.message)) for warning in heard)
    ours = fit.summary().loc["beta_continuous[treated]", "mean"]
    assert ours > -75
    assert pulled(fit) == {"treated": pytest.approx([ours, -150, alone.bse["treated"]], abs=1)}
    assert "unshrunk" in fit._repr_html_()

    weak = quiet_fit(data, priors=bq.Priors(slopes="weak"), chains=2)
    assert weak.warnings == []
    mean, sd, ess = weak.summary().loc["beta_continuous[treated]", ["mean", "sd", "ess_bulk"]]
    assert mean == pytest.approx(-150, abs=4.5 * sd / np.sqrt(ess))
    assert sd == pytest.approx(alone.bse["treated"], rel=4.5 / np.sqrt(2 * ess))


def test_the_binary_estimate_is_a_probit_regressions():
    data = table(1000, 2, slope=0.8)
    fit = quiet_fit(data, joint=False, priors=bq.Priors(nu=1e4, delta2=1e-3), **SHORT)
    alone = smf.probit("z ~ x0 + x1", data).fit(disp=False)
    assert pulled(fit, "z")["x0"][1:] == pytest.approx([alone.params["x0"], alone.bse["x0"]], abs=0.002)


@pytest.mark.parametrize("slopes", ["hierarchy", "weak", "sparse"])
def test_nothing_is_said_when_the_data_decide_or_cannot_speak_alone(slopes):
    separated = table(100, 2).assign(z=lambda rows: rows["x0"] > 0)
    collinear = table(300, 2).eval("twin = x0")
    for data in (table(2000, 4), separated, collinear, table(12, 10)):
        fit = quiet_fit(data, priors=bq.Priors(slopes=slopes), **SHORT)
        assert not [warning for warning in fit.warnings if "unshrunk" in warning]


def test_a_users_own_prior_is_not_blamed_on_the_shared_one():
    """Pinning one of two correlated columns moves the other, as the user meant it to."""
    data = table(1000, 2).eval("x1 = x0 + x1 / 2")
    fit = quiet_fit(data, priors=bq.Priors(terms={"continuous": {"x0": (-2, 0.001)}}), joint=False, **SHORT)
    assert pulled(fit) == {}


def test_the_weak_prior_on_raw_units_says_that_it_is_not_weak():
    priors, births = bq.Priors(slopes="weak"), make_births(500)
    fit = quiet_fit(births, "preterm ~ .", "weight ~ .", priors=priors, standardize=False, **SHORT)
    assert {"Intercept", "smoker"} <= pulled(fit, "weight").keys()
    assert any("not standardised" in warning for warning in fit.warnings)


def test_the_weak_prior_is_not_advised_where_it_would_pull_harder():
    fit = quiet_fit(
        table(300, 2).eval("near = x0 + x1 / 300"), "z ~ 1", "y ~ x0 + near", priors=bq.Priors(nu=50), **SHORT
    )
    (warning,) = (warning for warning in fit.warnings if "'near' is" in warning)
    assert "nearly collinear" in warning
    assert "To estimate an effect" not in warning


def barely_identified_selection(exclusion, seed):
    """y is seen where z is 1, its error is a little skewed, and x4 acts on z alone."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(3000, 5))).add_prefix("x")
    of_u, own = rng.normal(size=(3000, 2)).T
    error = 0.4 * of_u + np.sqrt(0.84) * own
    z = 0.6 + 0.3 * rows["x0"] + exclusion * rows["x4"] + of_u > 0
    y = 10 + 0.055 * (rows["x0"] + rows["x1"]) + error + 0.05 * error**2
    return rows.assign(z=z, y=y.where(z)), "z ~ x0 + x1 + x4", "y ~ x0 + x1 + x2 + x3"


@pytest.mark.slow
@pytest.mark.one_stack
def test_the_weak_prior_is_not_blamed_when_the_draws_of_rho_leave_a_selection_models_peak(monkeypatch):
    data, *formulas = barely_identified_selection(0.05, seed=2)
    settings = {"priors": bq.Priors(slopes="weak"), "chains": 2}
    assert pulled(quiet_fit(data, *formulas, **settings)) == {}
    in_grams = quiet_fit(data.eval("y = 300 * y"), *formulas, standardize=False, **settings)
    assert "Intercept" in pulled(in_grams)
    # Without the scan of ρ the search finds a lesser peak, and only following the ridge spares the prior.
    monkeypatch.setattr(choice, "MOST_PROFILED", 0)
    assert pulled(quiet_fit(data, *formulas, **settings)) == {}
    monkeypatch.setattr(unshrunk, "ASTRAY", np.inf)
    assert "Intercept" in pulled(quiet_fit(data, *formulas, **settings))


def test_a_slope_is_named_when_the_hierarchy_drags_a_selection_models_rho_along_with_it():
    assert "x0" in pulled(quiet_fit(*barely_identified_selection(0.2, seed=12), chains=2))
