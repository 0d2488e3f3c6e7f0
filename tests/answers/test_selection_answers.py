"""What a sample selection model answers, and how it says that an answer is an extrapolation."""

import numpy as np
import pytest
from fits import draws_of, selection_fit
from scipy.stats import norm
from simulator import selected_rows

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings

pytestmark = pytest.mark.one_stack

NEW = selected_rows(20, seed=4)
SEEN = NEW.dropna()


def is_noted(ask):
    with gathered_warnings(quiet=True) as heard:
        note = ask().attrs.get("note")
    assert [message for message in heard if "extrapolation" in message] == ([note] if note else [])
    return note is not None


def test_only_answers_about_unseen_y_are_extrapolations(heckman_fit):
    fit = heckman_fit
    assert is_noted(lambda: fit.predict(NEW))
    assert is_noted(lambda: fit.predict(NEW, given="binary"))
    assert is_noted(lambda: fit.predict(SEEN, given="continuous"))
    assert is_noted(lambda: fit.risk(NEW, below=5, event=False))
    assert is_noted(lambda: fit.risk(NEW, below=5, event=None))
    assert is_noted(lambda: fit.simulate(NEW, draws=5))
    assert not is_noted(lambda: fit.predict(NEW.assign(z=NEW["z"].where(NEW["z"] == 1)), given="binary"))
    assert not is_noted(lambda: fit.risk(NEW, below=5))


def test_averages_of_y_over_all_rows_are_noted(heckman_fit):
    assert is_noted(lambda: heckman_fit.effects(draws=20))
    assert is_noted(lambda: heckman_fit.contrast({"x": 1}, {"x": 0}, draws=20))
    with pytest.warns(bq.BLQQWarning, match="The curve of y covers rows with z = 0"):
        figure = bq.plots.response(heckman_fit, "x", max_rows=20, draws=20)
    assert figure.axes[1].get_title() == "Mean of y, seen or not"


def test_the_notes_follow_the_selected_class_and_the_model(sound_fit):
    fit = selection_fit(selected_rows(200, seed=5, seen=0), joint=False, draws=40, chains=1)
    assert not is_noted(lambda: fit.risk(NEW, below=5, event=False))
    with pytest.warns(
        bq.BLQQWarning, match="covers rows with z = 1, where y is not seen.*rho was fixed at 0"
    ):
        fit.risk(NEW, below=5)
    assert not is_noted(lambda: sound_fit.predict(NEW))


def test_the_correction_finds_everyones_mean_and_that_of_the_selected(heckman_fit):
    row = NEW.head(1).assign(x=-1.0, w=0.0, z=1.0)
    with gathered_warnings(quiet=True):
        everyone, selected = (heckman_fit.predict(row, given=given).iloc[0] for given in (None, "binary"))
    for found, truth in ((everyone, 4), (selected, 4 + 2 * 0.8 * norm.pdf(-0.4) / norm.cdf(-0.4))):
        assert abs(found["mean"] - truth) < found["mean_upper"] - found["mean_lower"] < 0.8  # four sds


def test_the_log_likelihood_is_heckmans(heckman_fit):
    rows = selected_rows(1000, seed=1)
    (a, b, c), (d, e), sigma, rho = (
        draws_of(heckman_fit, name)[0] for name in ("beta_binary", "beta_continuous", "sigma", "rho")
    )
    index, residual = a + b * rows["x"] + c * rows["w"], (rows["y"] - d - e * rows["x"]) / sigma
    seen = norm.logpdf(residual) - np.log(sigma) + norm.logcdf((index + rho * residual) / np.sqrt(1 - rho**2))
    found = bq.Fit(heckman_fit.record).add_log_likelihood().log_likelihood["joint"][0, 0]
    np.testing.assert_allclose(found, np.where(rows["z"] == 1, seen, norm.logcdf(-index)))


def test_a_fit_saved_without_rows_still_knows(heckman_fit, tmp_path):
    heckman_fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    assert loaded.warnings == heckman_fit.warnings == []
    assert repr(loaded).startswith("Sample selection model of z and y")
    assert "missing at random" not in repr(loaded)
    assert "that &#39;w&#39; can change z but not y" in loaded._repr_html_()
    assert is_noted(lambda: loaded.predict(NEW))
