"""A fit's draws in the user's units, as plain arrays and as labelled datasets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import expit

from blqq_pymc.errors import require_count, require_share
from blqq_pymc.models.specification import RESPONSES, Specification

if TYPE_CHECKING:
    import xarray as xr

    from blqq_pymc.steps.runner import Trace

DIMENSIONS = {
    "beta_binary": ("term_binary",),
    "beta_continuous": ("term_continuous",),
    "sigma": (),
    "rho": (),
    "tau2": ("response",),
    "r": ("response",),
}
# The graph's free variables, so that PyMC's predictive sampling can take a fit's draws.
GRAPH_DIMENSIONS = {
    "beta_binary_scaled": ("term_binary",),
    "beta_continuous_scaled": ("term_continuous",),
    "log_sigma_scaled": (),
    "logit_r": ("response",),
}


class Parameters(NamedTuple):
    """The draws that predictions need, with the chains end to end."""

    beta_binary: np.ndarray  # (draw, term)
    beta_continuous: np.ndarray
    sigma: np.ndarray
    rho: np.ndarray  # zeros for the separate model

    @property
    def s(self) -> np.ndarray:
        """√(1 − ρ²), the standard deviation of U given y."""
        return np.sqrt(np.maximum((1 - self.rho) * (1 + self.rho), 1e-300))


@dataclass(frozen=True)
class Posterior:
    """Arrays indexed by (chain, draw, ...)."""

    variables: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws = self.variables["sigma"].shape
        return chains, draws

    def parameters(self, most: int | None = None) -> Parameters:
        """All draws, or at most `most` of them, evenly spaced."""
        count = self.variables["sigma"].size
        if most is not None:
            require_count("draws", most, 1)
        kept = slice(None) if most is None or most >= count else np.arange(most) * count // most
        variables = {"rho": np.zeros(self.shape)} | self.variables
        arrays = (variables[name] for name in Parameters._fields)
        return Parameters(*(array.reshape(count, *array.shape[2:])[kept] for array in arrays))

    def scalars(self, spec: Specification) -> dict[str, np.ndarray]:
        """Each parameter's (chain, draw) array, under the name that ArviZ gives it."""
        labels = coordinates(spec)
        found: dict[str, np.ndarray] = {}
        for name, dims in DIMENSIONS.items():
            if name in self.variables and dims:
                found |= {
                    f"{name}[{label}]": self.variables[name][..., j]
                    for j, label in enumerate(labels[dims[0]])
                }
            elif name in self.variables:
                found[name] = self.variables[name]
        return found

    def datasets(self, spec: Specification, attrs: dict[str, str | int]) -> dict[str, xr.Dataset]:
        import xarray as xr

        sample = {name: np.arange(size) for name, size in zip(("chain", "draw"), self.shape, strict=True)}
        dims = DIMENSIONS | GRAPH_DIMENSIONS | {"u": ("row_binary" if spec.counts.without_z else "row",)}
        variables = {name: ((*sample, *dims[name]), values) for name, values in self.variables.items()}
        statistics = {name: (tuple(sample), values) for name, values in self.statistics.items()}
        return {
            "posterior": xr.Dataset(variables, sample | coordinates(spec), attrs),
            "sample_stats": xr.Dataset(statistics, sample, attrs),
        }


def coordinates(spec: Specification) -> dict[str, list[str]]:
    terms = {f"term_{role}": list(side.encoding.names) for role, side in spec.sides.items()}
    return terms | {"response": list(RESPONSES)}


def posterior_of(spec: Specification, trace: Trace) -> Posterior:
    from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, LOG_TAU2, LOGIT_R, SCALARS

    draws = trace.draws
    beta1, beta2 = np.split(draws[..., :-SCALARS], [len(spec.binary.encoding.names)], axis=-1)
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
    if not spec.options.joint:
        del variables["rho"]
    if trace.latents is not None:
        variables["u"] = trace.latents
    statistics = {name: v.astype(bool) if name == "diverging" else v for name, v in trace.statistics.items()}
    return Posterior(variables, statistics)


def interval_levels(prob: float) -> tuple[float, float]:
    """The quantiles of an equal-tailed interval."""
    require_share("prob", prob)
    return (1 - prob) / 2, (1 + prob) / 2
