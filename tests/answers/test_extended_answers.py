"""With formulas for σ and ρ, a censored y and an ordinal z, each answer agrees with simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from brute_force import assert_share, correlated
from fits import EXTENDED, WEAK, draws_of, quiet_fit
from scipy import stats
from scipy.special import logsumexp
from simulator import graded_rows, with_gaps

import blqq_pymc as bq

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")]
ROWS = with_gaps(graded_rows(240, 3, groups=80))
NEW = pd.DataFrame({"x": [-1.2, 0.1, 1.0, 0.4], "w": [1.0, -1.5, 0.3, 0.0], "lod": [8, 9, 9, 8]})
NEW = NEW.assign(z=[0, 1, 2, 3], y=[7.0, 9.0, 14.5, 11.0])
LEVELS = [f"probability[{level}]" for level in range(4)]
one_stack = pytest.mark.one_stack


@pytest.fixture(scope="module", params=["", " + (1 | g)"], ids=["rows", "groups"])
def fit(request):
    formulas = f"z ~ x{request.param}", f"y ~ x + w{request.param}"
    return quiet_fit(
        ROWS,
        *formulas,
        priors=WEAK,
        event=2,
        draws=50,
        chains=2,
        store_groups=bool(request.param),
        **EXTENDED,
    )


def laws_of(fit, rows):
    """By (draw, row): U's mean and y's, σ and ρ."""

    def linear(name, *columns):
        return draws_of(fit, f"beta_{name}") @ np.array(np.broadcast_arrays(*columns))

    means = linear("binary", rows.x), linear("continuous", 1, rows.x, rows.w)
    return *means, np.exp(linear("sigma", 1, rows.w)), np.tanh(linear("rho", 1, rows.x))


def outcomes(fit, rows, repeats=2000):
    """The level and the uncensored y, by (draw, row, repeat). Each has a new group."""
    rng, (index, mean, sigma, rho) = np.random.default_rng(0), (own[..., None] for own in laws_of(fit, rows))
    shape = (*index.shape[:2], repeats)
    of_u, of_y = correlated(rho, shape, rng)
    u, y = index + of_u, mean + sigma * of_y
    if "group_sd" in fit.idata.posterior:
        of_u, of_y = correlated(draws_of(fit, "group_rho")[..., None], shape, rng)
        sds = draws_of(fit, "group_sd")[:, :, None]
        u, y = u + sds[..., 0] * of_u, y + sds[..., 1] * of_y
    return (u[..., None] >= draws_of(fit, "thresholds")[:, None, None]).sum(axis=-1), y


def assert_mean(found, values, axis, weights=True):
    weights = np.broadcast_to(weights, values.shape)
    mean = np.average(values, axis, weights)
    assert (np.abs(np.asarray(found) - mean) < 4.5 * values.std(axis) / np.sqrt(weights.sum(axis))).all()


def assert_predicts_y(found, y, is_given=True):
    assert_mean(found["mean"], y, (0, 2), is_given)
    for column, share in (("predictive_lower", 0.025), ("predictive_upper", 0.975)):
        below = np.average(y < found[column].to_numpy()[:, None], (0, 2), np.broadcast_to(is_given, y.shape))
        assert (
            np.abs(below - share) < 4.5 * np.sqrt(0.025 * 0.975 / 2000)
        ).all()  # a limit rests on 2,000 values


def assert_predicts_z(found, level, is_given=True):
    assert_share(found["probability"], level >= 2, (0, 2), is_given)
    for own, column in enumerate(LEVELS):
        assert_share(found[column], level == own, (0, 2), is_given)


@one_stack
def test_predictions(fit):
    level, y = outcomes(fit, NEW)
    alone = fit.predict(NEW)
    assert_predicts_z(alone, level)
    assert_predicts_y(alone, y)
    assert alone.attrs["y"] == "uncensored y"
    assert_predicts_y(fit.predict(NEW, given="binary"), y, level == NEW.z.to_numpy()[:, None])
    is_seen = np.stack([y[:, 0] <= 8, y[:, 1] <= 9, y[:, 2] >= 14, np.abs(y[:, 3] - 11) < 0.1], axis=1)
    given_y = fit.predict(NEW, given="continuous")
    assert_predicts_z(given_y, level, is_seen)
    pd.testing.assert_frame_equal(
        fit.predict(NEW.assign(y=["<8", "<9", ">14", "11"], lod=0), given="continuous"), given_y
    )
    draws = fit.predict(NEW, given="continuous", summary=False)
    for name in ("probability", *LEVELS):
        np.testing.assert_allclose((draws[name] * draws["weight"]).mean(["chain", "draw"]), given_y[name])


@one_stack
def test_risks_and_simulations(fit):
    level, y = outcomes(fit, NEW)
    assert_share(fit.risk(NEW, above=6, below=11)["risk"], (level >= 2) & (y > 6) & (y < 11), (0, 2))
    either = fit.risk(NEW, below="lod", event=False, either=True)["risk"]
    assert_share(either, (level < 2) | (y < NEW.lod.to_numpy()[:, None]), (0, 2))
    drawn = fit.simulate(NEW, draws=20_000, seed=1)
    assert ((drawn["level"] >= 2) == drawn["z"]).all()
    for own in range(4):
        share = ((level == own) & (y < 7)).mean(axis=(0, 2))
        assert_share(share, ((drawn["level"] == own) & (drawn["y"] < 7)).to_numpy(), 0)


@one_stack
def test_contrasts_effects_and_the_best_setting(fit):
    found = fit.contrast({"w": 1.5, "x": 1}, {"w": -1}, NEW, below=8).set_index(["quantity", "measure"])[
        "mean"
    ]
    for measure, rows in (("changed", NEW.assign(w=1.5, x=1)), ("baseline", NEW.assign(w=-1))):
        level, y = outcomes(fit, rows)
        assert_share(found["probability", measure], level >= 2, None)
        assert_share(found["risk", measure], (level >= 2) & (y < 8), None)
        assert_mean(found["mean", measure], y, None)
    ends = [fit.predict(NEW.assign(x=NEW.x + step))[["probability", "mean"]].mean() for step in (1e-4, -1e-4)]
    np.testing.assert_allclose(
        fit.effects(NEW).query("predictor == 'x'")["mean"], (ends[0] - ends[1]) / 2e-4, 1e-6
    )

    asked, grid = (
        {"above": 9, "below": 12, "event": False},
        pd.DataFrame({"x": 0.0, "w": np.linspace(-3, 3, 121)}),
    )
    best = fit.optimize({"x": 0, "w": (-3, 3)}, **asked).iloc[0]
    assert best["risk"] >= fit.risk(grid, **asked)["risk"].max() - 1e-4
    level, y = outcomes(fit, best.to_frame().T)
    assert_share(best["risk"], (level < 2) & (y > 9) & (y < 12), None)


def log_likelihoods(fit, rows, draw, offsets):
    """By (row, point), given what the groups add by (response, point)."""
    index, mean, sigma, rho = (own[draw, :, None] for own in laws_of(fit, rows))
    ends = np.r_[-np.inf, draws_of(fit, "thresholds")[draw], np.inf]
    low, high = np.transpose([ends[[0, -1]] if np.isnan(z) else ends[int(z) : int(z) + 2] for z in rows.z])[
        ..., None
    ]
    nodes, weights = np.polynomial.legendre.leggauss(60)
    score = (rows.y.to_numpy()[:, None] - mean - offsets[1]) / sigma
    side = ((rows.y >= 14) * 1 - (rows.y <= rows.lod)).to_numpy()[:, None]

    def chance(score, rho):
        return np.subtract(
            *(
                stats.norm.cdf(end, index + offsets[0] + rho * score, np.sqrt(1 - rho**2))
                for end in (high, low)
            )
        )

    beyond = score + side * 6 * (nodes[:, None, None] + 1)
    of_censored = 6 * np.tensordot(weights, stats.norm.pdf(beyond) * chance(beyond, rho), 1)
    of_measured = np.where(side == 0, stats.norm.pdf(score) / sigma * chance(score, rho), of_censored)
    with np.errstate(divide="ignore"):
        return np.log(np.where(np.isnan(score), chance(0, 0), of_measured))


@one_stack
def test_the_log_likelihood(fit):
    found, draws = fit.add_log_likelihood().log_likelihood["joint"].values[0], range(0, 50, 10)
    rows = ROWS[ROWS.g < 12].dropna(subset=["z", "y"], how="all")
    places = fit.record.rows.index.get_indexer(rows.index)
    if "group_sd" not in fit.idata.posterior:
        for draw in draws:
            np.testing.assert_allclose(
                found[draw, places], log_likelihoods(fit, rows, draw, np.zeros((2, 1)))[:, 0], 1e-6
            )
        return
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    first, second = (own.ravel() for own in np.meshgrid(nodes, nodes))
    log_weights, errors = np.log(np.outer(weights, weights).ravel()), []
    for draw in draws:
        (sds,), (r,) = draws_of(fit, "group_sd")[draw], draws_of(fit, "group_rho")[draw]
        each = log_likelihoods(
            fit, rows, draw, sds[:, None] * [first, r * first + np.sqrt(1 - r**2) * second]
        )
        each = each.clip(-200)
        whole = pd.DataFrame(each).groupby(rows.g.to_numpy()).transform("sum").to_numpy() + log_weights
        errors.append(found[draw, places] - logsumexp(whole, axis=1) + logsumexp(whole - each, axis=1))
    assert np.std(errors) < 0.1  # they are found by importance sampling
    assert abs(np.mean(errors)) < 4.5 * np.std(errors) / np.sqrt(
        np.size(errors) / 3
    )  # a group has three rows
    assert fit.loo(group="g").n_data_points == 80


@one_stack
def test_the_checks_and_the_report_find_no_misfit(fit, tmp_path):
    shape = bq.checks.posterior_predictive(fit)
    assert list(shape["class"].unique()) == ["z < 2", "z >= 2"]
    assert not shape["flagged"].any()
    assert not bq.checks.calibration(fit)["flagged"].any()
    if "group_sd" not in fit.idata.posterior:
        assert bq.checks.posterior_predictive(fit, ROWS.assign(y=ROWS.y + 1.5))["flagged"].any()
        page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
        assert all(topic in page for topic in ("Ordered levels", "Censoring", "Errors that vary"))


@pytest.mark.parametrize("latent", [False, True])
def test_pymc_draws_the_recorded_outcomes_of_new_rows(latent, interpreted):
    settings = {"priors": WEAK, "draws": 50, "chains": 2, "store_u": latent} | EXTENDED
    fit, new = quiet_fit(ROWS, "z ~ x", "y ~ x + w", **settings), NEW.loc[NEW.index.repeat(50)]
    with fit.model:
        pm.set_data(
            dict.fromkeys(["x_binary", "x_continuous", "x_sigma", "x_rho"], new) | {"lower_data": new.lod}
        )
        idata = fit.idata.copy()
        if latent:
            del idata.posterior["u"]
        drawn = pm.sample_posterior_predictive(
            idata, predictions=True, random_seed=1, progressbar=False
        ).predictions
    z, seen = (drawn[name].values.reshape(-1, len(NEW), 50) for name in ("z", "y"))
    (level, y), lod = outcomes(fit, NEW), NEW.lod.to_numpy()[:, None]
    assert (seen >= lod).all()
    for own in range(4):
        for happened, expected in ((seen == lod, y <= lod), (seen == 14, y >= 14), (seen < 11, y < 11)):
            assert_share(((level == own) & expected).mean(axis=(0, 2)), (z == own) & happened, (0, 2))
