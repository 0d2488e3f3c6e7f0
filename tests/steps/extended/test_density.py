"""The extended law in its three statements: the compiled kernel, the graph, and the answers' law."""

import numpy as np
import pytest
from fits import EXTENDED, WEAK, quiet_model
from joint_distribution import random_draws
from scipy import integrate, optimize, stats
from scipy.special import log_ndtr, logsumexp
from simulator import graded_rows, with_gaps

from blqq_pymc.compiler.simd import TILE
from blqq_pymc.models.design.responses import Outcomes
from blqq_pymc.models.laws.bivariate import NUMPY, UNBOUNDED, log_rectangle
from blqq_pymc.models.laws.extended import ExtendedLaw
from blqq_pymc.models.laws.row_law import Indices
from blqq_pymc.models.priors.thresholds import gap_weights
from blqq_pymc.steps.block_steps import point_of
from blqq_pymc.steps.choice import default_sampler
from blqq_pymc.steps.engine.kernel import Chunk
from blqq_pymc.steps.extended import kernel

pytestmark = pytest.mark.slow  # the kernel takes ten seconds to compile
ROWS = with_gaps(graded_rows(40, 1)).assign(n=np.arange(40) % 3 + 1)
RHOS = (-0.99, -0.72, -0.69, 0.0, 0.3, 0.7, 0.99)
PLACES = (-30, -6, -1.2, 0, 0.4, 2.5, 30)  # in standard deviations


def log_between(low, high):
    low, high = (-high, -low) if low + high > 0 else (low, high)
    return log_ndtr(high) + np.log1p(-np.exp(log_ndtr(low) - log_ndtr(high)))


def by_quadrature(low, high, k, rho):
    """log P(low < A < high, B < k). Unlike the package, it integrates over B, and adaptively."""
    s = np.sqrt(1 - rho**2)

    def log_integrand(b):
        return stats.norm.logpdf(b) + log_between((low - rho * b) / s, (high - rho * b) / s)

    found = optimize.minimize_scalar(lambda b: -log_integrand(b), bounds=(k - 100, k), method="bounded")
    top = max(found.x, k, key=log_integrand)
    points = [b for step in 10.0 ** np.arange(-4, 1) for b in (top - step, top + step) if b < k]
    peak = log_integrand(top)
    area = integrate.quad(
        lambda b: np.exp(log_integrand(b) - peak),
        top - 9,
        min(top + 9, k),
        points=points,
        epsabs=0,
        epsrel=1e-10,
    )[0]
    return peak + np.log(area)


