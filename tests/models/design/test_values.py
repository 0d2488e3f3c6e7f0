"""A term's column is what it is in the user's own table: in the fit, for new rows and once saved."""

import json
import warnings
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fits import fit_terms
from simulator import records

import blqq_pymc as bq
from blqq_pymc.models.new_rows import designs, read_new_rows
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.storage import columns as stored
from blqq_pymc.tables import column_kinds

BASE = records(60)
K = BASE.k.to_numpy()
LONG = 2**60
SMOKING = {0: "never", 2: "former", 3: "weekly", 4: "daily"}

pytestmark = pytest.mark.filterwarnings("error", "ignore:The prior has shaped")


def pick(*values, dtype=None):
    return pd.Series([values[k - 1] for k in K], dtype=dtype)


def levels(*values, order=None, ordered=False):
    return pd.Categorical(pick(*values), order, ordered=ordered)


def prepared(data, terms, binary="z", **settings):
    options = ModelOptions(standardize=False, event=settings.pop("event", None))
    return prepare(data, f"{binary} ~ 1", f"y ~ {terms}", options, **settings)


def new_design(found, new):
    """The design of new rows, with the columns' kinds as a saved fit restores them."""
    kinds = column_kinds(found.rows)
    kinds = stored.restore_kinds(*json.loads(json.dumps([kinds, stored.describe_codebooks(kinds)])))
    rows, complete = read_new_rows(replace(found.specification, kinds=kinds), new, None)
    return designs(found.specification, rows.iloc[complete])[1]


def assert_columns(found, expected, *tables):
    expected = np.column_stack([np.ones(len(K)), *(pick(*column) for column in expected)]).astype(float)
    np.testing.assert_array_equal(found.problem.x, expected)
    for table in tables:
        np.testing.assert_array_equal(new_design(found, table), expected)


def as_csv(data, folder):
    data.to_csv(folder / "rows.csv", index=False)
    return folder / "rows.csv"


