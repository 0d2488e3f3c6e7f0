from dataclasses import replace

import numpy as np
import pytest
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    PRIORS,
    Trials,
    World,
    advance,
    failures,
    features,
    prior_draw,
    successive_conditional_scores,
)

from blqq_pymc.steps.collapsed import sweep
from blqq_pymc.steps.collapsed.modes import jump_grids
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler

pytestmark = pytest.mark.one_stack

FEW, MANY = 12, 1200
CASE_CONTROL = (0.15, 1.0)


def with_jumps(problem):
    """These worlds seldom have several modes, and would then never jump."""
    sampler = CollapsedSampler(problem)
    sampler.grids = jump_grids(sampler.target, sampler.surrogate, sampler.mode.expansion, always=True)
    sampler.jumping = 2
    return sampler


@pytest.mark.parametrize(
    ("sampler", "world"),
    [
        pytest.param(HolmesHeldSampler, World(FEW), marks=pytest.mark.slow),
        pytest.param(HolmesHeldSampler, World(FEW, unequal=True, gaps=True), marks=pytest.mark.slow),
        pytest.param(HolmesHeldSampler, World(FEW, joint=False), marks=pytest.mark.slow),
        (HolmesHeldSampler, World(FEW, unequal=True, gaps=True, slopes="sparse", named=True)),
        pytest.param(HolmesHeldSampler, World(FEW, named=True), marks=pytest.mark.slow),
        pytest.param(HolmesHeldSampler, World(FEW, slopes="weak"), marks=pytest.mark.slow),
        pytest.param(CollapsedSampler, World(FEW, unequal=True), marks=pytest.mark.slow),
        pytest.param(CollapsedSampler, World(FEW, gaps=True, joint=False), marks=pytest.mark.slow),
        pytest.param(with_jumps, World(FEW, joint=False), marks=pytest.mark.slow),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_whole_sweeps_keep_the_joint_distribution(sampler, world):
    assert successive_conditional_scores(world, sampler, rounds=2).max() < MOST_STANDARD_ERRORS


def with_a_wrong_gram(problem):
    sampler = HolmesHeldSampler(problem)
    sampler.data = sampler.data._replace(gram=1.1 * sampler.data.gram)
    return sampler


def with_a_wrong_power_of_sigma(problem):
    """As if a Jacobian had been left out."""
    sampler = CollapsedSampler(problem)
    gaussian = sampler.target.gaussian
    sampler.target = sampler.target._replace(gaussian=gaussian._replace(observed=gaussian.observed + 2))
    return sampler


def with_a_wrong_prior_on_r(problem):
    return CollapsedSampler(replace(problem, priors=replace(PRIORS, a=0.5)))


def with_a_wrong_density_of_jumps(problem):
    """As if the proposal's density had been left out."""
    sampler = with_jumps(problem)
    sampler.grids = tuple(grid._replace(log_density=0 * grid.log_density) for grid in sampler.grids)
    return sampler


@pytest.mark.parametrize(
    "wrong", [with_a_wrong_gram, pytest.param(with_a_wrong_prior_on_r, marks=pytest.mark.slow)]
)
def test_a_wrong_kernel_fails(wrong):
    assert successive_conditional_scores(World(FEW), wrong, rounds=2).max() > MOST_STANDARD_ERRORS


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_lost_jacobian_is_told_from_the_right_kernel():
    """The fault is small: 500 chains would show it at about 5 standard errors, too near the limit."""
    right, wrong = (
        successive_conditional_scores(World(FEW), sampler, chains=1500, rounds=2).max()
        for sampler in (CollapsedSampler, with_a_wrong_power_of_sigma)
    )
    assert right < MOST_STANDARD_ERRORS < wrong


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [
        pytest.param(World(FEW), marks=pytest.mark.exhaustive),
        World(FEW, unequal=True, gaps=True, rates=CASE_CONTROL),
        pytest.param(World(MANY), marks=pytest.mark.exhaustive),
        pytest.param(World(MANY, unequal=True, gaps=True), marks=pytest.mark.exhaustive),
        pytest.param(World(MANY // 4, unequal=True, rates=CASE_CONTROL), marks=pytest.mark.exhaustive),
        pytest.param(World(FEW, named=True), marks=pytest.mark.exhaustive),
        World(FEW, unequal=True, gaps=True, slopes="weak", named=True),
        World(FEW, slopes="sparse"),
        World(MANY, unequal=True, gaps=True, slopes="sparse", named=True),
        World(MANY, unequal=True, gaps=True, rates=CASE_CONTROL, levels=10),
    ],
    ids=str,
)
def test_each_collapsed_move_alone_keeps_the_joint_distribution(world):
    assert not failures(scores_by_move(world, with_jumps, moves_in(world)))


@pytest.mark.slow
def test_a_wrong_jump_alone_fails():
    scores = scores_by_move(World(FEW), with_a_wrong_density_of_jumps, [sweep.JUMP], count=300)
    assert scores[sweep.JUMP] > MOST_STANDARD_ERRORS


def moves_in(world):
    unused = set() if world.slopes == "sparse" else {sweep.LOCAL_BINARY, sweep.LOCAL_CONTINUOUS}
    if world.slopes == "weak":
        unused |= {sweep.R_BINARY, sweep.R_CONTINUOUS, sweep.JUMP, sweep.HYPERPARAMETERS}
    return [move for move in range(sweep.MOVES) if move not in unused]


def scores_by_move(world, make_sampler, moves, count=600):
    rng, blank, trials = np.random.default_rng(2004), world.blank_problem(), Trials([*moves, None])
    for _ in range(count):
        draw = prior_draw(blank, rng)
        problem = world.with_data(blank, draw, rng)
        sampler = make_sampler(problem)
        assert bool(len(sampler.squeeze.values)) == (world.rows == MANY)
        chain = sampler.start(rng)
        for _ in range(2):  # warm-up sees the data but not `draw`, so the tuned moves are still a fair test
            count = chain.warm_up_limit()
            chain.advance(np.empty((count, len(draw))), np.empty((count, len(sampler.statistics))))
        chain.end_warm_up()
        chain.tuning.plan = chain.tuning.plan._replace(sweeps=1)
        chain.tuning.plan.moves[sweep.STEP, sweep.SIGMA_WITH_FIT] /= 2  # warm-up had no use for it here
        draws = [draw]
        for move in trials.moves:
            chain.tuning.plan.moves[sweep.RATE] = np.arange(sweep.MOVES) == move
            draws.append(advance(sampler, chain, draw, 12))
        draws = np.array(draws)
        trials.add(features(problem, draws), draws[:, :-4] if world.slopes == "weak" else draws)
    return trials.scores(least_share=0.8)
