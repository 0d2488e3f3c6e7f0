import formulaic
import numpy as np
import pandas as pd
import pytest
from fits import fit_terms, short_fit
from simulator import records

import blqq_pymc as bq
from blqq_pymc.models.design.formulas import parse_formulas
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

DATA = records(200)
TERMS = [
    "1",
    "0 + x",
    "0 + g",
    "x * g",
    "g:C(k)",
    "flag * x",
    "(x + w + g)**2",
    "g / x",
    "poly(x, 3)",
    "poly(x, 2, raw=True):g",
    "poly(np.log(w), 2)",
    "bs(x, df=5)",
    "cr(x, df=4, constraints='center')",
    "scale(x) + I(center(w)**2)",
    "C(g, Treatment('b'))",
    "C(g, Sum)",
    "C(k, levels=[3, 2, 1])",
    "C(k / 2)",
    "C(x > 0) + I(w > 3)",
    "C(np.where(x > 0, 'high', 'low'))",
    "C(np.digitize(w, [2, 3]))",
    "I((x**2 + w**2 + k**2)**0.5)",
]


def prepared(terms, data=DATA, **options):
    return prepare(data, f"z ~ {terms}", f"y ~ {terms}", ModelOptions(standardize=False, **options))


def encoding(terms, data=DATA, **options):
    return prepared(terms, data, **options).specification.binary.encoding


@pytest.mark.parametrize("terms", TERMS)
def test_the_design_is_formulaics(terms):
    expected = formulaic.model_matrix(terms, DATA, context={}, na_action="ignore")
    result = prepared(terms)
    assert result.specification.binary.encoding.names == tuple(expected.columns)
    np.testing.assert_allclose(result.problem.x, expected.to_numpy(float))


def test_a_row_predicts_the_same_alone_in_a_batch_and_from_a_file(tmp_path):
    fit = fit_terms(DATA, " + ".join(TERMS[TERMS.index("poly(x, 3)") :]))
    batch = fit.predict(DATA[:12])
    alone = pd.concat([fit.predict(DATA.iloc[[i]]) for i in range(2)])
    pd.testing.assert_frame_equal(alone, batch[:2], rtol=1e-9)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bq.load(tmp_path / "fit.nc").predict(DATA[:12]), batch, check_exact=True)


@pytest.mark.parametrize(
    ("terms", "orders"),
    [
        ("x + g", (0, 1, 1, 1)),
        ("x * w", (0, 1, 1, 2)),
        ("x * g", (0, 1, 1, 1, 2, 2)),
        ("I(x**2) + I(x * w) + I(x**2):w", (0, 2, 2, 3)),
        ("poly(x, 3)", (0, 1, 2, 3)),
        ("poly(x, 3, raw=True)", (0, 1, 2, 3)),
        ("poly(x, 2):w", (0, 2, 3)),
        ("np.log(w) + I(x / 10) + bs(x, df=3, degree=2, knots=None):k", (0, 1, 1, 2, 2, 2)),
    ],
)
def test_orders_come_from_the_formula(terms, orders):
    result = prepared(terms)
    assert tuple(result.problem.binary_orders) == tuple(result.problem.continuous_orders) == orders


def test_orders_are_overridden_by_term_or_column_however_spaced():
    assert encoding("g + I(x**2)", orders={"g": 2, "g[T.c]": 0, "I(x**2)": 1}).orders == (0, 2, 0, 1)


@pytest.mark.parametrize("orders", [{"nothing": 1}, {"x": -1}, {"x": 1.5}, [1, 2]])
def test_bad_orders_are_refused(orders):
    with pytest.raises(bq.InputError, match=r"order|no term 'nothing'"):
        encoding("x", orders=orders)


def test_a_dot_is_every_column_but_the_responses():
    assert encoding(". - g - k").names == ("Intercept", "x", "w", "flag")
    fit = short_fit(DATA, "I(k > 2) ~ . - z - g", "np.log(y) ~ x")
    assert fit.select()["term"].tolist() == ["Intercept", "x", "w", "flag", "Intercept", "x"]


def test_any_name_works_between_back_quotes(tmp_path):
    names = ["my age", "a$b", "class", "µg/L", "2nd", "1", "it's", 'a"b', "<b>", "x:w", "C", "np", "poly"]
    plain_names = [f"v{j}" for j in range(len(names))]
    plain = DATA.join(pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (200, 13)), columns=plain_names))
    odd = plain.rename(columns=dict(zip(plain_names, names, strict=True)))
    template = "`{0}` + center(np.log(`{0}`))"
    fit_terms(odd, " + ".join(map(template.format, names)) + " + C(g) + poly(x, 2)").save(tmp_path / "fit.nc")
    fit = bq.load(tmp_path / "fit.nc")
    expected = fit_terms(plain, " + ".join(map(template.format, plain_names)) + " + C(g) + poly(x, 2)")
    pd.testing.assert_frame_equal(fit.predict(odd[:3]), expected.predict(plain[:3]))
    assert fit.select()["term"][1:27:2].tolist() == names