EDUCATION = levels("school", "phd", "none", order=["none", "school", "college", "phd"], ordered=True)
BANDS = pd.cut(pick(1, 2, 10), pd.IntervalIndex.from_tuples([(0, 1), (2, 2), (10, 30)], closed="both"))
CASES = [
    (levels(1, 2, 3), "I(v == 3) + I(2 != v)", [(0, 0, 1), (1, 0, 1)]),
    (levels(1, 2, 3), "I(v == '3') + I(v.eq(1))", [(0, 0, 1), (1, 0, 0)]),
    (levels(1, 2, 10), "I(v > 2) + I(v**2)", [(0, 0, 1), (1, 4, 100)]),
    (levels(1, 2, 4), "np.log2(v) + np.where(v > 2, v, 0)", [(0, 1, 2), (0, 0, 4)]),
    (levels(1, 2, 9), "np.clip(v, 2, 3) + I(v.cat.codes)", [(2, 2, 3), (0, 1, 2)]),
    (pick("a", "b", "c"), "I(v.map({'a': 0, 'b': 5, 'c': 7}))", [(0, 5, 7)]),
    (levels(LONG + 1, LONG + 2, LONG + 3), "I(v % 2)", [(1, 0, 1)]),
    (levels(1, 2, 3), "np.isin(v, [1, 3]) + I(v.isin([2, 3]))", [(1, 0, 1), (0, 1, 1)]),
    (levels(1, 2, 3), "C(v, Treatment(2))", [(1, 0, 0), (0, 0, 1)]),
    (levels(1, 2, 3), "C(v, contr.treatment(base='2'))", [(1, 0, 0), (0, 0, 1)]),
    (levels(1.0, 2.0, 3.0), "C(v, levels=[3, 2, 1])", [(0, 1, 0), (1, 0, 0)]),
    (levels(1, 2, 3, order=[3, 1, 2], ordered=True), "I(v > 1)", [(0, 1, 0)]),
    (levels(1, 2, 3, ordered=True), "I(v > 1.5)", [(0, 1, 1)]),
    (levels(0.1, 0.25, 1.0), "I(v == 0.1) + I(v == 1)", [(1, 0, 0), (0, 0, 1)]),
    (levels(True, False, True), "I(v == True)", [(1, 0, 1)]),
    (levels(True, False, True), "I(~v | (k == 3))", [(0, 1, 1)]),
    (levels(1, 2, "other"), "I(v == 2) + I(v == 'other')", [(0, 1, 0), (0, 0, 1)]),
    (BANDS, "I(v >= '[2, 2]') + I(v == '[10, 30]')", [(0, 1, 1), (0, 0, 1)]),
    (EDUCATION, "I(v >= 'college') + I('none' < v)", [(0, 1, 0), (1, 1, 0)]),
    (levels(3, 2, 1), "I(v == k) + I(k > v)", [(0, 1, 0), (0, 0, 1)]),
    (pick("a", "c", "d"), "I((v == np.where(k > 1, 'c', 'a')))", [(1, 1, 0)]),
    *(
        (pick(0.1, 0.7, 0.05, dtype=dtype), "I(v == 0.1) + I(v > 0.1)", [(1, 0, 0), (0, 1, 0)])
        for dtype in ("float32", "float16", "Float32")
    ),
    (pick(*map(Decimal, ("0.10", "0.3", "1"))), "I(v == 0.1) + I(v > 0.3)", [(1, 0, 0), (0, 0, 1)]),
    *(
        (pick(LONG + 1, LONG + 2, LONG + 3, dtype=dtype), "C(v)", [(0, 1, 0), (0, 0, 1)])
        for dtype in ("int64", "Int64", "uint64[pyarrow]", object, "category", str)
    ),
    (pick(*(Decimal(LONG + k) for k in (1, 2, 3))), f"I(v > {LONG + 1})", [(0, 1, 1)]),
    (pick(2**64 - 3, 2**64 - 2, 2**64 - 1), f"np.isin(v, [{2**64 - 2}]) + I(v % 4)", [(0, 1, 0), (1, 2, 3)]),
    (pick(-LONG - 1, -LONG, 5), f"I(v == -{LONG}) + I(-v // 10 % 10 * k)", [(0, 1, 0), (7, 14, 27)]),
    (pick(LONG + 1, LONG + 2, LONG + 4), f"I(v - {LONG}) + I(v**2 > 1e36 * k)", [(1, 2, 4), (1, 0, 0)]),
    (pick(10**25 + 1, 10**25 + 2, 3), f"I(v == {10**25 + 2})", [(0, 1, 0)]),
    (pick(1, 6, 4), "I(v & 4) + I((v >> 1) & 1)", [(0, 4, 4), (0, 1, 0)]),
    (pick(0, 1, 1), "I(v & (k < 3))", [(0, 1, 0)]),
    (pick(1, 2, 3), "I(v.astype(str) == '2')", [(0, 1, 0)]),
    (pick("250.1", "250.10", "250.2"), "C(v)", [(0, 1, 0), (0, 0, 1)]),
    (pick("1e3", "1000", "999"), "I(v == '1e3')", [(1, 0, 0)]),
    (pick("01", "1", "2"), "I(v == '01') + np.isin(v, ['1'])", [(1, 0, 0), (0, 1, 0)]),
    (pick("2", "10", "1"), "C(v, Treatment('2'))", [(0, 0, 1), (0, 1, 0)]),
    (pick("250.1", "251", "2500"), "I(v.str.startswith('250'))", [(1, 0, 1)]),
    (pick("true", "false", "true"), "I(v == 'true')", [(1, 0, 1)]),
    (pick("NA", "EU", "AS"), "I(v == 'NA')", [(1, 0, 0)]),
    (pick(" a", "b ", "c"), "I(v == ' a')", [(1, 0, 0)]),
]


@pytest.mark.parametrize(("column", "terms", "expected"), CASES)
def test_a_term_means_what_it_does_in_the_table(column, terms, expected, tmp_path):
    data = BASE.assign(v=column)
    found = prepared(data, terms)
    assert_columns(found, expected, data, as_csv(data, tmp_path))
    np.testing.assert_array_equal(new_design(found, data[:1]), found.problem.x[:1])


