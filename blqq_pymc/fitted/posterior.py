"""A fit's draws in the user's units, as plain arrays and as labelled datasets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from blqq_pymc.errors import require_count, require_share
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import RESPONSES, Specification

if TYPE_CHECKING:
    import xarray as xr

    from blqq_pymc.steps.runner import Trace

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
        count = math.prod(self.shape)
        if most is not None:
            require_count("draws", most, 1)
        kept = slice(None) if most is None or most >= count else np.arange(most) * count // most
        flat = {
            name: values.reshape(count, *values.shape[2:])[kept]
            for name in dimensions(spec)
            if (values := self.variables.get(name)) is not None
        }
        return Parameters(flat["beta_binary"], flat["beta_continuous"], spec.law.of(flat))

    def scalars(self, spec: Specification) -> dict[str, np.ndarray]:
        """Each parameter's (chain, draw) array, under the name that ArviZ gives it."""
        labels = spec.coordinates
        found: dict[str, np.ndarray] = {}
        for name, dims in dimensions(spec).items():
            if name in self.variables and dims:
                found |= {
                    f"{name}[{label}]": self.variables[name][..., j]
                    for j, label in enumerate(labels[dims[0]])
                }
            elif name in self.variables:
                found[name] = self.variables[name]
        if not spec.options.joint:
            found.pop("mixture_shift[binary]", None)  # it is fixed at 0
        return found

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
    return {**coefficients, **spec.law.DIMENSIONS, "tau2": ("response",), "r": ("response",)}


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


def interval_levels(prob: float) -> tuple[float, float]:
    """The quantiles of an equal-tailed interval."""
    require_share("prob", prob)
    return (1 - prob) / 2, (1 + prob) / 2
