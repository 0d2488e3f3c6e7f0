"""A fit's draws in the user's units, as plain arrays and as labelled datasets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from blqq_pymc.errors import require_count, require_share
from blqq_pymc.models.laws.covariance import Covariance, covariances
from blqq_pymc.models.laws.parameters import Parameters, averaged_over
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import RESPONSES, Specification

if TYPE_CHECKING:
    import xarray as xr

    from blqq_pymc.steps.chains.runner import Trace

# The graph's free variables, so that PyMC's predictive sampling can take a fit's draws.
GRAPH_DIMENSIONS = {
    "beta_binary_scaled": ("term_binary",),
    "beta_continuous_scaled": ("term_continuous",),
    "log_sigma_scaled": (),
    "logit_r": ("response",),
    "lambda_binary": ("slope_binary",),
    "lambda_continuous": ("slope_continuous",),
    "mixture_shift_binary": (),
    "mixture_shift_continuous_scaled": (),
    "mixture_log_ratio": (),
    "group_sd_binary_scaled": ("grouping_binary",),
    "group_sd_continuous_scaled": ("grouping_continuous",),
    "group_rho_both": ("grouping_both",),
}
GROUP_DIMENSIONS = {
    "group_sd": ("grouping", "response"),
    "group_rho": ("grouping",),
    "group_icc": ("grouping", "response"),
}
CORRELATIONS = ("rho", "mixture_rho")  # which a separate model lacks


@dataclass(frozen=True)
class Posterior:
    """Read-only arrays, indexed by (chain, draw, ...)."""

    variables: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]

    def __post_init__(self) -> None:
        for values in (*self.variables.values(), *self.statistics.values()):
            values.flags.writeable = False

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws = self.variables["beta_binary"].shape[:2]
        return chains, draws

    def parameters(self, spec: Specification, most: int | None = None) -> Parameters[RowLaw]:
        """For the population: the groups' intercepts, if there are any, are averaged over."""
        within = self.within_groups(spec, most)
        if not spec.groupings:
            return within
        kept = evenly_spaced(math.prod(self.shape), most)
        return averaged_over(within, Covariance(*self.group_covariances().sum(axis=1)[:, kept]))

    def group_covariances(self) -> np.ndarray:
        """By (part, grouping, draw)."""
        sds = self.variables["group_sd"].reshape(math.prod(self.shape), -1, 2)
        return covariances(sds, self.variables.get("group_rho", 0 * sds[..., 0]).reshape(sds.shape[:2]))

    def within_groups(self, spec: Specification, most: int | None = None) -> Parameters[RowLaw]:
        """The model's own parameters, which are conditional on the groups' intercepts."""
        count = math.prod(self.shape)
        kept = evenly_spaced(count, most)
        flat = {
            name: values.reshape(count, *values.shape[2:])[kept]
            for name in dimensions(spec)
            if (values := self.variables.get(name)) is not None
        }
        return Parameters(flat["beta_binary"], flat["beta_continuous"], spec.law.of(flat))

    def scalars(self, spec: Specification) -> dict[str, np.ndarray]:
        """Each parameter's (chain, draw) array, under the name that ArviZ gives it."""
        labels, fixed = spec.coordinates, _fixed_at_zero(spec)
        found: dict[str, np.ndarray] = {}
        for name, dims in dimensions(spec).items():
            if name in self.variables and dims:
                flat, entries = (
                    self.variables[name].reshape(*self.shape, -1),
                    product(*(labels[dim] for dim in dims)),
                )
                found |= {f"{name}[{', '.join(entry)}]": flat[..., j] for j, entry in enumerate(entries)}
            elif name in self.variables:
                found[name] = self.variables[name]
        return {name: values for name, values in found.items() if name not in fixed}

    def datasets(self, spec: Specification, attrs: dict[str, str | int]) -> dict[str, xr.Dataset]:
        import xarray as xr

        sample = {name: np.arange(size) for name, size in zip(("chain", "draw"), self.shape, strict=True)}
        dims = (
            dimensions(spec) | GRAPH_DIMENSIONS | {"u": ("row_binary" if spec.counts.without_z else "row",)}
        )
        variables = {name: ((*sample, *dims[name]), values) for name, values in self.variables.items()}
        statistics = {name: (tuple(sample), values) for name, values in self.statistics.items()}
        return {
            "posterior": xr.Dataset(variables, sample | spec.coordinates, attrs),
            "sample_stats": xr.Dataset(statistics, sample, attrs),
        }


def dimensions(spec: Specification) -> dict[str, tuple[str, ...]]:
    """The variables that users see, in the summary's order, with their dimensions after chain and draw."""
    coefficients = {f"beta_{role}": (f"term_{role}",) for role in RESPONSES}
    of_groups = GROUP_DIMENSIONS if spec.groupings else {}
    return {**coefficients, **spec.law.DIMENSIONS, **of_groups, "tau2": ("response",), "r": ("response",)}


