from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from simulator import make_births

import blqq_pymc as bq
from blqq_pymc.cli import main
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.studies import METHODS, fit_method, run_splits
from blqq_pymc.studies.methods import Sampling
from blqq_pymc.studies.splits import Splits, balanced
from blqq_pymc.studies.training import read_training

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
FORMULAS = ("preterm ~ age + smoker", "weight ~ age + smoker")
QUICK = {"methods": ["Catalano-Ryan"], "splits": 3, "workers": 1, "progressbar": False}


def study_of(rows, formulas, methods, train=60):
    pool = read_training(rows, *formulas, ModelOptions())
    return Splits(pool, 1, train, False, methods, Sampling("auto", 30, 30, 1), seed=0)


def test_a_split_scores_as_a_fit_that_never_saw_its_test_rows():
    rows, formulas = make_births(200), ("preterm ~ scale(age)", "weight ~ bs(age, df=4) + C(smoker)")
    train, test = study_of(rows, formulas, []).partition("split_2")
    assert sorted([*train, *test]) == list(range(200))
    expected = fit_method("Catalano-Ryan", rows.iloc[train], *formulas).score(rows.iloc[test])
    found = run_splits(rows, *formulas, train=60, **QUICK).replicates.iloc[1]
    assert found[expected.index].to_dict() == pytest.approx(expected.to_dict())


def test_changing_test_rows_changes_nothing_that_is_learned():
    study = study_of(make_births(200), ("preterm ~ poly(age, 2)", "weight ~ bs(age, df=5)"), ["BLQQ"])
    rows = study.pool.rows.copy()
    rows.loc[study.partition("split_1")[1], ["age", "weight"]] *= 1.5
    changed = replace(study, pool=replace(study.pool, rows=rows))
    (before,), (after,) = (each.run("split_1", {}) for each in (study, changed))
    assert before["values"]["coefficients"] == after["values"]["coefficients"]
    assert before["values"]["metrics"]["rmspe"] < after["values"]["metrics"]["rmspe"]


@pytest.mark.parametrize(("term", "levels"), [("site", ["a", "b", "rare"]), ("C(site)", [1, 2, 3])])
def test_rows_with_a_level_absent_from_training_are_counted_not_scored(term, levels):
    rows = make_births(120).assign(site=levels[:2] * 60)
    rows.loc[study_of(rows, FORMULAS, []).partition("split_1")[1][:2], "site"] = levels[2]
    with pytest.warns(bq.BLQQWarning, match="were not scored: 2 rows"):
        result = run_splits(rows, f"preterm ~ {term}", f"weight ~ {term}", train=60, **QUICK | {"splits": 1})
    assert result.replicates["test_rows"].tolist() == [58]


def test_a_training_set_of_one_class_is_reported_and_left_out_of_the_means():
    rows = make_births(100).assign(preterm=[1] * 4 + [0] * 96)
    with pytest.warns(bq.BLQQWarning, match="not fitted, such as: The training rows are all of one class"):
        result = run_splits(rows, *FORMULAS, train=15, **QUICK | {"splits": 20})
    failed = result.replicates["failure"].notna()
    assert 0 < failed.sum() < 20
    assert result.replicates["rmspe"].isna().equals(failed)
    assert result.results.set_index("metric").loc["rmspe", "splits"] == 20 - failed.sum()


def test_a_study_in_which_nothing_can_be_fitted_is_an_error():
    with pytest.raises(bq.InputError, match="No method could be fitted"):
        run_splits(make_births(50), "preterm ~ 1", "weight ~ poly(age, 3)", train=4, **QUICK)


def test_a_response_defined_by_the_test_rows_themselves_is_refused():
    with pytest.raises(bq.InputError, match="depends on the other rows"):
        run_splits(make_births(150), "I(age > age.median()) ~ smoker", "weight ~ smoker", **QUICK)


def test_balancing_draws_each_class_equally_without_repeats():
    pool = read_training(make_births(300), *FORMULAS, ModelOptions())
    rarer = int(min(pool.z.sum(), (1 - pool.z).sum()))
    for balance, each in ((True, rarer), (40, 40)):
        chosen = balanced(pool, balance, seed=0)
        assert chosen.rows["preterm"].value_counts().tolist() == [each, each]
        assert chosen.rows.index.is_unique
    with pytest.raises(bq.InputError, match=f"the rarer has {rarer}"):
        balanced(pool, rarer + 1, seed=0)


def test_a_folder_of_other_data_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("blqq_pymc.studies.box_plots.write_box_plots", lambda *_: None)
    rows = make_births(150)
    run_splits(rows, *FORMULAS, tmp_path, **QUICK)
    rows.loc[7, "weight"] += 1
    with pytest.raises(bq.InputError, match="other data"):
        run_splits(rows, *FORMULAS, tmp_path, **QUICK)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"train": 150}, "none to test"),
        ({"methods": ["GLM"]}, "BHQQ"),
        ({"methods": []}, "BHQQ"),
        ({"balance": 0}, "balance"),
        ({"scheduler": "tcp://127.0.0.1:8786"}, "not both"),
    ],
)
def test_bad_settings_are_explained(bad, message):
    with pytest.raises(bq.InputError, match=message):
        run_splits(make_births(150), *FORMULAS, **QUICK | bad)


def test_the_command_writes_tables_and_plots_with_awkward_names(tmp_path, capsys):
    rows = make_births(200).rename(columns={"weight": r"cost $\frac$", "age": "=age $^$"})
    rows.iloc[:3, 1] = np.nan
    rows.to_csv(tmp_path / "rows.csv", index=False)
    out = tmp_path / "out"
    formulas = ["--binary", "preterm ~ .", "--continuous", r"`cost $\frac$` ~ ."]
    flags = ["--splits", "2", "--draws", "40", "--tune", "40", "--workers", "1", "--train", "60", "--balance"]
    methods = ["BLQQ", "SM(F)", "SM(B)", "Catalano-Ryan"]
    command = ["study", "splits", str(tmp_path / "rows.csv"), *formulas, *flags, "--out", str(out)]
    assert main([*command, "--methods", *methods]) == 0
    printed = capsys.readouterr()
    assert printed.out.split()[:5] == ["metric", *methods]
    assert "3 rows with a missing response" in printed.err
    assert list(pd.read_csv(out / "results.csv")) == ["method", "metric", "mean", "se", "splits"]
    assert "'=age $^$" in set(pd.read_csv(out / "coefficients.csv")["term"])
    for name in ("scores.png", "coefficients.png"):
        assert (out / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.one_stack
def test_methods_that_link_the_responses_gain_from_knowing_the_other():
    settings = QUICK | {"methods": METHODS, "splits": 2, "draws": 100, "tune": 100, "chains": 1}
    result = run_splits(make_births(1000), *FORMULAS, **settings)
    means = result.results.pivot(index="method", columns="metric", values="mean")
    gain = means["log_score_z_given_y"] - means["log_score_z"]
    assert (gain[["BLQQ", "BHQQ", "Catalano-Ryan"]] > 0.05).all()
    np.testing.assert_allclose(gain[["SM(F)", "SM(B)"]], 0, atol=1e-12)
