"""Answers as draws, composite endpoints, limits from a column, and several contrasts at once."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from brute_force import assert_share, outcomes
from fits import unsampled_fit
from simulator import grouped_rows

import blqq_pymc as bq
from blqq_pymc.models import limits

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
SAMPLE = ("chain", "draw")
RISKS = {
    "either": ({"below": -1, "either": True}, lambda z, y, limit: z | (y < -1)),
    "neither": ({"above": 0, "event": False, "either": True}, lambda z, y, limit: ~z | (y > 0)),
    "column": ({"below": "limit"}, lambda z, y, limit: z & (y < limit)),
    "between": (
        {"above": "limit", "below": 2, "either": True},
        lambda z, y, limit: z | ((limit < y) & (y < 2)),
    ),
}


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows.dose, rows.x])


def flat(draws):
    return draws.stack(sample=SAMPLE).transpose("sample", ...).to_numpy()


def assert_summarises(table, draws):
    np.testing.assert_allclose(table.iloc[:, 0], draws.mean(SAMPLE), rtol=1e-10)
    np.testing.assert_allclose(table.iloc[:, 1:].T, draws.quantile([0.025, 0.975], SAMPLE), rtol=1e-10)


@pytest.mark.parametrize(("asked", "happens"), RISKS.values(), ids=RISKS)
def test_risks_and_contrasts_agree_with_simulation_at_every_draw(dose_fit, dose_rows, asked, happens):
    new, rng = dose_rows.head(12), np.random.default_rng(0)
    z, y = outcomes(dose_fit, design(new), design(new), 1500, rng)
    draws = dose_fit.risk(new, summary=False, **asked)["risk"]
    assert_share(flat(draws), happens(z, y, new.limit.to_numpy()[:, None]), 2)
    assert_summarises(dose_fit.risk(new, **asked), draws)

    x, column = design(new.assign(dose=2)), dose_fit.record.specification.options.weight_column
    happened = happens(*outcomes(dose_fit, x, x, 1500, rng), new.limit.to_numpy()[:, None])
    found = dose_fit.contrast({"dose": 2}, {"dose": 0}, new, summary=False, **asked)
    weights = None if column is None else new[column].to_numpy()[:, None]
    assert_share(flat(found["risk"].sel(measure="changed")), happened, (1, 2), weights)


def test_a_risk_can_use_the_rows_own_group():
    rows = grouped_rows(60, seed=0, g=6)
    fit = unsampled_fit(rows, "z ~ x + (1 | g)", "y ~ x + (1 | g)", stride=3)
    new = rows.head(5).assign(g=[*rows.g[:4], 99])
    draws = fit.risk(new, below=0, either=True, groups="known", summary=False)
    assert draws.draw.values.tolist() == list(range(0, 24, 3))
    assert draws.intercepts.values.tolist() == ["known"] * 4 + ["averaged"]
    kept = fit.record.groups.effects.reshape(16, 2, -1)[..., rows.g[:4]]
    x = np.column_stack([np.ones(4), rows.x[:4]])
    z, y = outcomes(fit, x, x, 3000, np.random.default_rng(0), kept.repeat(3, axis=0).swapaxes(0, 1))
    assert_share(flat(draws["risk"])[:, :4], (z | (y < 0))[::3], 2)
    averaged = fit.risk(new, below=0, either=True, summary=False)["risk"]
    np.testing.assert_allclose(draws["risk"][..., 4], averaged.sel(draw=draws.draw)[..., 4])
    table = fit.risk(new, below=0, either=True, groups="known")
    assert_summarises(table.iloc[:4, :3], draws["risk"][..., :4])
    assert table["intercepts"].tolist() == draws.intercepts.values.tolist()


@pytest.mark.parametrize("given", [None, "binary", "continuous"])
def test_the_draws_of_predictions_have_the_tables_means(dose_fit, dose_rows, given):
    new = dose_rows.head(4).assign(x=[0, np.nan, 1, 2]).set_axis(list("abcd"))
    table, draws = (dose_fit.predict(new, given=given, summary=own) for own in (True, False))
    assert list(draws) == ["probability", "mean"]
    assert draws.row.values.tolist() == list("abcd")
    weighted = {"binary": "mean", "continuous": "probability"}.get(given)
    for name, own in draws.items():
        mean = (own * draws.weight if name == weighted else own).mean(SAMPLE, skipna=False)
        np.testing.assert_allclose(table[name], mean, rtol=1e-10)


def test_effects_as_draws(small_fit):
    table, draws = small_fit.effects(), small_fit.effects(summary=False)
    assert draws.effect.values.tolist() == ["x", "w", "g: b vs a", "g: c vs a"]
    for role, name in (("binary", "probability"), ("continuous", "mean")):
        assert_summarises(table[table.response == role].iloc[:, 3:], draws[name])
    np.testing.assert_allclose(draws["mean"], small_fit.idata.posterior["beta_continuous"][..., 1:])
    assert az.rhat(draws)["probability"].shape == (4,)


def test_fewer_draws_keep_the_posteriors_labels(small_fit, few_rows):
    every, some = (small_fit.predict(few_rows.head(2), summary=False, draws=own) for own in (None, 15))
    assert dict(some.sizes) == {"chain": 2, "draw": 7, "row": 2}
    np.testing.assert_allclose(some["mean"], every["mean"].sel(draw=some.draw))


def test_several_values_are_the_separate_contrasts(small_fit):
    changed, baseline = {"g": ["b", "c"], "x": np.array([1, 2.5]), "w": 2}, {"g": "a", "x": 0}
    table, draws = (
        small_fit.contrast(changed, baseline, by="g", below=2500, summary=own) for own in (True, False)
    )
    assert list(table)[:4] == ["by_g", "g", "x", "quantity"]
    assert draws["risk"].dims == (*SAMPLE, "by_g", "g", "x", "measure")
    for (g, x), lines in table.groupby(["g", "x"]):
        alone = small_fit.contrast({"g": g, "x": x, "w": 2}, baseline, by="g", below=2500)
        np.testing.assert_allclose(lines[["mean", "lower", "upper"]], alone[["mean", "lower", "upper"]])
        for (by, quantity), own in lines.groupby(["by_g", "quantity"]):
            assert_summarises(
                own.iloc[:, -3:], draws[quantity].sel(by_g=by, g=g, x=x, measure=list(own.measure))
            )
    assert draws["mean"].sel(measure="ratio").isnull().all()


def test_a_limit_that_is_a_predictor_follows_its_setting(small_fit):
    by_name, by_value = (small_fit.contrast({"w": 3000}, {"w": 3000}, below=own) for own in ("w", 3000))
    pd.testing.assert_frame_equal(by_name, by_value)


def test_rows_without_their_limit_are_counted(small_fit, few_rows):
    new = few_rows.head(3).assign(limit=[2500, np.nan, 3000])
    with pytest.warns(bq.BLQQWarning, match=r"empty for 1 row with a missing value \(limit: 1\)"):
        assert small_fit.risk(new, below="limit")["risk"].isna().tolist() == [False, True, False]
    with pytest.warns(bq.BLQQWarning, match="Left out 1 row with a missing predictor or limit"):
        assert small_fit.contrast({"x": 1}, {"x": 0}, new, below="limit").attrs["rows"] == 2


def test_memory_is_checked_before_draws_are_made(small_fit, few_rows, monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 1e6)
    small_fit.predict(few_rows)
    with pytest.raises(bq.InputError, match="500 draws for 300 rows would need"):
        small_fit.predict(few_rows, summary=False)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda fit, new: fit.risk(new, below=1, event=None, either=True),
            "cannot be combined with event=None",
        ),
        (lambda fit, new: fit.contrast({"x": 1}, {}, either=True), "needs below, above or both"),
        (lambda fit, new: fit.risk(new, below="absent"), "lack the column 'absent'"),
        (lambda fit, new: fit.risk(new, below="g"), "'g' cannot be a limit"),
        (lambda fit, new: fit.risk(new, below="x", above="w"), "limits of the row with index 0"),
        (lambda fit, new: fit.contrast({"x": 1}, {}, below="k"), "Pass data that has that column"),
        (lambda fit, new: fit.risk(new, below=1, groups="known"), "needs a random intercept"),
        (lambda fit, new: fit.predict(new, summary=False, draws=1), "at least the number of chains, 2"),
        (lambda fit, new: fit.contrast({"x": [1, 1.0]}, {}), "given twice"),
        (lambda fit, new: fit.contrast({"x": []}, {}), "No value is given"),
        (lambda fit, new: fit.contrast({"x": 1}, {"x": [0, 2]}), "Only changed may have several"),
    ],
)
def test_bad_questions(small_fit, few_rows, ask, message):
    with pytest.raises(bq.InputError, match=message):
        ask(small_fit, few_rows)
