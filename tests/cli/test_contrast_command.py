import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import fit_terms
from simulator import records

ROWS = records(200).assign(**{"a=b": lambda rows: np.where(rows.w > 3, ">=3", "=low")})


@pytest.fixture(scope="module")
def fit():
    return fit_terms(ROWS, "x + g + C(k) + flag + `a=b`")


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path, include_data=True)
    return path


def test_text_is_read_as_each_columns_own_type(blqq, fit, saved):
    flags = "--changed x=-0.5 --changed k=2 --changed flag=true --changed a=b=>=3 --baseline g=c"
    outcome = blqq("contrast", saved, *flags.split(), "--below", 3000, "--above", 2000, "--prob", 0.5)
    expected = fit.contrast(
        {"x": -0.5, "k": 2, "flag": True, "a=b": ">=3"}, {"g": "c"}, below=3000, above=2000, prob=0.5
    )
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(outcome.out)), expected)
    assert "The event is z = 1. Averages are over 200 training rows." in outcome.err


def test_groups_of_a_file_are_written_as_text(blqq, fit, saved):
    rows = ROWS[:40].assign(site=["=1+1", "north"] * 20).drop(columns="g")
    rows.to_csv("rows.csv", index=False, sep=";")
    flags = "--changed g=b --baseline g=a --by site --draws 9 --max-rows 15 --out out.csv"
    outcome = blqq("contrast", saved, "rows.csv", *flags.split())
    assert (outcome.code, outcome.out) == (0, "")
    expected = fit.contrast({"g": "b"}, {"g": "a"}, rows, by="site", draws=9, max_rows=15)
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected.replace({"site": {"=1+1": "'=1+1"}}))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Say what to compare"),
        ("--changed g", "takes NAME=VALUE"),
        ("--baseline g=a --baseline g=b", "sets 'g' twice"),
        ("--baseline h=1", "no predictor 'h'"),
        ("--changed x=high", "one finite number"),
        ("--changed x=1 --sheet 2", "only to data that you pass"),
    ],
)
def test_bad_flags_write_nothing(blqq, saved, flags, message):
    assert blqq("contrast", saved, *flags.split(), "--out", "out.csv").is_refusal(message)
    assert not Path("out.csv").exists()


def test_a_fit_without_rows_needs_a_file_and_is_never_overwritten(blqq, fit):
    fit.save("fit.nc")
    assert blqq("contrast", "fit.nc", "--changed", "x=1").is_refusal("Name a file of rows")
    assert blqq("contrast", "fit.nc", "--changed", "x=1", "--out", "fit.nc").is_refusal("one of the input")
