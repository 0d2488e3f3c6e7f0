"""The sampler for random intercepts against the joint distribution, the graph, NUTS and quadrature."""

import numba
import numpy as np
import pytest
from fits import WEAK, assert_same_posterior, quiet_fit, quiet_model, scalar_draws
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    Trials,
    World,
    changed,
    failures,
    features,
    group_offsets,
    log_likelihoods,
    prior_draw,
    without_prior_scales,
)
from scipy import stats
from simulator import grouped_rows, with_gaps

import blqq_pymc as bq
from blqq_pymc.steps.block_steps import point_of
from blqq_pymc.steps.chains import runner
from blqq_pymc.steps.general import peaks, sweep
from blqq_pymc.steps.general.moves import blank_work, propose_rescaling
from blqq_pymc.steps.general.target import points_of
from blqq_pymc.steps.groups import climb
from blqq_pymc.steps.groups.nesting import nests_of
from blqq_pymc.steps.groups.sampler import GroupSampler
from blqq_pymc.steps.groups.turns import Effects
from blqq_pymc.steps.numerics import special
from blqq_pymc.steps.numerics.compilation import kernel
from blqq_pymc.steps.numerics.simd import LANES, load, store
from blqq_pymc.steps.parameters import draw_size, intercepts_of, spreads_in

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]

BOTH, ONLY_U, ONLY_Y = (True, True), (True, False), (False, True)
NESTS, TOGETHER = "nests", "together"  # runs of the chain, beside those of each move in a turn


@pytest.fixture
def hasty(monkeypatch):
    """The sites are then crude, which must not change what is sampled."""
    monkeypatch.setattr(climb, "MOST_ROUNDS", 1)
    monkeypatch.setattr(peaks, "SHAPES", peaks.SHAPES[:1])
    monkeypatch.setattr(peaks, "MOST_CLIMBS", 10)


def features_with_groups(problem, draws, whites):
    offsets = np.array([group_offsets(problem, *state) for state in zip(draws, whites, strict=True)])
    fits = [own.sum(axis=1) for own in log_likelihoods(problem, draws, offsets.swapaxes(0, 1))]
    of_groups = [whites.mean(axis=2), np.mean(whites**2, axis=2), whites.prod(axis=1).mean(axis=1)]
    of_rows = np.tanh(offsets[..., :2]).reshape(len(draws), -1)
    return np.column_stack([features(problem, draws)[:, :-3], *of_groups, of_rows, *fits])


def moves_in(world):
    unused = {sweep.EXACT}  # which decides on the moves of the prior's scales
    if world.slopes == "weak":
        unused |= {sweep.SCALES, sweep.LEAP}
    if world.slopes != "sparse":
        unused.add(sweep.LOCALS)
    if not world.mixture:
        unused |= {sweep.SHAPE, sweep.RIDGE, sweep.JUMP}
    moves = [move for move in range(sweep.MOVES) if move not in unused]
    return [*moves, TOGETHER] + [NESTS] * bool(nests_of(world.blank_problem()))


def tuned_badly(problem, rng):
    """A mixture gets arbitrary ties and modes, which must not change what is sampled."""
    sampler = GroupSampler(problem)
    chain = sampler.start(rng)
    chain.end_warm_up()
    for plan in chain.tuning.plans:
        plan.step[0], plan.moves[sweep.RATE, sweep.SPREAD] = 0.5, 1
    if problem.is_mixture:
        target, peak = sampler.turns[-1].target, sampler.peaks[0]
        other = peak._replace(point=peak.point + 0.1 * target.free, precision=1.3 * peak.precision)
        sampler.modes = peaks.modes_of(target, [peak, other])
        ties = sampler.no_ties._replace(weights=0.1 * rng.normal(size=sampler.no_ties.weights.shape))
        chain.tuning.plans = [plan._replace(ties=ties) for plan in chain.tuning.plans]
    return sampler, chain


