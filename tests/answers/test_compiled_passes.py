"""The compiled passes, against SciPy on every draw. The draws are made up, so that they can be awkward."""

import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from fits import fit_terms
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr
from simulator import mixed_rows, records

from blqq_pymc.answers import draw_sums, passes, row_blocks
from blqq_pymc.answers.compiled import jobs
from blqq_pymc.answers.compiled.pooled_series import pooled_chances
from blqq_pymc.answers.joint_risk import RiskArguments
from blqq_pymc.answers.row_summaries import even_noise
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import Indices, NormalComponents

LEVELS = (0.025, 0.975)
RISKS = [
    RiskArguments(below, above, event, either).required()
    for below, above in ((0, None), (None, 2.5), (3, 0.5), (np.inf, None))
    for event, either in ((True, False), (False, False), (None, False), (True, True))
]
# The coefficients' spread, the typical ρ, and the number of draws.
POSTERIORS = pytest.mark.parametrize(
    "posterior",
    [
        (0.002, 0.6, 1000),
        (0.01, -0.3, 2001),
        (0.15, -0.7, 1000),
        (1.5, 0.2, 500),
        (0.002, 0.9999, 200),
        (0.05, -0.995, 17),
        (0.0, 0.5, 640),
    ],
    ids=str,
)


def slow(test):
    return pytest.mark.slow(pytest.mark.one_stack(test))


def made_up(spread, rho, draws):
    rng = np.random.default_rng(0)
    beta = np.array([[[-0.5, 0.8, 0.1, 0.4]], [[1.0, 0.3, 1.2, -0.5]]]) + spread * rng.normal(
        size=(2, draws, 4)
    )
    log_sigma, z = min(spread, 0.3) * rng.normal(size=(2, draws))
    return Parameters(*beta, NormalLaw(1.5 * np.exp(log_sigma), np.tanh(np.arctanh(rho) + z)))


def design(rows=61):
    """With zeros, a row of nothing else, and rows further and further out."""
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2)), rng.random(rows) < 0.3])
    x[0], x[1:21, 1:3] = 0, x[1:21, 1:3] * np.geomspace(2, 60, 20)[:, None]
    return x


def summary(values, levels=LEVELS):
    return np.column_stack([values.mean(axis=1), *np.quantile(values, levels, axis=1)])


def compiled_predictions(parameters, x, given=None, known=None, levels=LEVELS):
    noise, components = even_noise(parameters.draws, given), parameters.law.normal_components()
    return jobs.predictions(parameters, components, noise, given, levels)(
        x, x, x[:, 0] if known is None else known
    )


def limits_of(risk, x, spread=0.2):
    """Each row has its own."""
    return np.array(risk.limits) + spread * np.cos(np.arange(len(x)))[:, None]


def compiled_risks(parameters, x, risk, spread=0.2):
    summarise = jobs.risks(parameters, parameters.law.normal_components(), risk, LEVELS)
    return summarise(x, x, limits_of(risk, x, spread))


def compiled_sums(parameters, risk=None):
    return jobs.CompiledSums(parameters, risk, parameters.law.normal_components())


def compile_everything(monkeypatch):
    monkeypatch.setattr(passes, "LEAST_COMPILED_WORK", 0)


@dataclass(frozen=True, eq=False)
class TwoNormals(NormalLaw):
    """Only what the compiled passes ask. The second component is wider, shifted and of opposite ρ."""

    def mean(self, indices):
        return indices.continuous - np.linspace(0.1, 0.3, len(self.rho))

    def normal_components(self):
        share = np.linspace(0.1, 0.3, len(self.rho))
        pairs = (1 - share, share), (-0.1 * share, 0.4 + 0 * share), (0 * share, -1 + 0 * share)
        return NormalComponents(*np.array([*pairs, (self.sigma, 3 * self.sigma), (self.rho, -self.rho / 2)]))


