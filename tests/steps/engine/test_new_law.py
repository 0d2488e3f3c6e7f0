"""A law with a third linear predictor, added from outside the package. CONTRIBUTING.md gives these steps.

Its errors are normal, and log σ is linear in some columns of its own.
"""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from joint_distribution import random_draws
from scipy import stats
from simulator import grouped_rows, with_gaps

import blqq_pymc as bq
from blqq_pymc.compiler.lanes import quotient
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, store
from blqq_pymc.compiler.special import exponential, logarithm
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.graph import responses
from blqq_pymc.models.graph.model import build_graph
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare
from blqq_pymc.models.priors import families
from blqq_pymc.models.priors.coefficients import CoefficientPriors
from blqq_pymc.models.priors.entries import Parameter, Quantity
from blqq_pymc.models.problem import Predictor
from blqq_pymc.steps import choice
from blqq_pymc.steps.block_steps import point_of
from blqq_pymc.steps.engine.kernel import Chunk, LawKernel
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.normal import density_of, load_row, normal_of, slopes_of


# 1. Its entries in the table of parameters.
class VaryingSpread(NormalLaw):
    @classmethod
    def parameters(cls, priors, settings):
        return [Parameter("rho", families.Correlation(), is_free=settings.joint)]

    @classmethod
    def quantities(cls, settings):
        return [Quantity("rho", is_free=settings.joint)]


# 2. Its responses in the graph.
def declare_responses(rows, predictors, values, latent):
    with_y = rows.positions("continuous")
    values["sigma"] = values.y_scale * pt.exp(predictors[2] if with_y is None else predictors[2][with_y])
    responses.normal_responses(rows, predictors, values, latent)


# 3. Its kernel: each row's log density, and the slopes of that in the three predictors and in atanh ρ.
@compiled_once
def kernel(own: Struct, chunk: Chunk) -> float:
    standard = normal_of(0.0, chunk.parameters[0], chunk.kind, 0.0)
    for i in range(0, chunk.size, TILE):
        index, residual, sign = load_row(chunk, i)
        log_sigma = load_tile(chunk.predictors[2], i)
        inverse_sigma = exponential(0.0 - log_sigma)
        density = density_of(standard, index, residual * inverse_sigma, sign)
        store(
            chunk.log_densities, i, density.exponent + logarithm(density.factor) - standard.has_y * log_sigma
        )
        slopes = slopes_of(standard, density, index, 1.0, quotient(density.slope, density.factor))
        store(chunk.slopes[0], i, slopes.by_index)
        store(chunk.slopes[1], i, slopes.by_mean * inverse_sigma)
        store(chunk.slopes[2], i, slopes.by_log_sd)
        store(chunk.slopes[3], i, slopes.by_atanh_rho)
    return 0.0


class CompiledVaryingSpread(CompiledLaw):
    kernel = LawKernel.of(kernel)


# 4. Its place in the two tables of laws.
@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(responses.DECLARATIONS, VaryingSpread, declare_responses)
    monkeypatch.setitem(choice.COMPILED_LAWS, VaryingSpread, CompiledVaryingSpread)


# 5. A problem that has the law and its further predictor.
def small_model():
    rows = grouped_rows(200, seed=0)
    rows = with_gaps(rows.assign(y=rows.y.mean() + (rows.y - rows.y.mean()) * np.exp(0.4 * rows.x)))
    with gathered_warnings(quiet=True):
        prepared = prepare(rows, "z ~ x", "y ~ x", ModelOptions(bq.Priors(slopes="weak")))
    normals = CoefficientPriors(means=np.zeros(2), own_sds=np.full(2, 2.0), orders=np.zeros(2, np.int64))
    of_sigma = Predictor("sigma", columns=np.array([0, 1]), priors=normals)
    problem = replace(prepared.problem, law=VaryingSpread, further_predictors=(of_sigma,))
    return build_graph(prepared.specification, problem, latent=False)


def test_its_kernel_has_the_graphs_density_and_its_own_gradient(interpreted):
    model = small_model()
    problem, logp, sampler = model.problem, model.compile_logp(), choice.default_sampler(model.problem)
    (block,) = sampler.start(np.random.default_rng(0)).transition.blocks
    density, draws = sampler.density(block.exact), random_draws(problem, 5)
    points = sampler.law.points_of(draws)
    values, gradients = density(points)
    values += stats.norm.logpdf(draws[:, :6], scale=sampler.prior.own_sds).sum(axis=1)
    assert np.ptp(values - [logp(point_of(problem, draw)) for draw in draws]) < 1e-7
    for j, step in enumerate(1e-6 * np.diag(sampler.law.free)):
        slopes = (density(points + step)[0] - density(points - step)[0]) / 2e-6
        np.testing.assert_allclose(gradients[:, j], slopes, rtol=1e-5, atol=1e-5)
