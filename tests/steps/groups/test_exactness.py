"""The sampler for random intercepts against the joint distribution, the graph and a linear mixed model."""

import numba
import numpy as np
import pytest
from fits import WEAK, assert_same_posterior, quiet_fit, quiet_model, scalar_draws
from joint_distribution import (
    KNEE,
    MOST_STANDARD_ERRORS,
    TOGETHER,
    TRAJECTORIES,
    Trials,
    World,
    changed,
    every_move,
    failures,
    features,
    group_offsets,
    log_likelihoods,
    log_ratio_in,
    plain_chain,
    prior_draw,
    random_draws,
    runs_of,
    tune_badly,
    with_a_false_mode,
    without_prior_scales,
)
from scipy import stats
from simulator import grouped_rows, with_gaps

import blqq_pymc as bq
from blqq_pymc.compiler import special
from blqq_pymc.compiler.compilation import kernel
from blqq_pymc.compiler.pointers import call
from blqq_pymc.compiler.simd import LANES, load, store
from blqq_pymc.steps.block_steps import point_of
from blqq_pymc.steps.chains import runner
from blqq_pymc.steps.choice import default_sampler
from blqq_pymc.steps.engine import modes
from blqq_pymc.steps.groups import centred, start
from blqq_pymc.steps.groups.block import GroupingBlock
from blqq_pymc.steps.mixture import law as of_mixture

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]

BOTH, ONLY_U, ONLY_Y = (True, True), (True, False), (False, True)


@pytest.fixture
def hasty(monkeypatch):
    """The sites are then crude, which must not change what is sampled. All get the centred steps."""
    monkeypatch.setattr(start, "MOST_ROUNDS", 1)
    monkeypatch.setattr(start, "FIRST_SHARES", (1.0,))
    monkeypatch.setattr(of_mixture, "SHAPES", of_mixture.SHAPES[:1])
    monkeypatch.setattr(modes, "MOST_STEPS", 5)
    monkeypatch.setattr(centred, "LARGE_GROUP", 1)


def features_with_groups(problem, draws, whites):
    offsets = np.array([group_offsets(problem, *state) for state in zip(draws, whites, strict=True)])
    fits = [own.sum(axis=1) for own in log_likelihoods(problem, draws, offsets.swapaxes(0, 1))]
    of_groups = [whites.mean(axis=2), np.mean(whites**2, axis=2), whites.prod(axis=1).mean(axis=1)]
    of_rows = np.tanh(offsets[..., :2]).reshape(len(draws), -1)
    return np.column_stack([features(problem, draws)[:, :-3], *of_groups, of_rows, *fits])


def moves_in(world):
    moves = [
        TRAJECTORIES,
        TOGETHER,
        "propose_long_step",
        "propose_rescaling",
        "draw_spread",
        "draw_intercepts",
    ]
    moves += ["propose_scales", "distant scales"] * (world.slopes != "weak")
    moves += ["propose_locals"] * (world.slopes == "sparse") + ["draw_outer"] * (world == NESTED)
    return moves + ["propose_shape", "propose_along_ridge", "propose_jump"] * world.mixture


def tuned_badly(problem, rng):
    """With arbitrary coordinates and modes, which must not change what is sampled."""
    sampler = default_sampler(problem)
    chain = plain_chain(with_a_false_mode(sampler, 0.1) if problem.is_mixture else sampler, rng)
    chain.transition.rounds = 1
    for block in chain.transition.blocks:
        block.hmc.angle = 0.4
        tune_badly(block, rng)
    return sampler, chain


def advance(chain, draw, whites):
    problem = chain.sampler.problem
    chain.load(draw, whites)
    chain.advance(draws := np.empty((10, len(draw))), np.empty((10, 3)))
    offsets = group_offsets(problem, draws[-1], chain.whites)
    assert np.allclose(problem.in_rows(chain.group_effects), offsets, 1e-9, 1e-9)
    return draws[-1], chain.whites.copy()


