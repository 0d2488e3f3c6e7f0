import numba
import numpy as np
import pytest
from fits import quiet_fit
from scipy.special import erfcx, log_ndtr, ndtr
from simulator import table, with_gaps

from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.steps.collapsed import sampler as collapsed
from blqq_pymc.steps.collapsed.rows import BOTH_SEEN, segment_tiles
from blqq_pymc.steps.collapsed.squeeze import GREATEST_FOURTH, LEAST_FOURTH, sampled_fourths, segment_bounds

pytestmark = pytest.mark.one_stack


@numba.njit
def bounds(squeeze, coefficients, scratch, expansion=0):
    return segment_bounds(squeeze, expansion, coefficients, scratch)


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
        lower, upper = bounds(squeeze, coefficients, np.empty_like(coefficients))
        assert lower <= log_ndtr(coefficients[: len(rows)] @ rows).sum() <= upper


@pytest.mark.parametrize("data", [table(5000, 4), with_gaps(table(2000, 3)), table(1000, 2, events=12)])
def test_the_squeeze_spares_passes_and_changes_no_draw(data, monkeypatch):
    squeezed = quiet_fit(data, chains=2).idata
    monkeypatch.setattr(collapsed, "is_worthwhile", lambda rows: False)
    plain = quiet_fit(data, chains=2).idata
    assert squeezed.posterior.equals(plain.posterior)
    assert squeezed.sample_stats["n_passes"].mean() < plain.sample_stats["n_passes"].mean()


def by_state(rows, levels, empty=False):
    data = table(rows, 2)
    data["g"] = [f"s{level}" for level in np.random.default_rng(1).geometric(3 / levels, rows) % levels]
    return data.assign(z=data.z * ~(empty & (data.g == "s0")))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (by_state(6000, 12), {}),
        (with_gaps(by_state(6000, 20, empty=True)), {}),
        (with_gaps(table(4000, 2)), {"prevalence": 0.02}),
        (by_state(4000, 12), {"prevalence": 0.9}),
    ],
)
def test_the_squeeze_changes_no_draw_with_cells_or_sampling_by_outcome(data, options, monkeypatch):
    squeezed = quiet_fit(data, chains=1, draws=150, tune=100, **options).idata
    monkeypatch.setattr(collapsed, "is_worthwhile", lambda rows: False)
    plain = quiet_fit(data, chains=1, draws=150, tune=100, **options).idata
    assert squeezed.posterior.equals(plain.posterior)
    assert squeezed.sample_stats["n_passes"].mean() < plain.sample_stats["n_passes"].mean()


@pytest.mark.parametrize("rates", [(0.07, 1.0), (1.0, 0.5), (1e-7, 1.0)])
def test_the_fourth_derivative_of_the_sampled_share_lies_within_its_range(rates):
    t, step = np.linspace(-15, 15, 3001), 0.01
    share = np.logaddexp(np.log(rates[0]) + log_ndtr(-t), np.log(rates[1]) + log_ndtr(t))
    fourth, (least, greatest) = np.diff(share, 4) / step**4, sampled_fourths(rates)
    assert 1.2 * fourth.min() < least < fourth.min() < fourth.max() < greatest < 1.2 * fourth.max()


@pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
@pytest.mark.parametrize("prevalence", [0.01, 0.9])
def test_the_bounds_hold_in_every_cell_and_kind_of_row(prevalence):
    problem = prepare(
        with_gaps(by_state(6000, 12)), "z ~ .", "y ~ .", ModelOptions(prevalence=prevalence)
    ).problem
    sampler, rng = collapsed.CollapsedSampler(problem), np.random.default_rng(0)
    squeeze, rows, (other, event) = sampler.squeeze, sampler.target.rows, problem.sampling_rates
    assert set(rows.kinds[squeeze.of_segments >= 0]) == {0, 1, 2, 3}
    for segment in np.flatnonzero(squeeze.of_segments >= 0):
        expansion, kind, count = squeeze.of_segments[segment], rows.kinds[segment], rows.counts[segment]
        columns = np.concatenate(segment_tiles(rows, segment), axis=1)[:, :count]
        for distance in np.geomspace(1e-5, 10, 30):
            coefficients = squeeze.centres[expansion].copy()
            coefficients[: len(columns)] += distance * rng.normal(size=len(columns))
            index = coefficients[: len(columns)] @ columns
            share = np.log(other * ndtr(-index) + event * ndtr(index)).sum()
            exact = [log_ndtr(index).sum(), log_ndtr(index).sum(), share, -share][kind]
            lower, upper = bounds(squeeze, coefficients, np.empty_like(coefficients), expansion)
            assert lower <= exact <= upper
