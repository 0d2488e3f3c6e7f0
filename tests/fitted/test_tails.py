"""A normal fit says when its tails are too light, and where that makes a risk wrong."""

import pickle
import re

import pandas as pd
import pytest
from fits import quiet_fit
from simulator import mixed_rows, model_rows, selected_rows, table, with_gaps

import blqq_pymc as bq

pytestmark = pytest.mark.one_stack

ROWS = mixed_rows(3000, seed=1)
SHORT = {"draws": 200, "chains": 1}


@pytest.fixture(scope="module")
def misfit():
    return quiet_fit(ROWS, **SHORT)


def of_tails(fit):
    return [warning for warning in fit.warnings if "heavier tail" in warning]


@pytest.mark.parametrize("settings", [{}, {"joint": False}, {"prevalence": 0.17}])
def test_a_heavy_tail_names_the_mixture(settings):
    (warning,) = of_tails(quiet_fit(ROWS, **SHORT, **settings))
    assert "lowest" in warning
    assert 'errors="mixture" (--errors mixture)' in warning


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        *((model_rows(count, seed=count), {}) for count in (120, 1000, 20_000)),
        (with_gaps(table(5000, rho=0.97)), {}),
        (table(5000, rho=0.9), {"joint": False}),
        (table(9000, rho=0.3, intercept=-1.5).sort_values("y"), {"joint": False}),
        (table(40_000, intercept=-1.61).groupby("z").head(2000), {"prevalence": 0.07}),
        (selected_rows(3000, seed=1), {}),
    ],
)
@pytest.mark.filterwarnings("error:This risk is probably")
def test_normal_errors_raise_no_alarm(data, settings):
    fit = quiet_fit(data, **SHORT, **settings)
    assert not of_tails(fit)
    assert fit.record.tail_counts is None
    fit.risk(data.head(), below=data["y"].quantile(0.01))


def test_a_risk_in_the_tail_warns_with_the_true_shares(misfit, tmp_path):
    misfit.save(tmp_path / "fit.nc")
    events = ROWS.query("z == 1")
    due = misfit.predict(events)["probability"]
    for fit in (misfit, bq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(misfit))):
        with pytest.warns(bq.BLQQWarning, match="too low.*with z = 1.*below 25,.*mixture") as caught:
            risk = fit.risk(events, below=25)["risk"]
        observed, expected = map(float, re.findall(r"([\d.]+)%", str(caught[0].message)))
        assert observed == pytest.approx(100 * (events["y"] < 25).mean(), rel=0.05)
        assert expected == pytest.approx(100 * (risk / due).mean(), rel=0.1)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.risk(ROWS.head(), below=-50),
        lambda fit: fit.risk(ROWS.head(), below=25, event=None),
        lambda fit: fit.risk(ROWS.head(), above=10, below=25),
        lambda fit: fit.contrast({"x": 1}, {"x": 0}, below=25),
    ],
    ids=["beyond the data", "y alone", "an interval", "a contrast"],
)
def test_every_way_of_asking_warns(misfit, ask):
    with pytest.warns(bq.BLQQWarning, match="This risk is probably too low"):
        ask(misfit)


def test_a_risk_of_y_alone_warns_when_one_class_is_too_small_to_count():
    rows = pd.concat([ROWS.query("z == 0"), ROWS.query("z == 1").head(20)])
    fit = quiet_fit(rows.assign(y=rows["y"] - 40 * (rows.index % 25 == 0)), **SHORT)
    with pytest.warns(bq.BLQQWarning, match="This risk is probably too low"):
        fit.risk(ROWS.head(), below=15, event=None)


def test_a_risk_where_they_agree_is_silent(misfit, mixture_fit, recwarn):
    misfit.risk(ROWS.head(), below=50)
    misfit.risk(ROWS.head(), above=25)
    mixture_fit.risk(ROWS.head(), below=25)
    assert not recwarn.list
