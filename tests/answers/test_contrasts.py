import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fits import draws_of, fit_terms, short_fit
from scipy.special import ndtr
from scipy.stats import multivariate_normal
from simulator import RHO, SIGMA, plain_design, records, true_index, true_mean, with_gaps

import blqq_pymc as bq
from blqq_pymc.answers import averaged_rows, draw_sums

pytestmark = pytest.mark.one_stack

EXPOSURE = {"g": "b"}, {"g": "a"}


def indexed(table):
    return table.set_index(["quantity", "measure"])


def assert_averages_predictions(fit, changed, baseline, rows, **limits):
    table = indexed(fit.contrast(changed, baseline, rows, **limits))["mean"]
    for measure, values in (("changed", changed), ("baseline", baseline)):
        edited = rows.assign(**values)
        expected = fit.predict(edited).join(fit.risk(edited, **limits)).mean()
        for quantity in ("probability", "mean", "risk"):
            assert table[quantity, measure] == pytest.approx(expected[quantity], rel=1e-9)


def with_binary_draws(fit, beta):
    posterior = fit.record.posterior
    variables = posterior.variables | {"beta_binary": beta.reshape(posterior.variables["beta_binary"].shape)}
    return bq.Fit(replace(fit.record, posterior=replace(posterior, variables=variables)))


@pytest.fixture(scope="module")
def curved_fit(few_rows):
    rows = with_gaps(few_rows).assign(dummy=(few_rows.index % 2).astype(int))
    return short_fit(
        rows,
        "z ~ bs(x, df=4) + g * np.log(w) + flag + dummy",
        "y ~ poly(x, 2) * flag + C(k) + I(g == 'b') + center(w)",
        joint=False,
        missing_codes={"w": [99]},
    )


@pytest.fixture(scope="module")
def gappy_rows(few_rows):
    return with_gaps(few_rows)


@pytest.fixture(scope="module")
def population_fit(gappy_rows):
    return short_fit(gappy_rows, prevalence=0.05)


def test_every_figure_follows_from_the_draws(small_fit, few_rows):
    designs = [plain_design(few_rows.assign(**values)) for values in EXPOSURE]
    p1, p0 = (ndtr(x @ draws_of(small_fit, "beta_binary").T).mean(axis=0) for x in designs)
    m1, m0 = (x.mean(axis=0) @ draws_of(small_fit, "beta_continuous").T for x in designs)
    draws = [p0, p1, p1 - p0, p1 / p0, p1 * (1 - p0) / (p0 * (1 - p1)), m0, m1, m1 - m0]
    table, measures = small_fit.contrast(*EXPOSURE, prob=0.8), ["baseline", "changed", "difference"]
    assert list(table) == ["quantity", "measure", "mean", "lower", "upper"]
    assert list(table["quantity"]) == ["probability"] * 5 + ["mean"] * 3
    assert list(table["measure"]) == [*measures, "ratio", "odds_ratio", *measures]
    np.testing.assert_allclose(table.iloc[:, 2:], [[d.mean(), *np.quantile(d, [0.1, 0.9])] for d in draws])
    assert table.attrs == {"rows": 300, "event": "z = 1", "scope": "sample"}


def test_the_truth_is_recovered(large_fit, many_rows):
    rows, truths = many_rows[:100], []
    for values in EXPOSURE:
        index, mean = true_index(rows.assign(**values)), true_mean(rows.assign(**values))
        law = multivariate_normal(cov=[[1, -RHO], [-RHO, 1]], seed=0)
        risk = law.cdf(np.column_stack([index, (2800 - mean) / SIGMA]))
        truths.append(np.array([ndtr(index).mean(), mean.mean(), risk.mean()]))
    table = large_fit.contrast(*EXPOSURE, rows, below=2800).set_index("measure")
    for measure, truth in (("difference", truths[0] - truths[1]), ("ratio", (truths[0] / truths[1])[::2])):
        found = table.loc[measure]
        assert (abs(found["mean"] - truth) < 4 * (found["upper"] - found["lower"]) / 3.92).all()


