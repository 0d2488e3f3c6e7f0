import numba
import numpy as np
import pytest
from joint_distribution import World, prior_draw, unpack
from scipy.linalg import block_diag

from blqq_pymc.steps.holmes_held.latent_sweep import leave_one_out, prepare_sweep
from blqq_pymc.steps.holmes_held.state import State, blank_work, data_of
from blqq_pymc.steps.scales.papers_prior import papers_prior


@numba.njit
def fill_moments(data, prior, state, work, out):
    k, s = prepare_sweep(data, prior, state, work)
    for i in range(len(out)):
        out[i, 0], out[i, 1] = leave_one_out(data, work, i, k, s)


def appendix_a(problem, rho, sigma, variances, u, i):
    """With the paper's 2n-by-2n matrices."""
    n, k = len(u), rho / sigma
    kept = np.arange(2 * n) != i
    design = block_diag(problem.x_binary, problem.x_continuous)[kept]
    errors = np.kron([[1, rho * sigma], [rho * sigma, sigma**2]], np.eye(n))[np.ix_(kept, kept)]
    weighted = design.T @ np.linalg.inv(errors)
    covariance = np.linalg.inv(np.diag(1 / variances) + weighted @ design)
    mean = covariance @ weighted @ np.r_[u, problem.y][kept]
    row = np.r_[problem.x_binary[i], -k * problem.x_continuous[i]]
    return k * problem.y[i] + row @ mean, row @ covariance @ row + 1 - rho**2


@pytest.mark.parametrize("world", [World(15), World(15, unequal=True), World(3)], ids=str)
@pytest.mark.parametrize("r", [0.4, 1e-40])
def test_means_and_variances_equal_appendix_a(world, r):
    rng, blank = np.random.default_rng(3), world.blank_problem()
    draw = prior_draw(blank, rng)
    problem = world.with_data(blank, draw, rng)
    variances = np.r_[1.5 * r**problem.binary_orders, 3.0 * r**problem.continuous_orders]
    prior, work = papers_prior(problem), blank_work(problem)
    state = State.blank(prior, len(variances))
    state.log_sigma, state.atanh_rho = draw[[prior.log_sigma_at, prior.atanh_rho_at]]
    state.scale[: len(variances)], work.u[:] = np.sqrt(variances), rng.normal(size=world.rows)
    fast = np.empty((world.rows, 2))
    fill_moments(data_of(problem), prior, state, work, fast)
    slow = [appendix_a(problem, *unpack(problem, draw)[2:], variances, work.u, i) for i in range(world.rows)]
    np.testing.assert_allclose(fast, slow, rtol=1e-8, atol=1e-10)