def scores_by_move(world, names, count=500, spoil=None):
    rng, blank, trials = np.random.default_rng(2004), world.blank_problem(), Trials([*names, None])
    effects_moved = []
    for _ in range(count):
        first = prior_draw(blank, rng), rng.standard_normal((2, blank.first_groups[-1]))
        problem = world.with_data(blank, first[0], rng, first[1])
        sampler, chain = tuned_badly(problem, rng)
        if spoil:
            spoil(chain)
        spreads = [own.shared.spreads for own in chain.blocks]
        runs = runs_of(sampler, chain, trials.moves, spreads)
        states = [first, *(advance(chain, *first) for _ in runs)]
        draws, whites = map(np.array, zip(*states, strict=True))
        trials.add(features_with_groups(problem, draws, whites), without_prior_scales(problem, draws))
        effects_moved.append(changed(whites[0], whites[-1]).any(axis=0))
    assert np.mean(effects_moved, axis=0).min() > 0.8
    return trials.scores(least_share=0.8, exceptions={"distant scales": 0.3, "propose_jump": 0.3})


NESTED = World(36, unequal=True, gaps=True, groupings=((12, BOTH), (3, BOTH)))
SINGLES = World(30, gaps=True, groupings=((24, BOTH),))


@pytest.mark.parametrize(
    "world",
    [
        World(30, groupings=((13, BOTH),)),
        SINGLES,
        NESTED,
        World(
            60,
            gaps=True,
            slopes="sparse",
            named=True,
            levels=3,
            groupings=((7, ONLY_U), (40, BOTH), (5, ONLY_Y)),
        ),
        World(30, gaps=True, joint=False, slopes="weak", named=True, groupings=((4, BOTH),)),
        World(30, unequal=True, gaps=True, mixture=True, groupings=((19, BOTH),)),
    ],
    ids=["small", "singles", "nested", "crossed", "separate", "mixture"],
)
def test_rounds_and_each_move_alone_keep_the_joint_distribution(world, hasty):
    assert not failures(scores_by_move(world, moves_in(world)))


def test_trajectories_that_hold_the_intercepts_and_spread_keep_it_too(hasty, monkeypatch):
    monkeypatch.setattr(GroupingBlock, "pins_effects", lambda *_: True)
    assert not failures(scores_by_move(World(30, groupings=((3, BOTH),)), [TRAJECTORIES, TOGETHER]))


def test_a_nest_that_miscounts_its_groups_fails(hasty):
    def miscount(chain):
        (nest,) = (own.own for own in chain.transition.updates if isinstance(own.own, centred.Nest))
        nest.children[:] *= 2

    assert scores_by_move(NESTED, ["draw_outer"], 150, miscount)["draw_outer"] > MOST_STANDARD_ERRORS


def test_single_rows_that_are_drawn_for_another_y_fail(hasty):
    def mislead(chain):
        chain.blocks[0].shared.layouts[1].y[:] += 1

    assert scores_by_move(SINGLES, [TRAJECTORIES], 150, mislead)[TRAJECTORIES] > MOST_STANDARD_ERRORS


@numba.njit
def proposed(move, work):
    return call(move.propose, work)


@pytest.mark.parametrize("mixture", [False, True])
def test_rescaling_has_the_jacobian_of_the_coordinates_that_it_moves(mixture, hasty):
    """Normal errors have no shift of U to scale. Counting one is too slight a fault for 500 joint draws."""
    world = World(30, slopes="weak", named=True, mixture=mixture, groupings=((4, BOTH),))
    rng, blank = np.random.default_rng(0), world.blank_problem()
    sampler = default_sampler(
        world.with_data(blank, prior_draw(blank, rng), rng, rng.standard_normal((2, 4)))
    )
    (block,) = plain_chain(sampler, rng).transition.blocks
    work, is_free = block.work, sampler.law.free > 0
    for _ in range(40):
        work.proposal.storage[:] = work.state.storage
        correction = proposed(every_move(sampler, block)["propose_rescaling"], work)
        factors = work.proposal.white[is_free] / work.state.white[is_free]
        assert correction == pytest.approx(np.log(factors).sum())