@pytest.mark.parametrize(
    ("changed", "baseline", "limits"),
    [
        ({"x": 1.5}, {"x": -1}, {"below": 3000}),
        ({"g": "b", "k": 3, "flag": True}, {"w": 2, "flag": False}, {"above": 3000, "event": False}),
        ({"dummy": 1}, {}, {"above": 2800, "below": 3300, "event": None}),
    ],
)
def test_contrasts_average_the_predictions_of_edited_rows(curved_fit, few_rows, changed, baseline, limits):
    assert_averages_predictions(curved_fit, changed, baseline, few_rows[:20].assign(dummy=0), **limits)


def test_the_joint_risk_is_that_of_the_joint_model(small_fit, few_rows):
    assert_averages_predictions(small_fit, *EXPOSURE, few_rows[:10], below=2800)


def test_values_may_be_text(curved_fit):
    pd.testing.assert_frame_equal(
        curved_fit.contrast({"x": "0.5", "k": "2", "flag": "true"}, {}),
        curved_fit.contrast({"x": 0.5, "k": 2, "flag": True}, {}),
    )


def test_a_labelled_level_answers_to_its_label_and_its_code(few_rows, tmp_path):
    path = str(tmp_path / "rows.sav")
    labels = {"k": {1: "never", 2: "former", 3: "current"}}
    pyreadstat.write_sav(few_rows[["z", "y", "k"]], path, variable_value_labels=labels)
    fit = fit_terms(path, "k")
    table = fit.contrast({"k": "current"}, {"k": "never"}, path, by="k")
    assert list(table["k"].unique()) == ["never", "former", "current"]
    pd.testing.assert_frame_equal(fit.contrast({"k": 3}, {"k": "1"}, by="k"), table)
    slope = fit.summary().loc["beta_continuous[k[T.current]]", "mean"]
    np.testing.assert_allclose(table.query("quantity == 'mean' and measure == 'difference'")["mean"], slope)


def test_a_scenario_against_itself_changes_nothing(small_fit):
    table = small_fit.contrast({"x": 1}, {"x": 1}, below=3000, draws=10).set_index("measure").iloc[:, 1:]
    assert (table.loc["difference"] == 0).all(axis=None)
    assert (table.loc[["ratio", "odds_ratio"]] == 1).all(axis=None)


def test_only_columns_that_stay_as_observed_are_needed(small_fit, few_rows):
    whole = small_fit.contrast(*EXPOSURE)
    for rows in (few_rows.drop(columns="g"), few_rows.assign(g=None)):
        pd.testing.assert_frame_equal(small_fit.contrast(*EXPOSURE, rows), whole)
    with pytest.raises(bq.InputError, match="lack the column 'g'"):
        small_fit.contrast({"g": "b"}, {}, few_rows.drop(columns="g"))
    with pytest.warns(bq.BLQQWarning, match="Left out 3 rows with a missing predictor"):
        table = small_fit.contrast(
            *EXPOSURE, few_rows.assign(x=few_rows.x.mask(few_rows.index < 3, 99)), missing_codes={"x": [99]}
        )
    pd.testing.assert_frame_equal(table, small_fit.contrast(*EXPOSURE, few_rows[3:]))


@pytest.mark.parametrize(
    ("by", "values"),
    [("g", ["a", "b", "c"]), ("k", [1, 2, 3]), ("flag", [False, True]), ("site", ["01", "1"])],
)
def test_each_group_has_the_contrast_of_its_own_rows(small_fit, few_rows, by, values):
    rows = few_rows.assign(site=np.where(few_rows.x > 0, "01", "1")).set_axis([7] * 300)
    table = small_fit.contrast(*EXPOSURE, rows, by=by, draws=20)
    assert table.columns[0] == by
    assert list(map(repr, table[by].unique().tolist())) == list(map(repr, values))
    for value in values:
        alone = small_fit.contrast(*EXPOSURE, rows[rows[by] == value], draws=20)
        np.testing.assert_allclose(table[table[by] == value].iloc[:, 3:], alone.iloc[:, 2:])


