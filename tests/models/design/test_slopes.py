import numpy as np
import pandas as pd
import pytest
from fits import draws_of, fit_terms
from scipy.interpolate import BSpline
from scipy.stats import norm

import blqq_pymc as bq
from blqq_pymc.models.design.changes import design_slope
from blqq_pymc.models.design.encoding import learn_encoding
from blqq_pymc.models.design.formulas import parse_formulas
from blqq_pymc.models.design.side import Side

AGES = np.arange(18.0, 46)
SHARES = np.linspace(0, 1, 11)
NOISE = np.random.default_rng(0).standard_normal(40)
HEAVY = np.exp(12 * NOISE)


def table(x):
    position = np.arange(len(x))
    return pd.DataFrame({"x": x, "w": position % 3.0, "g": pd.Categorical(np.where(position % 2, "b", "a"))})


def side_of(terms, rows):
    formula = parse_formulas(f"z ~ {terms}", "y ~ 1", [*rows, "z", "y"])[0]
    return Side(formula, learn_encoding(formula, rows)[0], None)


def slopes(terms, x, at=None):
    return design_slope(side_of(f"0 + {terms}", table(x)), table(x if at is None else at), "x")


def half_on(kink, x):
    return np.heaviside(x - kink, 0.5)


@pytest.mark.parametrize(
    ("term", "x", "expected"),
    [
        ("I((x >= 35) * x)", AGES, lambda x: x >= 35),
        ("np.where(x > 35, x, 0)", AGES, lambda x: x > 35),
        ("I(x * (x >= 35).astype(int))", AGES, lambda x: x >= 35),
        ("I(x * np.floor(x / 5))", AGES, lambda x: x // 5),
        ("I(x % 5)", AGES, np.ones_like),
        ("I(100 % x)", AGES, lambda x: -(100 // x)),
        ("np.maximum(x - 35, 0)", AGES, lambda x: half_on(35, x)),
        ("abs(x - 35)", AGES, lambda x: np.sign(x - 35)),
        ("np.clip(x, 20, 40)", AGES, lambda x: half_on(20, x) - half_on(40, x)),
        ("np.clip(x, None, 40)", AGES, lambda x: 1 - half_on(40, x)),
        ("np.maximum(abs(x - 35), 0)", AGES, lambda x: np.sign(x - 35)),
        ("sqrt(x)", HEAVY, lambda x: 0.5 / x**0.5),
        ("log(x)", HEAVY, lambda x: 1 / x),
        ("I(1 / x)", HEAVY, lambda x: -(x**-2)),
        ("log(x - 17.999999)", AGES, lambda x: 1 / (x - 17.999999)),
        ("sqrt(1 - x)", SHARES * (1 - 1e-12), lambda x: -0.5 / (1 - x) ** 0.5),
        ("I(x**1.5)", SHARES, lambda x: 1.5 * x**0.5),
        ("I(x * sqrt(x))", SHARES, lambda x: 1.5 * x**0.5),
        ("x:sqrt(x)", SHARES, lambda x: 1.5 * x**0.5),
        ("I(sqrt(x)**2)", SHARES, np.ones_like),
        ("np.where(x > 0, log(x), 0)", SHARES, lambda x: (x > 0) / (x + (x == 0))),
        ("I(x**x + 2**x)", AGES / 10, lambda x: x**x * (1 + np.log(x)) + 2**x * np.log(2)),
        (
            "I(log2(x) + log10(x) - np.log1p(x))",
            AGES,
            lambda x: (1 / np.log(2) + 1 / np.log(10)) / x - 1 / (1 + x),
        ),
        (
            "I(exp(x) - np.expm1(-x) + exp2(x) + exp10(x))",
            SHARES,
            lambda x: 2 * np.cosh(x) + np.log(2) * 2**x + np.log(10) * 10**x,
        ),
        ("I(np.sin(x) * np.cos(x) + np.tan(x))", SHARES, lambda x: np.cos(2 * x) + 1 + np.tan(x) ** 2),
        (
            "I(np.tanh(x) + np.arctan(x) + np.square(x))",
            SHARES,
            lambda x: 1 - np.tanh(x) ** 2 + 1 / (1 + x**2) + 2 * x,
        ),
        ("I(x**3)", 1e-12 * NOISE, lambda x: 3 * x**2),
        ("np.power(x, 3)", 1e12 * NOISE, lambda x: 3 * x**2),
        ("I(center(x)**2)", 1e9 + NOISE, lambda x: 2 * (x - x.mean())),
        ("I(scale(x) * scale(x))", AGES, lambda x: 2 * (x - x.mean()) / x.var(ddof=1)),
        # No rule covers these.
        ("np.arcsinh(x)", HEAVY, lambda x: (1 + x**2) ** -0.5),
        ("np.cbrt(x)", 1e-12 * NOISE, lambda x: 1 / (3 * np.cbrt(x) ** 2)),
        ("np.cbrt(x)", 1e12 * NOISE, lambda x: 1 / (3 * np.cbrt(x) ** 2)),
        ("np.sinh(x - 1e9)", 1e9 + NOISE, lambda x: np.cosh(x - 1e9)),
        ("np.cosh(x)", SHARES, np.sinh),
        ("I(x.clip(lower=35))", AGES, lambda x: half_on(35, x)),
        ("I(x.where(x >= 35, 0))", AGES + 1e-6 * (AGES % 2), lambda x: x >= 35),
        ("I(x.where(x > 35, 0))", AGES, lambda x: x > 35),
        ("np.fmod(x, 5)", AGES, np.ones_like),
    ],
)
def test_a_slope_is_the_derivative_in_any_company(term, x, expected):
    wanted = expected(x).astype(float)
    margin = 1e-5 * np.median(np.abs(wanted)) * (wanted == 0) + 1e-5 * np.abs(wanted)
    assert (np.abs(slopes(term, x)[:, 0] - wanted) <= margin).all()
    for row in (0, 17 % len(x)):
        assert abs(slopes(term, x, at=x[[row, row]])[0, 0] - wanted[row]) <= margin[row]


@pytest.mark.parametrize(
    ("term", "vertical"),
    [
        ("sqrt(x)", [0]),
        ("sqrt(1 - x)", [10]),
        ("I(x**0.9)", [0]),
        ("sqrt(abs(x - 0.5))", [5]),
        ("sqrt(np.maximum(x - 0.5, 0))", [5]),
        ("poly(sqrt(x), 2)", [0]),
        ("bs(sqrt(x), df=4)", [0]),
        ("np.arcsin(x)", [10]),
        ("np.cbrt(x - 0.5)", [5]),
        ("I(x**0.2):I(x**0.3)", [0]),
        ("sqrt(x):w", []),  # w is 0 where x is
        ("sqrt(x * w)", []),
        ("I(w * sqrt(x))", []),
    ],
)
def test_only_a_vertical_row_has_no_slope(term, vertical):
    assert np.flatnonzero(~np.isfinite(slopes(term, SHARES)).all(axis=1)).tolist() == vertical


@pytest.mark.filterwarnings("ignore:Some rows lie outside")
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e9, 1), (0, 2**-40), (0, 2**40)])
@pytest.mark.parametrize("degree", [0, 1, 3, 5])
def test_a_b_splines_slope_is_scipys_on_knots_bounds_and_beyond(degree, origin, unit):
    at, knots = np.arange(15.0, 50), [origin + unit * 35, origin + unit * 25]
    found = slopes(f"bs(x, knots={knots}, degree={degree})", origin + unit * AGES, origin + unit * at)
    spline = BSpline(np.pad([18, 25, 35, 45], degree, "edge"), np.eye(degree + 3)[:, 1:], degree)
    np.testing.assert_allclose(unit * found, (spline(at - 1e-9, 1) + spline(at + 1e-9, 1)) / 2, atol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 4) * g",
        "poly(log(x), 3, raw=True):w + x",
        "cr(x, df=4, constraints='center') + x:g",
        "cc(x, df=4)",
        "g:bs(x, df=5, include_intercept=True, extrapolation='clip')",
        "bs(x, knots=np.quantile(w + 30, [0.5]), extrapolation='zero')",
        "poly(x, 2):log(x) + C(x > 30):x",
        "I(poly(x, 2)**2)",
    ],
)
def test_a_smooth_designs_slope_is_its_difference_quotient(terms):
    side, at = side_of(terms, table(AGES)), np.arange(10.5, 55)
    ends = [side.encoding.matrix(table(at + step)) for step in (-1e-4, 1e-4)]
    np.testing.assert_allclose(design_slope(side, table(at), "x"), (ends[1] - ends[0]) / 2e-4, atol=1e-6)


