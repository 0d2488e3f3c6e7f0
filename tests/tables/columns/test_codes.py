import numpy as np
import pandas as pd
import pytest

from blqq_pymc.errors import BLQQWarning, InputError

AGES = list(range(15, 46)) * 3


@pytest.mark.parametrize("codes", [[99, "?"], ["99", "?"]])
def test_declared_codes_are_missing(codes, read):
    frame = read("age,town\n30,a\n99.0,99\n?,b\n", missing_codes={"age": codes, "town": codes})
    assert frame.isna().to_dict("list") == {"age": [False, True, True], "town": [False, True, False]}


def test_codes_in_categories_and_single_precision(read):
    frame = pd.DataFrame({"race": pd.Categorical([1, 9]), "bmi": np.float32([21.5, 99.9])})
    assert read(frame, missing_codes={"race": 9, "bmi": [99.9]}).iloc[1].isna().all()


def test_code_for_an_absent_column_is_an_error(read):
    with pytest.raises(InputError, match="Did you mean 'age'"):
        read("age\n1\n", missing_codes={"agee": [99]})


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*AGES, 99], "99"),
        ([*AGES, 98, 99], "98,99"),
        ([*range(500, 6000, 7), 9999], "9999"),
        ([*range(86), *[99] * 8], "99"),
        ([*range(60, 89), 999], "999"),
        ([1, 2] * 20 + [9], "9"),
        ([*AGES, -9], "-9"),
        ([*np.linspace(-3, 3), -999], "-999"),
    ],
)
def test_likely_code_is_pointed_out_and_kept(values, codes, read):
    with pytest.warns(BLQQWarning, match=f"--missing-code x={codes} "):
        assert read(pd.DataFrame({"x": values}))["x"].tolist() == values


@pytest.mark.parametrize(
    "values",
    [
        list(range(100)),
        [*range(18, 93), 99],
        list(range(10)) * 5,
        [0] * 50 + [1] * 20 + [2] * 9 + [3, 3, 4, 9],
        [-1, 0, 1] * 9,
        [-1, 1] * 9,
        list(range(-9, 20)),
        [*range(-99, 50, 3)],
        [94, 95, 96, 97, 98, 99] * 9,
    ],
)
def test_ordinary_values_raise_no_alarm(values, read):
    assert read(pd.DataFrame({"x": values}))["x"].tolist() == values


def test_factors_raise_no_alarm(read):
    assert read(pd.DataFrame({"x": [*AGES, 99]}), factors=["x"])["x"].max() == 99
