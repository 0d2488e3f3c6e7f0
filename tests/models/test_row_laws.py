"""Each law's answers agree with its own joint density, and every answer of a fit comes from the law."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from fits import short_fit
from scipy import integrate, stats
from simulator import records

import blqq_pymc as bq
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import Indices, Noise, RowLaw
from blqq_pymc.models.specification import Specification

pytestmark = pytest.mark.one_stack

LAWS = pytest.mark.parametrize(
    "law",
    [
        NormalLaw(sigma=np.array([1.5]), rho=np.array([-0.7])),
        NormalLaw(sigma=np.array([0.6]), rho=np.array([0.95])),
        NormalLaw(sigma=np.array([1.0]), rho=np.array([0.0])),
        MixtureLaw(*np.array([[0.8, -0.4, 0.2, 2.0, -1.5, 2.0, -0.7]]).T),
        MixtureLaw(*np.array([[1.0, 0.9, 0.6, -1.0, 3.0, 1.2, -0.3]]).T),
        MixtureLaw(*np.array([[0.7, 0.0, 0.1, 0.0, 2.0, 2.0, 0.0]]).T),
    ],
)
Y, LIMIT, SIGNS = np.linspace(-20, 20, 8001), 0.5, np.array([[-1.0], [1.0]])
INDEX, MEAN = -0.4, 1.0


def indices(*shape):
    return Indices(np.full(shape, INDEX), np.full(shape, MEAN))


def integral(density, upto=np.inf):
    within = upto + 1e-9 >= Y
    return integrate.simpson(density[..., within], x=Y[within])


def assert_close(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), atol=1e-8)


@LAWS
def test_every_answer_is_an_integral_of_the_joint_density(law):
    row, joint = indices(1), np.exp(law.log_joint(indices(1), SIGNS, Y))
    chances, of_y = integral(joint), joint.sum(axis=0)
    assert_close(chances.sum(), 1)
    assert_close(np.exp(law.log_chance(row.binary, SIGNS)), chances)
    assert_close(law.chance(row.binary), chances[1])
    assert_close(law.chance_slope(row.binary), np.diff(law.chance(INDEX + np.array([-1e-5, 1e-5]))) / 2e-5)
    assert_close(np.exp(law.log_density_of_y(row, Y)), of_y)
    assert_close(law.chance_given_y(row, Y) * of_y, joint[1])
    assert_close(law.mean(row), integral(of_y * Y))
    assert_close(law.mean_given_z(row, SIGNS), integral(joint * Y) / chances)
    for sign, density in ((-1.0, joint[0]), (1.0, joint[1]), (None, of_y)):
        for lowest, highest in ((-np.inf, LIMIT), (LIMIT, np.inf), (LIMIT, 2.0)):
            expected = integral(density, highest) - (integral(density, lowest) if lowest > -np.inf else 0)
            assert_close(law.chance_between(row, (lowest, highest), sign), expected)
    assert law.is_separate == np.allclose(joint, np.outer(chances, of_y))


@LAWS
def test_every_way_of_drawing_follows_the_joint_density(law):
    def assert_follows(values, density):
        cumulative = integrate.cumulative_simpson(density, x=Y, initial=0)
        assert stats.kstest(values, lambda y: np.interp(y, Y, cumulative / cumulative[-1])).pvalue > 1e-4

    rng, rows = np.random.default_rng(0), indices(20_000)
    joint, (z, y) = np.exp(law.log_joint(indices(1), SIGNS, Y)), law.draw(rows, rng)
    noise = Noise(-rng.standard_exponential(len(z)), rng.standard_normal(len(z)))
    assert stats.binomtest(int(z.sum()), len(z), integral(joint[1])).pvalue > 1e-4
    assert_follows(law.y_from(rows, noise), joint.sum(axis=0))
    for value, density in enumerate(joint):
        assert_follows(y[z == value], density)
        assert_follows(law.y_given_z_from(rows, 2.0 * value - 1, noise), density)


@LAWS
def test_any_normal_components_add_up_to_the_joint_density(law):
    if (components := law.normal_components()) is not None:
        parts = [
            share * np.exp(NormalLaw(sigma, rho).log_joint(Indices(INDEX + of_u, MEAN + of_y), SIGNS, Y))
            for share, of_u, of_y, sigma, rho in zip(*components, strict=True)
        ]
        assert_close(sum(parts), np.exp(law.log_joint(indices(1), SIGNS, Y)))


def asking_the_normal_law(name):
    def ask(law, first, *rest):
        moved = (
            Indices(first.binary + 0.5, first.continuous - 300) if isinstance(first, Indices) else first + 0.5
        )
        return getattr(NormalLaw(2 * law.sigma, -law.rho), name)(moved, *rest)

    return ask


@dataclass(frozen=True, eq=False)
class Disguised(RowLaw):
    """The normal law at other intercepts, σ and ρ. An answer that went round it would miss those."""

    rho: np.ndarray

    parameters, quantities = NormalLaw.parameters, NormalLaw.quantities

    @classmethod
    def of(cls, variables):
        return cls(variables["sigma"], variables["rho"])


DisguisedLaw = type(
    "DisguisedLaw",
    (Disguised,),
    {name: asking_the_normal_law(name) for name in Disguised.__abstractmethods__},
)


def everything_asked_of(record):
    fit, new = bq.Fit(record), records(30, seed=1)
    return [
        *(fit.predict(new, given=given) for given in (None, "binary", "continuous")),
        *(fit.risk(new, above=2000, below=3000, event=event) for event in (True, False, None)),
        fit.simulate(new, draws=5, seed=0).to_dataframe(),
        fit.effects(),
        fit.contrast({"g": "b"}, {"x": 0}, above=2000, below=3000),
        pd.DataFrame(fit.add_log_likelihood().log_likelihood["joint"].values[0]),
        bq.checks.posterior_predictive(fit),
        bq.checks.calibration(fit),
    ]


@pytest.mark.parametrize("prevalence", [None, 0.1])
def test_a_new_law_reaches_every_answer_and_check(prevalence, monkeypatch):
    rows = records(120)
    rows = rows.assign(z=rows.z.mask(rows.index % 11 == 0), y=rows.y.mask(rows.index % 11 == 1))
    record = short_fit(rows, prevalence=prevalence).record
    drawn, intercept = record.posterior.variables, np.eye(5)[0]
    undisguised = {
        "beta_binary": drawn["beta_binary"] + 0.5 * intercept,
        "beta_continuous": drawn["beta_continuous"] - 300 * intercept,
        "sigma": 2 * drawn["sigma"],
        "rho": -drawn["rho"],
    }
    expected = everything_asked_of(
        replace(record, posterior=replace(record.posterior, variables=drawn | undisguised))
    )
    monkeypatch.setattr(Specification, "law", DisguisedLaw)
    for found, wanted in zip(everything_asked_of(record), expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-8)