@POSTERIORS
def test_sums_of_chances_and_slopes(posterior, monkeypatch):
    monkeypatch.setattr(jobs, "pooled_chances", lambda *_: None)  # which has its own tests
    parameters, x = made_up(*posterior), design()
    index, sums = x @ parameters.beta_binary.T, compiled_sums(parameters)
    for weights in (*np.eye(len(x)), np.random.default_rng(2).random(len(x))):
        np.testing.assert_allclose(sums.of_chances(x, weights), weights @ ndtr(index), 2e-8, 1e-300)
    np.testing.assert_allclose(
        sums.of_slopes(x, np.diag(x[:, 1])), x[:, 1:2] * stats.norm.pdf(index), 1e-8, 1e-300
    )


@pytest.mark.parametrize("intercept", [-5, 0, 5])
def test_the_pooled_series_keeps_its_bound_or_declines(intercept):
    rng, x, errors = np.random.default_rng(2), design(1021)[21:], []
    x[:, 2] += 2000  # as a year would, with an intercept that makes up for it
    weights, shift = rng.random(len(x)), intercept + 0.001 * rng.normal(size=300)
    for spread in np.geomspace(0.001, 0.1, 9):
        beta = made_up(spread, 0, 300).beta_binary
        beta[:, 0] -= 2000 * beta[:, 2]
        if (found := pooled_chances(x, weights, beta, shift)) is not None:
            expected = weights @ ndtr(x @ beta.T + shift)
            errors.append(max(abs(found - expected) / np.minimum(expected, weights.sum() - expected)))
    assert 2 < len(errors) < 9
    assert max(errors) < 2e-6
    assert errors[0] < 1e-9


@pytest.mark.parametrize("spread", [0.0, 0.005])
def test_the_pooled_series_serves_a_large_fit(spread):
    x, beta = design(1021)[21:], made_up(spread, 0, 4000).beta_binary
    found = pooled_chances(x, x[:, 0], beta, np.zeros(4000))
    np.testing.assert_allclose(found, ndtr(x @ beta.T).sum(axis=0), 2e-6)


def test_compiled_effects_and_contrasts_are_the_general_ones(few_rows, monkeypatch):
    def answers(cores):
        monkeypatch.setattr(draw_sums, "available_cores", lambda: cores)
        return fit.effects(), fit.contrast({"x": 1}, {}, by="g")

    fit = fit_terms(few_rows, "x * g + np.log(w) + flag")
    expected = answers(2)
    compile_everything(monkeypatch)
    monkeypatch.setattr(jobs.CompiledSums, "block_cells", 1000)
    for general, alone, threaded in zip(expected, answers(1), answers(3), strict=True):
        pd.testing.assert_frame_equal(alone, general, rtol=1e-6, atol=0)
        pd.testing.assert_frame_equal(alone, threaded, check_exact=True)
        assert not alone.equals(general)


def test_only_large_jobs_under_normal_components_are_compiled(monkeypatch):
    parameters = made_up(0.01, 0.5, 4000)
    assert isinstance(passes.draw_sums(parameters, 100_000), jobs.CompiledSums)
    assert not isinstance(passes.draw_sums(parameters, 5000), jobs.CompiledSums)
    assert not isinstance(passes.draw_sums(made_up(0.01, 0.5, 1), 10**9), jobs.CompiledSums)
    monkeypatch.delattr(NormalLaw, "normal_components")
    assert not isinstance(passes.draw_sums(parameters, 100_000), jobs.CompiledSums)


@slow
@POSTERIORS
@pytest.mark.parametrize("prob", [0.001, 0.8, 0.95, 0.9999])
def test_predictions(posterior, prob):
    parameters, x, levels = made_up(*posterior), design(), ((1 - prob) / 2, (1 + prob) / 2)
    found, (index, mean) = compiled_predictions(parameters, x, levels=levels), parameters.indices(x, x)
    y = mean[:, None] + parameters.law.sigma * even_noise(parameters.draws, None).normal
    np.testing.assert_allclose(found[:, :3], summary(ndtr(index), levels), 2e-8, 1e-300)
    np.testing.assert_allclose(found[:, 3:6], summary(mean, levels), 1e-12, 1e-13)
    np.testing.assert_allclose(found[:, 6:], summary(y.reshape(len(x), -1), levels)[:, 1:], 1e-12, 1e-13)


