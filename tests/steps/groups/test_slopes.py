"""The sampler for random slopes against the joint distribution of parameters, effects and data.

The effects' prior is written here afresh. A Wishart matrix with one more degree of freedom than it has rows
has LKJ(1) correlations.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fits import WEAK, quiet_model
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    TOGETHER,
    TRAJECTORIES,
    Trials,
    World,
    changed,
    failures,
    features,
    log_likelihoods,
    plain_chain,
    prior_draw,
    random_draws,
    runs_of,
    tune_badly,
    without_prior_scales,
)
from simulator import visits, with_gaps

from blqq_pymc.models.design.group_effects import Slope
from blqq_pymc.models.rows.groups import Grouping, Members
from blqq_pymc.steps.choice import default_sampler
from blqq_pymc.steps.engine import modes
from blqq_pymc.steps.groups import start
from blqq_pymc.steps.slopes import sampler as of_slopes

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]

MOVES = [TRAJECTORIES, TOGETHER, "propose_long_step"]
BOTH = True, True
# Each grouping's number of groups, which responses have its intercept, and each slope's response and term.
CORRELATED = (7, BOTH, ((0, 0), (1, 0)))
APART = (9, (False, True), ((0, 1), (1, 1)))
OUTER = (3, BOTH, ((1, 0),))
INTERCEPTS = (5, BOTH, ())


@pytest.fixture
def hasty(monkeypatch):
    """The sites are then crude, which must not change what is sampled."""
    monkeypatch.setattr(start, "MOST_ROUNDS", 1)
    monkeypatch.setattr(start, "FIRST_SHARES", (1.0,))
    monkeypatch.setattr(modes, "MOST_STEPS", 5)


def members_of(rows, groups, intercepts, slopes):
    time = np.cos(1.7 * np.arange(rows)) + 0.2
    named = tuple(Slope(response, "t", 0, term, (("t", 1.0),)) for response, term in slopes)
    grouping = Grouping((f"g{groups}",), intercepts, groups, named)
    columns = np.tile(time, (len(slopes), 1)) if slopes else None
    return Members(grouping, pd.DataFrame({"g": range(groups)}), np.arange(rows) % groups, None, columns)


def with_spreads(problem, draw, rng):
    for k, layout in enumerate(problem.parameters.groups.layouts):
        places = problem.parameters.spread_places(k)
        draw[places.sds[layout.order]] = np.log(np.abs(rng.standard_t(3, len(layout.order))))
        for block in set(layout.blocks[layout.order]):
            own = [j for j in layout.order if layout.blocks[j] == block]
            normals = rng.standard_normal((len(own), len(own) + 1))
            root = np.linalg.cholesky(normals @ normals.T)
            for i, j in zip(*np.tril_indices(len(own), -1), strict=True):
                draw[places.partials[own[i], own[j]]] = np.arctanh(root[i, j] / np.linalg.norm(root[i, j:]))
    return draw


def offsets_of(problem, draw, whites):
    """What the groups add to each row's U and y."""
    offsets = np.zeros((2, len(problem.y)))
    for k, members in enumerate(problem.groupings):
        layout, places = problem.parameters.groups.layouts[k], problem.parameters.spread_places(k)
        of_rows = whites[:, problem.first_groups[k] + members.of_rows]
        for at, i in enumerate(layout.order):
            left, effect = np.exp(draw[places.sds[i]]), 0
            for j in (j for j in layout.order[:at] if places.partials[i, j] >= 0):
                effect += left * np.tanh(draw[places.partials[i, j]]) * of_rows[j]
                left /= np.cosh(draw[places.partials[i, j]])
            offsets[layout.responses[i]] += members.columns[i] * (effect + left * of_rows[i])
    return offsets


def features_with_effects(problem, draws, whites):
    offsets = np.array([offsets_of(problem, *state) for state in zip(draws, whites, strict=True)])
    fits = [own.sum(axis=1) for own in log_likelihoods(problem, draws, offsets.swapaxes(0, 1))]
    of_groups = [
        part.reshape(len(draws), -1)
        for own in (whites[..., groups] for groups in problem.group_slices)
        for part in (own.mean(axis=2), own @ own.mT)
    ]
    of_rows = np.tanh(offsets[..., :2]).reshape(len(draws), -1)
    return np.column_stack([features(problem, draws)[:, :-3], *of_groups, of_rows, *fits])


def advance(chain, draw, whites):
    problem = chain.sampler.problem
    chain.load(draw, whites)
    chain.advance(draws := np.empty((10, len(draw))), np.empty((10, 3)))
    whites = chain.latest_whites().copy()
    assert np.allclose(
        problem.in_rows(chain.group_effects), offsets_of(problem, draws[-1], whites), 1e-6, 1e-6
    )
    return draws[-1], whites