@pytest.mark.parametrize("dtype", ["category", "float32[pyarrow]"])
def test_single_precision_inside_another_type(dtype):
    single = BASE.assign(v=pick(0.1, 0.2, 0.05, dtype="float32"))
    data = single.astype({"v": dtype})
    assert_columns(prepared(data, "I(v == 0.1) + I(v > 0.1)"), [(1, 0, 0), (0, 1, 0)], data, single)


@pytest.mark.parametrize(
    ("cells", "terms", "expected"),
    [
        (("01", "1", "2"), "I(v == '01')", [(1, 0, 0)]),
        (("01", "02", "03"), "C(v, Treatment(2))", [(1, 0, 0), (0, 0, 1)]),
        (("NA", "EU", "AS"), "I(v == 'NA')", [(1, 0, 0)]),
        (("TRUE", "FALSE", "TRUE"), "I(v == 'TRUE')", [(1, 0, 1)]),
        (("0", "1", "2+"), "C(v, Treatment(1))", [(1, 0, 0), (0, 0, 1)]),
        ((LONG + 1, LONG + 2, LONG + 3), f"I(v == {LONG + 2})", [(0, 1, 0)]),
        ([f"{LONG + k}.0" for k in (1, 2, 3)], f"C(v, Treatment({LONG + 2}))", [(1, 0, 0), (0, 0, 1)]),
        ((10**25 + 1, 10**25 + 2, 10**25 + 3), "C(v)", [(0, 1, 0), (0, 0, 1)]),
    ],
)
def test_a_term_means_what_it_does_in_a_csv_file(cells, terms, expected, tmp_path):
    path = as_csv(BASE.assign(v=pick(*cells)), tmp_path)
    assert_columns(prepared(path, terms), expected, path)


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (pick(0.1, 0.2, 0.7, dtype="float32"), ["0.2", "0.7"]),
        (pick("250.10", "3", "1e3"), ["250.10", "1e3"]),
        (pick(LONG + 1, LONG + 2, 1), [str(LONG + 1), str(LONG + 2)]),
    ],
)
def test_levels_are_named_as_the_table_shows_them(column, names):
    found = prepared(BASE.assign(v=column), "C(v)").specification.continuous.encoding.names
    assert found[1:] == tuple(f"C(v)[T.{name}]" for name in names)


@pytest.mark.parametrize(
    ("column", "terms", "message", "expected"),
    [
        (pick("Yes", "YES", "no"), "I(v == 'YES') + I(v == 'Yes'):k", "merged", [(1, 1, 0), (1, 2, 0)]),
        (pick("I10", "I25", "J00"), "I(v >= 'I20')", "order of its characters", [(0, 1, 1)]),
        (pick("a", "b", "c"), "np.isin(v, ['a', 'B'])", "'B' in column 'v', which has no", [(1, 0, 0)]),
        (pick("a", "b", "c"), "I((v == 1) | (k == 1))", "1 in column 'v', which has no", [(1, 0, 0)]),
        (pick("250.1", "250.10", "3"), "C(v)", "written in several ways", [(1, 0, 0), (0, 1, 0)]),
    ],
)
def test_a_doubtful_reading_is_stated(column, terms, message, expected, tmp_path):
    path = as_csv(BASE.assign(v=column), tmp_path)
    with pytest.warns(bq.BLQQWarning, match=message):
        found = prepared(path, terms)
    assert_columns(found, expected, path)


