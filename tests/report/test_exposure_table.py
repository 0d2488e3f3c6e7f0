import csv
import io
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from fits import WEAK, fit_terms

import blqq_pymc as bq
from blqq_pymc.cli import main

pytestmark = [pytest.mark.one_stack, pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")]
AWKWARD = {"a": "=1+1", "b": "<b>5% & $x_1$ | \\y", "c": "[01]*"}


@pytest.fixture(scope="module")
def fits(few_rows):
    return {
        "Crude": fit_terms(few_rows, "g", priors=WEAK),
        "Adjusted": fit_terms(few_rows, "g + x + w", priors=WEAK),
    }


@pytest.mark.parametrize("measure", ["ratio", "difference", "odds_ratio"])
def test_each_line_is_a_contrast(fits, few_rows, measure):
    asked = {"below": 2800, "either": True}
    table = bq.table(fits, "g", measure=measure, levels=["b", "a", "c"], formatted=False, **asked)
    counts = few_rows.groupby("g").z.agg(["size", "sum"]).loc[table.index]
    np.testing.assert_array_equal(table[["Rows", "Events"]], counts)
    for name, fit in fits.items():
        found = fit.contrast({"g": "c"}, {"g": "b"}, **asked).set_index(["quantity", "measure"])
        expected = found.loc[[("probability", measure), ("mean", "difference"), ("risk", measure)]]
        np.testing.assert_allclose(table.filter(like=name).loc["c"], expected.to_numpy().ravel())
    assert table.iloc[0, 2] == (measure != "difference")


def test_the_text_is_the_numbers_rounded(fits):
    table, numbers = bq.table(fits, "g"), bq.table(fits, "g", formatted=False)
    assert table.iloc[0, 2:].tolist() == ["1 (reference)", "0 (reference)"] * 2
    assert table.loc["b", "Crude: risk ratio (95% interval)"] == "{:.2f} ({:.2f} to {:.2f})".format(
        *numbers.iloc[1, 2:5]
    )
    assert table.loc["b", "Crude: mean difference (95% interval)"] == "{:.0f} ({:.0f} to {:.0f})".format(
        *numbers.iloc[1, 5:8]
    )


def test_counts_are_expanded_and_a_few_numbers_are_levels(few_rows):
    rows = few_rows.assign(n=1 + few_rows.index % 4)
    table = bq.table({"Counted": fit_terms(rows, "k + x", counts="n")}, "k")
    assert table.index.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(
        table[["Rows", "Events"]], rows.assign(z=rows.z * rows.n).groupby("k")[["n", "z"]].sum()
    )


def test_a_measurement_needs_levels_and_has_no_counts(fits):
    adjusted = {"Adjusted": fits["Adjusted"]}
    with pytest.raises(bq.InputError, match="too many for a line each"):
        bq.table(adjusted, "x")
    assert bq.table(adjusted, "x", levels=[0, 1.5]).shape == (2, 2)


def test_models_of_other_rows_get_their_own_counts(fits, few_rows):
    with pytest.warns(bq.BLQQWarning, match="use different rows"):
        table = bq.table(fits | {"Some": fit_terms(few_rows[50:], "g")}, "g")
    assert (table["Crude: rows"].sum(), table["Some: rows"].sum()) == (300, 250)


def test_models_of_other_things_are_refused(fits, few_rows):
    with pytest.raises(bq.InputError, match="In the model 'Crude': There is no predictor 'x'"):
        bq.table(fits, "x")
    with pytest.raises(bq.InputError, match="The event is z = 1 in 'Crude', but z = 0 in 'Other'"):
        bq.table(fits | {"Other": fit_terms(few_rows, "g", event=0)}, "g")


def test_users_text_stays_text(few_rows, tmp_path):
    rows = few_rows.assign(g=pd.Categorical(few_rows.g.map(AWKWARD), AWKWARD.values())).rename(
        columns={"g": "@g_1"}
    )
    table = bq.table({"+<i>#1": fit_terms(rows, "`@g_1`")}, "@g_1").iloc[:, 1:3]
    cells = []
    parser = HTMLParser()
    parser.handle_data = cells.append
    parser.feed(table.to_html())
    assert {*AWKWARD.values(), "@g_1", table.columns[1]} <= set(cells)
    assert r"\textless{}b\textgreater{}5\% \& \$x\_1\$ \textbar{} \textbackslash{}y &" in table.to_latex()
    assert all(part in table.to_latex(escape=True) for part in (r"@g\_1", r"\#1", "{[}01]{*}"))
    assert r"\<b\>5% \& \$x\_1\$ \| \\y" in table.to_markdown()
    header, *lines = csv.reader(io.StringIO(table.to_csv()))
    assert (header[0], header[2][:3], lines[0][0], lines[1][0]) == ("'@g_1", "'+<", "'=1+1", AWKWARD["b"])
    table.to_excel(tmp_path / "table.xlsx")
    assert all(
        cell.data_type != "f"
        for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active
        for cell in row
    )


def test_the_commands_give_what_python_does(fits, few_rows, tmp_path, monkeypatch, capsys):
    def printed(line):
        assert main(line.split()) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    monkeypatch.chdir(tmp_path)
    few_rows.assign(limit=2500 + few_rows.w).to_csv("rows.csv", index=False)
    fit = fits["Adjusted"]
    fits["Crude"].save("Crude.nc")
    fits["Crude"].save("whole.nc", include_data=True)
    fit.save("a.nc", include_data=True)
    assert main(["table", "Crude.nc", "Adjusted=a.nc", "--exposure", "g"]) == 2
    assert "with --data" in capsys.readouterr().err
    assert (
        main(
            ["table", "Crude.nc", "Adjusted=a.nc", "--exposure", "g", "--data", "rows.csv", "--out", "t.tex"]
        )
        == 0
    )
    assert (tmp_path / "t.tex").read_text() == bq.table(fits, "g").to_latex()
    for line, expected in {
        "table a.nc --exposure g --level c --level a --numbers": bq.table(
            {"a": fit}, "g", levels=["c", "a"], formatted=False
        ).reset_index(),
        "contrast a.nc rows.csv --changed g=b --changed g=c --below limit --either": fit.contrast(
            {"g": ["b", "c"]}, {}, "rows.csv", below="limit", either=True
        ),
        "predict a.nc rows.csv --above limit --y-alone": fit.predict("rows.csv").join(
            fit.risk("rows.csv", above="limit", event=None)
        ),
        "benchmark-dose a.nc --dose x --doses -2 2 --extra-risk 0.05": fit.benchmark_dose(
            "x", 0.05, doses=(-2, 2)
        ),
        "optimize a.nc --range x=-1,1 --vary g --choice w=2 --no-event --above 3000": fit.optimize(
            {"x": (-1, 1), "w": 2, "g": None}, event=False, above=3000
        ),
        "compare Crude=whole.nc Adjusted=a.nc --group g": bq.compare(fits, group="g")[["rank", "dse"]],
    }.items():
        numbers = expected.select_dtypes("number")
        np.testing.assert_allclose(printed(line)[numbers.columns], numbers, rtol=1e-9, err_msg=line)