def test_awkward_groups_are_spoken_of(small_fit, few_rows):
    rows = few_rows.assign(mean=few_rows.k.mask(few_rows.index < 4))
    with pytest.warns(bq.BLQQWarning) as heard:
        table = small_fit.contrast(*EXPOSURE, rows, by="mean", draws=5)
    assert "Left out 4 rows with mean missing" in str(heard[0].message)
    assert "under 'by_mean'" in str(heard[1].message)
    assert (table.columns[0], table.attrs["rows"]) == ("by_mean", 296)
    with pytest.warns(bq.BLQQWarning, match="not conditional on it"):
        small_fit.contrast(*EXPOSURE, by="z", draws=5)
    assert small_fit.contrast(*EXPOSURE, by="g", max_rows=10).attrs["rows"] == 30


def test_training_rows_are_weighted_to_the_population(population_fit, gappy_rows):
    events = gappy_rows.z.mean()
    weights = gappy_rows.z.map({1: 0.05 / events, 0: 0.95 / (1 - events)}).fillna(0)
    chances = population_fit.predict(gappy_rows.assign(g="b"))["probability"]
    changed = "quantity == 'probability' and measure == 'changed'"
    by_group = population_fit.contrast(*EXPOSURE, by="g").query(changed)["mean"]
    expected = (weights * chances).groupby(gappy_rows.g).sum() / weights.groupby(gappy_rows.g).sum()
    np.testing.assert_allclose(by_group, expected)
    unweighted = population_fit.contrast(*EXPOSURE, gappy_rows)
    np.testing.assert_allclose(unweighted.query(changed)["mean"], chances.mean())
    assert unweighted.attrs["scope"] == "population"
    differences = population_fit.contrast(*EXPOSURE, max_rows=100).query("measure == 'difference'")
    effects = population_fit.effects(max_rows=100).query("contrast == 'b vs a'")
    np.testing.assert_allclose(differences.iloc[:, 2:], effects.iloc[:, 3:])


def test_a_group_without_outcomes_has_no_weight(population_fit, gappy_rows):
    record = population_fit.record
    rows = record.rows.assign(z=record.rows.z.mask(gappy_rows.g == "c"))
    with pytest.warns(bq.BLQQWarning, match="Left out g = 'c'"):
        table = bq.Fit(replace(record, rows=rows)).contrast(*EXPOSURE, by="g")
    assert set(table["g"]) == {"a", "b"}


def test_loaded_fits_give_the_same(curved_fit, sound_fit, rowless_fit, tmp_path):
    curved_fit.save(tmp_path / "fit.nc", include_data=True)
    asked = {"g": "c", "k": 2}, {"flag": False}
    pd.testing.assert_frame_equal(
        bq.load(tmp_path / "fit.nc").contrast(*asked, by="flag"), curved_fit.contrast(*asked, by="flag")
    )
    pd.testing.assert_frame_equal(
        rowless_fit.contrast({"x": 1}, {}, sound_fit.record.rows, draws=20),
        sound_fit.contrast({"x": 1}, {}, draws=20),
    )
    with pytest.raises(bq.InputError, match="with no data needs the training rows"):
        rowless_fit.contrast({"x": 1}, {})