@pytest.mark.parametrize(
    ("column", "terms", "message"),
    [
        (pick(1, 2, 3), "I(v == '1')", "holds numbers, so .* text '1'"),
        (pick(True, False, True), "I(v == 'True')", "holds True and False"),
        (np.nan, "I(v == 'a')", "No rows are left"),
        (levels("a", "b", "c"), "I(v > 'a')", "no order"),
        (levels("a", "b", "c"), "I(v * 2)", "not numbers, such as 'a'"),
        (EDUCATION, "I(v > 'colege')", "'colege' has no place in the order"),
        (pd.cut(K, [0, 1, 2, 10]), "I(v > 1)", "1 has no place in the order"),
        (pick("01/02/2020", "03/01/2019", "02/02/2021"), "I(v > '01/01/2020')", "dates"),
        (pick(1, 2, 3), "C(v, levels=[1, 2])", "level 3, which is not among 1, 2"),
    ],
)
def test_a_comparison_without_meaning_is_refused(column, terms, message):
    with pytest.raises(bq.InputError, match=message):
        prepared(BASE.assign(v=column), terms)


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (pick("250.1", "251", "252"), ["250.10"], "'250.10'.*never saw"),
        (pick("1", "2", "3"), ["01"], "'01'.*never saw"),
        (pick(LONG, LONG + 1, 3), [LONG + 2], "not among"),
        (pick(LONG, LONG + 1, 3), [float(LONG + 1)], "lose digits"),
    ],
)
def test_a_new_code_is_not_taken_for_one_that_looks_like_it(fitted, new, message):
    with pytest.raises(bq.InputError, match=message):
        new_design(prepared(BASE.assign(v=fitted), "C(v)"), {"v": new})


@pytest.mark.parametrize(
    ("column", "code"),
    [
        (pick(1.5, 99.9, 2, dtype="float32"), np.float32(99.9)),
        (pick(1.5, 99.9, 2, dtype="float16"), 99.9),
        (pick(1, 99999999, 2, dtype="float32"), 99999999),
        (pick(LONG, LONG + 1, LONG + 2, dtype="Int64"), LONG + 1),
        (pick(LONG, LONG + 1, LONG + 2, dtype=object), str(LONG + 1)),
        (pick("250.1", "250.10", "3"), "250.10"),
        (levels(1, 9, 2), "9.0"),
    ],
)
def test_a_missing_code_blanks_its_own_value_alone(column, code):
    data = BASE.assign(v=column)
    with pytest.warns(bq.BLQQWarning, match="Left out"):
        found = prepared(data, "C(v)", missing_codes={"v": [code]})
    assert found.rows.index.tolist() == np.flatnonzero(K != 2).tolist()
    np.testing.assert_array_equal(new_design(found, data), found.problem.x)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("I(v == 0) + I(v == 'daily')", [(1, 0, 0), (0, 0, 1)]),
        ("I(v > 0) + I(v >= 'weekly')", [(0, 1, 1), (0, 0, 1)]),
        ("C(v, Treatment(2))", [(1, 0, 0), (0, 0, 1)]),
        ("I(1 * v) + np.isin(v, ['never', 2])", [(0, 2, 4), (1, 1, 0)]),
    ],
)
def test_a_labelled_value_is_both_its_code_and_its_label(write, terms, expected, tmp_path):
    data, path = BASE.assign(v=pick(0, 2, 4)), tmp_path / "labelled"
    write(data, str(path), variable_value_labels={"v": SMOKING})
    assert_columns(prepared(path, terms), expected, path, as_csv(data, tmp_path), {"v": data.v.map(SMOKING)})


def test_a_few_labels_can_be_compared_with_and_declared_missing(tmp_path):
    data, path = BASE.assign(v=pick(1, 2, 7)), tmp_path / "labelled.sav"
    pyreadstat.write_sav(data, str(path), variable_value_labels={"v": {7: "away"}})
    assert_columns(prepared(path, "I(v == 'away')"), [(0, 0, 1)], path, data)
    with pytest.raises(bq.InputError, match="label's code, 7"):
        prepared(path, "v + I(v == 'away')")
    with pytest.warns(bq.BLQQWarning, match="Left out"):
        found = prepared(path, "v", missing_codes={"v": ["Away"]})
    assert new_design(found, {"v": [7, 2]}).tolist() == [[1, 2]]


