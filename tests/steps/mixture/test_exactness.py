"""The engine with mixture errors, against the joint distribution of parameters and data."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from fits import quiet_fit
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    Trials,
    World,
    advance,
    every_move,
    failures,
    features,
    plain_chain,
    prior_draw,
    tune_badly,
    with_a_false_mode,
    without_prior_scales,
)

from blqq_pymc.steps.choice import default_sampler
from blqq_pymc.steps.engine import modes
from blqq_pymc.steps.mixture import law
from blqq_pymc.steps.mixture.coreset import binned_rows, corrected

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]
TRAJECTORIES = "trajectories"


@pytest.fixture
def hasty(monkeypatch):
    """Hundreds of samplers are set up, and how well they find the mode is beside the point."""
    monkeypatch.setattr(law, "SHAPES", law.SHAPES[:1])
    monkeypatch.setattr(modes, "MOST_STEPS", 12)
    monkeypatch.setattr(law, "coreset_about", lambda *_: None)


def tuned_badly(problem, rng):
    """With arbitrary coordinates and modes, and a crude coreset. None of them may change what is sampled."""
    sampler = with_a_false_mode(default_sampler(problem), 0.2)
    chain, mode = plain_chain(sampler, rng), sampler.modes[0]
    (block,) = chain.transition.blocks
    rows = binned_rows(sampler.law, mode.point, 1e6 * mode.precision, 2.0)
    coreset = corrected(sampler.law, sampler.density(block.exact), rows, mode.point[None])
    block.surrogate = (coreset._replace(slope=coreset.slope + sampler.law.free).likelihood(),)
    block.hmc.angle, chain.transition.rounds = 0.2, 4
    tune_badly(block, rng)
    return sampler, chain, block


def moves_in(world):
    moves = [TRAJECTORIES, "propose_shape", "propose_rescaling", "propose_jump"]
    moves += ["propose_along_ridge"] * world.joint + ["propose_locals"] * (world.slopes == "sparse")
    moves += ["smooths' scales"] * world.smooths
    return moves + ["propose_scales", "distant scales"] * (world.slopes != "weak")


def scores_by_move(world, names, spoil=None, count=600):
    """The Gibbs steps come with each."""
    rng, blank, trials = np.random.default_rng(2004), world.blank_problem(), Trials([*names, None])
    for _ in range(count):
        draws = [prior_draw(blank, rng)]
        problem = world.with_data(blank, draws[0], rng)
        sampler, chain, block = tuned_badly(problem, rng)
        moves = every_move(sampler, block)
        assert {TRAJECTORIES, *moves} == set(moves_in(world))
        if spoil:
            spoil(block)
        for name in trials.moves:
            block.moves = (moves[name].replace(rate=3),) if name in moves else ()
            block.trajectories, block.exact_rate = (1, 0.1) if name == TRAJECTORIES else (0, 0)
            draws.append(advance(sampler, chain, draws[0], 10))
        draws = np.array(draws)
        trials.add(features(problem, draws), without_prior_scales(problem, draws))
    return trials.scores(least_share=0.6, exceptions={"propose_jump": 0.1})


@pytest.mark.parametrize(
    "world",
    [
        World(30, mixture=True, smooths=True),
        World(30, unequal=True, gaps=True, rates=(0.15, 1.0), slopes="sparse", named=True, mixture=True),
        World(30, gaps=True, joint=False, slopes="weak", named=True, levels=3, mixture=True),
    ],
    ids=str,
)
def test_each_move_alone_keeps_the_joint_distribution(world, hasty):
    assert not failures(scores_by_move(world, moves_in(world)))


def test_a_surrogate_that_is_never_overruled_fails(hasty):
    def trust_the_surrogate(block):
        block.exact = block.surrogate[0]

    scores = scores_by_move(World(30, mixture=True), [TRAJECTORIES], trust_the_surrogate, count=300)
    assert scores[TRAJECTORIES] > MOST_STANDARD_ERRORS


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
