import copy
import pickle
import tracemalloc
import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fits import selection_fit, short_fit
from scipy.special import log_ndtr, log_softmax, logsumexp
from simulator import selected_rows

import blqq_pymc as bq
from blqq_pymc.answers import likelihood, pareto_smoothing
from blqq_pymc.stacks import group_of, has_arviz_1, set_group, smoothed_log_weights

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
TOTAL, EACH, EFFECTIVE = ("elpd", "elpd_i", "p") if has_arviz_1() else ("elpd_loo", "loo_i", "p_loo")


def assert_same_result(found, expected):
    assert type(found) is type(expected)
    assert str(found) == str(expected)
    for name in (TOTAL, "se", EFFECTIVE, "good_k", "n_samples", "n_data_points", "warning", "scale"):
        assert found[name] == pytest.approx(expected[name], abs=1e-8), name
    for name in (EACH, "pareto_k", *["log_weights"] * has_arviz_1()):
        assert found[name].name == expected[name].name
        xr.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-8)


def whole_matrix_loo(fit):
    return az.loo(bq.Fit(fit.record).add_log_likelihood(), pointwise=True)


def joint_of(idata):
    return group_of(idata, "log_likelihood")["joint"]


@pytest.fixture(autouse=True)
def _no_compiling_in_arviz(monkeypatch):
    if not has_arviz_1():
        monkeypatch.setattr(az.Numba, "numba_flag", False)


@pytest.fixture
def fresh(small_fit):
    """Of the first rows alone, since ArviZ is slow."""
    return bq.Fit(replace(small_fit.record, rows=small_fit.record.rows[:50]))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(likelihood, "BLOCK_CELLS", 4000)
    monkeypatch.setattr(likelihood, "DESIGN_ROWS", 21)


@pytest.mark.parametrize(("draws", "efficiency"), [(1000, 0.7), (1000, 0.1), (101, 1.0), (4000, 1.3)])
def test_smoothing_agrees_with_arviz_and_leaves_it_only_the_odd_rows(draws, efficiency, monkeypatch):
    rng = np.random.default_rng(1)
    spreads = np.geomspace(0.001, 5, 12)[:, None]
    plain = np.r_[-1 - spreads * rng.chisquare(1, (12, draws)), spreads * rng.random((12, draws))]
    tied, beyond_floats = rng.standard_normal(draws).round(0), 300 * rng.standard_normal(draws)
    values, handed = np.vstack([plain, tied, beyond_floats]), []

    def noting(rows, efficiency):
        handed.append(len(rows))
        return smoothed_log_weights(rows, efficiency)

    monkeypatch.setattr(pareto_smoothing, "smoothed_log_weights", noting)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = pareto_smoothing.leave_one_out(values, efficiency)
        log_weights, shape = smoothed_log_weights(values, efficiency)
    failed = np.isnan(log_weights).any(axis=1)  # such a row keeps its raw weights, and is warned of
    log_weights[failed], shape[failed] = log_softmax(-values[failed], axis=1), np.inf
    expected = [logsumexp(values + log_weights, axis=1), logsumexp(values, axis=1, b=1 / draws), shape]
    np.testing.assert_allclose(found.T, expected, rtol=0, atol=1e-8)
    assert np.isfinite(found[:, :2]).all()
    assert handed == [2]


@pytest.mark.usefixtures("small_blocks")
def test_loo_is_what_arviz_gives_for_the_whole_matrix(fresh):
    assert_same_result(fresh.loo(), whole_matrix_loo(fresh))


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "settings", [{"chains": 1}, {"prevalence": 0.05}, {"joint": False}, {"store_u": True}]
)
def test_loo_agrees_with_missing_outcomes_and_other_settings(few_rows, settings):
    rows = few_rows[:100]
    data = rows.assign(z=rows.z.mask(rows.index < 9), y=rows.y.mask(rows.index > 90))
    fit = short_fit(data, **{"draws": 200, "chains": 2} | settings)
    assert_same_result(fit.loo(), whole_matrix_loo(fit))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "scale(x)"])
def test_chunks_of_rows_keep_the_fitted_terms_and_responses(few_rows, term, monkeypatch):
    data = pd.DataFrame({"y": few_rows.y, "w": few_rows.y[::-1].to_numpy(), "x": np.arange(300.0)})
    fit = short_fit(data, f"I(w > w.median()) ~ {term}", f"y ~ {term}")
    expected = joint_of(bq.Fit(fit.record).add_log_likelihood())
    monkeypatch.setattr(likelihood, "DESIGN_ROWS", 110)
    xr.testing.assert_allclose(joint_of(fit.add_log_likelihood()), expected)


@pytest.mark.skipif(not has_arviz_1(), reason="ArviZ 0 gives an infinite k")
def test_too_few_draws_to_smooth_are_refused(few_rows):
    with pytest.raises(bq.InputError, match="at least 25 draws in all, and the fit has 20"):
        short_fit(few_rows, draws=10, chains=2).loo()


def test_a_doubtful_row_is_warned_of(fresh):
    rows = fresh.record.rows
    fit = bq.Fit(replace(fresh.record, rows=rows.assign(y=rows.y + 60 * rows.y.std() * (rows.index == 7))))
    with pytest.warns(bq.BLQQWarning, match="Pareto distribution is greater than 0.63 for 1 row"):
        found = fit.loo()
    assert found.warning
    assert found.pareto_k.to_numpy().argmax() == 7


