"""The engine under the extended law, against the joint distribution of parameters and data (Geweke, 2004)."""

from dataclasses import replace

import numpy as np
import pytest
from joint_distribution import (
    MOST_STANDARD_ERRORS,
    World,
    advance,
    changed,
    group_offsets,
    part,
    plain_chain,
    prior_draw,
    standard_errors_from_zero,
)
from scipy import stats
from scipy.special import ndtr, ndtri

from blqq_pymc.models.laws.extended import ExtendedLaw
from blqq_pymc.models.priors.coefficients import CoefficientPriors
from blqq_pymc.models.problem import Ordinal, Predictor
from blqq_pymc.steps.choice import default_sampler
from blqq_pymc.steps.engine import modes
from blqq_pymc.steps.engine.laplace import Quadratic
from blqq_pymc.steps.groups import start

pytestmark = [pytest.mark.slow, pytest.mark.one_stack]
LEVELS, LIMITS, SLOPE_SD = 4, (-0.4, 1.5), 0.4
SHARES = (np.arange(40) + 0.5) / 40  # of a censored y's tail, over which its row's likelihood is averaged


@pytest.fixture(autouse=True)
def _hasty(monkeypatch):
    """Hundreds of samplers are set up, and how well they find the mode is beside the point."""
    monkeypatch.setattr(modes, "MOST_STEPS", 12)
    monkeypatch.setattr(start, "MOST_ROUNDS", 2)


def blank_problem(world, fixed_rho):
    slope = CoefficientPriors(np.zeros(1), np.full(1, SLOPE_SD), np.zeros(1, np.int64))
    further = Predictor("sigma", np.array([1]), slope), Predictor("rho", np.array([3]), slope)
    ordinal = Ordinal(np.zeros(world.rows), LEVELS, 2, np.eye(4)[0])
    further = further if fixed_rho is None else further[:1]
    return replace(
        world.blank_problem(),
        law=ExtendedLaw,
        further_predictors=further,
        ordinal=ordinal,
        fixed_rho=fixed_rho,
    )


def from_prior(problem, rng):
    draw = prior_draw(problem, rng) + problem.parameters.held
    for own in problem.further_predictors:
        part(problem, draw, f"beta_{own.name}_scaled")[:] = rng.normal(0, SLOPE_SD)
    gaps = np.abs(rng.normal(0, 2.5, LEVELS - 2))
    part(problem, draw, "threshold_gaps")[:] = 0.1 * np.log(np.expm1(gaps / 0.1))
    return draw


def laws_of_rows(problem, draw, whites):
    """Each row's two means, σ and ρ, and the ends of the levels."""
    x, (of_u, of_y) = problem.x, group_offsets(problem, draw, whites)
    log_sigma = part(problem, draw, "log_sigma_scaled") + part(problem, draw, "beta_sigma_scaled") * x[:, 1]
    rho = problem.fixed_rho or np.tanh(
        part(problem, draw, "rho") + part(problem, draw, "beta_rho_scaled") * x[:, 3]
    )
    cuts = np.cumsum([0, *0.1 * np.logaddexp(0, part(problem, draw, "threshold_gaps") / 0.1)])
    means = x @ draw[:4] + of_u, x @ draw[4:8] + of_y
    return *means, np.exp(log_sigma), rho, np.r_[-np.inf, cuts - cuts.mean(), np.inf]


def with_data(blank, draw, whites, rng):
    index, mean, sigma, rho, ends = laws_of_rows(blank, draw, whites)
    (of_u, own), position = rng.normal(size=(2, len(index))), np.arange(len(index)) % 8
    level = np.where(position == 2, np.nan, np.digitize(index + of_u, ends[1:-1]))
    y = np.clip(mean + sigma * (rho * of_u + np.sqrt(1 - rho**2) * own), *LIMITS)
    y[(position == 0) | ((position == 1) & (level == 1))] = np.nan
    beyond = (y == LIMITS[1]).astype(np.int8) - (y == LIMITS[0])
    z = np.clip(level - 1, 0, 1)
    return replace(blank, y=y, z=z, beyond=beyond, ordinal=blank.ordinal._replace(level=level))


def features(problem, draw, whites):
    """The parameters, and about each row's log likelihood. Any function of parameters and data would do."""
    index, mean, sigma, rho, ends = laws_of_rows(problem, draw, whites)
    score, beyond = np.nan_to_num(problem.y - mean) / sigma, problem.censoring
    tail = ndtr(-beyond * score).clip(1e-200)
    scores = np.where(beyond == 0, score, -beyond * ndtri(SHARES[:, None] * tail))
    rho, level = rho * problem.has_y, np.nan_to_num(problem.level).astype(int)
    low, high = ((ends[level + step] - index - rho * scores) / np.sqrt(1 - rho**2) for step in (0, 1))
    of_z = problem.has_z * np.log((ndtr(high) - ndtr(low)).mean(axis=0).clip(1e-30))
    of_y = problem.has_y * np.where(beyond == 0, stats.norm.logpdf(score) - np.log(sigma), np.log(tail))
    bounded = np.tanh(draw[problem.parameters.is_free] / 2)
    by_kind = [own[is_own].sum() for own in (of_z, of_y) for is_own in (beyond == 0, beyond != 0)]
    return np.r_[bounded, bounded**2, by_kind, np.sum(whites**2)]


def scores_in(world, fixed_rho=None, spoil=lambda problem: problem, trusts_surrogate=False, count=600):
    rng, blank, differences, has_moved = np.random.default_rng(2004), blank_problem(world, fixed_rho), [], []
    for _ in range(count):
        draw, whites = from_prior(blank, rng), rng.normal(size=blank.effects_shape)
        problem = with_data(blank, draw, whites, rng)
        sampler = default_sampler(spoil(problem))
        chain = plain_chain(sampler, rng)
        if not world.groupings:  # so few rows make a poor surrogate, which must not change what is sampled
            (block,) = chain.transition.blocks
            quadratic = Quadratic.about(
                sampler.density(block.exact), sampler.modes[0].point[None], sampler.law.means
            )
            block.surrogate, block.exact_rate = (quadratic.likelihood(),), 0.3
            block.exact = block.surrogate[0] if trusts_surrogate else block.exact
        chain.whites[:] = whites
        moved = advance(sampler, chain, draw, 12)
        differences.append(features(problem, moved, chain.latest_whites()) - features(problem, draw, whites))
        has_moved.append(changed(draw, moved))
    is_free = blank.parameters.is_free
    assert np.mean(has_moved, axis=0)[is_free].min() > 0.8, "a parameter stands still"
    assert not np.any(has_moved, axis=0)[~is_free].any()
    return standard_errors_from_zero(differences)


@pytest.mark.parametrize(
    ("world", "fixed_rho"),
    [(World(32), None), (World(32, groupings=((10, (True, True)),)), -0.7)],
    ids=["rows", "groups"],
)
def test_sweeps_keep_the_joint_distribution(world, fixed_rho):
    assert scores_in(world, fixed_rho).max() < MOST_STANDARD_ERRORS


def test_a_sampler_that_ignores_one_limit_or_trusts_its_surrogate_fails():
    def without_upper_limit(problem):
        return replace(problem, beyond=np.minimum(problem.beyond, 0))

    assert scores_in(World(32), spoil=without_upper_limit, count=200).max() > MOST_STANDARD_ERRORS
    assert scores_in(World(32), trusts_surrogate=True, count=200).max() > MOST_STANDARD_ERRORS
