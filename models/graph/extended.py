"""The graph's responses under the extended law: y, and then U or z given what is seen of y."""

from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.models.graph.distributions import log_phi, twin_of
from blqq_pymc.models.graph.rows import FixedRows, add_copies, rows_at
from blqq_pymc.models.laws.bivariate import UNBOUNDED, log_interval, log_orthant, log_rectangle
from blqq_pymc.models.priors.entries import RESPONSES, Values
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt

TENSORS = SimpleNamespace(
    log_phi=log_phi, where=pt.switch, exp=pt.exp, expm1=pt.expm1, log=pt.log, sqrt=pt.sqrt, stack=pt.stack
)


class GivenY(NamedTuple):
    """What decides U, in the rows that have z. The last three are 0 in a row without y."""

    mean: Any
    score: Any  # y's standardised error, or that of its limit
    atanh_rho: Any
    beyond: Any  # −1 or 1 where y is censored


def extended_responses(rows: FixedRows, predictors: list[Any], values: Values, latent: bool) -> None:
    problem, (with_z, with_y) = rows.problem, map(rows.positions, RESPONSES)
    (mean_u, mean_y, *_), thresholds = predictors, pt.as_tensor(np.zeros(1))
    if problem.ordinal:
        mean_u, thresholds = mean_u - values.in_units("binary")[0], values["thresholds"]
    sigma, atanh_rho = errors_of_rows(rows, predictors, values)
    settings = {"observed": rows.y, "dims": rows.dims["continuous"]}
    if is_censored := problem.beyond is not None:
        limits = rows.limits()
        y = pm.CustomDist("y", mean_y, sigma, *limits, dist=_draw_censored, logp=_censored_logp, **settings)
        beyond, of_y = _beyond(y, *limits), partial(_censored_logp, rows.y, mean_y, sigma, *limits)
    else:
        y = pm.Normal("y", mean_y, sigma, **settings)
        beyond, of_y = np.float64(0), partial(pm.logp, pm.Normal.dist(mean_y, sigma), rows.y)

    mean_u += rows.effect_of_y(values, y)

    def where_z_is(values: Any) -> Any:
        """From the rows that have y."""
        zeros = pt.zeros_like(mean_u)
        return rows_at(zeros + values if with_y is None else pt.set_subtensor(zeros[with_y], values), with_z)

    given = GivenY(rows_at(mean_u, with_z), *map(where_z_is, ((y - mean_y) / sigma, atanh_rho, beyond)))
    of_z, dim = partial(_level_logp, problem.levels, is_censored), rows.dims["binary"]
    settings = {"observed": rows.z, "dims": dim, "dtype": "int64"}
    if latent:
        inside = _ends(thresholds, 1)
        start = (inside[rows.z] + inside[rows.z + 1]) / 2
        u = pm.CustomDist(
            "u", *given, start, dist=_draw_u, logp=_u_logp, support_point=lambda *inputs: inputs[-1], dims=dim
        )
        pm.CustomDist("z", u, twin_of(u), thresholds, dist=_draw_indicator, logp=_indicator_logp, **settings)
    else:
        pm.CustomDist("z", *given, thresholds, dist=_draw_level, logp=of_z, **settings)
    add_copies(rows, of_y, lambda: of_z(rows.z, *given, thresholds))


def errors_of_rows(rows: FixedRows, predictors: list[Any], values: Values) -> tuple[Any, Any]:
    """σ and atanh ρ, in the rows that have y. One without a formula is a scalar."""
    further = {
        own.name: rows_at(linear, rows.positions("continuous"))
        for own, linear in zip(rows.problem.predictors[2:], predictors[2:], strict=True)
    }
    sigma = values["sigma"] * pt.exp(further.get("sigma", np.float64(0)))
    return sigma, pt.arctanh(values["rho"]) + further.get("rho", np.float64(0))


def _beyond(y: Any, lower: Any, upper: Any) -> Any:
    return pt.ge(y, upper).astype("float64") - pt.le(y, lower)


