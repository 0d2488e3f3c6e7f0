"""Groups' ids and intercepts are saved and shown only on request."""

import io

import pandas as pd
import pytest
from fits import unsampled_fit
from simulator import grouped_rows

import blqq_pymc as bq
from blqq_pymc.cli import main

DATA = grouped_rows(150, 1, g=40, h=6).assign(g=lambda rows: "=secret $" + rows.g.astype(str))
FORMULAS = "z ~ x + (1 | g)", "y ~ x + (1 | h/g)"


@pytest.fixture(scope="module")
def fit():
    return unsampled_fit(DATA, *FORMULAS, store_groups=True, priors=bq.Priors(group_scale=2))


def saved(fit, folder, **included):
    fit.save(folder / "fit.nc", **included)
    return bq.load(folder / "fit.nc")


def test_a_plain_file_has_no_groups_and_says_so(fit, tmp_path):
    loaded = saved(fit, tmp_path)
    assert b"secret" not in (tmp_path / "fit.nc").read_bytes()
    assert "group_intercept" not in loaded.idata.posterior
    assert str(loaded) == str(fit)
    assert loaded.record.specification.options.priors.group_scale == 2
    with pytest.warns(bq.BLQQWarning, match="saved without its groups"):
        pd.testing.assert_frame_equal(loaded.predict(DATA), fit.predict(DATA[["x"]]))
    for refused in (loaded.groups, lambda: saved(loaded, tmp_path, include_groups=True)):
        with pytest.raises(bq.InputError, match="include_groups=True"):
            refused()


@pytest.mark.parametrize("included", ["include_groups", "include_data"])
def test_either_request_keeps_the_groups(fit, included, tmp_path):
    loaded = saved(fit, tmp_path, **{included: True})
    assert b"secret" in (tmp_path / "fit.nc").read_bytes()
    pd.testing.assert_frame_equal(loaded.groups(), fit.groups())
    pd.testing.assert_frame_equal(loaded.predict(DATA), fit.predict(DATA))
    assert loaded.idata.posterior["group_intercept"].equals(fit.idata.posterior["group_intercept"])
    if included == "include_data":
        pd.testing.assert_frame_equal(bq.checks.calibration(loaded), bq.checks.calibration(fit))
    else:
        assert (loaded.record.rows, loaded.record.groups.of_rows) == (None, None)


def test_a_fit_without_groups_has_none_to_give(small_fit, tmp_path):
    for refused in (small_fit.groups, lambda: saved(small_fit, tmp_path, include_groups=True)):
        with pytest.raises(bq.InputError, match="needs a random intercept"):
            refused()


def test_the_report_speaks_of_the_groupings_and_names_no_group(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        words in page for words in ("with random intercepts", "intraclass", "group_scale=2", "integrated out")
    )
    assert "secret" not in page + fit._repr_html_() + str(fit)


def test_the_plot_ranks_and_names_the_groups(fit):
    table = fit.groups().query("grouping == 'g'").sort_values("mean", ascending=False)
    (axes,) = (figure := bq.plots.groups(fit)).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == list(table["group"])
    assert list(axes.collections[1].get_offsets()[:, 0]) == list(table["mean"])
    figure.savefig(io.BytesIO())
    assert bq.plots.groups(fit, "h:g").axes[0].get_ylabel() == "Rank"
    with pytest.raises(bq.InputError, match="must be one of 'g', 'h', 'h:g'"):
        bq.plots.groups(fit, "x")


def test_the_command_line_lists_and_uses_saved_groups(fit, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc", include_groups=True)
    DATA.to_csv("rows.csv", index=False)
    assert main(["groups", "fit.nc", "--prob", "0.8"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table["group"][0].startswith("'=secret")
    pd.testing.assert_series_equal(table["lower"], fit.groups(0.8)["lower"])
    assert main(["predict", "fit.nc", "rows.csv", "--below", "0"]) == 0
    out, err = capsys.readouterr()
    assert (pd.read_csv(io.StringIO(out))["intercepts"] == "known").all()
    assert "risks are averaged over groups" in err
    assert (
        main(
            [
                "fit",
                "rows.csv",
                "--binary",
                "z ~ x",
                "--continuous",
                "y ~ x",
                "--include-groups",
                "--out",
                "a",
            ]
        )
        == 2
    )
    assert "needs a random effect" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.one_stack
def test_the_command_line_fits_and_saves_groups(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("rows.csv", index=False)
    flags = [
        "--errors",
        "mixture",
        "--draws",
        "40",
        "--tune",
        "60",
        "--chains",
        "1",
        "--include-groups",
        "--out",
        "a",
    ]
    assert main(["fit", "rows.csv", "--binary", FORMULAS[0], "--continuous", FORMULAS[1], *flags]) == 0
    assert set(bq.load("a/fit.nc").groups().query("grouping == 'g'")["group"]) == set(DATA.g)
