"""The entries of a model's table: parameters that are sampled, and quantities that are reported."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.models.priors.families import Family

RESPONSES = ("binary", "continuous")  # which name the first two predictors


class LawSettings(NamedTuple):
    """What a law's entries depend on, beside the prior."""

    joint: bool = True
    fixed_rho: float | None = None
    levels: int = 0  # of an ordinal z

    @property
    def estimates_rho(self) -> bool:
        return self.joint and self.fixed_rho is None


class Values(dict[str, Any]):
    """Parameters and quantities by name: arrays of draws, or the graph's tensors. One formula serves both."""

    def __init__(self, math: Any, y_scale: float, unit_maps: Mapping[str, tuple[np.ndarray, np.ndarray]]):
        self.math = math  # NumPy's functions, or PyTensor's
        self.y_scale = np.float64(y_scale)  # which takes y from the prior's scale to its own units
        self.unit_maps = unit_maps  # by predictor, a matrix and a shift that do so for its coefficients
        self.information = np.empty((0, 0))  # the likelihood's, about all the coefficients, once it is known

    def in_units(self, name: str) -> Any:
        """A predictor's coefficients, for the user's own columns."""
        if name not in self.unit_maps:
            return 1 * self[f"beta_{name}_scaled"]
        matrix, shift = self.unit_maps[name]
        return self.math.dot(self[f"beta_{name}_scaled"], matrix) + shift


@dataclass(frozen=True, eq=False)
class Parameter:
    """A free variable of the graph, on the scale that the prior applies to.

    `is_free` has its shape. A model may have no use for some entries. They are 0 in a draw and in `Values`,
    and the graph and the posterior leave them out. So they do a parameter that is `held` at a coordinate.
    """

    name: str
    prior: Family
    dims: tuple[str, ...] = ()
    is_free: np.ndarray | bool = True
    held: float | None = None

    @property
    def size(self) -> int:
        return np.size(self.is_free)

    @property
    def fixed_value(self) -> float:
        """Of the entries that are not free."""
        return 0.0 if self.held is None else float(self.prior.value(np.array(self.held)))

    def free_part(self, values: np.ndarray) -> np.ndarray:
        return values if np.all(self.is_free) else values[..., self.is_free]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A variable that users see, in their own units. Entries that are not free are not summarised."""

    name: str
    formula: Callable[[Values], Any] | None = None  # None for a parameter that is reported as it is
    dims: tuple[str, ...] = ()
    is_free: np.ndarray | bool = True
    in_graph: bool = True
