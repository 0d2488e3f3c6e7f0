import numpy as np
import pytest
from brute_force import outcomes
from fits import WEAK, draws_of, fit_terms
from scipy.optimize import brentq
from scipy.special import ndtr

import blqq_pymc as bq

pytestmark = [pytest.mark.one_stack, pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")]


def doses_of(fit, *arguments, **asked):
    return fit.benchmark_dose("dose", *arguments, summary=False, **asked)["benchmark_dose"].to_numpy().ravel()


def test_simulated_outcomes_have_the_extra_risk_at_each_draws_dose(dose_fit, dose_rows):
    column = dose_fit.record.specification.options.weight_column
    weights = np.ones(len(dose_rows)) if column is None else dose_rows[column].to_numpy()
    doses, rng, repeats = doses_of(dose_fit, 0.2, below=-2, either=True), np.random.default_rng(0), 150

    def risk_at(dose):
        x = np.column_stack([np.ones(len(dose_rows)), np.full(len(dose_rows), dose), dose_rows.x])
        z, y = outcomes(dose_fit, x, x, repeats, rng)
        return np.average((z | (y < -2)).mean(axis=2), axis=1, weights=weights)

    error, control = np.sqrt(0.5 * (weights**2).sum() / repeats) / weights.sum(), risk_at(0)
    for draw in (0, 7, 23):
        assert abs(risk_at(doses[draw])[draw] - (0.2 + 0.8 * control[draw])) < 4.5 * error
    table = dose_fit.benchmark_dose("dose", 0.2, below=-2, either=True)
    assert list(table) == ["median", "lower", "upper", "bmdl"]
    np.testing.assert_allclose(table.iloc[0], np.quantile(doses, [0.5, 0.025, 0.975, 0.05]))


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("dose", lambda d: [d]),
        ("np.sqrt(dose)", lambda d: [np.sqrt(d)]),
        ("np.log(dose + 0.001)", lambda d: [np.log(d + 0.001)]),
        ("I((dose > 1.3) * 1.0)", lambda d: [(d > 1.3) * 1.0]),
        ("dose + I(dose**2) + I(dose**3)", lambda d: [d, d**2, d**3]),
    ],
)
def test_each_draw_is_solved_for_its_first_crossing(dose_rows, terms, columns):
    fit = fit_terms(dose_rows, terms, priors=WEAK)
    grid, expected = np.linspace(0, 3, 3001), []
    for beta in draws_of(fit, "beta_binary"):

        def excess(dose, beta=beta):
            risk, control = (ndtr(beta[0] + beta[1:] @ np.array(columns(own))) for own in (dose, 0 * dose))
            return (risk - control) / (1 - control) - 0.1

        first = (excess(grid) >= 0).argmax()
        expected.append(brentq(excess, grid[first - 1], grid[first], xtol=1e-14) if first else np.inf)
    np.testing.assert_allclose(doses_of(fit), expected, rtol=3e-4)


def test_draws_that_never_reach_the_target_count_as_beyond_the_range(dose_rows):
    fit = fit_terms(dose_rows, "dose", priors=WEAK)
    every = doses_of(fit)
    end = np.quantile(every, 0.7)
    with pytest.warns(bq.BLQQWarning, match="In 30% of the draws the extra risk is not reached by dose"):
        (line,) = fit.benchmark_dose("dose", doses=(0, end)).itertuples()
    np.testing.assert_allclose([line.median, line.bmdl], np.quantile(every, [0.5, 0.05]), rtol=1e-4)
    assert line.upper == np.inf
    assert np.isinf(fit.benchmark_dose("dose", event=False)).all(axis=None)


def test_each_group_has_its_own_dose(dose_rows):
    fit, rows = fit_terms(dose_rows, "dose + x", priors=WEAK), dose_rows.assign(side=np.sign(dose_rows.x))
    table = fit.benchmark_dose("dose", data=rows, by="side").set_index("side")
    np.testing.assert_allclose(table.loc[[1]], fit.benchmark_dose("dose", data=rows[rows.side == 1]))


def test_a_fit_without_its_rows_needs_only_the_range(dose_rows, tmp_path):
    fit = fit_terms(dose_rows, "dose")
    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(doses_of(loaded, doses=(0, 3)), doses_of(fit))
    np.testing.assert_allclose(doses_of(loaded, data=dose_rows), doses_of(fit))
    with pytest.raises(bq.InputError, match="doses tried are unknown"):
        doses_of(loaded)


@pytest.mark.parametrize(
    ("terms", "shift", "asked", "message"),
    [
        ("C(dose)", 0, {}, "is a factor in this fit"),
        ("dose", -1, {}, "0 may not be the control"),
        ("np.log(dose)", 1, {}, "To use another control dose"),
        ("dose", 0, {"extra_risk": 10}, "strictly between 0 and 1"),
        ("dose", 0, {"doses": (3, 0)}, "lowest value first"),
        ("dose", 0, {"event": None}, "needs below, above or both"),
    ],
)
def test_bad_questions(dose_rows, terms, shift, asked, message):
    with pytest.raises(bq.InputError, match=message):
        fit_terms(dose_rows.assign(dose=dose_rows.dose + shift), terms).benchmark_dose("dose", **asked)


def test_a_control_below_the_data_is_called_an_extrapolation(dose_rows):
    with pytest.warns(bq.BLQQWarning, match="No row has dose below 1"):
        fit_terms(dose_rows.assign(dose=dose_rows.dose + 1), "dose").benchmark_dose("dose")