def with_only(move, plan):
    """A turn always makes a trajectory, but one of no length goes nowhere."""
    if move == TOGETHER:
        return plan
    moves = np.zeros_like(plan.moves)
    moves[sweep.RATE] = [2 * (own == move) for own in range(sweep.MOVES)]
    moves[sweep.RATE, sweep.EXACT] = moves[sweep.RATE, : sweep.SHAPE].any()
    return plan._replace(moves=moves, length=plan.length * (move == sweep.HAMILTONIAN))


def advance(chain, draw, whites):
    problem = chain.sampler.problem
    chain.load(draw, whites)
    chain.advance(draws := np.empty((10, len(draw))), np.empty((10, 3)))
    offsets = group_offsets(problem, draws[-1], chain.whites)
    assert np.allclose(problem.in_rows(chain.intercepts), offsets, 1e-9, 1e-9)
    return draws[-1], chain.whites.copy()


def scores_by_move(world, moves, count=500, spoil=None):
    """The Gibbs steps and the move of the groups' noise come with each, so under None they are alone."""
    rng, blank, trials = np.random.default_rng(2004), world.blank_problem(), Trials([*moves, None])
    noise_moved = []
    for _ in range(count):
        start = prior_draw(blank, rng), rng.standard_normal((2, blank.first_groups[-1]))
        problem = world.with_data(blank, start[0], rng, start[1])
        sampler, chain = tuned_badly(problem, rng)
        if spoil:
            spoil(sampler)
        plans, nests, states = chain.tuning.plans, sampler.nests, [start]
        for move in trials.moves:
            chain.tuning.plans = [with_only(move, plan) for plan in plans]
            sampler.nests = nests if move in (NESTS, TOGETHER) else []
            states.append(advance(chain, *start))
        draws, whites = map(np.array, zip(*states, strict=True))
        trials.add(features_with_groups(problem, draws, whites), without_prior_scales(problem, draws))
        noise_moved.append(changed(whites[0], whites[-1]).any(axis=0))
    assert np.mean(noise_moved, axis=0).min() > 0.8
    return trials.scores(least_share=0.8, exceptions={sweep.LEAP: 0.3, sweep.JUMP: 0.3})


NESTED = World(36, unequal=True, gaps=True, groupings=((12, BOTH), (3, BOTH)))


@pytest.mark.parametrize(
    "world",
    [
        World(30, groupings=((13, BOTH),)),
        NESTED,
        World(
            60,
            gaps=True,
            slopes="sparse",
            named=True,
            levels=3,
            groupings=((7, ONLY_U), (10, BOTH), (5, ONLY_Y)),
        ),
        World(30, gaps=True, joint=False, slopes="weak", named=True, groupings=((4, BOTH),)),
        World(30, unequal=True, gaps=True, mixture=True, groupings=((11, BOTH),)),
    ],
    ids=["small", "nested", "crossed", "separate", "mixture"],
)
def test_turns_and_each_move_alone_keep_the_joint_distribution(world, hasty):
    assert not failures(scores_by_move(world, moves_in(world)))


def test_a_nest_that_miscounts_its_groups_fails(hasty):
    def miscount(sampler):
        sampler.nests = [nest._replace(children=2 * nest.children) for nest in sampler.nests]

    assert scores_by_move(NESTED, [NESTS], 150, miscount)[NESTS] > MOST_STANDARD_ERRORS


@numba.njit
def rescaling(target, ties, work, rng):
    return propose_rescaling(target, ties, work, rng)


@pytest.mark.parametrize("mixture", [False, True])
def test_rescaling_has_the_jacobian_of_the_coordinates_that_it_moves(mixture, hasty):
    """Normal errors have no shift of U to scale. Counting one is too slight a fault for 500 joint draws."""
    world = World(30, slopes="weak", named=True, mixture=mixture, groupings=((4, BOTH),))
    rng, blank = np.random.default_rng(0), world.blank_problem()
    sampler = GroupSampler(world.with_data(blank, prior_draw(blank, rng), rng, rng.standard_normal((2, 4))))
    target = sampler.turns[0].target
    work, is_free = blank_work(target), target.free > 0
    work.state.white[is_free] = rng.standard_normal(is_free.sum())
    for _ in range(40):
        correction = rescaling(target, sampler.no_ties, work, rng)
        factors = work.proposal.white[is_free] / work.state.white[is_free]
        assert correction == pytest.approx(np.log(factors).sum())


