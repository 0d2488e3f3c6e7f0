"""Geweke's test of the jump along ρ's profile, alone, in the tuned sampler and in the engine."""

import numpy as np
import pytest
from joint_distribution import MOST_STANDARD_ERRORS, Trials, World, advance, features, plain_chain, prior_draw

from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.engine.moves import Move, propose_rho_jump
from blqq_pymc.steps.engine.normal import CompiledNormal
from blqq_pymc.steps.engine.rho_profile import rho_profile
from blqq_pymc.steps.engine.sampler import EngineSampler

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]
TUNED, ENGINE, WRONG = "tuned", "engine", "without the Jacobian"


def runs(problem, draw, rng):
    """Where each of the three, and then no move, takes a draw."""
    tuned = CollapsedSampler(problem, rho_profile(law := CompiledNormal(problem)))
    engine = EngineSampler(law)
    first, second = plain_chain(tuned, rng), plain_chain(engine, rng)
    move, (block,) = first.moves.rho_jump, second.transition.blocks
    first.plan.moves, move.rate = (move,), 1
    yield advance(tuned, first, draw, 30)
    block.moves, block.hmc.length = (Move.of(propose_rho_jump, tuned.along_rho.for_chain(), 1),), 0
    yield advance(engine, second, draw, 30)
    # The tuned sampler moves sinh(atanh ρ), and its coefficients of z are divided by √(1 − ρ²).
    move.function.own.log_densities[:] += (1 + problem.binary_size) * np.log(np.cosh(tuned.profile.grid))
    yield advance(tuned, first, draw, 30)
    first.plan.moves = ()
    yield advance(tuned, first, draw, 1)


def test_the_jump_keeps_the_joint_distribution():
    world = World(30, unequal=True, gaps=True, named=True)
    rng, blank, trials = (
        np.random.default_rng(2004),
        world.blank_problem(),
        Trials([TUNED, ENGINE, WRONG, None]),
    )
    for _ in range(600):
        draw = prior_draw(blank, rng)
        problem = world.with_data(blank, draw, rng)
        draws = np.array([draw, *runs(problem, draw, rng)])
        trials.add(features(problem, draws), draws)
    scores = trials.scores(least_share=0.8)
    assert max(scores[TUNED], scores[ENGINE]) < MOST_STANDARD_ERRORS < scores[WRONG]