@slow
@pytest.mark.parametrize("draws", [16, 33, 700, 4000])
def test_quantiles_are_exact_for_any_distribution(draws):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=draws)
    shapes = [
        np.sort(normal),
        normal.round(),
        normal > 1.9,
        normal < 1.9,
        10 ** (40 * normal),
        1e9 + normal / 1e6,
    ]
    shapes += [
        rng.standard_cauchy(draws),
        np.maximum(normal, 0) ** 50,
        np.arange(draws) % 32,
        normal + 99 * (normal > 0),
    ]
    values, x = np.array(shapes, float), np.vstack([np.eye(len(shapes)), -np.eye(len(shapes))])
    parameters = Parameters(0 * values.T, values.T, made_up(0, 0, draws).law)
    for levels in (LEVELS, (0.1, 0.9), (1e-9, 1.0), (0.5, 0.5)):
        found = compiled_predictions(parameters, x, levels=levels)
        np.testing.assert_allclose(found[:, 4:6], summary(x @ values, levels)[:, 1:], rtol=1e-12)


@slow
@POSTERIORS
@pytest.mark.parametrize("given", ["binary", "continuous"])
def test_predictions_given_a_response(posterior, given, monkeypatch):
    parameters, x = made_up(*posterior), design()
    x[1:3, 1] = -60, 60
    known = np.arange(len(x)) % 2.0 if given == "binary" else np.random.default_rng(2).normal(1, 3, len(x))
    general = passes.predictions(parameters, given, LEVELS, len(x)).summarise(x, x, known)
    is_answered = np.isfinite(compiled_predictions(parameters, x, given, known)).all(axis=1)
    assert is_answered[21:].all()
    assert posterior[0] > 1 or not is_answered.all()
    compile_everything(monkeypatch)
    found = passes.predictions(parameters, given, LEVELS, len(x)).summarise(x, x, known)
    np.testing.assert_allclose(found[:, :3], general[:, :3], 1e-7, 1e-270)
    np.testing.assert_allclose(found[:, 3:], general[:, 3:], 1e-8, 1e-8)


@slow
@POSTERIORS
def test_risks_and_their_sums(posterior):
    parameters, x = made_up(*posterior), design()
    for risk in RISKS:
        limits = limits_of(risk, x)
        values = risk.chance(parameters.law, parameters.indices(x, x), limits)
        np.testing.assert_allclose(compiled_risks(parameters, x, risk), summary(values), 5e-6, 3e-15)
        sums = compiled_sums(parameters, risk)
        for row in range(0, len(x), 4):
            np.testing.assert_allclose(
                sums.of_risks(x, x, limits, 2 * np.eye(len(x))[row]) / 2, values[row], 5e-6, 3e-15
            )


@slow
@pytest.mark.parametrize("rho", [-1 + 1e-9, -0.999, -0.9, -0.6, -0.1, 0.0, 0.3, 0.6, 0.8, 0.95, 0.999])
def test_small_risks_against_an_integral_in_which_nothing_cancels(rho):
    def exact(h, k):
        def density(u):
            return np.exp(-u * u / 2 + log_ndtr((k + rho * u) / s)) / np.sqrt(2 * np.pi)

        step = [point for point in -k / (rho or 1) + s * np.array([-9, 0, 9]) if h - 12 < point < h]
        return integrate.quad(density, h - 12, h, points=step, epsabs=0, epsrel=1e-9, limit=200)[0]

    s, x = np.sqrt(1 - rho**2), np.random.default_rng(0).uniform(-6.5, 4, (150, 2))
    beta = np.tile(np.diag([1.0, -1.0])[:, None], (1, 64, 1))
    parameters = Parameters(*beta, NormalLaw(np.ones(64), np.full(64, rho)))
    found = compiled_risks(parameters, x, RiskArguments(0).required(), spread=0)[:, 0]
    expected = np.array([exact(*row) for row in x])
    assert (found >= 0).all()
    assert (abs(found - expected) <= 1e-6 * expected + 1e-13 * ndtr(x).prod(axis=1) + 1e-18).all()


