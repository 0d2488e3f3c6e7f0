import numba
import numpy as np
import pytest
from fits import quiet_fit
from scipy.special import erfcx, log_ndtr
from simulator import table, with_gaps

from blqq_pymc.models.preparation import prepare
from blqq_pymc.models.specification import ModelOptions
from blqq_pymc.steps.collapsed import sampler as collapsed
from blqq_pymc.steps.collapsed.rows import BOTH_SEEN, segment_tiles
from blqq_pymc.steps.collapsed.squeeze import GREATEST_FOURTH, LEAST_FOURTH, segment_bounds


@numba.njit
def bounds(squeeze, rows, coefficients, scratch):
    return segment_bounds(squeeze, np.intp(BOTH_SEEN), rows, coefficients, scratch)


def test_the_fourth_derivative_of_log_phi_lies_within_its_stated_range():
    t = np.linspace(-30, 30, 600_001)  # further out it decays, as 6/t⁴ on the left
    first = np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))
    second = -first * (t + first)
    third = -second * (t + 2 * first) - first
    fourth = -third * (t + 2 * first) - 2 * second * (1 + second)
    np.testing.assert_allclose(np.gradient(third, t)[200_000:], fourth[200_000:], atol=1e-6)
    assert LEAST_FOURTH < fourth.min() < fourth.max() < GREATEST_FOURTH


@pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
@pytest.mark.parametrize(
    "data",
    [
        table(3000, 4),
        table(3000, 4, events=5),
        table(3000, 1, rho=0.99),
        table(3000, 3).eval("x2 = x0 + x1"),
        table(3000, 3).eval("x2 = exp(3 * x2)"),
    ],
    ids=["plain", "rare", "correlated", "collinear", "skewed"],
)
def test_the_bounds_hold_near_the_mode_and_far_from_it(data):
    sampler = collapsed.CollapsedSampler(prepare(data, "z ~ .", "y ~ .", ModelOptions()).problem)
    squeeze, rng = sampler.squeeze, np.random.default_rng(0)
    rows = np.concatenate(segment_tiles(sampler.target.rows, BOTH_SEEN), axis=1)[:, : len(data)]
    for distance in np.geomspace(1e-7, 30, 300):
        coefficients = squeeze.centres[BOTH_SEEN].copy()
        coefficients[: len(rows)] += distance * rng.normal(size=len(rows))
        lower, upper = bounds(squeeze, rows.shape[1], coefficients, np.empty_like(coefficients))
        assert lower <= log_ndtr(coefficients[: len(rows)] @ rows).sum() <= upper


@pytest.mark.parametrize("data", [table(5000, 4), with_gaps(table(2000, 3)), table(1000, 2, events=12)])
def test_the_squeeze_spares_passes_and_changes_no_draw(data, monkeypatch):
    squeezed = quiet_fit(data, chains=2).idata
    monkeypatch.setattr(collapsed, "is_worthwhile", lambda rows: False)
    plain = quiet_fit(data, chains=2).idata
    assert squeezed.posterior.equals(plain.posterior)
    assert squeezed.sample_stats["n_passes"].mean() < plain.sample_stats["n_passes"].mean()
