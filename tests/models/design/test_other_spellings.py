import numpy as np
import pandas as pd
import pytest
from fits import fit_terms, short_fit
from scipy.interpolate import BSpline
from simulator import records

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.design.encoding import learn_encoding
from blqq_pymc.models.design.formulas import parse_formulas
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

DATA = records(120).assign(late=lambda d: d.w > 2, smoker=lambda d: (d.x > 0.3) * 1)
x, w, k, g, flag, late, smoker = (DATA[name] for name in ("x", "w", "k", "g", "flag", "late", "smoker"))
COLUMNS = {
    "I(2*x^2 + 1)": 2 * x * x + 1,
    "I(-x^2)": -(x * x),
    "I(w^-1)": 1 / w,
    "I(2^k^2)": 2.0 ** (k * k),
    "I(k^smoker)": np.where(smoker, k, 1),
    "log(w^2 + 1)": np.log(w * w + 1),
    "I(flag ^ late)": flag != late,
    "I(flag ^ late & (x > 0))": flag != (late & (x > 0)),
    "I(x > 0 & w < 3)": (x > 0) & (w < 3),
    "I(x > 1 || w < 3 && !flag)": (x > 1) | ((w < 3) & ~flag),
    "I(flag | late == FALSE)": flag | ~late,
    "I(!x > 1)": x <= 1,
    "I(!(k - 1))": k == 1,
    "I(k & smoker)": smoker,
    "I(flag & (k - 1))": flag & (k > 1),
    "I(2 < w <= 3)": (w > 2) & (w <= 3),
    "I(flag - late)": 1 * flag - 1 * late,
    "I(g %in% c('a', 'c'))": g != "b",
    "I(!k %in% 2:3)": k == 1,
    "I(k == 2 | k == 3L)": k > 1,
    "I(3 * k %% 2)": 3 * (k != 2),
    "I((3 * k) %% 4)": k.map({1: 3, 2: 2, 3: 1}),
    "I(3 * k % 2)": k != 2,
    "I(k.astype(int) & 2 == 2)": k > 1,
    "I(10 * w %/% 2)": 10 * np.floor(w / 2),
    "ifelse(x > 0 & flag == T, w, 0)": w * (x > 0) * flag,
    "as.numeric(x > 0)": x > 0,
    "as.integer(2 * x)": (2 * x).astype(int),
    "pmax(x, 0, w - 4)": np.max([x, 0 * x, w - 4], axis=0),
    "pmin(w, 3)": w.clip(upper=3),
    "log(w, 2)": np.log2(w),
    "log(w, base=10)": np.log10(w),
    "log1p(w)": np.log(1 + w),
    "exp10(x)": 10**x,
    "round(x, digits=1)": x.round(1),
    "sin(2 * pi * x)": np.sin(2 * np.pi * x),
    "scale(x, center=TRUE, scale=F)": x - x.mean(),
    "scale(w, center=FALSE)": w / np.sqrt(w @ w / (len(w) - 1)),
    "standardize(x)": (x - x.mean()) / x.std(ddof=0),
    "I(center(x) + center(x)^2)": (x - x.mean()) + (x - x.mean()) ** 2,
}
OURS = {
    "factor(k) + as.factor(smoker)": "C(k) + C(smoker)",
    "factor(k, levels=c(3, 1, 2))": "C(k, levels=[3, 1, 2])",
    "ordered(k)": "C(k, Poly)",
    'relevel(factor(k), ref="2")': "C(k, Treatment(2))",
    "relevel(g, 'b')": "C(g, Treatment('b'))",
    "poly(x, 2, raw=TRUE)": "poly(x, 2, raw=True)",
    "splines::bs(x, knots=c(0, 1), intercept=FALSE)": "bs(x, knots=[0, 1], include_intercept=False)",
    "I(x^3):w": "I(x**3):w",
}


def prepared(terms, data=DATA, response="y"):
    with gathered_warnings(quiet=True):
        return prepare(data, "z ~ 1", f"{response} ~ {terms}", ModelOptions(standardize=False))


def test_expressions_have_the_values_that_r_gives_them():
    rows = DATA.astype({"k": float, "smoker": float, "g": "category"})
    kinds = {name: dtype.kind for name, dtype in rows.dtypes.items()}
    formula = parse_formulas("z ~ " + " + ".join(COLUMNS), "y ~ 1", list(rows), kinds)[0]
    assert [e.code for e in formula.expressions if e.unknown_part(rows.columns)] == [
        "I(k.astype(int) & 2 == 2)"
    ]
    design = learn_encoding(formula, rows)[1]
    for column, (typed, expected) in zip(design.T[1:], COLUMNS.items(), strict=True):
        np.testing.assert_allclose(column, np.asarray(expected, float), err_msg=typed, atol=1e-12)


@pytest.mark.parametrize(("typed", "ours"), OURS.items())
def test_a_spelling_from_r_becomes_ours(typed, ours):
    first, second = (prepared(terms).specification.continuous.encoding for terms in (typed, ours))
    assert (first.names, first.orders) == (second.names, second.orders)


