import tracemalloc

import numpy as np
import pandas as pd
import pytest
from fits import draws_of, fit_terms, short_fit
from scipy.special import ndtr
from simulator import plain_design, records

import blqq_pymc as bq
from blqq_pymc.answers import row_blocks
from blqq_pymc.system import progress

pytestmark = pytest.mark.one_stack

NEW = records(6, seed=2)


def test_predictions_average_over_the_draws(small_fit):
    result = small_fit.predict(NEW, prob=0.9)
    for name, values in (
        ("probability", ndtr(plain_design(NEW) @ draws_of(small_fit, "beta_binary").T)),
        ("mean", plain_design(NEW) @ draws_of(small_fit, "beta_continuous").T),
    ):
        np.testing.assert_allclose(result[name], values.mean(axis=1))
        limits = result[[f"{name}_lower", f"{name}_upper"]].T
        np.testing.assert_allclose(limits, np.quantile(values, [0.05, 0.95], axis=1))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([5, 3, 3, 3, 0, 5]),
        pd.Index(["f", "e", None, "c", "b", "a"], name="id"),
        pd.date_range("2020-01-01", periods=6, tz="UTC")[::-1],
        pd.MultiIndex.from_product([["p", "p"], [3, 2, 1]]),
    ],
)
def test_any_index_is_kept(few_rows, index):
    terms = "flag * I(w > 3)"
    fit = fit_terms(few_rows.set_axis(index.take(np.arange(300) % 6)), terms)
    plain, new = fit_terms(few_rows, terms), NEW.set_axis(index)
    expected = plain.predict(NEW, given="binary").set_axis(index)
    pd.testing.assert_frame_equal(fit.predict(new, given="binary"), expected)
    pd.testing.assert_frame_equal(fit.effects(), plain.effects())
    assert fit.risk(new, below=2500).index.equals(index)
    np.testing.assert_array_equal(fit.simulate(new, seed=1).y, plain.simulate(NEW, seed=1).y)


@pytest.mark.parametrize("new", [NEW[:0], pd.DataFrame(columns=NEW.columns)])
def test_no_rows_give_an_empty_table(small_fit, new):
    assert small_fit.predict(new, given="binary").shape == (0, 8)
    assert small_fit.risk(new, below=2500).shape == (0, 3)
    assert small_fit.simulate(new, draws=3).y.shape == (3, 0)


def test_a_missing_value_gives_an_empty_row(small_fit):
    new = NEW.assign(x=NEW.x.mask(NEW.index == 1), g=NEW.g.mask(NEW.index == 2), y=NEW.y.mask(NEW.index == 3))
    with pytest.warns(bq.BLQQWarning, match=r"empty for 3 rows with a missing value \(x: 1, g: 1, y: 1\)"):
        result = small_fit.predict(new, given="continuous")
    expected = small_fit.predict(NEW, given="continuous")
    expected.loc[1:3] = np.nan
    pd.testing.assert_frame_equal(result, expected)
    with pytest.warns(bq.BLQQWarning, match="empty for 1 row"):
        assert small_fit.predict(NEW[:1].assign(g=None)).isna().all(axis=None)


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("g", {"g": "d"}, "'g' has the level 'd'"),
        ("x:C(g, Sum)", {"g": "d"}, "'g' has the level 'd'"),
        ("C(k)", {"k": 7}, r"C\(k\) has the level 7"),
        ("C(k)", {"k": 1.5}, r"C\(k\) has the level 1.5"),
        ("C(np.floor(w))", {"w": 9.5}, r"C\(np.floor\(w\)\) has the level 9"),
        ("flag", {"flag": 2}, "'flag' was true or false"),
        ("x", {"x": np.inf}, "'x' is infinite"),
        ("x", {"x": "tall"}, "'x'.*'tall'"),
    ],
)
def test_a_value_that_the_fit_cannot_place_is_an_error(few_rows, terms, change, message):
    with pytest.raises(bq.InputError, match=message):
        fit_terms(few_rows, terms).predict(NEW.assign(**change))


