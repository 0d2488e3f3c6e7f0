"""The checks of a sample selection model, which sees y in one class only."""

import html

import numpy as np
import pytest
from fits import selection_fit
from simulator import selected_rows

import blqq_pymc as bq
from blqq_pymc import checks
from blqq_pymc.report.check_sections import check_parts

pytestmark = pytest.mark.one_stack


def flagged(table):
    return set(table["statistic"][table["flagged"]])


def test_a_right_model_passes_and_says_what_was_not_checked(heckman_fit):
    for rows in (None, selected_rows(600, seed=6)):
        shapes, groups = checks.posterior_predictive(heckman_fit, rows), checks.calibration(heckman_fit, rows)
        assert not flagged(shapes)
        assert not groups["flagged"].any()
    assert (set(shapes["class"]), set(groups["given"])) == ({"z = 1"}, {"x"})
    assert shapes.attrs["note"] == "Where z = 0, y is not seen, so it cannot be checked."
    assert groups.attrs["note"].startswith("Probabilities given y cannot be checked")


def test_the_trend_is_a_least_squares_slope_that_a_two_part_model_misses():
    rows = selected_rows(1000, seed=1)
    fit, seen = selection_fit(rows, joint=False, draws=50), rows.dropna()
    table = checks.posterior_predictive(fit)
    design = np.column_stack(
        [np.ones(len(seen)), seen["x"], fit.predict(seen, given="binary")["probability"]]
    )
    assert table["observed"].iloc[-1] == pytest.approx(np.linalg.lstsq(design, seen["y"])[0][-1])
    assert "selection trend" in flagged(table)


def test_calibration_needs_the_unselected_rows(heckman_fit):
    with pytest.raises(bq.InputError, match="needs the rows with z = 0 too"):
        checks.calibration(heckman_fit, selected_rows(100, seed=6).dropna())


@pytest.mark.slow
def test_rows_that_do_have_y_are_checked_in_both_classes(heckman_fit):
    rows = selected_rows(600, seed=6).fillna(selected_rows(600, seed=6, seen=0))
    shapes, groups = checks.posterior_predictive(heckman_fit, rows), checks.calibration(heckman_fit, rows)
    assert (shapes["class"].nunique(), groups["given"].nunique()) == (2, 2)
    assert "note" not in shapes.attrs | groups.attrs
    assert not flagged(shapes)


@pytest.mark.slow
def test_selection_of_non_events_in_a_sample_drawn_by_outcome():
    population = selected_rows(20_000, seed=7, seen=0)
    rows = population[(population["z"] == 0) & (population.index < 3000) | (population.index < 600)]
    fit = selection_fit(rows, prevalence=population["z"].mean(), draws=1000)
    assert fit.warnings == []
    summary = fit.summary().loc[["beta_binary[Intercept]", "beta_continuous[x]", "sigma", "rho"]]
    assert (abs(summary["mean"] - [0.2, 1, 2, 0.8]) < 4 * summary["sd"]).all()
    assert not flagged(checks.posterior_predictive(fit))
    assert not checks.calibration(fit)["flagged"].any()


@pytest.mark.slow
def test_errors_that_are_not_normal_put_the_correction_in_doubt():
    rows = selected_rows(1000, seed=1)
    verdict = check_parts(selection_fit(rows.assign(y=np.exp(rows["y"] / 3))).record)[0][0]
    assert verdict.is_concern
    assert "ρ and the coefficients of y are in doubt" in verdict.paragraphs[-1]


@pytest.mark.slow
def test_the_report_speaks_of_selection(heckman_fit, tmp_path):
    page = html.unescape(heckman_fit.report(tmp_path / "report.html").read_text(encoding="utf-8"))
    for said in ("<h1>Sample selection model", "if y could be seen in both", "so it cannot be checked"):
        assert said in page
    assert page.count("Heckman's") == 1
    for misleading in ("missing at random", "too few to check", "how often it is missing", "Warning."):
        assert misleading not in page
