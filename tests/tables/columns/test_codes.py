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
        ([*range(500, 6000, 7), 9996, 9998], "9996,9998"),
        ([*range(500, 8000, 7), 9994, *[9996] * 9, 9998], "9994,9996,9998"),
        ([*range(13), 93, 95, 96, 97], "93,95,96,97"),
        ([*range(1, 31), 555, 777, 888, 999], "555,777,888,999"),
        ([*range(31), 55, 77, 99], "55,77,99"),
        ([*np.linspace(15, 45), 99.8, 99.9], "99.8,99.9"),
        ([*range(4000, 20_000, 90), 99_900], "99900"),
        ([1, 2] * 20 + [7, 9], "7,9"),
        ([1, 2] * 20 + [8], "8"),
        ([0, 1] * 20 + [6, 8, 9], "6,8,9"),
        ([1, 2, 3, 4, 5] * 20 + [7, 9, 9], "7,9"),
        ([1, 2, 3, 4, 5, 6] * 20 + [9], "9"),
        ([1, 2] * 20 + [7, 9, 99], "7,9,99"),
        ([*range(90, 97)] * 3 + [999], "999"),
        ([*range(-3, 4)] * 3 + [-999], "-999"),
        ([*AGES, -9, -8, -2, -1], "-9,-8,-2,-1"),
        ([*range(0, 9000, 50), -5, -4, -3], "-5,-4,-3"),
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
        [0, 1, 2, 4, 8] * 30,
        [0, 1, 2, 3, 7] * 30,
        [4, 6, 8] * 10,
        [10, 20, 90] * 10,
        [-2, -1, 1, 2] * 9,
        list(range(-3, 12)) * 3,
        [0] * 90 + [1] * 40 + [2] * 20 + [3] * 8 + [4, 4, 5, 7],
        [*range(30, 91), *[95] * 9],
    ],
)
def test_ordinary_values_raise_no_alarm(values, read):
    assert read(pd.DataFrame({"x": values}))["x"].tolist() == values


def test_factors_raise_no_alarm(read):
    assert read(pd.DataFrame({"x": [*AGES, 99]}), factors=["x"])["x"].max() == 99


def test_what_pandas_makes_of_a_transport_files_zeros_is_zero(read):
    with pytest.warns(BLQQWarning, match="'x' has 5.4e-79 in 2 rows.*read as 0"):
        assert read(pd.DataFrame({"x": [16.0**-65, 1, 16.0**-65, 1e-70]}))["x"].tolist() == [0, 1, 0, 1e-70]
