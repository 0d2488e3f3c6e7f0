import numpy as np
import pandas as pd
import pytest
from fits import quiet_fit
from scipy.special import ndtr
from scipy.stats import skew
from simulator import model_rows

import blqq_pymc as bq
from blqq_pymc import checks
from blqq_pymc.models.new_rows import designs

pytestmark = pytest.mark.one_stack

BOTH = pytest.mark.parametrize("check", [checks.posterior_predictive, checks.calibration])


@BOTH
def test_a_right_model_is_not_flagged(check, sound_fit):
    assert not check(sound_fit)["flagged"].any()
    assert not check(sound_fit, model_rows(600, seed=3))["flagged"].any()


def test_observed_statistics_are_those_of_each_class(sound_fit):
    rows = model_rows(600, seed=1)
    table = checks.posterior_predictive(sound_fit).set_index(["class", "statistic"])
    for z, y in rows.groupby("z")["y"]:
        own = table.loc[f"z = {z:.0f}"]
        tails = [(y < own.at["lowest 5%", "limit"]).mean(), (y > own.at["highest 5%", "limit"]).mean()]
        found = own.loc[["mean", "sd", "skewness", "lowest 5%", "highest 5%"], "observed"]
        np.testing.assert_allclose(found, [y.mean(), y.std(ddof=0), skew(y), *tails])


def test_expected_values_agree_with_predictions(sound_fit):
    rows = model_rows(600, seed=1)
    means = checks.posterior_predictive(sound_fit).query("statistic == 'mean'")
    exact = sound_fit.predict(rows, given="binary", draws=1000)["mean"].groupby(rows["z"]).mean()
    standard_error = (means["upper"] - means["lower"]) / 3.92 / np.sqrt(1000)
    assert (abs(means["expected"] - exact.to_numpy()) < 4 * standard_error).all()
    # The fit has seen these rows, so their y does not weight the draws again as a new row's would.
    draws, (x1, x2) = sound_fit.record.parameters(1000), designs(sound_fit.record.specification, rows)
    residual = (rows[["y"]].to_numpy() - x2 @ draws.beta_continuous.T) / draws.law.sigma
    given_y = ndtr((x1 @ draws.beta_binary.T + draws.law.rho * residual) / draws.law.s).mean(axis=1)
    chances = {"x": sound_fit.predict(rows, draws=1000)["probability"], "x and y": given_y}
    for given, groups in checks.calibration(sound_fit).groupby("given"):
        assert groups["expected"] @ groups["rows"] == pytest.approx(chances[given].sum())
        assert groups["observed"] @ groups["rows"] == pytest.approx(rows["z"].sum())


def test_real_birth_weights_have_a_heavy_lower_tail(births_fit):
    tail = checks.posterior_predictive(births_fit).set_index(["class", "statistic"])
    tail = tail.loc["preterm = 1", "lowest 1%"]
    assert tail["flagged"]
    assert tail["observed"] > 5 * tail["expected"]


def test_a_missed_curve_spoils_calibration():
    rows = model_rows(800, seed=4)
    rows["z"] = ((rows["x"] > 0.5) | (rows["x"] < -1.5)).astype(int)
    assert checks.calibration(quiet_fit(rows)).query("given == 'x'")["flagged"].any()


def test_y_missing_mostly_in_one_class_is_not_a_misfit():
    rows, chance = model_rows(1500, seed=5), np.random.default_rng(50).random(1500)
    rows.loc[chance < np.where(rows["z"] == 1, 0.7, 0.05), "y"] = np.nan
    rows.loc[:49, "z"] = np.nan
    fit = quiet_fit(rows)
    shapes, groups = checks.posterior_predictive(fit), checks.calibration(fit)
    assert not shapes["flagged"].any()
    assert not groups["flagged"].any()
    assert groups.groupby("given")["rows"].sum().tolist() == [1450, len(rows.dropna())]


def test_a_balanced_sample_is_checked_as_a_sample():
    population = model_rows(20_000, seed=6, intercept=-1.8)
    fit = quiet_fit(population.groupby("z").head(400), prevalence=population["z"].mean())
    for table in (checks.posterior_predictive(fit), checks.calibration(fit)):
        assert table.attrs["scope"] == "sample"
        assert not table["flagged"].any()
    others = population.tail(1000)
    assert checks.calibration(fit, others)["flagged"].any()
    table = checks.calibration(fit, others, population=True)
    assert table.attrs["scope"] == "population"
    assert not table["flagged"].any()
    with pytest.raises(bq.InputError, match="population=True needs data"):
        checks.calibration(fit, population=True)


def test_subsets_are_stated_and_keep_a_rare_class_whole(sound_fit):
    rows = model_rows(5000, seed=7, intercept=-3)
    table = checks.posterior_predictive(sound_fit, rows, max_rows=100).groupby("class").first()
    events = rows["z"].sum()
    assert table[["rows", "available"]].to_numpy().tolist() == [[100, 5000 - events], [events, events]]
    groups = checks.calibration(sound_fit, rows, max_rows=100)
    assert groups.query("given == 'x'")["rows"].sum() == 100
    assert groups.attrs["available"]["x"] == 5000


def test_a_subset_keeps_the_values_of_row_dependent_terms():
    fit = quiet_fit(model_rows(400, seed=8), continuous="y ~ w + I(x - x.mean())")
    assert not checks.posterior_predictive(fit, max_rows=100)["flagged"].any()


def test_equal_probabilities_share_a_group(births_fit):
    groups = checks.calibration(births_fit).query("given == 'x'")
    assert sorted(groups["rows"]) == sorted(bq.examples.births()["smoker"].value_counts())


@BOTH
def test_a_loaded_fit_needs_rows_and_then_agrees(check, sound_fit, rowless_fit):
    with pytest.raises(bq.InputError, match="Pass rows as data"):
        check(rowless_fit)
    table = check(sound_fit, max_rows=50)
    pd.testing.assert_frame_equal(check(rowless_fit, model_rows(600, seed=1), max_rows=50), table)
    assert not check(sound_fit, max_rows=50, seed=1).equals(table)


@BOTH
def test_bad_input_is_named(check, sound_fit):
    rows = model_rows(40, seed=9)
    for arguments, message in [
        ({"data": rows.drop(columns="y")}, "lack the column 'y'"),
        ({"data": rows.head(5)}, "at least 10 rows"),
        ({"max_rows": 0}, "max_rows"),
        ({"seed": -1}, "seed"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            check(sound_fit, **arguments)
    with pytest.warns(bq.BLQQWarning, match="Left out 1 row with a missing predictor"):
        check(sound_fit, rows.assign(x=rows["x"].mask(rows.index == 0)))