def test_names_that_differ_only_in_punctuation_stay_apart():
    data = DATA.rename(columns={"x": "my age", "w": "my_age"})
    found = encoding("poly(`my age`, 2) + poly(my_age, 2) + I(Q('my age') * my_age)", data)
    expected = prepared("poly(x, 2) + poly(w, 2) + I(x * w)").problem.x
    np.testing.assert_allclose(found.matrix(data[:2]), expected[:2])


def test_numbered_columns_are_not_taken_for_the_intercept():
    data = DATA[["x", "w", "g", "z", "y"]].rename(columns={"x": 0, "w": 1, "g": 2})
    assert encoding(".", data).names == ("Intercept", "0", "1", "2[T.b]", "2[T.c]")


def test_dotted_names_need_no_back_quotes():
    data = DATA[["x", "w", "z", "y"]].rename(columns={"x": "birth.order"})
    assert encoding(". - birth.order + I(birth.order**2)", data).orders == (0, 1, 2)


def test_a_term_that_depends_on_other_rows_fits_but_cannot_predict():
    fit = fit_terms(DATA, "I(x - x.mean())")
    with pytest.raises(bq.InputError, match="depends on the other rows"):
        fit.predict(DATA)


def test_a_response_that_depends_on_other_rows_cannot_be_given():
    fit = short_fit(DATA, "I(w > w.median()) ~ x", "y ~ x")
    assert fit.predict(DATA[:2]).notna().all(axis=None)
    with pytest.raises(bq.InputError, match="depends on the other rows"):
        fit.predict(DATA[:2], given="binary")


@pytest.mark.parametrize(
    ("terms", "typed", "names"),
    [
        ("factor(k)", "factor(k)", ["C(k)[T.2]", "C(k)[T.3]"]),
        ("C(k)", "as.factor(k)[T.3]", ["C(k)[T.3]"]),
        ("x + I(x^2)", "I(x^2)", ["I(x ** 2)"]),
        ("x * g", "g[T.b]:x", ["x:g[T.b]"]),
        ("x * factor(k)", "factor(k):x", ["x:C(k)[T.2]", "x:C(k)[T.3]"]),
        ('relevel(g, "b")', 'relevel(g, "b")', ["C(g, Treatment('b'))[T.a]", "C(g, Treatment('b'))[T.c]"]),
        ("x + `w 2`", "`w 2`", ["w 2"]),
    ],
)
def test_priors_and_orders_may_name_a_term_as_a_formula_would(terms, typed, names):
    data, priors = DATA.assign(**{"w 2": DATA.w}), bq.Priors(terms={"binary": {typed: (1, 2)}})
    found = prepared(terms, data, priors=priors, orders={typed: 7})
    own = found.specification.binary.encoding
    assert [own.names[column] for column in found.problem.named[0]] == names
    assert [name for name, order in zip(own.names, own.orders, strict=True) if order == 7] == names


def test_a_term_may_not_be_named_twice():
    with pytest.raises(bq.InputError, match="are the same term"):
        prepared("C(k)", orders={"C(k)": 1, "factor(k)": 2})


@pytest.mark.parametrize("terms", ["(.)**9", "(.):(.):(.):(.)", " * ".join(f"x{j}" for j in range(40))])
def test_a_formula_that_would_take_hours_to_expand_is_refused(terms):
    with pytest.raises(bq.InputError, match="need over 10,000 design columns; the limit is 2,000"):
        parse_formulas(f"z ~ {terms}", "y ~ 1", ["z", "y", *(f"x{j}" for j in range(100))])


@pytest.mark.parametrize("terms", ["(a + b + c + d)**3", "(d + b:c + a)**2", "(a + b + c)**6"])
def test_a_power_gives_formulaics_terms_in_its_order(terms):
    formula, _ = parse_formulas(f"z ~ {terms}", "y ~ 1", list("zyabcd"))
    assert [":".join(f.code for f in term) for term in formula.terms] == list(
        map(str, formulaic.Formula(terms))
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["g", "C(g)", "C(g, levels=['b', 'a'])"])
def test_a_level_that_no_row_has_is_not_left_for_pandas_to_refuse(terms):
    rows = DATA.astype({"g": "category"}).query("g != 'c'")
    own = encoding(terms, rows)
    np.testing.assert_array_equal(own.matrix(rows)[:, 1], rows.g == ("a" if "levels" in terms else "b"))
