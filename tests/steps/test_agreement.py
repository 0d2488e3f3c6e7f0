"""The samplers against NUTS on the graph, against themselves after recoding, and against the truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fits import assert_same_posterior, quiet_fit
from nuts_references import CASES, assert_agrees_with_nuts, assert_is_current
from simulator import TABLE_SIGMA, coefficients, table

import blqq_pymc as bq

RECOVERED_SDS = 3.5  # posterior standard deviations from the truth
DRAWS = {"holmes-held": 30_000, "collapsed": 5000}
FEWER_DRAWS = {"mixture": 4000} | {name: 2000 for name, case in CASES.items() if "|" in case.binary}
COMPARISONS = [
    *((name, "collapsed") for name in CASES),
    *((name, "holmes-held") for name in ("joint", "separate", "weak", "sparse", "fixed-rho")),
]


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(("name", "sampler"), COMPARISONS)
def test_the_samplers_agree_with_nuts_when_outcomes_are_missing(name, sampler):
    draws = CASES[name].draws(sampler=sampler, draws=FEWER_DRAWS.get(name, DRAWS[sampler]))
    assert_agrees_with_nuts(name, draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_reference_is_of_todays_data_and_graph(name):
    assert_is_current(name, CASES[name])


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_reference_is_out_of_date_after_a_change_to_the_data_or_the_prior():
    case = CASES["joint"]
    edited = case.data.assign(x2=case.data["x2"] + 0.001 * (case.data.index == 7))
    with pytest.raises(AssertionError, match="data have changed"):
        assert_is_current("joint", replace(case, data=edited))
    with pytest.raises(AssertionError, match="log density has changed"):
        assert_is_current("joint", replace(case, model={"priors": bq.Priors(nu=2.01)}))


@pytest.mark.slow
@pytest.mark.one_stack
def test_draws_that_are_half_a_standard_deviation_out_do_not_agree_with_nuts():
    draws = CASES["weak"].draws(draws=DRAWS["collapsed"])
    draws["rho[0]"] = draws["rho[0]"] + 0.5 * draws["rho[0]"].std()
    with pytest.raises(AssertionError, match=r"rho\[0\] differs"):
        assert_agrees_with_nuts("weak", draws)


def draws_of(data, sampler):
    return replace(CASES["joint"], data=data).draws(sampler=sampler, draws=DRAWS[sampler])


@pytest.mark.parametrize("sampler", [pytest.param("holmes-held", marks=pytest.mark.slow), "collapsed"])
def test_recoding_z_flips_rho_and_the_binary_coefficients(sampler):
    data = table(200, 3, slope=0.6)
    flipped = draws_of(data.eval("z = 1 - z"), sampler)
    assert flipped["rho[0]"].mean() > 0.4
    restored = {name: -v if name.startswith(("rho", "beta_binary")) else v for name, v in flipped.items()}
    assert_same_posterior(restored, draws_of(data, sampler))


def errors_in_sds(fit, intercept):
    truth = np.r_[*coefficients(2, intercept), TABLE_SIGMA, -0.6]
    summary = fit.summary().iloc[: len(truth)]
    return ((summary["mean"] - truth) / summary["sd"]).abs()


@pytest.mark.parametrize("sampler", ["holmes-held", "collapsed"])
def test_rows_without_y_undo_the_bias_of_dropping_them(sampler):
    data = table(4000, intercept=-0.3)
    data["y"] = data["y"].mask(np.random.default_rng(1).random(len(data)) < np.where(data["z"], 0.7, 0.04))
    assert data["y"].isna().mean() == pytest.approx(0.3, abs=0.02)
    assert errors_in_sds(quiet_fit(data, sampler=sampler, chains=2), -0.3).max() < RECOVERED_SDS
    dropped = errors_in_sds(quiet_fit(data, missing="drop"), -0.3)
    assert dropped[["beta_binary[Intercept]", "beta_continuous[Intercept]"]].min() > RECOVERED_SDS


def test_prevalence_recovers_the_population_from_a_balanced_sample():
    population = table(400_000, intercept=-1.61)
    assert population["z"].mean() == pytest.approx(0.07, abs=0.001)
    sample = pd.concat([rows.head(2000) for _, rows in population.groupby("z")])
    assert errors_in_sds(quiet_fit(sample, prevalence=0.07), -1.61).max() < RECOVERED_SDS
    plain = errors_in_sds(quiet_fit(sample), -1.61)
    assert (
        plain[["beta_binary[Intercept]", "beta_continuous[Intercept]", "sigma", "rho"]].min() > RECOVERED_SDS
    )


def test_holmes_held_refuses_prevalence():
    with pytest.raises(bq.InputError, match=r"Holmes–Held.*prevalence.*collapsed"):
        quiet_fit(table(50), sampler="holmes-held", prevalence=0.07)
