"""Under a survey, answers and checks speak of the population, and say that they are approximate."""

import numpy as np
import pandas as pd
import pytest
from fits import SURVEY, WEAK, draws_of, quiet_fit
from scipy.stats import norm
from simulator import survey_rows

import blqq_pymc as bq

pytestmark = pytest.mark.one_stack
ROWS = survey_rows(60, seed=1, strata=6)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(ROWS, survey=SURVEY, priors=WEAK, draws=500, chains=2)


def test_effects_and_contrasts_average_with_the_weights(fit):
    beta, shares = draws_of(fit, "beta_binary"), ROWS.weight / ROWS.weight.sum()
    index = beta @ [np.ones(len(ROWS)), ROWS.x]
    for data in (None, ROWS.drop(columns=["stratum", "z"])):
        assert fit.effects(data)["mean"][0] == pytest.approx(np.mean(beta[:, 1] * (norm.pdf(index) @ shares)))
        assert fit.contrast({"x": 0}, {}, data)["mean"][0] == pytest.approx(np.mean(norm.cdf(index) @ shares))


def test_the_summary_says_how_many_clusters_were_left_out():
    inside = quiet_fit(ROWS.assign(weight=ROWS.weight * (ROWS.psu > 0)), survey=SURVEY, draws=50, chains=2)
    assert "6 clusters left out of the fit, and so 48 degrees of freedom" in " ".join(str(inside).split())


def test_only_checks_need_the_ids_of_other_rows(fit):
    pd.testing.assert_frame_equal(fit.effects(ROWS.assign(psu=np.nan)), fit.effects(ROWS))
    with pytest.warns(bq.BLQQWarning, match="lack 'psu' of the survey's design"):
        bq.checks.posterior_predictive(fit, ROWS.drop(columns="psu"))


def test_a_subpopulations_own_file_can_be_passed_again():
    rows = ROWS.assign(
        g=np.where(ROWS.x > 1, "outside", np.where(ROWS.x > 0, "a", "b")), weight=ROWS.weight * (ROWS.x <= 1)
    )
    fit = quiet_fit(rows, survey=SURVEY, draws=50)
    pd.testing.assert_frame_equal(
        fit.contrast({"x": 0}, {}, rows, by="g"), fit.contrast({"x": 0}, {}, by="g")
    )
    pd.testing.assert_frame_equal(bq.checks.calibration(fit, rows), bq.checks.calibration(fit))


def test_the_checks_are_weighted_and_pass_a_right_model(fit):
    shapes, shares = bq.checks.posterior_predictive(fit), bq.checks.calibration(fit)
    events = ROWS[ROWS.z == 1]
    mean = shapes.query("statistic == 'mean'")["observed"].iloc[1]
    assert mean == pytest.approx(np.average(events.y, weights=events.weight))
    lowest = ROWS.nsmallest(shares["rows"][0], "x")
    assert shares["observed"][0] == pytest.approx(np.average(lowest.z, weights=lowest.weight))
    assert not shapes["flagged"].any()
    assert not shares["flagged"].any()
    assert shapes.attrs["scope"] == shares.attrs["scope"] == "population"
    with pytest.warns(bq.BLQQWarning, match="no column 'weight'"):
        assert bq.checks.calibration(fit, ROWS.drop(columns="weight"))["flagged"].any()


def test_the_checks_allow_for_clusters_and_still_catch_a_wrong_model():
    rows = survey_rows(40, seed=3, size=8, wider=0.0)
    copies = rows.loc[rows.index.repeat(25)]
    alone, clustered = (
        quiet_fit(copies, "z ~ x", "y ~ x", survey=own) for own in (bq.Survey("weight"), SURVEY)
    )
    for check in (bq.checks.posterior_predictive, bq.checks.calibration):
        assert check(alone)["flagged"].any()
        assert not check(clustered)["flagged"].any()
    assert not clustered.warnings
    heavy = quiet_fit(survey_rows(150, seed=0, wider=0.15), survey=SURVEY)
    assert bq.checks.posterior_predictive(heavy)["flagged"].any()
    assert "heavier tail" in heavy.warnings[0]


def test_what_has_no_meaning_says_so(fit):
    for ask in (fit.loo, fit.add_log_likelihood):
        with pytest.raises(bq.InputError, match="no meaning under a survey design"):
            ask()
    with pytest.warns(bq.BLQQWarning, match="intervals from pm.sample will be wrong"):
        bq.build_model(ROWS, "z ~ x", "y ~ x", survey=SURVEY)


def test_every_view_says_approximate_with_design_effects_and_degrees_of_freedom(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    effect = f"{fit.summary().at['rho', 'design_effect']:.2f}"
    for text in (" ".join(str(loaded).split()), loaded._repr_html_(), page):
        for words in ("approximate", "design effects", effect, "54 degrees of freedom", "60 clusters by psu"):
            assert words in text
    assert f"{np.average(ROWS.z, weights=ROWS.weight):.1%}, weighted" in page
    assert "approximate" in fit.predict(ROWS.head()).attrs["approximation"]
