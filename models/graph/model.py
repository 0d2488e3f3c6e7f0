"""The joint model as a PyMC graph (Kang et al., sections 3 and 4)."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.models.graph import distributions, responses
from blqq_pymc.models.graph.groups import group_intercepts
from blqq_pymc.models.graph.rows import FixedRows, SettableRows
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.priors.coefficients import CoefficientPriors, shapes_of_r
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import RESPONSES, Specification
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.graph.traversal import ancestors


class JointModel(pm.Model):
    """A `pm.Model` that remembers the problem it declares, and can tell if it has since been changed."""

    problem: Problem
    rows: FixedRows
    store_u = False
    _declared: list[Any]

    @property
    def unobserved_value_vars(self) -> list[Any]:
        """What `pm.sample` stores: u has a value for every row, so it is left out unless requested."""
        return [v for v in super().unobserved_value_vars if self.store_u or v.name != "u"]

    def set_data(self, name: str, values: Any, coords: dict[str, Any] | None = None) -> None:
        """What `pm.set_data` calls. The rows' dimensions and responses follow the predictors."""
        if isinstance(self.rows, SettableRows) and name in self.rows.nodes:
            self.rows.set(name, values, coords or {})
        else:
            super().set_data(name, values, coords)

    def logp(self, *arguments: Any, **settings: Any) -> Any:
        if unset := self.rows.unset_responses():
            raise InputError(
                f"The model has new rows, and no density until pm.set_data gives {unset[0]} too."
            )
        return super().logp(*arguments, **settings)

    def seal(self, problem: Problem) -> None:
        self.problem = problem
        self._declared = self._density_parts()

    def _density_parts(self) -> list[Any]:
        """Every object that the log density is built from."""
        values = [self.rvs_to_values[rv] for rv in self.basic_RVs]
        transforms = [self.rvs_to_transforms.get(rv) for rv in self.basic_RVs]
        nodes = list(ancestors([*self.basic_RVs, *self.potentials, *values]))
        return [*self.basic_RVs, *self.potentials, *transforms, *nodes]

    def is_unchanged(self) -> bool:
        parts = self._density_parts()
        same_graph = len(parts) == len(self._declared) and all(map(operator.is_, parts, self._declared))
        return same_graph and self.rows.are_unchanged()


def declared_problem(model: pm.Model) -> Problem:
    """The posterior that a model declares, refusing any model that a block step could get wrong."""
    if not isinstance(model, JointModel) or not model.is_unchanged():
        raise InputError(
            "This step samples only an unchanged model from blqq_pymc.build_model, and this one has been "
            "changed or was made another way. Pass other priors or data to build_model, or sample the "
            "changed model with NUTS: build it with latent=False and call pm.sample() with no step."
        )
    return model.problem


def build_graph(
    spec: Specification,
    problem: Problem,
    latent: bool,
    store_u: bool = False,
    transforms: Sequence[Any] = (None, None),
    data: pd.DataFrame | None = None,
) -> JointModel:
    """Declare the model. Names ending in `_scaled` are on the scale that the prior applies to.

    `transforms` change the coordinates in which each response's coefficients are sampled. With `data`, the
    training rows, they enter as data nodes, and without it as constants.
    """
    priors = problem.priors
    with JointModel(coords=spec.coordinates, model=None) as model:
        rows = FixedRows(model, spec, problem) if data is None else SettableRows(model, spec, problem, data)
        model.rows = rows
        sds = _prior_sds(priors, problem.coefficient_priors)
        beta1, beta2 = (
            _coefficients(spec, role, problem.coefficient_priors[j].means, sds[j], transforms[j])
            for j, role in enumerate(RESPONSES)
        )

        scaling = spec.continuous.scaling
        centre, scale = np.float64(scaling.response_centre), np.float64(scaling.response_scale)
        log_sigma = distributions.log_scale("log_sigma_scaled", priors.sigma_nu, priors.sigma_delta2)
        sigma = pm.Deterministic("sigma", scale * pt.exp(log_sigma))
        rho = (
            pm.Uniform("rho", np.float64(-1), np.float64(1)) if problem.joint else pt.as_tensor(np.float64(0))
        )

        mean_u, scaled_y = rows.binary_index(beta1), rows.continuous_index(beta2)
        if problem.groupings:
            of_u, of_y = group_intercepts(spec, problem, rows.groups())
            with_y = rows.positions("continuous")
            mean_u, scaled_y = mean_u + of_u, scaled_y + (of_y if with_y is None else of_y[with_y])
        mean_y = centre + scale * scaled_y
        declare = responses.mixture_responses if problem.is_mixture else responses.normal_responses
        declare(rows, responses.Regression(mean_u, mean_y, sigma, rho), latent)
    model.store_u = store_u
    model.seal(problem)
    return model


def _prior_sds(priors: Priors, by_response: list[CoefficientPriors]) -> list[Any]:
    """Declare the scales that the coefficients share, and return each response's standard deviations."""
    if priors.slopes == "weak":
        return [own.own_sds for own in by_response]
    tau2 = distributions.scaled_inverse_chi_square("tau2", priors.nu, priors.delta2, dims="response")
    logit_r = distributions.logit_beta("logit_r", *shapes_of_r(priors), dims="response")
    pm.Deterministic("r", pt.sigmoid(logit_r), dims="response")
    sds = []
    for j, (role, (_, own_sds, orders)) in enumerate(zip(RESPONSES, by_response, strict=True)):
        log_odds = logit_r[j]
        if priors.slopes == "sparse" and orders.any():
            local = pm.HalfCauchy(f"lambda_{role}", beta=np.float64(1), dims=f"slope_{role}")
            log_odds += pt.set_subtensor(pt.zeros(len(orders))[np.flatnonzero(orders)], 2 * pt.log(local))
        shared = pt.sqrt(tau2[j]) * pt.exp(-0.5 * orders.astype(float) * pt.softplus(-log_odds))
        sds.append(pt.switch(own_sds > 0, own_sds, shared) if own_sds.any() else shared)
    return sds


def _coefficients(spec: Specification, role: str, means: np.ndarray, sd: Any, transform: Any) -> Any:
    side, dim = spec.sides[role], f"term_{role}"
    scaled = pm.Normal(f"beta_{role}_scaled", means, sd, dims=dim, default_transform=transform)
    matrix, shift = side.scaling.unit_map
    pm.Deterministic(f"beta_{role}", pt.dot(scaled, matrix) + shift, dims=dim)
    return scaled