def _fixed_at_zero(spec: Specification) -> set[str]:
    fixed = set() if spec.options.joint else {"mixture_shift[binary]"}
    for k, grouping in enumerate(spec.groupings):
        absent = [role for role in RESPONSES if k not in spec.groupings_in(role)]
        fixed |= {f"{name}[{grouping.name}, {role}]" for name in ("group_sd", "group_icc") for role in absent}
        fixed |= set() if k in spec.groupings_in("both") else {f"group_rho[{grouping.name}]"}
    return fixed


def evenly_spaced(count: int, most: int | None) -> slice | np.ndarray:
    """An index of at most so many draws."""
    if most is not None:
        require_count("draws", most, 1)
    return slice(None) if most is None or most >= count else np.arange(most) * count // most


def posterior_of(spec: Specification, problem: Problem, trace: Trace) -> Posterior:
    from blqq_pymc.steps.parameters import (
        ATANH_RHO,
        LOG_SIGMA,
        LOG_TAU2,
        LOGIT_R,
        coefficients_in,
        local_scales_in,
    )

    draws = trace.draws
    beta1, beta2 = coefficients_in(problem, draws)
    variables = {
        "beta_binary": spec.binary.scaling.to_units(beta1),
        "beta_continuous": spec.continuous.scaling.to_units(beta2),
        "sigma": spec.continuous.scaling.response_scale * np.exp(draws[..., LOG_SIGMA]),
        "rho": np.tanh(draws[..., ATANH_RHO]),
        "tau2": np.exp(draws[..., LOG_TAU2:LOGIT_R]),
        "r": expit(draws[..., LOGIT_R:]),
        "beta_binary_scaled": beta1,
        "beta_continuous_scaled": beta2,
        "log_sigma_scaled": draws[..., LOG_SIGMA],
        "logit_r": draws[..., LOGIT_R:],
    }
    if problem.is_mixture:
        variables |= _of_mixture(spec, draws, variables["sigma"])
    if problem.groupings:
        variables |= _of_groups(spec, problem, draws, spec.law.of(variables))
    if not spec.options.joint:
        for name in (*CORRELATIONS, "mixture_shift_binary"):
            variables.pop(name, None)
    if problem.priors.slopes == "weak":
        del variables["tau2"], variables["r"], variables["logit_r"]
    for role, local, own in zip(
        RESPONSES, local_scales_in(problem, draws), problem.coefficient_priors, strict=True
    ):
        if local.size and own.orders.any():
            variables[f"lambda_{role}"] = local[..., own.orders > 0]
    if trace.latents is not None:
        variables["u"] = trace.latents
    statistics = {name: v.astype(bool) if name == "diverging" else v for name, v in trace.statistics.items()}
    return Posterior(variables, statistics)


def _of_mixture(spec: Specification, draws: np.ndarray, sigma: np.ndarray) -> dict[str, np.ndarray]:
    from blqq_pymc.steps import parameters

    of_u, of_y = draws[..., parameters.BINARY_SHIFT], draws[..., parameters.CONTINUOUS_SHIFT]
    log_ratio = np.exp(draws[..., parameters.LOG_LOG_RATIO])
    return {
        "mixture_share": expit(draws[..., parameters.LOGIT_SHARE]),
        "mixture_shift": np.stack([of_u, spec.continuous.scaling.response_scale * of_y], axis=-1),
        "mixture_sigma": sigma * np.exp(log_ratio),
        "mixture_rho": np.tanh(draws[..., parameters.ATANH_WIDER_RHO]),
        "mixture_shift_binary": of_u,
        "mixture_shift_continuous_scaled": of_y,
        "mixture_log_ratio": log_ratio,
    }


def _of_groups(
    spec: Specification, problem: Problem, draws: np.ndarray, law: RowLaw
) -> dict[str, np.ndarray]:
    from blqq_pymc.steps.parameters import spreads_in

    spreads, components = spreads_in(problem, draws), law.normal_components()
    assert components is not None
    scaled, rhos = np.exp(spreads[..., :2]) * problem.group_freedoms[:, :2], np.tanh(spreads[..., 2])
    sds, errors = scaled * [1, spec.continuous.scaling.response_scale], components.covariance
    whole = np.stack([errors.of_u, errors.of_y], axis=-1) + (sds**2).sum(axis=-2)
    found = {"group_sd": sds, "group_icc": sds**2 / whole[..., None, :]}
    for j, role in enumerate(RESPONSES):
        if (used := spec.groupings_in(role)).size:
            found[f"group_sd_{role}_scaled"] = scaled[..., used, j]
    if (used := spec.groupings_in("both")).size:
        found |= {"group_rho": rhos, "group_rho_both": rhos[..., used]}
    return found


def interval_levels(prob: float) -> tuple[float, float]:
    """The quantiles of an equal-tailed interval."""
    require_share("prob", prob)
    return (1 - prob) / 2, (1 + prob) / 2