def test_blocks_change_nothing_and_keep_memory_flat(large_fit, small_fit, monkeypatch):
    whole = small_fit.contrast(*EXPOSURE, below=3000, draws=20)
    monkeypatch.setattr(draw_sums, "available_cores", lambda: 2)
    tracemalloc.start()
    large_fit.contrast(*EXPOSURE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000 * 800 / 4
    monkeypatch.setattr(averaged_rows, "DESIGN_CELLS", 700)
    monkeypatch.setattr(draw_sums.DrawSums, "block_cells", 40)
    pd.testing.assert_frame_equal(small_fit.contrast(*EXPOSURE, below=3000, draws=20), whole, rtol=1e-10)


def test_ratios_of_tiny_chances_are_right_or_are_left_empty(small_fit, few_rows):
    def ratios(intercept, **limits):
        fit = with_binary_draws(small_fit, np.tile([intercept, 0, 0, 0.1, 0], (500, 1)))
        table = fit.contrast(*EXPOSURE, few_rows[:3], **limits)
        return indexed(table[table["measure"].str.endswith("ratio")])

    np.testing.assert_allclose(ratios(-30.0), ndtr(-29.9) / ndtr(-30))
    with pytest.warns(bq.BLQQWarning, match="ratio of the probability is left empty"):
        assert ratios(-40.0).isna().all(axis=None)
    with pytest.warns(bq.BLQQWarning, match="odds ratio of the probability is left empty"):
        assert list(ratios(8.0)["mean"].isna()) == [False, True]
    with pytest.warns(bq.BLQQWarning, match="ratio of the risk is left empty"):
        assert list(ratios(-8.0, below=3000)["mean"].isna()) == [False, False, True, True]


def test_a_few_extreme_draws_spoil_only_the_mean_of_a_ratio(small_fit, few_rows):
    beta = np.tile([-1.0, 0, 0, 0.5, 0], (500, 1))
    for intercept, message in ((-6, "rests on a few extreme draws"), (-50, "left partly empty")):
        beta[0] = [intercept, 0, 0, -intercept, 0]
        with pytest.warns(bq.BLQQWarning, match=message):
            table = indexed(with_binary_draws(small_fit, beta).contrast(*EXPOSURE, few_rows[:3]))
        np.testing.assert_allclose(table.loc["probability", "ratio"][1:], ndtr(-0.5) / ndtr(-1))


@pytest.mark.parametrize(
    ("values", "message"), [({"x": 3.2}, "a spline is extrapolated"), ({"dummy": 2}, "only ever 0 or 1")]
)
def test_values_beyond_the_data_draw_one_warning(curved_fit, values, message):
    with pytest.warns(bq.BLQQWarning, match=message) as heard:
        curved_fit.contrast(values, values)
    assert sum(message in str(warning.message) for warning in heard) == 1


@pytest.mark.parametrize(
    ("changed", "settings", "message"),
    [
        ({"G": "a"}, {}, "no predictor 'G'. The predictors are 'x', 'g'"),
        ({"y": 1}, {}, "'y' is a response"),
        ({"g": "d"}, {}, "one of the levels 'a', 'b', 'c'"),
        ({"k": 4}, {}, "With k = 4.*not among 1, 2, 3"),
        ({"flag": 2}, {}, "True or False"),
        *(({"x": value}, {}, "one finite number") for value in (None, np.nan, np.inf, "2,500", {1}, 10**400)),
        ({"w": 99}, {}, "means unknown"),
        ({"w": -1}, {}, r"With w = -1.*np.log\(w\)"),
        ("g", {}, "changed must map predictors to values"),
        ({}, {"by": "site"}, "pass data that has it"),
        ({}, {"by": "x"}, "it has 300 values"),
        ({}, {"by": ["g"]}, "one column"),
        ({}, {"by": "site", "data": records(5).assign(dummy=0)}, "no column 'site'"),
        ({}, {"by": "site", "data": records(5).assign(dummy=0, site=np.nan)}, "missing in every row"),
        ({}, {"event": False}, "needs below, above or both"),
        ({}, {"below": 1, "above": 2}, "No value is both"),
        ({}, {"missing_codes": {"x": [0]}}, "only to data that you pass"),
        ({}, {"prob": 95}, "prob must be"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_refused(curved_fit, changed, settings, message):
    with pytest.raises(bq.InputError, match=message):
        curved_fit.contrast(changed, {}, **settings)


def test_a_term_that_depends_on_other_rows_is_refused(few_rows):
    with pytest.raises(bq.InputError, match="depends on the other rows"):
        fit_terms(few_rows, "I(x - x.mean())").contrast({"x": 1}, {"x": 0})