def test_whatever_is_respelled_saves_and_predicts(tmp_path):
    terms = "as.integer(x^3) + exp10(x) + round(w) + I(!k %in% 2:3) + I(center(x) * center(x)) + log(w, 2)"
    fit = fit_terms(DATA, terms)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bq.load(tmp_path / "fit.nc").predict(DATA[:1]), fit.predict(DATA)[:1])


def test_a_caret_is_a_power_unless_the_columns_are_boolean():
    design = prepared("I(w^k) + I(flag^late)").problem.x
    np.testing.assert_allclose(design[:, 1:], np.column_stack([w**k, flag != late]))


def test_columns_may_share_the_names_of_rs_functions_and_constants():
    data = DATA.rename(columns={"x": "T", "w": "c", "k": "factor", "smoker": "pi"})
    found = prepared("I(T^2) + pmin(c, 3) + factor(factor) + I(pi * (factor %in% c(1, 2)))", data)
    expected = prepared("I(x**2) + np.minimum(w, 3) + C(k) + I(smoker * (k < 3))")
    np.testing.assert_array_equal(found.problem.x, expected.problem.x)


def test_a_level_may_hold_brackets_and_operators():
    data = DATA.assign(g=g.map({"a": "(0,1]", "b": "(1,2] & x^2", "c": "~ T"}))
    design = prepared("I(g == '(1,2] & x^2') + I(g %in% '~ T')", data).problem.x
    np.testing.assert_array_equal(design[:, 1:], np.column_stack([g == "b", g == "c"]))


def test_knots_may_come_in_any_order():
    knots = np.pad([x.min(), -0.5, 0.5, x.max()], 3, "edge")
    expected = BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]
    np.testing.assert_allclose(prepared("bs(x, knots=[0.5, -0.5])").problem.x[:, 1:], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "ours"),
    [
        ("x + 2", "I(x + 2)"),
        ("w + 2*x", "I(2*x)"),
        ("x/2", "I(x/2)"),
        ("w^0.5", "I(w^0.5)"),
        ("w^-1", "I(w^-1)"),
        ("w + (x > 1)", "I((x > 1))"),
        ("x + offset(w)", "no offsets"),
        ("ns(x, 3)", "cr(x, df=4, constraints='center')"),
        ("cut(x, breaks=c(-Inf, 0, Inf), include.lowest=TRUE)", "C(np.digitize("),
        ("is.na(x)", "Cannot use is.na(x). Rows that lack a predictor are left out"),
        ("as.numeric(g)", "R would number the levels"),
        ("relevel(factor(k), ref=2)", "not its position"),
        ("factor(k, labels=c('a', 'b', 'c'))", "Rename levels in the table"),
        ("bs(x, knots=c(0, 1) * 2)", "List the values"),
        ("max(x, 0)", "np.maximum(a, b)"),
        ("np.maximum(x, w, k)", "too many arguments"),
        ("I(x - mean(x))", "center(x)"),
        ("log(df$w)", "write w"),
        ("i.k + x", "C(k)"),
        ("c.x#c.x", "I(x**2)"),
    ],
)
def test_a_refusal_gives_our_spelling(terms, ours):
    with pytest.raises(bq.InputError) as refusal:
        prepared(terms)
    assert ours in str(refusal.value)


@pytest.mark.parametrize(
    ("terms", "ours"),
    [
        *((terms, "I(x**2)") for terms in ("x + x^2", "x**2", "x:x", "x*x", "(x)^2", "x * (x + w)", "x:w:x")),
        ("log(w)^3", "I(log(w)**3)"),
        ("poly(x, 2)^2", "is just poly(x, 2)"),
        ("1/w", "I(1/w)"),
        ("x - w", "I(x - w)"),
        ("x - 5", "I(x - 5)"),
        ("-x + w", "I(-x)"),
        (". - log(w)", "log(w) is not among the terms"),
        ("w + (x - 1)", "I(x - 1)"),
        ("x %in% g", "write b:a"),
        ("w + poly(x, 0)", "poly(x, 0) gives no columns"),
        ("I(flag + late)", "1 * flag + late"),
    ],
)
def test_a_term_that_is_lost_draws_a_warning_with_our_spelling(terms, ours):
    assert ours in " ".join(prepared(terms).cautions)


@pytest.mark.parametrize(
    "terms",
    ["(x + w + k)^2 - w:x", "x * (. - g - y)", "0 + x - 1", "x + x", "x * w + x * k", "g + x %in% g", "g^2"],
)
def test_sound_algebra_draws_no_warning(terms):
    assert prepared(terms).cautions == []


def test_arithmetic_on_the_left_is_never_dropped_in_silence():
    assert "I(y - w)" in prepared("x", response="y - w").cautions[0]
    with pytest.raises(bq.InputError, match=r"write I\(y/1000\)"):
        prepared("x", response="y/1000")
    with pytest.raises(bq.InputError, match="each response its own formula"):
        prepared("x", response="cbind(y, w)")


def test_a_fit_keeps_the_warning_once():
    with pytest.warns(bq.BLQQWarning, match=r"I\(x\*\*2\)") as caught:
        fit = short_fit(DATA, "z ~ x + x^2", "y ~ x + x^2", ignoring=bq.ConvergenceWarning)
    assert len(caught) == fit.warnings.count(str(caught[0].message)) == 1
