"""Each sampler finds, from a table of counts, the posterior that it finds from the expanded table."""

import numpy as np
import pytest
from fits import WEAK, assert_same_posterior, quiet_fit, scalar_draws
from simulator import counted_rows, grouped_rows, mixed_rows, model_rows, selected_rows, with_gaps

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.steps.choice import stand_in_profile
from blqq_pymc.steps.collapsed import sampler as collapsed
from blqq_pymc.steps.collapsed.surrogate import expand

pytestmark = pytest.mark.one_stack


def problems(rows, formula=".", **options):
    with gathered_warnings(quiet=True):
        return [
            prepare(own, f"z ~ {formula}", "y ~ x", ModelOptions(counts=counts, **options)).problem
            for own, counts in zip(counted_rows(rows), ("n", None), strict=True)
        ]


@pytest.mark.parametrize("separated", [False, True])
def test_the_collapsed_likelihood_and_its_derivatives_are_the_same(separated):
    rows = model_rows(2500, 0).assign(g=np.arange(2500) % 2)
    rows = with_gaps(rows.assign(z=rows.x > 0) if separated else rows)  # which reorders the tiles
    counted, expanded = map(collapsed.CollapsedSampler, problems(rows, prevalence=0.1))
    points = expanded.mode.expansion.point + np.random.default_rng(0).normal(size=(3, 8)) * [[0], [0.3], [9]]
    points[:, -1] = 0
    for ours, theirs in zip(expand(counted.target, points), expand(expanded.target, points), strict=True):
        for own, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-6)


def test_so_are_the_bounds_that_spare_passes():
    counted, expanded = (collapsed.CollapsedSampler(own).squeeze for own in problems(model_rows(1000, 0)))
    assert len(counted.values)
    for field in counted._fields:
        np.testing.assert_allclose(
            getattr(counted, field.name), getattr(expanded, field.name), rtol=1e-6, atol=1e-6
        )


def test_so_is_the_search_for_a_selection_models_modes():
    profiles = map(stand_in_profile, problems(selected_rows(200, 0), prevalence=0.3))
    np.testing.assert_allclose(*(own.log_masses for own in profiles), atol=1e-4)


@pytest.mark.parametrize(
    ("rows", "terms", "settings"),
    [
        pytest.param(with_gaps(model_rows(60, 0)), "x * w", {"prevalence": 0.1}, id="few"),
        pytest.param(model_rows(900, 0), "x + w", {"priors": bq.Priors(slopes="sparse")}, id="many"),
        pytest.param(
            with_gaps(model_rows(60, 0)), "x", {"sampler": "holmes-held", "draws": 8000}, id="holmes-held"
        ),
        pytest.param(mixed_rows(500, 0), "x", {"errors": "mixture"}, id="mixture", marks=pytest.mark.slow),
        pytest.param(grouped_rows(150, 0, g=30), "x + (1 | g)", {}, id="groups", marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_the_same(rows, terms, settings):
    counted, expanded = (
        scalar_draws(
            quiet_fit(own, f"z ~ {terms}", f"y ~ {terms}", counts=counts, seed=seed, **settings).idata
        )
        for own, counts, seed in zip(counted_rows(rows), ("n", None), (1, 2), strict=True)
    )
    assert_same_posterior(counted, expanded)


def test_a_hundred_million_rows_have_the_spread_of_least_squares():
    short = counted_rows(model_rows(500, 0))[0]
    short["n"] *= 10**8 // short.n.sum()
    fit = quiet_fit(short, counts="n", priors=WEAK)
    x = np.column_stack([np.ones(len(short)), short.x, short.w])
    inverse = np.linalg.inv(x.T * short.n.to_numpy() @ x)
    beta = inverse @ x.T @ (short.n * short.y)
    errors = np.sqrt(inverse.diagonal() * np.average((short.y - x @ beta) ** 2, weights=short.n))
    found = fit.summary().filter(like="beta_continuous", axis=0)
    assert (abs(found["mean"] - beta) < 4.5 * errors / np.sqrt(found["ess_bulk"])).all()
    assert (abs(found["sd"] / errors - 1) < 4.5 / np.sqrt(2 * found["ess_tail"])).all()


@pytest.mark.parametrize("sampler", ["collapsed", "holmes-held"])
def test_u_is_kept_for_one_row_of_each_line(sampler):
    short = counted_rows(with_gaps(model_rows(40, 0)))[0]
    fit = quiet_fit(short, counts="n", sampler=sampler, store_u=True, draws=10, chains=1)
    assert ((fit.record.posterior.variables["u"] >= 0) == short.query("n > 0").z.dropna().to_numpy()).all()