def of_kernel(kind, index, score, rho):
    """For rows of one kind with thresholds at ±0.25: their log densities, and slopes in index, mean and ρ."""
    size = -(-len(index) // TILE) * TILE
    chunk = Chunk.blank(np.zeros((1, size)), 3, 3)
    chunk.size, chunk.kind, chunk.parameters[2] = size, kind, 0.1 * np.log(np.expm1(5))
    chunk.predictors[:, : len(index)] = index, -score, np.arctanh(rho)
    kernel.extended_kernel(kernel.Extension(-1, 2, gap_weights(3)), chunk)
    return chunk.log_densities[: len(index)].copy(), chunk.slopes[:3, : len(index)].copy()


@pytest.mark.one_stack
@pytest.mark.parametrize(("level", "side"), [(0, -1), (1, 1), (2, -1)])
def test_censored_rows_stay_accurate_far_out_and_at_strong_correlations(level, side):
    index, score, rho = (own.ravel()[level::2] for own in np.meshgrid(PLACES, PLACES, RHOS))
    low, high = np.array([-UNBOUNDED, -0.25, 0.25, UNBOUNDED])[level : level + 2, None] - index
    expected = list(map(by_quadrature, low, high, -side * score, -side * rho))
    kind = (kernel.AT_MOST if side < 0 else kernel.AT_LEAST) + kernel.WAYS * (level + 1)
    found, slopes = of_kernel(kind, index, score, rho)
    for_graph = log_rectangle(NUMPY, low, high, -side * score, -side * rho, np.sqrt(1 - rho**2))
    law = ExtendedLaw(np.ones(1), rho[:, None], cuts=(np.full(1, -0.5), np.zeros(1)))
    outcomes = Outcomes(np.full(len(rho), float(level)), score, np.full(len(rho), side))
    for_answers = law.log_likelihood(Indices(index[:, None] - 0.25, np.zeros((len(rho), 1))), outcomes, None)
    assert min(expected) < -400
    for values in (found, for_graph, for_answers[:, 0]):
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9)
    for line, (of_index, of_mean, of_rho) in enumerate(1e-5 * np.eye(3)):
        ends = [
            of_kernel(
                kind,
                index + sign * of_index,
                score - sign * of_mean,
                np.tanh(np.arctanh(rho) + sign * of_rho),
            )[0]
            for sign in (1, -1)
        ]
        np.testing.assert_allclose(slopes[line], (ends[0] - ends[1]) / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.one_stack
@pytest.mark.parametrize("level", [0, 1, 2])
def test_uncensored_rows_do_too(level):
    index, score, rho = (own.ravel()[level::2] for own in np.meshgrid(PLACES, PLACES, RHOS))
    ends = np.array([-np.inf, -0.25, 0.25, np.inf])[level : level + 2, None] - index
    expected = list(map(log_between, *(ends - rho * score) / np.sqrt(1 - rho**2))) - score**2 / 2
    found, slopes = of_kernel(kernel.EXACT + kernel.WAYS * (level + 1), index, score, rho)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (ROWS, EXTENDED),
        (
            ROWS.eval("z = 1 * (z > 1)"),
            {"censored": (np.nanquantile(ROWS.y, 0.9), None), "rho": 0.99, "counts": "n"},
        ),
    ],
    ids=["all", "nine-tenths-censored"],
)
def test_the_kernel_has_the_graphs_density_and_gradient(rows, settings, interpreted):
    model = quiet_model(rows, "z ~ x", "y ~ x + w", latent=False, priors=WEAK, **settings)
    problem, sampler = model.problem, default_sampler(model.problem)
    (block,) = sampler.start(np.random.default_rng(0)).transition.blocks
    density, p = sampler.density(block.exact), sampler.law.p
    draws = random_draws(problem, 4, 0.5) + problem.parameters.held
    draws[0, :5] *= 30  # which puts rows far out
    values, gradients = density(sampler.law.points_of(draws))
    values += stats.norm.logpdf(draws[:, :p], scale=sampler.prior.own_sds).sum(axis=1)
    if problem.ordinal:  # the graph holds a gap's logarithm, and the kernel its inverse softplus
        own = problem.parameters["threshold_gaps"]
        values += np.log(0.1 * np.logaddexp(0, draws[:, own] / 0.1) * (1 + np.exp(-draws[:, own] / 0.1))).sum(
            axis=1
        )
    logp = model.compile_logp()
    dlogp = model.compile_dlogp([model[own.name] for own in problem.parameters.of_coefficients])
    points = [point_of(problem, draw) for draw in draws]
    assert np.ptp(values - list(map(logp, points))) < 1e-9 * np.abs(values).max()
    expected = np.array(list(map(dlogp, points))) + draws[:, :p] / sampler.prior.own_sds**2
    np.testing.assert_allclose(gradients[:, :p], expected, rtol=1e-6, atol=1e-6)
    for j in np.flatnonzero(sampler.law.free)[p:]:
        ends = [
            density(sampler.law.points_of(draws) + step * np.eye(sampler.law.size)[j])[0]
            for step in (1e-6, -1e-6)
        ]
        np.testing.assert_allclose(gradients[:, j], (ends[0] - ends[1]) / 2e-6, rtol=1e-4, atol=1e-4)


def test_the_latent_graph_integrates_to_the_marginal_one_and_u_is_drawn_from_it(interpreted):
    latent, marginal = (
        quiet_model(ROWS, "z ~ x", "y ~ x + w", latent=flag, **EXTENDED) for flag in (True, False)
    )
    problem, draw = latent.problem, 0.5 * random_draws(latent.problem, 1)[0]
    draw[problem.parameters["threshold_gaps"]] = 0.7, 1.1
    point, terms = point_of(problem, draw), latent.compile_logp(sum=False)
    by_row = [[variable.name for variable in latent.basic_RVs].index(name) for name in ("u", "z")]
    ends = problem.event_threshold(draw) + np.r_[-9, -np.cumsum(0.1 * np.logaddexp(0, [11, 7]))[::-1], 0, 7]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    halves = np.diff(ends)[:, None] / 2
    grid, weights = (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    values = [terms(point | {"u": np.full(problem.has_z.sum(), u)}) for u in grid]
    logs = np.array([sum(value[j] for j in by_row) for value in values]) + np.log(weights)[:, None]
    rest = sum(term.sum() for j, term in enumerate(values[0]) if j not in by_row)
    assert logsumexp(logs, axis=0).sum() + rest == pytest.approx(marginal.compile_logp()(point), abs=1e-7)

    chain = default_sampler(problem).start(np.random.default_rng(0))
    chain.load(draw)
    drawn, shares = np.array([chain.latents() for _ in range(500)]), np.exp(logs - logsumexp(logs, axis=0))
    for power in (1, 2):
        errors = (drawn**power).std(axis=0) / np.sqrt(len(drawn))
        assert (np.abs((drawn**power).mean(axis=0) - grid**power @ shares) < 4.5 * errors).all()
