"""The general sampler against the joint distribution of parameters and data, and against NUTS."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from fits import WEAK, assert_same_posterior, quiet_fit, scalar_draws
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    World,
    advance,
    features,
    prior_draw,
    standard_errors_from_zero,
)
from simulator import mixed_rows, with_gaps

from blqq_pymc.steps.general import peaks, sweep
from blqq_pymc.steps.general.digest import corrected, digested
from blqq_pymc.steps.general.sampler import GeneralSampler

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]

ALONE = [sweep.SCALES, sweep.LEAP, sweep.LOCALS, sweep.SHAPE, sweep.RIDGE, sweep.RESCALE, sweep.JUMP]


@pytest.fixture
def hasty(monkeypatch):
    """Thousands of samplers are set up, and how well they climb is beside the point."""
    monkeypatch.setattr(peaks, "SHAPES", peaks.SHAPES[:1])
    monkeypatch.setattr(peaks, "MOST_CLIMBS", 30)


def tuned_badly(problem, rng):
    """With arbitrary ties and modes, and a crude guide. None of them may change what is sampled."""
    sampler = GeneralSampler(problem)
    _, target, table, exact, _, (peak, *_), _ = sampler.shared
    other = peak._replace(point=peak.point + 0.2 * target.free, precision=1.3 * peak.precision)
    sampler.modes = peaks.modes_of(target, [peak, other])
    weights = 0.1 * rng.normal(size=sampler.shared.no_ties.weights.shape)
    weights[1] *= problem.joint
    ties = sampler.shared.no_ties._replace(weights=weights)
    rows = digested(target, table, problem.sampling_rates, peak.point, 1e6 * peak.precision, 2.0)
    guide = corrected(sampler.shared.surveyor(exact), rows, peak.point[None])
    chain = sampler.start(rng)
    chain.end_warm_up()
    chain.tuning.plan = chain.tuning.plan._replace(
        ties=ties, guide=guide._replace(slope=guide.slope + target.free)
    )
    return sampler, chain


def scores_by_move(world, spoil=None):
    """For each of ALONE, and then for the trajectories. The Gibbs steps come with each."""
    rng, blank, differences = np.random.default_rng(2004), world.blank_problem(), []
    for _ in range(600):
        draw = prior_draw(blank, rng)
        problem = world.with_data(blank, draw, rng)
        sampler, chain = tuned_badly(problem, rng)
        if spoil:
            spoil(sampler, chain)
        plan, ends = chain.tuning.plan, []
        for move in [*ALONE, sweep.HAMILTONIAN]:
            is_used = {sweep.SCALES: world.slopes != "weak", sweep.LOCALS: world.slopes == "sparse"}
            is_used |= {sweep.LEAP: is_used[sweep.SCALES], sweep.RIDGE: world.joint}
            plan.moves[sweep.RATE] = 3 * np.eye(sweep.MOVES)[move] * is_used.get(move, True)
            plan.moves[sweep.RATE, sweep.EXACT] = 0.1 * (move == sweep.HAMILTONIAN)
            plan.step[0] = 0.2
            chain.tuning.plan = plan._replace(trajectories=int(move == sweep.HAMILTONIAN), rounds=4)
            ends.append(advance(sampler, chain, draw, 10))
        values = features(problem, np.array([draw, *ends]))
        differences.append(values[1:] - values[0])
    moved = (np.abs(differences)[..., -3:] > 1e-6).any(axis=2).mean(axis=0)
    assert moved[[sweep.SHAPE, -1]].min() > 0.6
    assert moved[sweep.JUMP] > 0.1
    return standard_errors_from_zero(differences).max(axis=1)


@pytest.mark.parametrize(
    "world",
    [
        pytest.param(World(30, mixture=True), marks=pytest.mark.exhaustive),
        World(30, unequal=True, gaps=True, rates=(0.15, 1.0), slopes="sparse", named=True, mixture=True),
        pytest.param(
            World(30, gaps=True, joint=False, slopes="weak", named=True, levels=3, mixture=True),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=str,
)
def test_each_move_alone_keeps_the_joint_distribution(world, hasty):
    assert scores_by_move(world).max() < MOST_STANDARD_ERRORS


@pytest.mark.exhaustive
def test_a_guide_that_is_never_overruled_fails(hasty):
    def trust_the_guide(sampler, chain):
        sampler.shared = sampler.shared._replace(exact=chain.tuning.plan.guide)

    assert scores_by_move(World(30, mixture=True), trust_the_guide)[-1] > MOST_STANDARD_ERRORS


def test_it_agrees_with_nuts_when_outcomes_are_missing():
    data, settings = with_gaps(mixed_rows(600, seed=2)), {"priors": WEAK, "errors": "mixture", "chains": 2}
    reference = quiet_fit(data, sampler="nuts", draws=2000, cores=1, **settings)
    ours = quiet_fit(data, draws=4000, **settings)
    assert_same_posterior(scalar_draws(ours.idata), scalar_draws(reference.idata))


def test_chains_share_themselves_rightly_between_two_labellings():
    """Two heaps of y mirror each other, so either is the wider one in half of the posterior."""
    half = 4 + np.random.default_rng(0).normal(size=400)
    rows = pd.DataFrame({"z": np.arange(800) % 2, "y": np.r_[half, -half]})
    fit = quiet_fit(rows, "z ~ 1", "y ~ 1", errors="mixture", joint=False)
    is_above = (fit.idata.posterior["mixture_shift"].values[..., 1] > 0).astype(float)
    error = np.asarray(az.mcse(is_above, method="mean")).item()
    assert error < 0.02
    assert abs(is_above.mean() - 0.5) < MOST_STANDARD_ERRORS * error
    assert "no clear skew" not in " ".join(str(fit).split())
