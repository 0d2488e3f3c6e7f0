import numpy as np
import pytest
from fits import draws_of
from scipy.stats import multivariate_normal
from simulator import plain_design, records

import blqq_pymc as bq
from blqq_pymc.models.laws.normal import bivariate_normal_cdf

pytestmark = pytest.mark.one_stack

NEW = records(4, seed=2)


@pytest.fixture(scope="module")
def brute_force(small_fit):
    """z and y as (row, sample) arrays, from correlated normals at every posterior draw."""
    rng, design = np.random.default_rng(0), plain_design(NEW)
    samples = []
    for b1, b2, sigma, rho in zip(
        *(draws_of(small_fit, name) for name in ("beta_binary", "beta_continuous", "sigma", "rho")),
        strict=True,
    ):
        errors = rng.multivariate_normal([0, 0], [[1, rho * sigma], [rho * sigma, sigma**2]], (4, 200))
        samples.append(errors + np.column_stack([design @ b1, design @ b2])[:, None])
    u, y = np.concatenate(samples, axis=1).transpose(2, 0, 1)
    return u >= 0, y


def assert_share(found, happened, samples=None):
    share = happened.mean(axis=-1)
    assert (abs(found - share) < 5 * np.sqrt(share * (1 - share) / (samples or happened.shape[-1]))).all()


@pytest.mark.parametrize("event", [True, False, None])
@pytest.mark.parametrize(("above", "below"), [(None, 2900), (3100, None), (2800, 3300)])
def test_risks_are_shares_of_simulated_outcomes(small_fit, brute_force, event, above, below):
    z, y = brute_force
    happened = (y > (above or -np.inf)) & (y < (below or np.inf)) & (event is None or z == event)
    result = small_fit.risk(NEW, above=above, below=below, event=event)
    assert_share(result["risk"], happened)
    assert result["risk"].between(result["risk_lower"], result["risk_upper"]).all()


def test_joint_draws_keep_the_dependence(small_fit, brute_force):
    z, y = brute_force
    drawn = small_fit.simulate(NEW, draws=20_000, seed=1)
    for event in (0, 1):
        share = ((drawn.z == event) & (drawn.y < 3000)).mean("draw").to_numpy()
        assert_share(share, (z == event) & (y < 3000), samples=1 / (1 / 20_000 + 1 / y.shape[1]))
    assert drawn.identical(small_fit.simulate(NEW, draws=20_000, seed=1))


@pytest.mark.parametrize("event", [0, 1])
def test_y_given_z_is_that_of_the_simulated_outcomes_with_that_z(small_fit, brute_force, event):
    result = small_fit.predict(NEW.assign(z=event), given="binary", prob=0.8)
    for row, z, y in zip(result.itertuples(), *brute_force, strict=True):
        kept = y[z == event]
        assert abs(row.mean - kept.mean()) < 5 * kept.std() / np.sqrt(len(kept))
        assert_share(0.1, kept < row.predictive_lower, samples=2000)
        assert_share(0.1, kept > row.predictive_upper, samples=2000)


@pytest.mark.parametrize("rho", [-0.999, -0.5, 0.0, 0.9])
def test_the_bivariate_normal_is_scipys(rho):
    points = np.array([(h, k) for h in (-3, -0.5, 0, 2) for k in (-2, 0, 0.5, 9)], dtype=float)
    expected = multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(points)
    np.testing.assert_allclose(bivariate_normal_cdf(*points.T, rho, np.sqrt(1 - rho**2)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs a limit"),
        ({"above": 3, "below": 2}, "No value is both"),
        ({"below": np.nan}, "below must be one number"),
        ({"above": [2500]}, "above must be one number"),
        ({"below": 1, "event": "yes"}, "event must be one of"),
    ],
)
def test_bad_limits_are_refused(small_fit, settings, message):
    with pytest.raises(bq.InputError, match=message):
        small_fit.risk(NEW, **settings)