@pytest.mark.parametrize("errors", ["normal", "mixture"])
def test_the_compiled_density_is_the_graphs_under_the_transport(errors, hasty, interpreted):
    """The standardised effects are linear in the white ones, so unit steps in those give the Jacobian."""
    data = with_gaps(grouped_rows(6000, 1, g=1800, h=9)).assign(k=np.arange(6000) % 10)
    data = data[data.groupby("g").g.transform("size") > 1]
    formulas = "z ~ x + C(k) + (1 | g) + (1 | h)", "y ~ C(k) + (1 | g) + (1 | h)"
    model = quiet_model(data, *formulas, latent=False, priors=WEAK, errors=errors)
    problem, logp, rng = model.problem, model.compile_logp(), np.random.default_rng(0)
    sampler = default_sampler(problem)
    chain, sds, gaps = sampler.start(rng), sampler.prior.own_sds, []
    block, own, others = chain.blocks[-1], slice(len(problem.groupings[0].ids)), problem.parameters.spreads[1]
    draws, fixed = random_draws(problem, 3, 0.3), rng.standard_normal((2, problem.first_groups[-1]))
    draws[:, others] = draws[0, others]
    assert len(block.shared.layouts[0].first_runs) > 3
    assert problem.design.cells is not None

    def standardised(draw, whites):
        chain.load(draw, whites)
        block.hold_effects(sampler.law.points_of(draw))
        return block.grouped.standardised[:, own].copy()

    for draw in draws:
        whites = fixed.copy()
        whites[:, own] = rng.standard_normal((2, own.stop))
        nudged = [
            standardised(draw, whites + np.outer(unit, np.arange(whites.shape[1]) < own.stop))
            for unit in np.eye(2)
        ]
        log_jacobian = -np.log(np.linalg.det((np.array(nudged) - standardised(draw, whites)).T)).sum()
        point = sampler.law.points_of(draw)
        (value,), _ = block.density(point[None])
        if problem.is_mixture:  # its coordinate for log(σ₂/σ) is not the graph's
            (ratio,) = log_ratio_in(problem, draw)
            value += np.log(ratio / -np.expm1(-ratio / KNEE))
        value += stats.norm.logpdf(draw[: len(sds)], scale=sds).sum()
        value += (
            0.5 * np.square(block.grouped.standardised[:, own.stop :]).sum()
        )  # which only pad the vectors
        gaps.append(logp(point_of(problem, draw, whites)) + log_jacobian - value)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("errors", ["normal", "mixture"])
def test_the_gradient_is_the_densitys_in_the_samplers_own_coordinates(errors, hasty):
    data = with_gaps(grouped_rows(3000, 1, g=3500, h=9)).assign(k=np.arange(3000) % 10)
    formulas = "z ~ x + C(k) + (1 | g) + (1 | h)", "y ~ C(k) + (1 | g) + (1 | h)"
    problem, rng = quiet_model(data, *formulas, priors=WEAK, errors=errors).problem, np.random.default_rng(0)
    chain = default_sampler(problem).start(rng)
    for tuning, block in zip(chain.tunings, chain.blocks, strict=True):
        tune_badly(tuning.block, rng)
        point = tuning.law.points_of(random_draws(problem, 1, 0.3))
        density = tuning.exact
        latent = block.likelihood.latent
        gradient, latent_gradient = density(point)[1][0], block.likelihood.latent_gradient.copy()
        steps = 1e-5 * np.diag(density.target.free)
        np.testing.assert_allclose(
            gradient, (density(point + steps)[0] - density(point - steps)[0]) / 2e-5, 1e-4, 1e-2
        )
        way, values = 1e-5 * rng.standard_normal(len(latent)), []
        for change in (way, -2 * way):
            latent += change
            values += list(density(point)[0])
        assert (values[0] - values[1]) / 2 == pytest.approx(latent_gradient @ way, rel=1e-4)
    assert len(block.shared.layouts[1].groups) > 500


def test_box_and_mullers_normals_are_right():
    @kernel
    def fill(uniforms, out):
        for i in range(0, out.shape[1], LANES):
            one, two = special.normal_pair(load(uniforms[0], i), load(uniforms[1], i))
            store(out[0], i, one)
            store(out[1], i, two)

    uniforms = np.random.default_rng(0).random((2, 4000))
    uniforms[:, :4] = [0, 0, 1 - 2**-53, 1 - 2**-53], [0, 1 - 2**-53] * 2
    fill(uniforms, found := np.empty_like(uniforms))
    radius, angle = np.sqrt(-2 * np.log1p(-uniforms[0])), 2 * np.pi * (uniforms[1] - 0.5)
    np.testing.assert_allclose(found, radius * [np.cos(angle), np.sin(angle)], atol=1e-11)


