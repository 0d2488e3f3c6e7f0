import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from fits import draws_of, short_fit
from simulator import BINARY, CONTINUOUS, records

import blqq_pymc as bq
from blqq_pymc.models import limits

DATA = records(200)


@pytest.mark.parametrize(
    ("binary", "message"),
    [
        ("z ~ flagg", "no column 'flagg'. Did you mean 'flag'"),
        ("z ~ np.log(W)", "no column 'W'. Did you mean 'w'"),
        ("Z ~ x", "no column 'Z'"),
        ("z ~ mother age", "Write `mother age` between back-quotes"),
        ("z ~ I(z * x)", "response 'z' is among the predictors"),
        ("y ~ x", "Both formulas have the response 'y'"),
        ("x + w", "response ~ predictors"),
        ("z + flag ~ x", "must be one response"),
        ("z ~ x +", "Cannot read the formula"),
        ("z ~ 0", "has no terms"),
        ("z ~ x + 1 | g", r"goes in brackets, as in x \+ \(1 \| g\)"),
        ("z ~ nonsense(x)", "'nonsense' is not defined"),
        ("z ~ np.log(x)", r"np.log\(x\) is nan in the row with index \d"),
        ("z ~ np.where(x > 0, 'a', 'b')", r"gives text. Write C\("),
        ("z ~ I(1)", "one value for each row"),
        ("z ~ poly(k, 3)", "more distinct values than the 3"),
        ("k ~ x", "exactly two values, but has 3: 1, 2, 3"),
        (None, "must be text"),
    ],
)
def test_a_bad_formula_names_its_fault(binary, message):
    with pytest.raises(bq.InputError, match=message):
        short_fit(DATA.assign(**{"mother age": DATA.w}), binary)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(z=1), "exactly two values, but has 1"),
        (DATA.assign(z=np.nan), "exactly two values, but has none"),
        (DATA.assign(y=5.0), "constant: always 5"),
        (DATA.assign(y=np.nan), "missing in every row"),
        (DATA.assign(y=DATA.g), "must be numeric"),
        (DATA.assign(x=DATA.x.mask(DATA.index == 4, np.inf)), "'x' is infinite in the row with index 4"),
        (DATA.assign(y=DATA.y.mask(DATA.index == 4, -np.inf)), "'y' is infinite in the row with index 4"),
        (DATA.assign(x=DATA.x * 1e200), "Change its units"),
        (DATA[:0], "no rows"),
        (DATA.assign(x=np.nan), r"No rows are left.*x: 200"),
    ],
)
def test_bad_data_names_its_fault(data, message):
    with pytest.raises(bq.InputError, match=message):
        short_fit(data)


@pytest.mark.parametrize(
    ("data", "binary", "message"),
    [
        (DATA.assign(z=DATA.x > 0), BINARY, "separate events from non-events"),
        (DATA.assign(z=DATA.z * (DATA.g != "c")), BINARY, "separate events from non-events"),
        (DATA.assign(w=2.0), BINARY, "constant or collinear: 'w'"),
        (DATA.assign(w=2 * DATA.x), BINARY, "constant or collinear: 'x', 'w'"),
        (DATA.assign(g="a"), BINARY, "g is constant, always 'a'"),
        (DATA[:12], "z ~ (x + w + k + flag)**4", r"more coefficients \(16\) than rows \(12\)"),
        (DATA, "I(y < 2800) ~ x", "comes from the same column as y"),
    ],
)
def test_a_degenerate_design_is_sampled_with_a_warning(data, binary, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = short_fit(data, binary, ignoring=bq.ConvergenceWarning)
    (warning,) = [w for w in caught if pd.Series([str(w.message)]).str.contains(message).item()]
    assert warning.filename.endswith("fits.py")
    assert str(warning.message) in fit.warnings
    assert np.isfinite(draws_of(fit, "beta_binary")).all()


@pytest.mark.filterwarnings("error::blqq_pymc.BLQQWarning")
def test_ordinary_data_draws_no_warning_and_is_left_untouched():
    data = DATA.copy()
    short_fit(data, ignoring=bq.ConvergenceWarning)
    pd.testing.assert_frame_equal(data, DATA)


def test_rows_missing_a_predictor_are_counted_and_leave_both_formulas():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 5), g=DATA.g.mask(DATA.index.isin([4, 5, 6])))
    with pytest.warns(bq.BLQQWarning, match=r"Left out 7 rows with a missing predictor \(x: 5, g: 3\)"):
        fit = short_fit(data, "z ~ x", "y ~ g", ignoring=bq.ConvergenceWarning)
    complete = short_fit(DATA[7:], "z ~ x", "y ~ g")
    np.testing.assert_array_equal(draws_of(fit, "rho"), draws_of(complete, "rho"))
    assert "193 used of 200" in repr(fit)


@pytest.mark.parametrize(
    ("missing", "lines"),
    [
        ("use", ["198 used", "2 rows with both", "3 rows with z missing", "5 rows with y missing"]),
        ("drop", ["190 used", "10 rows with a missing response"]),
    ],
)
def test_rows_missing_a_response_are_counted(missing, lines):
    data = DATA.assign(z=DATA.z.mask(DATA.index < 5), y=DATA.y.mask(DATA.index.isin(range(3, 10))))
    text = repr(short_fit(data, missing=missing))
    assert [line for line in lines if line not in text] == []


@pytest.mark.parametrize("terms", ["C(x):C(w)", "poly(x, 100000)", "bs(x, df=100000)"])
def test_too_many_columns_are_refused_before_they_are_built(terms):
    tracemalloc.start()
    with pytest.raises(bq.InputError, match=r"the limit is 2,000\. The term .* alone needs"):
        short_fit(DATA, f"z ~ {terms}", CONTINUOUS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(DATA) * 40_000 / 2


def test_work_beyond_the_memory_is_refused(monkeypatch):
    fit = short_fit(DATA)
    monkeypatch.setattr(limits, "total_memory", lambda: 10_000)
    for work in (lambda: short_fit(DATA), lambda: fit.simulate(DATA), fit.add_log_likelihood):
        with pytest.raises(bq.InputError, match="GB of memory"):
            work()


def test_too_many_draws_are_refused():
    with pytest.raises(bq.InputError, match="Ask for fewer draws"):
        short_fit(DATA, draws=10**13)