@slow
@pytest.mark.parametrize("spread", [0.002, 0.15])
def test_a_mixture_is_the_weighted_sum_of_its_components(spread):
    def mixed(ask):
        return sum(
            share * ask(NormalLaw(sigma, rho), Indices(indices.binary + of_u, indices.continuous + of_y))
            for share, of_u, of_y, sigma, rho in zip(*parameters.law.normal_components(), strict=True)
        )

    normal, x = made_up(spread, 0.6, 300), design()[21:]
    parameters = replace(normal, law=TwoNormals(normal.law.sigma, normal.law.rho))
    indices = parameters.indices(x, x)
    y = np.linspace(-4, 6, len(x))
    risk = RiskArguments(3, 0.5, False, True).required()
    chances = mixed(lambda law, at: law.chance(at.binary))
    np.testing.assert_allclose(compiled_predictions(parameters, x)[:, :3], summary(chances), 1e-7)
    np.testing.assert_allclose(compiled_sums(parameters).of_chances(x, x[:, 0]), chances.sum(axis=0), 2e-6)
    centres = indices.continuous + parameters.law.mean(Indices(0, 0))
    outcomes = parameters.law.y_from(indices.at(np.s_[:, None]), even_noise(300, None)).reshape(len(x), -1)
    expected = np.hstack([summary(centres), summary(outcomes)[:, 1:]])
    np.testing.assert_allclose(compiled_predictions(parameters, x)[:, 3:], expected, 1e-12, 1e-13)
    risks = mixed(lambda law, at: risk.chance(law, at, limits_of(risk, x)))
    np.testing.assert_allclose(compiled_risks(parameters, x, risk), summary(risks), 5e-6)
    slopes = mixed(lambda law, at: law.chance_slope(at.binary))
    np.testing.assert_allclose(compiled_sums(parameters).of_slopes(x, np.eye(len(x))), slopes, 1e-7)
    without, joint = mixed(
        lambda law, at: np.exp(law.log_joint(at, np.array([[[-1]], [[1]]]), y[:, None]))
    ).sum(axis=2)
    found = compiled_predictions(parameters, x, "continuous", y)[:, 0]
    np.testing.assert_allclose(found, joint / (without + joint), 1e-7)


@slow
def test_a_fit_answers_alike_whatever_the_threads_and_the_other_rows(large_fit, monkeypatch):
    def answers(rows, cores):
        monkeypatch.setattr(row_blocks, "available_cores", lambda: cores)
        predicted = [large_fit.predict(rows, given=given) for given in (None, "binary", "continuous")]
        return pd.concat([*predicted, large_fit.risk(rows, below=2500)], axis=1)

    new = records(1500, seed=2)
    general = answers(new[-200:], 2)
    compile_everything(monkeypatch)
    found = answers(new, 1)
    pd.testing.assert_frame_equal(found[-200:], general, rtol=5e-6, atol=0)
    assert not found[-200:].equals(general)
    pd.testing.assert_frame_equal(answers(new[3:], 3), found[3:], check_exact=True)


@slow
def test_memory_stays_flat(large_fit, monkeypatch):
    compile_everything(monkeypatch)
    monkeypatch.setattr(row_blocks, "available_cores", lambda: 2)
    new = records(40_000)
    large_fit.predict(new[:1])
    tracemalloc.start()
    large_fit.predict(new, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # rows times draws would be 256 MB


@slow
def test_a_mixtures_compiled_answers_are_the_general_ones(mixture_fit, monkeypatch):
    """A mixture's predictions given z have no compiled pass."""

    def answers():
        return (
            *(mixture_fit.predict(rows, given=given) for given in (None, "continuous")),
            *(mixture_fit.risk(rows, above=10, below=35, event=event) for event in (True, False, None)),
            mixture_fit.effects(rows),
            mixture_fit.contrast({"x": 1}, {}, rows, below=35),
        )

    rows = mixed_rows(100, seed=5)
    expected = answers()
    compile_everything(monkeypatch)
    for general, compiled in zip(expected, answers(), strict=True):
        pd.testing.assert_frame_equal(compiled, general, rtol=1e-5, atol=1e-9)
        assert not compiled.equals(general)