def test_ys_part_agrees_with_a_linear_mixed_model():
    from statsmodels.formula.api import mixedlm

    data = grouped_rows(3000, 3, g=1200)
    fit = quiet_fit(data, "z ~ x", "y ~ x + (1 | g)", priors=WEAK, joint=False, chains=2)
    reference, ours = mixedlm("y ~ x", data, groups="g").fit(), fit.summary()
    slopes = ours.loc[["beta_continuous[Intercept]", "beta_continuous[x]"]]
    errors = slopes["sd"] / np.sqrt(slopes[["ess_bulk", "ess_tail"]].min(axis=1))
    assert (np.abs(slopes["mean"] - reference.fe_params.to_numpy()) < MOST_STANDARD_ERRORS * errors).all()
    assert (np.abs(slopes["sd"] - reference.bse_fe.to_numpy()) < MOST_STANDARD_ERRORS * errors).all()
    predicted = np.array([own.iloc[0] for _, own in sorted(reference.random_effects.items())])
    groups = fit.groups()
    assert (np.abs(groups["mean"] - predicted) < MOST_STANDARD_ERRORS * 0.8 / np.sqrt(1000)).all()
    assert not any("pulled" in message or "tail" in message for message in fit.warnings)


def test_intercepts_are_thinned_but_their_means_use_every_draw_on_any_cores(monkeypatch):
    data, formulas = grouped_rows(200, 4, g=60, h=5), ("z ~ x + (1 | g)", "y ~ x + (1 | g) + (1 | h)")
    settings = {"draws": 205, "chains": 2, "tune": 60}
    whole = quiet_fit(data, *formulas, store_groups=True, cores=1, **settings)
    monkeypatch.setattr(runner, "KEPT_NUMBERS", 0)
    thinned = quiet_fit(data, *formulas, cores=2, **settings)
    every, kept = whole.record.groups.effects, thinned.record.groups.effects
    np.testing.assert_array_equal(kept, every[:, ::5])
    np.testing.assert_allclose(thinned.record.groups.means, every.mean(axis=(0, 1), dtype=float), atol=1e-6)
    assert thinned.groups().attrs["draws"] == 82
    assert "group_intercept" not in thinned.idata.posterior


def test_a_pulled_term_is_named_whichever_grouping_it_varies_with():
    """The prior on the lot's own predictor is far too tight, and that on x is only as it should be."""
    data = grouped_rows(1500, 5, g=500, lot=40)
    data = data.assign(heat=(heat := np.cos(data.lot)), y=data.y + 1.5 * heat)
    formulas = [f"{name} ~ x + heat + (1 | g) + (1 | lot)" for name in "zy"]
    settings = {"draws": 300, "chains": 2}
    assert not any(
        "pulled" in message for message in quiet_fit(data, *formulas, priors=WEAK, **settings).warnings
    )
    tight = quiet_fit(data, *formulas, priors=bq.Priors(nu=1000, delta2=0.003), **settings)
    assert any("pulled the estimates for y" in message and "'heat'" in message for message in tight.warnings)


def test_the_step_samples_the_graph_with_u():
    import pymc as pm

    data, formulas = grouped_rows(150, 6, g=50), ("z ~ x + (1 | g)", "y ~ x + (1 | g)")
    with quiet_model(data, *formulas, priors=WEAK, store_u=True):
        idata = pm.sample(
            1000, tune=150, step=bq.CollapsedStep(), chains=2, cores=1, random_seed=1, progressbar=False
        )
    fit = quiet_fit(data, *formulas, priors=WEAK, chains=2, store_u=True, store_groups=True)
    first, second = (
        scalar_draws(own) | {name: own.posterior[name].values[..., 3] for name in ("u", "group_white_binary")}
        for own in (idata, fit.idata)
    )
    assert_same_posterior(first, second)