def test_the_order_of_new_categories_does_not_matter(small_fit):
    reordered = NEW.assign(g=pd.Categorical(NEW.g, ["c", "unused", "b", "a"])).iloc[:, ::-1]
    pd.testing.assert_frame_equal(small_fit.predict(reordered), small_fit.predict(NEW))


@pytest.mark.parametrize(
    ("new", "settings", "message"),
    [
        (NEW.drop(columns="w"), {}, "lack the column 'w'"),
        (NEW.drop(columns="y"), {"given": "continuous"}, "lack the column 'y'"),
        (NEW.assign(z=2), {"given": "binary"}, "neither 0 nor 1"),
        (NEW, {"given": "y"}, "given must be one of"),
        (NEW, {"prob": 95}, "between 0 and 1"),
        (NEW, {"draws": 0}, "draws must be"),
        (NEW.iloc[0], {}, "must be a pandas DataFrame"),
    ],
)
def test_bad_requests_are_refused(small_fit, new, settings, message):
    with pytest.raises(bq.InputError, match=message):
        small_fit.predict(new, **settings)


def test_extrapolating_a_spline_warns_once_at_the_callers_line(few_rows, monkeypatch):
    monkeypatch.setattr(row_blocks, "DESIGN_ROWS", 2)
    fit = fit_terms(few_rows, "bs(w, df=4)")
    with pytest.warns(bq.BLQQWarning, match="extrapolated") as caught:
        fit.predict(NEW.assign(w=6.0))
    assert [warning.filename for warning in caught] == [__file__]


def test_far_tails_stay_finite(small_fit):
    new = NEW[:2].assign(x=[-200.0, 200.0], z=[1, 0])
    for given in (None, "binary", "continuous"):
        assert np.isfinite(small_fit.predict(new, given=given)).all(axis=None)


@pytest.mark.parametrize("draws", [None, 1])
def test_memory_does_not_grow_with_rows_times_draws(small_fit, draws, monkeypatch, capsys):
    monkeypatch.setattr(row_blocks, "available_cores", lambda: 2)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    new = records(10_000)
    tracemalloc.start()
    result = small_fit.predict(new, draws=draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # rows times draws would be 40 MB, and times points of noise 160 MB
    assert "10,000/10,000" in capsys.readouterr().err
    pd.testing.assert_frame_equal(result[-1:], small_fit.predict(new[-1:], draws=draws), rtol=1e-9)


def test_selection_is_by_the_equal_tailed_interval(large_fit):
    table = large_fit.select(prob=0.9)
    assert table.columns.tolist() == ["response", "term", "mean", "lower", "upper", "selected"]
    draws = np.hstack([draws_of(large_fit, "beta_binary"), draws_of(large_fit, "beta_continuous")])
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(draws, [0.05, 0.95], axis=0))
    assert table["selected"].all()


@pytest.mark.parametrize(
    ("standardize", "terms"), [(True, None), (False, None), (True, {"continuous": {"Intercept": (3, 1)}})]
)
def test_selected_predictions_hold_the_other_terms_at_their_centre(few_rows, standardize, terms):
    # Each row comes once with each value of `idle`, so that it has exactly no effect.
    data = pd.concat([few_rows.assign(idle=value, y=few_rows.y / 1000) for value in (-1.0, 3.0)])
    fit = short_fit(
        data,
        "z ~ x + idle",
        "y ~ x + idle",
        draws=300,
        standardize=standardize,
        priors=bq.Priors(terms=terms),
    )
    assert fit.select().query("term != 'Intercept'")["selected"].tolist() == [True, False] * 2
    expected = fit.predict(NEW.assign(idle=1.0 if standardize else 0.0))
    pd.testing.assert_frame_equal(fit.predict(NEW.assign(idle=50.0), selected=True), expected)
