"""Draws of both responses' coefficients, with the law that goes with them."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.row_law import Indices, Law, RowLaw

AnyLaw = TypeVar("AnyLaw", bound=Law, covariant=True)


@dataclass(frozen=True, eq=False)
class Parameters(Generic[AnyLaw]):
    """The chains lie end to end. A point estimate is one draw."""

    beta_binary: np.ndarray  # (draw, term)
    beta_continuous: np.ndarray  # the same, or (class, draw, term) if each class of z has a regression
    law: AnyLaw

    @property
    def draws(self) -> int:
        return len(self.beta_binary)

    def at(self, draws: np.ndarray) -> "Parameters[AnyLaw]":
        return Parameters(self.beta_binary[draws], self.beta_continuous[..., draws, :], self.law.at(draws))

    def indices(self, x1: np.ndarray, x2: np.ndarray) -> Indices:
        """By (row, draw)."""
        return Indices(x1 @ self.beta_binary.T, x2 @ self.beta_continuous.mT)


def averaged_over(parameters: Parameters[RowLaw], added: Covariance) -> Parameters[RowLaw]:
    """The model of a row whose groups' intercepts are unknown, which is of the same kind."""
    beta_binary = parameters.beta_binary / added.scale_of_u[:, None]
    return Parameters(beta_binary, parameters.beta_continuous, parameters.law.widened(added))
