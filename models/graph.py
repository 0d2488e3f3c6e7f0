"""The joint model as a PyMC graph (Kang et al., sections 3 and 4)."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from blqq_pymc.errors import InputError
from blqq_pymc.models import distributions
from blqq_pymc.models.distributions import log_phi
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import RESPONSES, Specification


class JointModel(pm.Model):
    """A `pm.Model` that remembers the problem it declares, and can tell if it has since been changed."""

    problem: Problem
    store_u = False
    _declared: list[Any]

    @property
    def unobserved_value_vars(self) -> list[Any]:
        """What `pm.sample` stores: u has a value for every row, so it is left out unless requested."""
        return [v for v in super().unobserved_value_vars if self.store_u or v.name != "u"]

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
        return len(parts) == len(self._declared) and all(map(operator.is_, parts, self._declared))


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
) -> JointModel:
    """Declare the model. Names ending in `_scaled` are on the scale that the prior applies to.

    `transforms` change the coordinates in which each response's coefficients are sampled.
    """
    priors, has_y, has_z = problem.priors, problem.has_y, problem.has_z
    y_dim = "row" if has_y.all() else "row_continuous"
    z_dim = "row" if has_z.all() else "row_binary"
    coords = {f"term_{role}": side.encoding.names for role, side in spec.sides.items()}
    coords |= {"response": RESPONSES}
    with JointModel(coords=coords, model=None) as model:
        for dim, observed in {y_dim: has_y, z_dim: has_z}.items():
            model.add_coord(dim, np.flatnonzero(observed))
        tau2 = distributions.scaled_inverse_chi_square("tau2", priors.nu, priors.delta2, dims="response")
        logit_r = distributions.logit_beta("logit_r", priors.a, priors.b, dims="response")
        pm.Deterministic("r", pt.sigmoid(logit_r), dims="response")
        beta1, beta2 = (
            _coefficients(spec, role, tau2[j], logit_r[j], transforms[j]) for j, role in enumerate(RESPONSES)
        )

        scaling = spec.continuous.scaling
        centre, scale = np.float64(scaling.response_centre), np.float64(scaling.response_scale)
        log_sigma = distributions.log_scale("log_sigma_scaled", priors.sigma_nu, priors.sigma_delta2)
        sigma = pm.Deterministic("sigma", scale * pt.exp(log_sigma))
        rho = (
            pm.Uniform("rho", np.float64(-1), np.float64(1)) if problem.joint else pt.as_tensor(np.float64(0))
        )

        mean_u = pt.dot(np.ascontiguousarray(problem.x_binary), beta1)
        mean_y = centre + scale * pt.dot(np.ascontiguousarray(problem.x_continuous[has_y]), beta2)
        y = pm.Normal("y", mean_y, sigma, observed=centre + scale * problem.y[has_y], dims=y_dim)
        mean, sd = _u_given_y(mean_u, (y - mean_y) / sigma, rho, has_y)

        z = problem.z[has_z].astype("int64")
        if latent:
            u = distributions.latent_normal("u", _rows(mean, has_z), _rows(sd, has_z), z, dims=z_dim)
            distributions.sign_indicator("z", u, z, dims=z_dim)
        else:
            distributions.probit("z", _rows(mean / sd, has_z), z, dims=z_dim)
        if problem.sampling_rates is not None:
            pm.Potential("sampling", _selection_term(problem, problem.sampling_rates, mean_u, mean / sd))
    model.store_u = store_u
    model.seal(problem)
    return model


def _coefficients(spec: Specification, role: str, tau2: Any, logit_r: Any, transform: Any) -> Any:
    side, dim = spec.sides[role], f"term_{role}"
    sd = pt.sqrt(tau2) * pt.exp(-0.5 * np.array(side.encoding.orders, dtype=float) * pt.softplus(-logit_r))
    scaled = pm.Normal(f"beta_{role}_scaled", 0.0, sd, dims=dim, default_transform=transform)
    matrix, shift = side.scaling.unit_map
    pm.Deterministic(f"beta_{role}", pt.dot(scaled, matrix) + shift, dims=dim)
    return scaled


def _u_given_y(mean_u: Any, residual: Any, rho: Any, has_y: np.ndarray) -> tuple[Any, Any]:
    """U's mean and standard deviation in every row, given y where there is one."""
    sd = pt.sqrt((1 - rho) * (1 + rho))
    if has_y.all():
        return mean_u + rho * residual, sd
    return pt.inc_subtensor(mean_u[np.flatnonzero(has_y)], rho * residual), pt.switch(has_y, sd, 1.0)


def _rows(values: Any, chosen: np.ndarray) -> Any:
    return values if values.ndim == 0 or chosen.all() else values[np.flatnonzero(chosen)]


def _selection_term(problem: Problem, rates: tuple[float, float], mean_u: Any, index: Any) -> Any:
    """Σ log P(sampled | what is seen of the row) − log P(sampled | x)."""
    log_rates = np.log(rates)

    def log_chance(t: Any) -> Any:
        return pt.logaddexp(log_rates[0] + log_phi(-t), log_rates[1] + log_phi(t)).sum()

    term = log_rates[problem.z[problem.has_z].astype(int)].sum() - log_chance(mean_u)
    return term if problem.has_z.all() else term + log_chance(_rows(index, ~problem.has_z))