@pytest.mark.parametrize("codes", ["abc", "123"])
def test_labels_of_text(codes, tmp_path):
    data, path = BASE.assign(v=pick(*codes)), tmp_path / "labelled.sav"
    labels = dict(zip(codes, ["Ward", "Clinic", "Unknown"], strict=True))
    pyreadstat.write_sav(data, str(path), variable_value_labels={"v": labels})
    found = prepared(path, f"I(v == '{codes[0]}') + I(v == 'Clinic')")
    assert_columns(found, [(1, 0, 0), (0, 1, 0)], path, as_csv(data, tmp_path))
    with pytest.warns(bq.BLQQWarning, match="Left out"):
        found = prepared(path, "v", missing_codes={"v": ["Unknown"]})
    assert found.specification.continuous.encoding.names == ("Intercept", "v[T.Clinic]")


def test_two_factors_are_compared_row_by_row():
    data = BASE.assign(u=pick("no", "Yes", "b"), v=pick("no", "a", "b"), s=EDUCATION, t=EDUCATION[::-1])
    found = prepared(data, "I(u == v) + I(s > t)")
    np.testing.assert_array_equal(found.problem.x[:, 1:].T, [data.u == data.v, data.s > data.t])


@pytest.mark.parametrize(
    ("column", "binary", "event", "label"),
    [
        (levels(1, 3, 3), "v", None, 3),
        (levels(2, 1, 1), "v", 1.0, 1),
        (levels(False, True, True), "v", 1, True),
        (pick(0.2, 0.1, 0.1, dtype="float32"), "v", 0.1, 0.1),
        (pick(0.21, 0.2, 0.2), "v", "0.2", 0.2),
        (pick(LONG + 2, LONG + 1, LONG + 1), "v", str(LONG + 1), LONG + 1),
        (pd.cut(K, [0, 1, 3]), "v", pd.Interval(1, 3), "(1, 3]"),
        (levels(1, 2, 3, ordered=True), "I(v > 1)", None, True),
        (pick("01", "1", "2"), "I(v != '01')", None, True),
    ],
)
def test_the_event_is_a_value_of_the_table(column, binary, event, label):
    found = prepared(BASE.assign(v=column), "x", binary, event=event)
    assert (found.specification.responses.event, type(found.specification.responses.event)) == (
        label,
        type(label),
    )
    np.testing.assert_array_equal(found.problem.z, K > 1)


def test_a_categorical_made_by_an_expression_has_effects():
    fit = fit_terms(BASE.assign(v=levels("a", "b", "c")), "I(v.map({'a': 0, 'b': 5, 'c': 7}))")
    np.testing.assert_allclose(fit.effects()["mean"][2:], fit.select()["mean"][4:])


def test_the_event_may_be_a_labels_code(tmp_path):
    path = tmp_path / "labelled.dta"
    pyreadstat.write_dta(BASE.assign(v=pick(4, 0, 0)), str(path), variable_value_labels={"v": SMOKING})
    for event in (0, "0", "Never"):
        assert prepared(path, "x", "v", event=event).specification.responses.event == "never"


@pytest.mark.parametrize("include_data", [False, True])
def test_every_answer_is_that_of_the_same_model_in_plain_columns(include_data, tmp_path):
    data = records(200)
    ranks = pd.cut(data.w, [0, 2, 4, 5], labels=[30, 10, 20])
    typed = data.assign(rank=ranks, id=LONG + data.k, dose=np.where(data.flag, 0.1, 0.2).astype("float32"))
    fit_terms(typed, "I(rank > 30) + C(id) + I(dose > 0.1)").save(
        tmp_path / "fit.nc", include_data=include_data
    )
    fit, expected = bq.load(tmp_path / "fit.nc"), fit_terms(data, "I(w > 2) + C(k) + I(~flag)")
    path = as_csv(typed, tmp_path)
    rows = None if include_data else path
    pd.testing.assert_frame_equal(fit.predict(path, given="binary"), expected.predict(data, given="binary"))
    np.testing.assert_allclose(fit.effects(rows)["mean"], expected.effects()["mean"])
    with warnings.catch_warnings(action="ignore", category=bq.BLQQWarning):
        checks = [bq.checks.posterior_predictive(*given) for given in ((fit, rows), (expected,))]
    pd.testing.assert_frame_equal(*checks)
