"""Answers from rows that were sampled by outcome, or that lack one."""

import numpy as np
import pandas as pd
import pytest
from fits import short_fit
from scipy.stats import norm
from simulator import records, true_index, true_mean

pytestmark = pytest.mark.one_stack


def assert_near(found, lower, upper, truth):
    assert np.all(abs(found - truth) < 4 * (upper - lower) / 3.92)


@pytest.fixture(scope="module")
def population():
    rows = records(200_000, seed=5)
    return rows[rows.x < -0.8]


@pytest.fixture(scope="module")
def balanced(population):
    return population.groupby("z").head(1500)


@pytest.fixture(scope="module")
def corrected(population, balanced):
    return short_fit(balanced, prevalence=population.z.mean(), draws=300)


def test_predictions_speak_of_the_population_and_say_so(population, balanced, corrected):
    new = population[-5:]
    result, plain = corrected.predict(new), short_fit(balanced).predict(new)
    assert_near(*result.filter(like="probability").T.to_numpy(), norm.cdf(true_index(new)))
    assert_near(*result.filter(like="mean").T.to_numpy(), true_mean(new))
    assert (plain["probability"] > 1.5 * result["probability"]).all()
    assert plain.attrs["scope"] == "sample"
    for answer in (result, corrected.risk(new, below=2500), corrected.simulate(new), corrected.effects(new)):
        assert answer.attrs["scope"] == "population"


def test_effects_average_over_the_population(population, balanced, corrected):
    weighted, over_population = corrected.effects().iloc[0], corrected.effects(population).iloc[0]
    assert_near(*weighted[["mean", "lower", "upper"]], 0.6 * norm.pdf(true_index(population)).mean())
    unweighted = corrected.effects(balanced).iloc[0]
    assert (
        abs(weighted["mean"] - over_population["mean"])
        < abs(unweighted["mean"] - over_population["mean"]) / 2
    )


def test_rows_without_an_outcome_count_in_effects_and_can_be_predicted(few_rows):
    data = few_rows.assign(y=few_rows.y.mask(few_rows.index < 50), z=few_rows.z.mask(few_rows.index >= 280))
    fit = short_fit(data)
    pd.testing.assert_frame_equal(fit.effects(), fit.effects(few_rows))
    assert fit.predict(data[:50], given="binary").notna().all(axis=None)
