"""Posteriors with several modes in τ² and r, against quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from fits import quiet_fit
from scipy.special import logsumexp
from simulator import table, with_responses

from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.steps.chains.runner import Schedule, run_chains
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler

FAR = np.log(300)  # log τ² in the valley between the modes


def twins(rows, gap, on_z, on_y, rho=0.0):
    """b is nearly a, and the responses depend on the difference."""
    rng = np.random.default_rng(0)
    a, hidden = rng.normal(size=(2, rows))
    pair = pd.DataFrame({"a": a, "b": a + gap * hidden})
    return with_responses(pair, rng, 0.4 * a + on_z * hidden, 0.5 * a + on_y * hidden, rho=rho)


def share_far(log_evidence, orders):
    """P(log τ² > FAR) under the default prior, given the likelihood of the coefficients' prior variances."""
    log_tau2, logit_r = np.meshgrid(np.arange(-4, 30, 0.3), np.r_[-60:100:0.7])
    log_r = -np.logaddexp(0, -logit_r)
    logs = -log_tau2 - 2 * np.exp(-log_tau2) + 0.1 * (2 * log_r - logit_r)
    logs += log_evidence(np.exp(log_tau2[..., None] + log_r[..., None] * orders))
    return np.exp(logsumexp(logs[log_tau2 > FAR]) - logsumexp(logs))


def standardized(data):
    scaled = ((data - data.mean()) / data.std()).assign(one=1.0)
    return scaled[["one", "a", "b"]].to_numpy(), scaled["y"].to_numpy()


def linear_evidence(x, y):
    """y ~ N(0, σ²I + XVX'), summed over a flat grid of log σ."""
    q, r = np.linalg.qr(x)
    inside, outside = q.T @ y, np.sum((y - q @ (q.T @ y)) ** 2)

    def log_evidence(variances):
        vectors, roots, _ = np.linalg.svd(r * np.sqrt(variances)[..., None, :])
        squares, logs = (inside @ vectors) ** 2, []
        for s2 in outside / len(y) * np.exp(np.linspace(-6, 12, 40) * np.sqrt(2 / len(y))):
            spread = roots**2 + s2
            logs.append(
                (3 - len(y)) * np.log(s2) - outside / s2 - (np.log(spread) + squares / spread).sum(-1)
            )
        return logsumexp(np.array(logs) / 2, axis=0)

    return log_evidence


def error_of(far):
    return np.asarray(az.mcse(far.astype(float), method="mean")).item()


@pytest.mark.parametrize(("rows", "effect", "order"), [(500, 0.24, 1), (500, 0.24, 2), (40, 1.8, 1)])
def test_the_modes_of_y_get_their_exact_shares(rows, effect, order):
    data = twins(rows, 1e-3, 0, effect)
    fit = quiet_fit(data, "z ~ 1", "y ~ a + b", joint=False, orders={"b": order})
    exact = share_far(linear_evidence(*standardized(data)), np.array([0, 1, order]))
    far = np.log(fit.idata.posterior["tau2"].values[..., 1]) > FAR
    assert 0.1 < exact < 0.9
    assert abs(far.mean() - exact) < 4.5 * error_of(far) < 0.1


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_mixture_crosses_between_the_modes_too():
    """On normal rows its evidence is about the normal model's."""
    data = twins(500, 1e-3, 0, 0.24)
    fit = quiet_fit(data, "z ~ 1", "y ~ a + b", joint=False, errors="mixture")
    exact = share_far(linear_evidence(*standardized(data)), np.array([0, 1, 1]))
    far = np.log(fit.idata.posterior["tau2"].values[..., 1]) > FAR
    assert 0.2 < exact < 0.8  # or chains that never crossed would pass
    assert error_of(far) < 0.03
    assert far.mean() == pytest.approx(exact, abs=0.2)


class FromTheNearMode(CollapsedSampler):
    def start(self, rng):
        chain, draw = super().start(rng), np.zeros(12)
        chain.load(draw)
        return chain


def far_draws(sampler):
    draws = run_chains(sampler, sampler.problem, Schedule(1000, None, 2, 1), 1, lambda _: None).draws
    return draws[..., sampler.problem.parameters.start("tau2")] > FAR


@pytest.mark.parametrize(
    "data",
    [twins(1000, 1e-3, 0.282, 0), twins(1000, 3e-4, 0.336, 0.305, rho=0.8)],
    ids=["z alone", "both at once"],
)
def test_chains_from_either_mode_of_z_agree_only_with_jumps(data):
    problem = prepare(data, "z ~ .", "y ~ .", ModelOptions()).problem
    samplers = FromTheNearMode(problem), CollapsedSampler(problem)
    near, far = map(far_draws, samplers)
    assert 0.1 < far.mean() < 0.9
    assert abs(near.mean() - far.mean()) < 4.5 * np.hypot(error_of(near), error_of(far)) < 0.25
    for sampler in samplers:
        sampler.jumping = 0
    assert [far_draws(sampler).mean() for sampler in samplers] == [0, 1]


def test_ordinary_data_pay_for_no_jumps():
    for terms in (".", "x0 * x1 + poly(x2, 3)"):
        problem = prepare(table(300, 4), f"z ~ {terms}", f"y ~ {terms}", ModelOptions()).problem
        assert not CollapsedSampler(problem).jumping


def test_a_sampler_that_cannot_jump_says_so():
    def said(data):
        return " ".join(quiet_fit(data, sampler="holmes-held", draws=10, tune=10).warnings)

    assert "several modes" in said(twins(500, 1e-3, 0, 0.3))
    assert "several modes" not in said(table(300))
