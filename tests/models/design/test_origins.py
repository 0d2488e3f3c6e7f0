"""A predictor's origin and unit change nothing that is predicted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import draws_of, fit_terms
from simulator import with_responses

import blqq_pymc as bq
from blqq_pymc.models.assembly import problem_of
from blqq_pymc.models.design.formulas import parse_formulas
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.specifying import specify


def records(n=500, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "year": rng.integers(-10, 10, n).astype(float),
            "t": rng.integers(0, 2, n).astype(float),
            "w": rng.lognormal(size=n),
            "g": pd.Categorical(rng.choice(list("abc"), n)),
            "lone": pd.Categorical(["rare", *rng.choice(list("ab"), n - 1)]),
        }
    )
    signal = 0.05 * rows.year * (2 * rows.t - 1) + 0.4 * rows.t
    return with_responses(rows, rng, signal, signal, rho=0.6).assign(one=1.0)


def moved(rows):
    return rows.assign(year=12 * (rows.year + 2010), t=rows.t + 1, w=1000 * rows.w, y=3000 + 500 * rows.y)


def specified(rows, terms, **options):
    return specify(
        rows, *parse_formulas(f"z ~ {terms}", f"y ~ {terms}", rows.columns), ModelOptions(**options)
    )


DATA = records()
FORMULAS = [
    "year * t",
    "year + t + I(year * t)",
    "year + I(year**2) + np.power(year, 3)",
    "poly(year, 3, raw=True) * t",
    "poly(year, 2) * t",
    "year * t * g",
    "g / year",
    "np.log(w) * t + np.square(np.log(w))",
    "bs(year, df=4) + t + year:t",
    "C(g, Sum) * center(year) + t + t:year",
    "year * lone",
    "0 + g + year",
    "0 + g + g:year",
    "0 + one + year * t",
    "0 + g + g:year + g:I(year**2)",
]


@pytest.mark.parametrize("terms", FORMULAS)
def test_the_posterior_and_the_meaning_of_its_coefficients_are_the_same(terms):
    (first, problem, _), (second, other, _) = (specified(rows, terms) for rows in (DATA, moved(DATA)))
    np.testing.assert_allclose(other.x, problem.x, atol=1e-5)
    np.testing.assert_allclose(other.y, problem.y, atol=1e-10)
    # New rows also have combinations that the training rows lack.
    new, scaled = records(50, seed=1), np.random.default_rng(2).normal(size=problem.continuous_size)
    means = [
        spec.continuous.encoding.matrix(rows) @ spec.continuous.scaling.to_units(scaled)
        for spec, rows in ((first, new), (second, moved(new)))
    ]
    np.testing.assert_allclose((means[1] - 3000) / 500, means[0], atol=1e-4)


@pytest.mark.parametrize("terms", [*FORMULAS, "0 + w + w:year", "year:t", "I(1e17 * one) * t"])
def test_coefficients_in_units_give_the_fit_on_the_priors_scale(terms):
    spec, problem, rows = specified(moved(DATA), terms)
    side, scaled = spec.binary, np.random.default_rng(2).normal(size=problem.binary_size)
    in_units = side.encoding.matrix(rows) @ side.scaling.to_units(scaled)
    np.testing.assert_allclose(in_units, problem.x_binary @ scaled, atol=1e-4)
    np.testing.assert_allclose(problem_of(spec, rows).x, problem.x, atol=1e-5)


def test_the_prior_acts_on_a_columns_residual_on_its_parents_alone():
    rows = moved(DATA)
    _, problem, _ = specified(rows, "w + year * t")
    parents, product = np.column_stack([rows.one, rows.year, rows.t]), rows.year * rows.t
    residual = product - parents @ np.linalg.lstsq(parents, product)[0]
    np.testing.assert_allclose(problem.x[:, -1], residual / residual.std(), atol=1e-8)
    np.testing.assert_allclose(problem.x[:, 2], (rows.year - rows.year.mean()) / rows.year.std())


def test_without_standardising_the_columns_are_as_given():
    rows = moved(DATA)
    _, problem, _ = specified(rows, "year * t", standardize=False)
    np.testing.assert_array_equal(problem.x[:, -1], rows.year * rows.t)
    np.testing.assert_array_equal(problem.y, rows.y)


def test_an_interaction_with_calendar_years_is_found():
    rows = DATA.assign(year=DATA.year + 2010)
    design = np.column_stack([rows.one, rows.year, rows.t, rows.year * rows.t])
    draws = draws_of(fit_terms(rows, "year * t", draws=500), "beta_continuous")[:, -1]
    assert abs(draws.mean() - np.linalg.lstsq(design, rows.y)[0][-1]) < draws.std() < 0.02


@pytest.mark.parametrize("terms", ["year * t + w * t", "0 + g + year * t"])
def test_predictions_from_selected_terms_are_the_same_and_survive_saving(terms, tmp_path):
    fit_terms(moved(DATA), terms).save(tmp_path / "fit.nc", include_data=True)
    expected = fit_terms(DATA, terms).predict(DATA[:20], selected=True)
    found = bq.load(tmp_path / "fit.nc").predict(moved(DATA[:20]), selected=True)
    np.testing.assert_allclose(found["probability"], expected["probability"], atol=1e-5)
    np.testing.assert_allclose((found["mean"] - 3000) / 500, expected["mean"], atol=1e-5)


def test_a_column_that_adds_nothing_to_its_parents_is_named():
    assert any(
        "collinear: 'year:lone[T.rare]'" in said for said in fit_terms(moved(DATA), "year * lone").warnings
    )


@pytest.mark.slow
def test_a_format_1_file_keeps_the_prior_it_was_fitted_with(tmp_path):
    bq.load(Path(__file__).parents[2] / "fixtures/format1_interaction.nc").save(
        tmp_path / "again.nc", include_data=True
    )
    fit = bq.load(tmp_path / "again.nc")
    rows, problem = fit.record.rows, problem_of(fit.record.specification, fit.record.rows)
    product = rows.x * rows.w
    np.testing.assert_allclose(problem.x_binary[:, -1], (product - product.mean()) / product.std())
    np.testing.assert_allclose(problem.x_continuous[:, -1], rows.w**2 / (rows.w**2).std())
    np.testing.assert_allclose(problem.y, rows.y / rows.y.std())
    point = {name: np.full_like(value, 0.1) for name, value in fit.model.initial_point().items()}
    # What the release that wrote the file gives.
    assert fit.model.compile_logp()(point) == pytest.approx(-1294064.6321182046, rel=1e-12)