def _draw_censored(mean: Any, sigma: Any, lower: Any, upper: Any, size: Any) -> Any:
    return pt.clip(pm.Normal.dist(mean, sigma, size=size), lower, upper)


def _censored_logp(value: Any, mean: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    score, beyond = (value - mean) / sigma, _beyond(value, lower, upper)
    density = -0.5 * score**2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)
    return pt.switch(pt.eq(beyond, 0), density, log_phi(-beyond * score))


def _ends(thresholds: Any, margin: float) -> Any:
    """Of each level's interval. The outer two lie a margin beyond the thresholds."""
    return pt.concatenate(
        [thresholds[:1] - np.float64(margin), thresholds, thresholds[-1:] + np.float64(margin)]
    )


def _level_logp(levels: int, is_censored: bool, value: Any, *inputs: Any) -> Any:
    """With two levels a row has one end and not two, which halves the work."""
    (mean, score, atanh_rho, beyond), thresholds = inputs[:-1], inputs[-1]
    cosh, sinh, value = pt.cosh(atanh_rho), pt.sinh(atanh_rho), pt.as_tensor(value)
    if levels == 2:
        sign = 2 * value - 1
        ends = [sign * (mean - thresholds[0])]
        found, rho = log_phi(ends[0] * cosh + sign * sinh * score), -sign * sinh / cosh
    else:
        ends = [_ends(thresholds, UNBOUNDED)[value + step] - mean for step in (0, 1)]
        found, rho = log_interval(TENSORS, *(end * cosh - sinh * score for end in ends)), sinh / cosh
    if not is_censored:
        return found
    (at,) = pt.nonzero(beyond)
    limit = -beyond[at] * score[at]
    of_both: Any = log_orthant if levels == 2 else log_rectangle
    both = of_both(TENSORS, *(end[at] for end in ends), limit, -beyond[at] * rho[at], 1 / cosh[at])
    return pt.set_subtensor(found[at], both - log_phi(limit))


def _drawn_u(given: GivenY, size: Any) -> Any:
    """A censored row's score is drawn first, from beyond its limit."""
    mean, score, atanh_rho, beyond = given
    share = pm.Uniform.dist(0.0, 1.0, size=size) * pt.exp(log_phi(-beyond * score))
    score = pt.switch(pt.eq(beyond, 0), score, beyond * np.sqrt(2) * pt.erfcinv(2 * share))
    return pm.Normal.dist(mean + pt.tanh(atanh_rho) * score, 1 / pt.cosh(atanh_rho), size=size)


def _draw_u(mean: Any, score: Any, atanh_rho: Any, beyond: Any, start: Any, size: Any) -> Any:
    return _drawn_u(GivenY(mean, score, atanh_rho, beyond), size)


def _u_logp(value: Any, mean: Any, score: Any, atanh_rho: Any, beyond: Any, start: Any) -> Any:
    error, cosh, sinh = value - mean, pt.cosh(atanh_rho), pt.sinh(atanh_rho)
    of_exact = pt.log(cosh) - 0.5 * (error * cosh - sinh * score) ** 2
    of_limit = log_phi(-beyond * (score * cosh - sinh * error)) - log_phi(-beyond * score)
    return pt.switch(pt.eq(beyond, 0), of_exact, of_limit - 0.5 * error**2) - 0.5 * np.log(2 * np.pi)


def _level_of(u: Any, thresholds: Any) -> Any:
    return pt.ge(u[..., None], thresholds).sum(axis=-1)


def _draw_level(mean: Any, score: Any, atanh_rho: Any, beyond: Any, thresholds: Any, size: Any) -> Any:
    return _level_of(_drawn_u(GivenY(mean, score, atanh_rho, beyond), size), thresholds)


def _draw_indicator(u: Any, drawn: Any, thresholds: Any, size: Any) -> Any:
    # PyMC needs a variate.
    return pm.Binomial.dist(n=_level_of(drawn, thresholds), p=np.float64(1), size=size)


def _indicator_logp(value: Any, u: Any, drawn: Any, thresholds: Any) -> Any:
    return pt.switch(pt.eq(value, _level_of(u, thresholds)), np.float64(0), -np.inf)
