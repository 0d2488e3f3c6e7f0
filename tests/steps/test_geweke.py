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

from blqq_pymc.steps.collapsed.modes import jump_grids
from blqq_pymc.steps.collapsed.moves import Moves
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler

pytestmark = pytest.mark.one_stack

FEW, MANY = 12, 1200
CASE_CONTROL = (0.15, 1.0)


def holmes_held_sampler(problem):
    """Each chain is given its draw, so it needs no search for a start."""
    return HolmesHeldSampler(problem, lambda rng: np.zeros(problem.parameters.size))


def with_jumps(problem):
    """These worlds seldom have several modes, and would then never jump."""
    sampler = CollapsedSampler(problem)
    sampler.grids = jump_grids(sampler.target, sampler.surrogate, sampler.mode.expansion, always=True)
    sampler.jumping = 2
    return sampler


@pytest.mark.parametrize(
    ("sampler", "world"),
    [
        pytest.param(holmes_held_sampler, World(FEW), marks=pytest.mark.slow),
        pytest.param(holmes_held_sampler, World(FEW, unequal=True, gaps=True), marks=pytest.mark.slow),
        pytest.param(holmes_held_sampler, World(FEW, joint=False), marks=pytest.mark.slow),
        (holmes_held_sampler, World(FEW, unequal=True, gaps=True, slopes="sparse", named=True)),
        pytest.param(holmes_held_sampler, World(FEW, named=True), marks=pytest.mark.slow),
        pytest.param(holmes_held_sampler, World(FEW, slopes="weak"), marks=pytest.mark.slow),
        pytest.param(CollapsedSampler, World(FEW, unequal=True), marks=pytest.mark.slow),
        pytest.param(CollapsedSampler, World(FEW, gaps=True, joint=False), marks=pytest.mark.slow),
        pytest.param(CollapsedSampler, World(FEW, gaps=True, smooths=True), marks=pytest.mark.slow),
        pytest.param(with_jumps, World(FEW, joint=False), marks=pytest.mark.slow),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_whole_sweeps_keep_the_joint_distribution(sampler, world):
    assert successive_conditional_scores(world, sampler, rounds=2).max() < MOST_STANDARD_ERRORS


def with_a_wrong_gram(problem):
    sampler = holmes_held_sampler(problem)
    sampler.data = sampler.data.replace(gram=1.1 * sampler.data.gram)
    return sampler


def with_a_wrong_power_of_sigma(problem):
    """As if a Jacobian had been left out."""
    sampler = CollapsedSampler(problem)
    sampler.target.regression.observed += 2
    return sampler


def with_a_wrong_prior_on_r(problem):
    return CollapsedSampler(replace(problem, priors=replace(PRIORS, a=0.5)))


def with_a_wrong_density_of_jumps(problem):
    """As if the proposal's density had been left out."""
    sampler = with_jumps(problem)
    sampler.grids = tuple(grid.replace(log_density=0 * grid.log_density) for grid in sampler.grids)
    return sampler


@pytest.mark.parametrize(
    "wrong", [with_a_wrong_gram, pytest.param(with_a_wrong_prior_on_r, marks=pytest.mark.slow)]
)
def test_a_wrong_kernel_fails(wrong):
    assert successive_conditional_scores(World(FEW), wrong, rounds=2).max() > MOST_STANDARD_ERRORS


@pytest.mark.slow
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
        World(FEW),
        World(FEW, unequal=True, gaps=True, rates=CASE_CONTROL),
        World(MANY),
        World(MANY, unequal=True, gaps=True),
        World(MANY // 4, unequal=True, rates=CASE_CONTROL),
        World(FEW, named=True),
        World(FEW, unequal=True, gaps=True, slopes="weak", named=True),
        World(FEW, slopes="sparse"),
        World(FEW, joint=False),
        World(MANY, unequal=True, gaps=True, slopes="sparse", named=True),
        World(MANY, unequal=True, gaps=True, rates=CASE_CONTROL, levels=10),
        World(FEW, gaps=True, smooths=True),
    ],
    ids=str,
)
def test_each_collapsed_move_alone_keeps_the_joint_distribution(world):
    assert not failures(scores_by_move(world, with_jumps, moves_in(world)))


@pytest.mark.slow
def test_a_wrong_jump_alone_fails():
    scores = scores_by_move(World(FEW), with_a_wrong_density_of_jumps, ["jump"], count=300)
    assert scores["jump"] > MOST_STANDARD_ERRORS


def moves_in(world):
    unused = {"rho_jump"}  # which has its own test
    if world.slopes != "sparse":
        unused |= {"local_binary", "local_continuous", "global_binary", "global_continuous"}
    if world.slopes != "sparse" or world.rows != FEW or world.gaps:
        unused.add("terms")
    if world.slopes == "weak":
        unused |= {"r_binary", "r_continuous", "jump", "stretch", "scales"}
    if not world.smooths:
        unused.add("smooth_sd")
    if not world.joint:
        unused |= {"rho", "rho_with_fit"}
    return [move for move in Moves._fields if move not in unused]


def scores_by_move(world, make_sampler, moves, count=600):
    rng, blank, trials = np.random.default_rng(2004), world.blank_problem(), Trials([*moves, None])
    for _ in range(count):
        draw = prior_draw(blank, rng)
        problem = world.with_data(blank, draw, rng)
        sampler = make_sampler(problem)
        assert bool(len(sampler.squeeze.values)) == (world.rows == MANY)
        chain = sampler.start(rng)
        for _ in range(2):  # warm-up sees the data but not `draw`, so the tuned moves are still a fair test
            length = chain.warm_up.left_in_window
            chain.advance(np.empty((length, len(draw))), np.empty((length, len(sampler.statistics))))
        chain.end_warm_up()
        chain.plan.sweeps = 1
        chain.moves.sigma_with_fit.step /= 2  # warm-up had no use for it here
        draws = [draw]
        for name in trials.moves:
            chain.plan.moves = (getattr(chain.moves, name),) if name else ()
            for move in chain.plan.moves:
                move.rate = 1
            draws.append(advance(sampler, chain, draw, 20))
        trials.add(features(problem, np.array(draws)), np.array(draws))
    # A smooth's long-tailed prior often separates so few rows, and Gaussian proposals are then refused.
    seldom = dict.fromkeys(["independent", "frozen"] * world.smooths, 0.6)
    return trials.scores(least_share=0.8, exceptions=seldom)
