"""The graph's responses, y and then U or z given y, under each kind of errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.models.graph import distributions
from blqq_pymc.models.graph.distributions import log_mixed, log_phi
from blqq_pymc.models.graph.extended import extended_responses
from blqq_pymc.models.graph.rows import FixedRows, add_copies, rows_at
from blqq_pymc.models.laws.extended import ExtendedLaw
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.priors.entries import Values
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt


class Regression(NamedTuple):
    """The paper's law, or one component of a mixture."""

    mean_u: Any  # in every row
    mean_y: Any  # in the rows that have y, and in its units
    sigma: Any
    rho: Any


def normal_responses(rows: FixedRows, predictors: list[Any], values: Values, latent: bool) -> None:
    law = Regression(predictors[0], predictors[1], values["sigma"], values["rho"])
    with_z, with_y = map(rows.positions, RESPONSES)
    y = pm.Normal("y", law.mean_y, law.sigma, observed=rows.y, dims=rows.dims["continuous"])
    law = law._replace(mean_u=law.mean_u + rows.effect_of_y(values, y))
    (mean, sd), dim = _u_given_y(law, y, with_y), rows.dims["binary"]
    if latent:
        u = distributions.latent_normal("u", rows_at(mean, with_z), rows_at(sd, with_z), rows.z, dims=dim)
        distributions.sign_indicator("z", u, rows.z, dims=dim)
    else:
        distributions.probit("z", rows_at(mean / sd, with_z), rows.z, dims=dim)
    add_copies(
        rows,
        lambda: pm.logp(pm.Normal.dist(law.mean_y, law.sigma), rows.y),
        lambda: log_phi((2 * rows.z - 1) * rows_at(mean / sd, with_z)),
    )
    _add_sampling(rows, lambda chance: chance(law.mean_u), lambda chance, at: chance((mean / sd)[at]))


def mixture_responses(rows: FixedRows, predictors: list[Any], values: Values, latent: bool) -> None:
    """The component is summed out, so z depends on y through the odds of the wider one too."""
    with_z, with_y = map(rows.positions, RESPONSES)
    main = Regression(predictors[0], predictors[1], values["sigma"], values["rho"])
    log_odds, wider = wider_component(main, values)
    of_y = [(law.mean_y, law.sigma) for law in (main, wider)]
    y = distributions.normal_mixture("y", log_odds, of_y[0], of_y[1], rows.y, dims=rows.dims["continuous"])
    effect = rows.effect_of_y(values, y)
    main, wider = (law._replace(mean_u=law.mean_u + effect) for law in (main, wider))
    densities = [-0.5 * ((y - mean) / sigma) ** 2 - pt.log(sigma) for mean, sigma in of_y]
    evidence = densities[1] - densities[0]
    if with_y is not None:
        evidence = pt.set_subtensor(pt.zeros_like(main.mean_u)[with_y], evidence)
    given_y, dim = log_odds + evidence, rows.dims["binary"]
    of_u = [_u_given_y(law, y, with_y) for law in (main, wider)]
    first, second = (mean / sd for mean, sd in of_u)
    if latent:
        normals = [[rows_at(part, with_z) for part in normal] for normal in of_u]
        u = distributions.latent_mixture("u", rows_at(given_y, with_z), normals[0], normals[1], rows.z, dim)
        distributions.sign_indicator("z", u, rows.z, dims=dim)
    else:
        odds, of_main, of_wider = (rows_at(part, with_z) for part in (given_y, first, second))
        distributions.probit_mixture("z", odds, of_main, of_wider, rows.z, dim)
    add_copies(
        rows,
        lambda: log_mixed(log_odds, *(pm.logp(pm.Normal.dist(*normal), rows.y) for normal in of_y)),
        lambda: log_mixed(
            rows_at(given_y, with_z),
            *(log_phi((2 * rows.z - 1) * rows_at(index, with_z)) for index in (first, second)),
        ),
    )
    _add_sampling(
        rows,
        lambda chance: log_mixed(log_odds, chance(main.mean_u), chance(wider.mean_u)),
        lambda chance, at: log_mixed(given_y[at], chance(first[at]), chance(second[at])),
    )


# By law: the function that declares z and y, given the rows, the linear predictors and the parameters.
DECLARATIONS: dict[type[RowLaw], Callable[[FixedRows, list[Any], Values, bool], None]] = {
    NormalLaw: normal_responses,
    MixtureLaw: mixture_responses,
    ExtendedLaw: extended_responses,
}


def wider_component(main: Regression, values: Values) -> tuple[Any, Regression]:
    """Its log odds, and its law."""
    share, of_y = values["mixture_share"], values.y_scale * values["mixture_shift_continuous_scaled"]
    means = main.mean_u + values["mixture_shift_binary"], main.mean_y + of_y
    return pt.log(share) - pt.log1p(-share), Regression(
        *means, values["mixture_sigma"], values["mixture_rho"]
    )


def _u_given_y(law: Regression, y: Any, with_y: Any) -> tuple[Any, Any]:
    """U's mean and standard deviation in every row, given y where there is one."""
    shift, sd = law.rho * ((y - law.mean_y) / law.sigma), pt.sqrt((1 - law.rho) * (1 + law.rho))
    if with_y is None:
        return law.mean_u + shift, sd
    sds = pt.set_subtensor(pt.ones_like(law.mean_u)[with_y], sd)
    return pt.inc_subtensor(law.mean_u[with_y], shift), sds


def _add_sampling(rows: FixedRows, given_x: Callable[..., Any], given_y: Callable[..., Any]) -> None:
    """Σ log P(sampled | what is seen of the row) − log P(sampled | x), if rows were sampled by outcome.

    The two functions find those logarithms, from the one for a single probit's index.
    """
    if rows.problem.sampling_rates is None:
        return
    log_rates = np.log(rows.problem.sampling_rates)

    def log_chance(t: Any) -> Any:
        return pt.logaddexp(log_rates[0] + log_phi(-t), log_rates[1] + log_phi(t))

    def total(values: Any, positions: Any) -> Any:
        return (values if rows.weights is None else rows_at(rows.weights, positions) * values).sum()

    term = total(pt.switch(rows.z, log_rates[1], log_rates[0]), rows.positions("binary"))
    term -= total(given_x(log_chance), None)
    if (without_z := rows.positions("binary", observed=False)) is not None:
        term += total(given_y(log_chance, without_z), without_z)
    pm.Potential("sampling", term)