def test_arviz_still_finds_the_log_likelihood_after_loo(fresh):
    found, expected = fresh.loo(), joint_of(bq.Fit(fresh.record).add_log_likelihood())
    for where in ({"row": 3}, {"chain": 1, "draw": [7, 2], "row": [9, 4]}, {"draw": slice(None, None, -9)}):
        xr.testing.assert_allclose(joint_of(fresh.idata).isel(where), expected.isel(where))
    pickled = pickle.dumps(fresh.idata)
    assert b"blqq_pymc" not in pickled
    xr.testing.assert_allclose(joint_of(pickle.loads(pickled)), expected)
    assert_same_result(pickle.loads(pickle.dumps(found)), az.loo(copy.deepcopy(fresh.idata), pointwise=True))


def test_adding_the_log_likelihood_after_loo_computes_it_once_and_for_all(fresh, monkeypatch):
    before = fresh.loo()
    fresh.add_log_likelihood()
    monkeypatch.delattr(likelihood, "over_rows")
    assert_same_result(fresh.loo(), before)


def test_loo_uses_a_log_likelihood_that_the_user_has_edited(fresh):
    before = fresh.loo()
    joint_of(fresh.idata)[:, :, 4] -= 2
    assert fresh.loo()[TOTAL] == pytest.approx(before[TOTAL] - 2)


@pytest.mark.skipif(has_arviz_1(), reason="ArviZ 1 has only the log scale")
def test_loo_follows_the_scale_set_in_arviz(fresh):
    with az.rc_context({"stats.ic_scale": "deviance"}):
        assert_same_result(fresh.loo(), whole_matrix_loo(fresh))


@pytest.mark.slow
def test_arviz_compares_and_plots_the_results(small_fit, few_rows):
    import matplotlib.pyplot as plt

    fits = {"separate": short_fit(few_rows, joint=False, draws=250, chains=2), "joint": small_fit}
    fits = {name: bq.Fit(replace(fit.record, rows=fit.record.rows[:60])) for name, fit in fits.items()}
    results = {name: fit.loo() for name, fit in fits.items()}
    expected = az.compare({name: fit.idata for name, fit in fits.items()})
    pd.testing.assert_frame_equal(az.compare(results), expected, atol=1e-5)
    plt.close("all")
    az.plot_khat(results["joint"], backend="matplotlib")
    drawn = plt.gcf().axes[0].collections[0].get_offsets()[:, 1]
    plt.close("all")
    np.testing.assert_allclose(drawn, results["joint"].pareto_k)


@pytest.mark.slow
def test_loo_never_holds_the_whole_matrix(small_fit, monkeypatch):
    monkeypatch.setattr(likelihood, "available_cores", lambda: 2)
    bq.Fit(small_fit.record).loo()  # for its imports
    fit = bq.Fit(replace(small_fit.record, rows=pd.concat([small_fit.record.rows] * 80, ignore_index=True)))
    tracemalloc.start()
    try:
        found = fit.loo()
        az.compare({"one": found, "other": copy.deepcopy(found)}, method="pseudo-BMA")
        repr(fit.idata)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < joint_of(fit.idata).nbytes / 4


@pytest.mark.filterwarnings("error")
def test_a_row_that_is_all_but_certain_is_left_out_without_smoothing_or_alarm():
    indices = np.random.default_rng(0).normal([[50], [9], [5], [0]], [[1], [1], [0.7], [3]], (4, 2000))
    values = log_ndtr(indices)
    left_out, _, shape = pareto_smoothing.leave_one_out(values, 1.0).T
    np.testing.assert_allclose(left_out[:3], -logsumexp(-values[:3], axis=1, b=1 / 2000), atol=1e-12)
    assert shape[:3].tolist() == [0, 0, 0]
    assert shape[3] > 0.7  # its chance is often near 1 too, but often near 0


@pytest.mark.filterwarnings("error::blqq_pymc.BLQQWarning")
def test_loo_of_a_table_that_starts_with_certain_rows():
    rows = selected_rows(300, seed=1)
    rows.loc[:2, ["w", "z", "y"]] = [[-90, 0, np.nan], [-12, 0, np.nan], [-7, 0, np.nan]]
    found = selection_fit(rows).loo()
    np.testing.assert_allclose(found[EACH][:3], 0, atol=1e-4)
    assert not found.warning
    if has_arviz_1():
        np.testing.assert_allclose(np.exp(found.log_weights[:3]), 1 / 1000, rtol=0.01)


def test_both_responses_are_scored_whatever_pymc_has_added(small_fit, interpreted):
    import pymc as pm

    wanted, fit = bq.Fit(small_fit.record).loo(), bq.Fit(small_fit.record)
    pm.compute_log_likelihood(fit.idata, model=fit.model, var_names=["z"], progressbar=False)
    assert fit.loo()[TOTAL] == pytest.approx(wanted[TOTAL])
    assert list(group_of(fit.idata, "log_likelihood")) == ["z"]
    with pytest.warns(bq.BLQQWarning, match="already has a log likelihood, of 'z'.*var_name='joint'"):
        group = group_of(fit.add_log_likelihood(), "log_likelihood")
    assert list(group) == ["z", "joint"]
    xr.testing.assert_allclose(group["joint"], joint_of(bq.Fit(small_fit.record).add_log_likelihood()))
    assert fit.loo()[TOTAL] == pytest.approx(wanted[TOTAL])


def test_a_log_likelihood_of_other_rows_is_not_overwritten(fresh):
    set_group(fresh.idata, "log_likelihood", xr.Dataset({"z": ("row", [0.0, 0.0])}, {"row": [0, 1]}))
    with pytest.raises(bq.InputError, match="of 'z', over other rows or draws"):
        fresh.add_log_likelihood()
