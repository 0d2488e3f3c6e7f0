"""The hyperparameters of the prior."""

import math
import numbers
from dataclasses import dataclass, fields

from blqq_pymc.errors import InputError


@dataclass(frozen=True)
class Priors:
    """Hyperparameters of the effect-hierarchy prior; the defaults are those of Kang et al.

    For each response, and a coefficient whose term has order k::

        β ~ N(0, τ² rᵏ)      τ² ~ scaled Inv-χ²(nu, delta2)      r ~ Beta(a, b)

    and for the errors::

        σ² ~ scaled Inv-χ²(sigma_nu, sigma_delta2)               ρ ~ Uniform(−1, 1)
    """

    nu: float = 2.0
    delta2: float = 2.0
    a: float = 0.1
    b: float = 0.1
    sigma_nu: float = 0.001
    sigma_delta2: float = 0.001

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if (
                isinstance(value, bool)
                or not isinstance(value, numbers.Real)
                or not 0 < float(value) < math.inf
            ):
                raise InputError(f"The prior's {field.name} must be a positive number, not {value!r}.")
            object.__setattr__(self, field.name, float(value))
