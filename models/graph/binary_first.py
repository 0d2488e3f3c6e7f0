"""The graph's responses when z explains y: U or z first, and then y given that.

The joint density is the one that the other order gives. In this order a predictive y has its own z's effect.
"""

from typing import Any

import numpy as np

from blqq_pymc.models.graph import distributions
from blqq_pymc.models.graph.distributions import log_mixed, log_phi
from blqq_pymc.models.graph.extended import errors_of_rows
from blqq_pymc.models.graph.recursive_rows import RecursiveRows
from blqq_pymc.models.graph.responses import Regression, wider_component
from blqq_pymc.models.graph.rows import add_copies, rows_at
from blqq_pymc.models.priors.entries import Values
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt


def binary_first(rows: RecursiveRows, predictors: list[Any], values: Values, latent: bool) -> None:
    """Every row has z."""
    with_y, dim = rows.positions("continuous"), rows.dims["binary"]
    sigma, atanh_rho = errors_of_rows(rows, predictors, values)
    laws, log_odds = [Regression(predictors[0], predictors[1], sigma, pt.tanh(atanh_rho))], np.float64(0)
    if rows.problem.is_mixture:
        log_odds, wider = wider_component(laws[0], values)
        laws.append(wider)
    indices = [law.mean_u for law in laws]

    if latent:
        u = _latent(log_odds, indices, rows.z, dim)
        z = distributions.sign_indicator("z", u, rows.z, dims=dim)
    elif len(laws) == 1:
        z = distributions.probit("z", indices[0], rows.z, dims=dim)
    else:
        z = distributions.probit_mixture("z", log_odds, indices[0], indices[1], rows.z, dim)

    def inputs_given(z: Any) -> list[Any]:
        effect = values.y_scale * rows_at(rows.effect(values, z), with_y)
        moved = [law._replace(mean_u=rows_at(law.mean_u, with_y), mean_y=law.mean_y + effect) for law in laws]
        return [log_odds, *(part for law in moved for part in law)]

    settings = {"observed": rows.y, "dims": rows.dims["continuous"]}
    if latent:
        both = rows_at(u, with_y), rows_at(distributions.twin_of(u), with_y)
        pm.CustomDist("y", *both, *inputs_given(z), dist=_draw_given_u, logp=_logp_given_u, **settings)
    else:
        pm.CustomDist(
            "y", rows_at(z, with_y), *inputs_given(z), dist=_draw_given_z, logp=_logp_given_z, **settings
        )
    add_copies(
        rows,
        lambda: _logp_given_z(rows.y, rows_at(rows.z, with_y), *inputs_given(rows.z)),
        lambda: _mixed(log_odds, [log_phi((2 * rows.z - 1) * index) for index in indices]),
    )


def _latent(log_odds: Any, indices: list[Any], z: Any, dim: str) -> Any:
    normals = [(index, np.float64(1)) for index in indices]
    if len(normals) == 1:
        return distributions.latent_normal("u", *normals[0], z, dims=dim)
    return distributions.latent_mixture("u", log_odds, normals[0], normals[1], z, dim)


def _laws(inputs: Any) -> list[Regression]:
    width = len(Regression._fields)
    return [Regression(*inputs[first : first + width]) for first in range(0, len(inputs), width)]


def _mixed(log_odds: Any, logs: list[Any]) -> Any:
    return logs[0] if len(logs) == 1 else log_mixed(log_odds, *logs)


def _chosen(log_odds: Any, laws: list[Regression], logs: list[Any], size: Any) -> Regression:
    """Each row's component, drawn given the log likelihood that each has so far."""
    if len(laws) == 1:
        return laws[0]
    is_wider = pm.Bernoulli.dist(p=pt.sigmoid(log_odds + logs[1] - logs[0]), size=size)
    return Regression(*(pt.switch(is_wider, wider, main) for main, wider in zip(*laws, strict=True)))


def _s(law: Regression) -> Any:
    return pt.sqrt((1 - law.rho) * (1 + law.rho))


def _given_error(law: Regression, error: Any) -> tuple[Any, Any]:
    """y's mean and standard deviation, given U's error."""
    return law.mean_y + law.sigma * law.rho * error, law.sigma * _s(law)


def _logp_given_z(y: Any, z: Any, log_odds: Any, *inputs: Any) -> Any:
    laws, sign = _laws(inputs), 2 * z - 1
    joints = [
        pm.logp(pm.Normal.dist(law.mean_y, law.sigma), y)
        + log_phi(sign * (law.mean_u + law.rho * (y - law.mean_y) / law.sigma) / _s(law))
        for law in laws
    ]
    return _mixed(log_odds, joints) - _mixed(log_odds, [log_phi(sign * law.mean_u) for law in laws])


def _draw_given_z(z: Any, log_odds: Any, *inputs: Any) -> Any:
    laws, size, sign = _laws(inputs[:-1]), inputs[-1], 2 * z - 1
    law = _chosen(log_odds, laws, [log_phi(sign * own.mean_u) for own in laws], size)
    share = pm.Uniform.dist(0.0, 1.0, size=size) * pt.exp(log_phi(sign * law.mean_u))
    return pm.Normal.dist(*_given_error(law, sign * np.sqrt(2) * pt.erfcinv(2 * share)), size=size)


def _logp_given_u(y: Any, u: Any, drawn: Any, log_odds: Any, *inputs: Any) -> Any:
    laws = _laws(inputs)
    of_u = [-0.5 * (u - law.mean_u) ** 2 for law in laws]
    of_y = [pm.logp(pm.Normal.dist(*_given_error(law, u - law.mean_u)), y) for law in laws]
    return _mixed(log_odds + of_u[-1] - of_u[0], of_y)


def _draw_given_u(u: Any, drawn: Any, log_odds: Any, *inputs: Any) -> Any:
    laws, size = _laws(inputs[:-1]), inputs[-1]
    law = _chosen(log_odds, laws, [-0.5 * (drawn - own.mean_u) ** 2 for own in laws], size)
    return pm.Normal.dist(*_given_error(law, drawn - law.mean_u), size=size)
