"""At large n the prior hardly matters, and the classical estimates are an independent answer.

Those differ from the joint model's by a fraction of a standard error, since they use less of the data.
"""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from fits import fit_terms
from simulator import BINARY, CONTINUOUS, records

pytestmark = pytest.mark.one_stack

NEW = records(20, seed=2)


def assert_agrees(result, name, expected, errors, within):
    assert (abs(result[name].to_numpy() - expected) < within * errors).all()
    limits = result.filter(regex=f"^({name}_)?(lower|upper)$").to_numpy()
    np.testing.assert_allclose((limits[:, 1] - limits[:, 0]) / 3.92, errors, rtol=0.25)


def test_the_mean_and_its_intervals_are_those_of_least_squares(large_fit, many_rows):
    expected = smf.ols(CONTINUOUS, many_rows).fit().get_prediction(NEW).summary_frame()
    result = large_fit.predict(NEW)
    assert_agrees(result, "mean", expected["mean"], expected["mean_se"], within=0.4)
    np.testing.assert_allclose(result["predictive_lower"], expected["obs_ci_lower"], atol=15)
    np.testing.assert_allclose(result["predictive_upper"], expected["obs_ci_upper"], atol=15)


@pytest.mark.parametrize(("given", "formula"), [(None, BINARY), ("continuous", f"{BINARY} + y")])
def test_the_probability_is_that_of_a_probit(large_fit, many_rows, given, formula):
    expected = smf.probit(formula, many_rows).fit(disp=False).get_prediction(NEW)
    assert_agrees(
        large_fit.predict(NEW, given=given), "probability", expected.predicted, expected.se, within=1
    )


def test_effects_are_a_probits_margins_and_least_squares_slopes(large_fit, many_rows):
    effects = large_fit.effects(draws=400).groupby("response")
    probit, ols = smf.probit(BINARY, many_rows).fit(disp=False), smf.ols(CONTINUOUS, many_rows).fit()
    margins = probit.get_margeff().summary_frame().loc[["x", "w"]].to_numpy()
    binary = effects.get_group("binary")
    assert_agrees(binary[:2], "mean", margins[:, 0], margins[:, 1], within=1)
    chances = {level: probit.predict(many_rows.assign(g=level)).mean() for level in "abc"}
    for level, row in zip("bc", binary[2:].itertuples(), strict=True):
        assert row.contrast == f"{level} vs a"
        assert abs(row.mean - (chances[level] - chances["a"])) < (row.upper - row.lower) / 3.92
    terms = ["x", "w", "g[T.b]", "g[T.c]"]
    assert_agrees(effects.get_group("continuous"), "mean", ols.params[terms], ols.bse[terms], within=0.4)


def test_effects_pass_through_interactions_and_splines(many_rows):
    data = many_rows[:3000].assign(y=lambda d: d.y + 200 * np.sin(d.w) + 150 * d.x * (d.g == "b"))
    terms = "x * g + bs(w, df=4)"
    effects = fit_terms(data, terms, draws=400).effects().query("response == 'continuous'")
    ols, inner = smf.ols(f"y ~ {terms}", data).fit(), data[data.w.between(1.01, 4.99)]
    expected = [
        (ols.predict(data.assign(x=data.x + 1)) - ols.predict(data)).mean(),
        *((ols.predict(data.assign(g=g)) - ols.predict(data.assign(g="a"))).mean() for g in "bc"),
        (ols.predict(inner.assign(w=inner.w + 1e-4)) - ols.predict(inner)).mean() / 1e-4,
    ]
    assert (abs(effects["mean"] - expected) < (effects["upper"] - effects["lower"]) / 3.92).all()
