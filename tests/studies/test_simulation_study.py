import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import blqq_pymc as bq
from blqq_pymc.cli import main
from blqq_pymc.studies import run_simulation, simulate
from blqq_pymc.studies.methods import Sampling
from blqq_pymc.studies.simulation import Simulation, measure

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
SMALL = {"p": 4, "replicates": 1, "draws": 40, "tune": 40, "workers": 1, "progressbar": False}
FLAGS = ["--p", "4", "--replicates", "1", "--draws", "40", "--tune", "40", "--workers", "1"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulation")
    with pytest.warns(bq.BLQQWarning) as caught:
        result = run_simulation(folder, **SMALL | {"replicates": 2})
    return folder, result, [str(warning.message) for warning in caught]


def test_the_simulator_follows_the_design():
    data = simulate(p=10, sparsity=0.2, rho=0.85, rows=40_000, test_rows=7, seed=0)
    x, y, z = data.train.filter(like="x"), data.train["y"], data.train["z"]
    assert len(data.test) == 7
    assert (data.beta_binary != 0).sum() == (data.beta_continuous != 0).sum() == 2
    np.testing.assert_allclose(x.cov(), 0.5 ** abs(np.subtract.outer(range(10), range(10))), atol=0.03)
    errors = y - x @ data.beta_continuous
    assert errors.var() == pytest.approx(2, rel=0.03)
    probit = sm.Probit(z, np.column_stack([x @ data.beta_binary, errors / np.sqrt(2)])).fit(disp=False)
    assert (abs(probit.params - np.array([1, 0.85]) / np.sqrt(1 - 0.85**2)) < 4 * probit.bse).all()


def test_coefficients_are_three_in_size_with_either_sign():
    beta = simulate(p=1000, sparsity=1, rows=1, test_rows=0, seed=0).beta_binary
    assert (beta.abs().mean(), beta.abs().std()) == pytest.approx((3, 1), abs=0.12)
    assert (beta > 0).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("bad", [{"p": 0}, {"sparsity": 2}, {"rho": 1}, {"rho": "0"}, {"seed": -1}])
def test_the_simulator_refuses_impossible_settings(bad):
    with pytest.raises(bq.InputError, match=f"^{next(iter(bad))} must"):
        simulate(**bad)


def test_metrics_are_those_of_the_selected_coefficients():
    data = simulate(p=6, sparsity=0.5, rho=0.85, seed=0)
    found = measure("BLQQ", data, Sampling("auto", 100, 100, 2), seed=3)["metrics"]
    sampling = {"draws": 100, "tune": 100, "chains": 2, "seed": 3, "progressbar": False}
    fit = bq.fit(data.train, data.binary, data.continuous, standardize=False, **sampling)
    table, x = fit.select(), data.test.filter(like="x").to_numpy()
    truth = np.concatenate([data.beta_binary, data.beta_continuous])
    kept = (table["mean"] * table["selected"]).to_numpy()
    errors = fit.predict(data.test, selected=True)["mean"] - x @ truth[6:]
    expected = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "me": np.mean((x @ kept[:6] > 0) != data.test["z"]),
        "fsl": np.sum(table["selected"] != (truth != 0)),
        "l2_beta1": np.sum((kept - truth)[:6] ** 2),
        "l2_beta2": np.sum((kept - truth)[6:] ** 2),
        "l2_beta2_literal": np.sum((table["mean"] - truth)[6:] ** 2),
        "rho_hat": fit.summary().loc["rho", "mean"],
        "rmse_literal": np.sqrt(np.mean((fit.predict(data.test)["mean"] - data.test["y"]) ** 2)),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_results_csv_has_the_agreed_layout(finished):
    folder, result, _ = finished
    table = pd.read_csv(folder / "results.csv")
    assert list(table) == ["p", "sparsity", "rho", "method", "metric", "mean", "se"]
    assert list(table["method"].unique()) == ["BLQQ", "SM(F)", "SM(B)", "BLQQ(sparse)"]
    assert len(table[["sparsity", "rho"]].drop_duplicates()) == 6
    assert list(table["metric"].unique()[:6]) == ["rmse", "me", "fsl", "l2_beta1", "l2_beta2", "rho_hat"]
    assert set(table["method"][table["metric"] == "rho_hat"]) == {"BLQQ", "BLQQ(sparse)"}
    pair = result.replicates.query("sparsity == 0.2 and rho == 0 and method == 'BLQQ'")["rmse"]
    assert table.loc[0, ["mean", "se"]].tolist() == pytest.approx([pair.mean(), np.ptp(pair) / 2])


def test_warnings_are_counted_and_given_once(finished):
    _, result, messages = finished
    unmixed = result.warnings.query("category == 'ConvergenceWarning'")
    assert dict(zip(unmixed["method"], unmixed["fits"], strict=True)) == {
        "BLQQ": 12,
        "SM(B)": 12,
        "BLQQ(sparse)": 12,
    }
    assert len(messages) == 1
    assert "BLQQ 12, BLQQ(sparse) 12, SM(B) 12" in messages[0]


def test_a_subset_of_tasks_gives_the_same_numbers(finished):
    alone = run_simulation(**SMALL).replicates
    among_others = finished[1].replicates.query("replicate == 1").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, among_others, check_exact=True)


def test_only_lost_or_damaged_tasks_are_done_again(finished, monkeypatch):
    folder = finished[0]
    before, done, run = (folder / "results.csv").read_bytes(), [], Simulation.run
    (folder / "tasks/p4_s0.2_rho0_1.json").unlink()
    (folder / "tasks/p4_s0.5_rho-0.5_2.json").write_text("[{")
    monkeypatch.setattr(Simulation, "run", lambda *given: done.append(given[1]) or run(*given))
    run_simulation(folder, **SMALL | {"replicates": 2})
    assert done == ["p4_s0.2_rho0_1", "p4_s0.5_rho-0.5_2"]
    assert (folder / "results.csv").read_bytes() == before


def test_the_command_prints_the_table_and_refuses_other_settings(finished, capsys):
    command = ["study", "simulation", "--out", str(finished[0]), *FLAGS, "--replicates", "2"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert printed.out.split()[:7] == ["p", "sparsity", "rho", "metric", "BLQQ", "SM(F)", "SM(B)"]
    assert "12 of 12 tasks are already done" in printed.err
    assert main([*command, "--seed", "5"]) == 2
    assert "seed = 0, not 5" in capsys.readouterr().err
    assert json.loads((finished[0] / "study.json").read_text())["seed"] == 0


def test_files_from_elsewhere_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(bq.InputError, match="no study to resume"):
        run_simulation(tmp_path, **SMALL)
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "bad",
    [{"p": []}, {"p": 0}, {"p": 5000}, {"replicates": 0}, {"workers": 0}, {"sampler": "gibbs"}, {"draws": 1}],
)
def test_bad_settings_fail_before_anything_is_written(bad, tmp_path):
    with pytest.raises(bq.InputError):
        run_simulation(tmp_path / "out", **SMALL | bad)
    assert not (tmp_path / "out").exists()