def scores_by_move(world, groupings, names, spoil=None):
    members = tuple(members_of(world.rows, *own) for own in groupings)
    blank = replace(world.blank_problem(), groupings=members)
    rng, trials, effects_moved = np.random.default_rng(2004), Trials([*names, None]), []
    for _ in range(500):
        draw = with_spreads(blank, prior_draw(blank, rng), rng)
        first = draw, rng.standard_normal(blank.effects_shape) * blank.has_effect
        problem = world.with_data(blank, draw, rng, offsets=offsets_of(blank, *first))
        sampler = default_sampler(problem)
        chain = plain_chain(sampler, rng)
        chain.transition.rounds = 1
        for block in chain.transition.blocks:
            block.hmc.angle = 0.3
            tune_badly(block, rng)
        if spoil:
            spoil(chain)
        spreads = [own.shared.spread.coordinates for own in chain.blocks]
        runs = runs_of(sampler, chain, trials.moves, spreads)
        states = [first, *(advance(chain, *first) for _ in runs)]
        draws, whites = map(np.array, zip(*states, strict=True))
        trials.add(features_with_effects(problem, draws, whites), without_prior_scales(problem, draws))
        effects_moved.append(changed(whites[0], whites[-1])[blank.has_effect])
    assert np.mean(effects_moved, axis=0).min() > 0.8
    return trials.scores(least_share=0.8)


NESTED = World(36, unequal=True, gaps=True), [(12, *CORRELATED[1:]), OUTER]


@pytest.mark.parametrize(
    ("world", "groupings", "moves"),
    [
        (World(30, smooths=True), [CORRELATED], [*MOVES, "smooths' scales"]),
        (*NESTED, [TOGETHER, "trade_effects"]),
        (World(45, gaps=True, joint=False, slopes="weak", named=True), [APART, INTERCEPTS], [TOGETHER]),
    ],
    ids=["correlated", "nested", "crossed"],
)
def test_rounds_and_each_move_alone_keep_the_joint_distribution(world, groupings, moves, hasty):
    assert not failures(scores_by_move(world, groupings, moves))


def test_trajectories_that_hold_the_effects_keep_it_too(hasty, monkeypatch):
    monkeypatch.setattr(of_slopes, "MANY_EFFECTS", 0)
    assert not failures(scores_by_move(World(30, gaps=True), [CORRELATED], [TRAJECTORIES]))


def test_a_nest_that_miscounts_its_groups_fails(hasty):
    def miscount(chain):
        (update,) = chain.transition.updates
        update.own.children[:] //= 2

    assert scores_by_move(*NESTED, ["trade_effects"], spoil=miscount)["trade_effects"] > MOST_STANDARD_ERRORS


def test_the_gradient_is_the_densitys_in_the_samplers_own_coordinates(hasty):
    data = with_gaps(visits(700, 1)).assign(k=lambda rows: rows.index % 10)
    formulas = "z ~ t + C(k) + (t | id) + (1 | site)", "y ~ C(k) + (t + x | id) + (t || site)"
    problem, rng = quiet_model(data, *formulas, priors=WEAK).problem, np.random.default_rng(0)
    chain = default_sampler(problem).start(rng)
    for tuning, block in zip(chain.tunings, chain.blocks, strict=True):
        tune_badly(tuning.block, rng)
        point, density = tuning.law.points_of(random_draws(problem, 1, 0.3)), tuning.exact
        gradient, latent_gradient = density(point)[1][0], block.likelihood.latent_gradient.copy()
        steps = 1e-5 * np.diag(density.target.free)
        numerical = (density(point + steps)[0] - density(point - steps)[0]) / 2e-5
        np.testing.assert_allclose(gradient, numerical, 1e-4, 1e-2)
        way, values = 1e-5 * rng.standard_normal(len(latent_gradient)), []
        for change in (way, -2 * way):
            block.likelihood.latent[:] += change
            values += list(density(point)[0])
        assert (values[0] - values[1]) / 2 == pytest.approx(latent_gradient @ way, rel=1e-4)
    assert len(block.shared.layout.first_runs) > 2


def test_rounding_gives_no_nearly_singular_covariance_a_high_density(hasty):
    """A diverging trajectory that ended at such a point would be accepted, and the chain would stay there."""
    problem, rng = (
        quiet_model(visits(20, 1), "z ~ (t | id)", "y ~ (t | id)").problem,
        np.random.default_rng(0),
    )
    sampler = default_sampler(problem)
    (block,), (mode,) = sampler.start(rng).blocks, sampler.block_modes
    points, spread = np.tile(mode.point, (3000, 1)), block.shared.spread.coordinates
    points[:, spread] = 12 * rng.standard_normal((len(points), len(spread)))
    assert block.density(points)[0].max() < block.density(mode.point[None])[0][0] + 50
