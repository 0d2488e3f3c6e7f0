import numpy as np
import pandas as pd
import pytest
from fits import draws_of, fit_terms, short_fit

import blqq_pymc as bq
from blqq_pymc.answers import averaged_rows

pytestmark = pytest.mark.one_stack


@pytest.mark.parametrize(
    "terms", ["x * g + I(w**2)", "poly(x, 3) * g + np.log(w)", "bs(x, df=4):w + C(g, Sum)"]
)
def test_effects_are_differences_of_predictions(few_rows, terms):
    fit, rows = fit_terms(few_rows, terms), few_rows[:20]

    def average(**change):
        return fit.predict(rows.assign(**change))[["probability", "mean"]].mean().to_numpy()

    table = fit.effects(rows).set_index(["predictor", "contrast"]).sort_index(kind="stable")["mean"]
    for name in "xw":
        slope = (average(**{name: rows[name] + 1e-5}) - average(**{name: rows[name] - 1e-5})) / 2e-5
        np.testing.assert_allclose(table[name, "per unit"], slope, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(table["g", "c vs a"], average(g="c") - average(g="a"))


@pytest.mark.parametrize(
    ("terms", "contrasts"),
    [
        ("flag", ["True vs False"]),
        ("dummy", ["1 vs 0"]),
        ("C(k)", ["2 vs 1", "3 vs 1"]),
        ("C(g, Treatment('b'))", ["a vs b", "c vs b"]),
        ("x + C(x > 1)", ["per unit", "True vs False"]),
        ("x + I(x > 1)", ["per unit", "True vs False"]),
        ("x + np.where(x > 1, 1, 0)", ["per unit", "1 vs 0"]),
        ("I((x > 1).astype(int))", ["1 vs 0"]),
        ("np.floor(w)", ["per unit"]),
    ],
)
def test_an_additive_terms_effect_on_y_is_its_coefficient(few_rows, terms, contrasts):
    fit = fit_terms(few_rows.assign(dummy=few_rows.flag.astype(int)), terms)
    table = fit.effects().query("response == 'continuous'")
    assert table["contrast"].tolist() == contrasts
    slopes = draws_of(fit, "beta_continuous")[:, 1:]
    np.testing.assert_allclose(table["mean"], slopes.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(table["lower"], np.quantile(slopes, 0.025, axis=0), rtol=1e-6)


def test_each_response_has_the_effects_of_its_own_formula(few_rows):
    table = short_fit(few_rows, "z ~ w + flag", "y ~ x").effects()
    assert table[["response", "predictor"]].to_numpy().tolist() == [
        ["binary", "w"],
        ["binary", "flag"],
        ["continuous", "x"],
    ]


def test_an_intercept_alone_has_no_effects(few_rows):
    assert fit_terms(few_rows, "1").effects().shape == (0, 6)


def test_blocks_of_rows_give_the_same_average(small_fit, monkeypatch):
    whole = small_fit.effects()
    monkeypatch.setattr(averaged_rows, "DESIGN_CELLS", 600)
    pd.testing.assert_frame_equal(small_fit.effects(), whole, rtol=1e-6)


def test_the_rows_averaged_over_are_counted(small_fit, few_rows):
    assert small_fit.effects(max_rows=50).attrs["rows"] == 50
    with pytest.warns(bq.BLQQWarning, match="Left out 3 rows"):
        table = small_fit.effects(few_rows.assign(x=few_rows.x.mask(few_rows.index < 3)))
    pd.testing.assert_frame_equal(table, small_fit.effects(few_rows[3:]))
    with pytest.raises(bq.InputError, match="nothing to average over"):
        small_fit.effects(few_rows[:0])