def test_a_column_called_int_has_a_slope():
    rows = table(AGES).rename(columns={"x": "int"})
    found = design_slope(side_of("0 + int + I(int**2)", rows), rows, "int")
    np.testing.assert_allclose(found, np.column_stack([AGES**0, 2 * AGES]))


def test_effects_beside_a_jump(few_rows):
    rows = few_rows.assign(age=np.resize(AGES, len(few_rows)))
    fit, late = fit_terms(rows, "age + I((age >= 35) * age)"), rows.age.to_numpy() >= 35
    beta1, beta2 = draws_of(fit, "beta_binary").T, draws_of(fit, "beta_continuous").T
    slope = beta1[1] + np.outer(late, beta1[2])
    on_z = (norm.pdf(beta1[0] + rows.age.to_numpy()[:, None] * slope) * slope).mean()
    np.testing.assert_allclose(fit.effects()["mean"], [on_z, (beta2[1] + late.mean() * beta2[2]).mean()])


@pytest.mark.parametrize("switch", ["I(w > 3)", "C(w > 3)"])
def test_a_switchs_effect_reaches_the_terms_that_are_built_on_it(few_rows, switch):
    fit = fit_terms(few_rows, f"{switch} + w + I((w > 3) * w)")
    beta = draws_of(fit, "beta_continuous").mean(axis=0)
    found = fit.effects().set_index(["response", "predictor"])["mean"]["continuous", switch]
    assert found == pytest.approx(beta[1] + beta[3] * few_rows.w.mean())


def test_an_infinite_slope_is_said_and_spares_the_other_effects(few_rows):
    rows = few_rows.assign(dose=few_rows.k - 1)
    fit = fit_terms(rows, "sqrt(dose) + x")
    with pytest.warns(
        bq.BLQQWarning, match=f"dose is infinite or undefined in {(rows.dose == 0).sum()} rows"
    ):
        assert fit.effects()["mean"].isna().tolist() == [True, False, True, False]
    dosed = rows[rows.dose > 0]
    expected = draws_of(fit, "beta_continuous")[:, 1].mean() * (0.5 / dosed.dose**0.5).mean()
    assert fit.effects(dosed)["mean"][2] == pytest.approx(expected)
