import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import short_fit
from simulator import records

NEW = records(5, seed=2)
PREDICT = ("predict", "fit.nc", "new.csv")


@pytest.fixture(scope="module")
def fit():
    return short_fit(records(200), missing_codes={"w": [99]})


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return path


@pytest.fixture(autouse=True)
def _files(blqq, saved):
    shutil.copy(saved, "fit.nc")
    NEW.to_csv("new.csv", index=False)


def table_of(outcome, **settings):
    assert outcome.code == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out), **settings)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ([], {}),
        (["--given", "binary"], {"given": "binary"}),
        (["--given", "continuous", "--prob", "0.5"], {"given": "continuous", "prob": 0.5}),
        (["--selected", "--draws", "7"], {"selected": True, "draws": 7}),
    ],
)
def test_the_output_is_pythons_as_csv(blqq, fit, flags, settings):
    outcome = blqq(*PREDICT, *flags)
    pd.testing.assert_frame_equal(table_of(outcome), fit.predict(NEW, **settings))
    assert outcome.err == "The event is z = 1. Predictions are for rows like those fitted.\n"


def test_a_coded_row_is_empty_and_noticed_once(blqq, fit):
    NEW.assign(w=NEW.w.mask(NEW.index == 1, 99)).to_csv("new.csv", index=False)
    outcome = blqq(*PREDICT, "--below", 2500)
    expected = fit.predict(NEW).join(fit.risk(NEW, below=2500))
    expected.loc[1] = np.nan
    pd.testing.assert_frame_equal(table_of(outcome), expected)
    assert outcome.err.count("empty for 1 row") == 1


@pytest.mark.parametrize(("flags", "column"), [([], "mean"), (["--simulate", 1], "y")])
def test_the_advice_about_a_stray_word_works(blqq, flags, column):
    NEW.assign(w=[1, "unknown", 99, 2, 3]).to_csv("new.csv", index=False)
    assert blqq(*PREDICT, *flags).is_refusal("--missing-code w=")
    table = table_of(blqq(*PREDICT, *flags, "--missing-code", "w=unknown"))
    assert table[column].isna().tolist() == [False, True, True, False, False]


def test_kept_cells_are_copied_as_written_and_never_run(blqq):
    NEW.assign(**{"=id": ["007", "=1+1", "<b>$5</b>", "-1.50", "@home"]}).to_csv("new.csv", index=False)
    kept = table_of(blqq(*PREDICT, "--keep", "=id"), dtype=str)["'=id"]
    assert kept.tolist() == ["007", "'=1+1", "<b>$5</b>", "-1.50", "'@home"]


def test_simulated_draws_are_long_and_keep_their_rows(blqq, fit):
    table = table_of(blqq(*PREDICT, "--simulate", 3, "--seed", 1, "--keep", "g"))
    assert table.columns.tolist() == ["g", "row", "draw", "z", "y"]
    assert table["g"].tolist() == NEW.g.repeat(3).tolist()
    np.testing.assert_allclose(table["y"], fit.simulate(NEW, draws=3, seed=1).y.T.values.ravel())


def test_pipes_and_files_give_the_same_table(blqq, monkeypatch):
    expected = blqq(*PREDICT, "--keep", "k").out
    assert blqq(*PREDICT, "--keep", "k", "--out", "out.csv").out == ""
    assert Path("out.csv").read_text() == expected
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("new.csv").read_bytes())))
    assert blqq("predict", "fit.nc", "-", "--keep", "k", "--out", "-").out == expected


@pytest.mark.parametrize("flags", [[], ["--simulate", 2]])
def test_a_header_alone_gives_a_header_alone(blqq, flags):
    NEW[:0].to_csv("new.csv", index=False)
    assert len(table_of(blqq(*PREDICT, *flags))) == 0


def test_a_fit_with_a_prevalence_says_whom_it_predicts(blqq):
    short_fit(records(200), prevalence=0.07).save("fit.nc")
    assert "for the population (prevalence 0.07)" in blqq(*PREDICT).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["predict", "new.csv", "new.csv"], "not a fit saved"),
        (["predict", "absent.nc", "new.csv"], "Cannot load absent.nc"),
        ([*PREDICT, "--out", "new.csv"], "one of the input files"),
        ([*PREDICT, "--out", "absent/out.csv"], "Cannot write"),
        ([*PREDICT, "--keep", "id"], "no column 'id'"),
        ([*PREDICT, "--keep", "y", "--simulate", 2], "cannot copy 'y'"),
        ([*PREDICT, "--simulate", 2, "--below", 1], "cannot be combined"),
        ([*PREDICT, "--simulate", 2, "--draws", 1], "leave out --draws"),
        ([*PREDICT, "--seed", 1], "only for --simulate"),
        ([*PREDICT, "--below", 1, "--given", "binary"], "leave out --given"),
        ([*PREDICT, "--prob", 95], "between 0 and 1"),
    ],
)
def test_bad_input_exits_2_with_one_message(blqq, arguments, message):
    outcome = blqq(*arguments)
    assert outcome.is_refusal(message), outcome


@pytest.mark.parametrize("flags", [[], ["--simulate", "1"]])
@pytest.mark.parametrize("code_page", ["cp1252", "ascii"])
def test_piped_rows_are_utf8_whatever_the_code_page(blqq, monkeypatch, code_page, flags):
    wards = ["Łódź", "Île", "東京", "a", "b"]
    NEW.assign(отдел=wards).to_csv("new.csv", index=False)
    piped = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(piped, encoding=code_page))
        assert blqq(*PREDICT, "--keep", "отдел", *flags).code == 0
        assert pd.read_csv(io.BytesIO(piped.getvalue()))["отдел"].tolist() == wards
