"""The general sampler against the joint distribution of parameters and data, and against NUTS."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from fits import WEAK, assert_same_posterior, quiet_fit, scalar_draws
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    Trials,
    World,
    advance,
    failures,
    features,
    prior_draw,
    without_prior_scales,
)
from simulator import mixed_rows, with_gaps

from blqq_pymc.steps.general import peaks, sweep
from blqq_pymc.steps.general.digest import corrected, digested
from blqq_pymc.steps.general.sampler import GeneralSampler

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]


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


def moves_in(world):
    unused = {sweep.SPREAD, sweep.EXACT}  # the first needs groups, and the second decides on all the rest
    if world.slopes == "weak":
        unused |= {sweep.SCALES, sweep.LEAP}
    if world.slopes != "sparse":
        unused.add(sweep.LOCALS)
    if not world.joint:
        unused.add(sweep.RIDGE)
    return [move for move in range(sweep.MOVES) if move not in unused]


def with_only(move, plan):
    plan.moves[sweep.RATE] = 3 * (np.arange(sweep.MOVES) == move)
    plan.moves[sweep.RATE, sweep.EXACT] = 0.1 * (move == sweep.HAMILTONIAN)
    plan.step[0] = 0.2
    return plan._replace(trajectories=int(move == sweep.HAMILTONIAN), rounds=4)


def scores_by_move(world, moves, spoil=None):
    """The Gibbs steps come with each."""
    rng, blank, trials = np.random.default_rng(2004), world.blank_problem(), Trials([*moves, None])
    for _ in range(600):
        draws = [prior_draw(blank, rng)]
        problem = world.with_data(blank, draws[0], rng)
        sampler, chain = tuned_badly(problem, rng)
        if spoil:
            spoil(sampler, chain)
        for move in trials.moves:
            chain.tuning.plan = with_only(move, chain.tuning.plan)
            draws.append(advance(sampler, chain, draws[0], 10))
        draws = np.array(draws)
        trials.add(features(problem, draws), without_prior_scales(problem, draws))
    return trials.scores(least_share=0.6, exceptions={sweep.JUMP: 0.1})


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
    assert not failures(scores_by_move(world, moves_in(world)))


@pytest.mark.exhaustive
def test_a_guide_that_is_never_overruled_fails(hasty):
    def trust_the_guide(sampler, chain):
        sampler.shared = sampler.shared._replace(exact=chain.tuning.plan.guide)

    scores = scores_by_move(World(30, mixture=True), [sweep.HAMILTONIAN], trust_the_guide)
    assert scores[sweep.HAMILTONIAN] > MOST_STANDARD_ERRORS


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