@pytest.mark.parametrize("errors", ["normal", "mixture"])
def test_the_compiled_density_is_the_graphs_under_the_transport(errors, hasty, interpreted):
    """The Jacobian is found here from how the noise depends on the white variables, which is linearly."""
    data = with_gaps(grouped_rows(4000, 1, g=1500, h=9)).assign(k=np.arange(4000) % 10)
    formulas = "z ~ x + C(k) + (1 | g) + (1 | h)", "y ~ C(k) + (1 | g) + (1 | h)"
    model = quiet_model(data, *formulas, latent=False, priors=WEAK, errors=errors)
    problem, logp, rng = model.problem, model.compile_logp(), np.random.default_rng(0)
    sampler = GroupSampler(problem)
    sitter, sds = sampler.at_summit[-1], sampler.turns[-1].target.prior.own_sds
    own, surveyor, gaps = slice(len(problem.groupings[0].ids)), sitter.surveyor(sampler.no_ties), []
    start, fixed = (
        0.3 * rng.standard_normal(draw_size(problem)),
        rng.standard_normal((2, problem.first_groups[-1])),
    )
    assert len(sitter.guide.groups.blocks) > 3
    assert problem.design.cells is not None

    def noise_at(draw, whites):
        sitter.hold(
            sampler.no_ties,
            points_of(sitter.target, draw[None])[0],
            Effects(whites, intercepts_of(problem, draw, whites)),
        )
        return sitter.guide.groups.noise[:, own].copy()

    for _ in range(3):
        draw, whites = 0.3 * rng.standard_normal(len(start)), fixed.copy()
        spreads_in(problem, draw)[1], whites[:, own] = (
            spreads_in(problem, start)[1],
            rng.standard_normal((2, own.stop)),
        )
        nudged = [
            noise_at(draw, whites + np.outer(unit, np.arange(whites.shape[1]) < own.stop))
            for unit in np.eye(2)
        ]
        log_jacobian = -np.log(np.linalg.det((np.array(nudged) - noise_at(draw, whites)).T)).sum()
        point = points_of(sitter.target, draw[None])[0]
        (value,), (gradient,) = surveyor(point[None])
        if problem.is_mixture:  # its coordinate for log(σ₂/σ) is not the graph's
            ratio = np.exp(draw[-8])
            value += np.log(ratio / -np.expm1(-ratio / 0.04))
        value += stats.norm.logpdf(draw[: len(sds)], scale=sds).sum()
        gaps.append(logp(point_of(problem, draw, whites)) + log_jacobian - value)
        steps = 1e-5 * np.diag(sitter.target.free)
        np.testing.assert_allclose(
            gradient, (surveyor(point + steps)[0] - surveyor(point - steps)[0]) / 2e-5, 1e-4, 1e-2
        )
    assert np.ptp(gaps) < 1e-6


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


@pytest.mark.parametrize(
    "groupings",
    [*(pytest.param({"g": count}, marks=pytest.mark.exhaustive) for count in (120, 10)), {"g": 80, "h": 12}],
    ids=["small", "large", "crossed"],
)
def test_it_agrees_with_nuts(groupings):
    data, terms = (
        with_gaps(grouped_rows(300, 2, **groupings)),
        " + ".join(f"(1 | {name})" for name in groupings),
    )
    settings = {"priors": WEAK, "chains": 2, "store_groups": True}
    fits = [
        quiet_fit(data, f"z ~ x + {terms}", f"y ~ x + {terms}", **settings, **own)
        for own in ({"sampler": "nuts", "draws": 1500, "tune": 400, "cores": 1}, {"draws": 2000})
    ]
    first, second = (
        scalar_draws(fit.idata)
        | {f"group {j}": fit.idata.posterior["group_intercept"].values[..., j, j] for j in (0, -1)}
        for fit in fits
    )
    assert_same_posterior(first, second)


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
    every, kept = whole.record.groups.intercepts, thinned.record.groups.intercepts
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
