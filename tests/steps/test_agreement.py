import numpy as np
import pandas as pd
import pytest
from fits import assert_same_posterior, quiet_fit, scalar_draws
from simulator import TABLE_SIGMA, coefficients, table, with_gaps

import blqq_pymc as bq

FORMULAS = "z ~ x0 + x1 + x0:x1", "y ~ x1 + x2"
TERMS = {"binary": {"x0": (0.2, 0.1)}, "continuous": {"x1": (-1, 0.3)}}
RECOVERED_SDS = 3.5  # posterior standard deviations from the truth
DRAWS = {"nuts": 1500, "holmes-held": 30_000, "collapsed": 5000}


def draws_of(data, sampler, **settings):
    cores = 1 if sampler == "nuts" else None
    return scalar_draws(
        quiet_fit(
            data, *FORMULAS, sampler=sampler, draws=DRAWS[sampler], chains=2, cores=cores, **settings
        ).idata
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "samplers"),
    [
        pytest.param({}, ["holmes-held", "collapsed"], marks=pytest.mark.one_stack),
        # Here NUTS can mix too slowly in the default prior's long tails of logit r to be a reference.
        pytest.param(
            {"joint": False, "priors": bq.Priors(a=1, b=1)},
            ["holmes-held", "collapsed"],
            marks=pytest.mark.exhaustive,
        ),
        pytest.param({"prevalence": 0.1}, ["collapsed"], marks=pytest.mark.exhaustive),
        pytest.param(
            {"priors": bq.Priors(slopes="weak", terms=TERMS)},
            ["holmes-held", "collapsed"],
            marks=pytest.mark.one_stack,
        ),
        ({"priors": bq.Priors(slopes="sparse", terms=TERMS)}, ["holmes-held", "collapsed"]),
    ],
    ids=["joint", "separate", "case-control", "weak", "sparse"],
)
def test_the_block_samplers_agree_with_nuts_when_outcomes_are_missing(settings, samplers):
    data = with_gaps(table(200, 3, slope=0.6))
    reference = draws_of(data, "nuts", **settings)
    for sampler in samplers:
        assert_same_posterior(draws_of(data, sampler, **settings), reference)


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
