"""Draws of the groupings' covariances, and what they add to a row's U and y when its groups are unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.row_law import Indices
from blqq_pymc.models.rows.groups import Grouping


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Its methods take designs as `Side.matrix` gives them. Without slopes, their rows make no difference."""

    groupings: tuple[Grouping, ...]
    roots: Sequence[np.ndarray]  # of each covariance as it is sampled, by (draw, effect, white variable)
    widths: tuple[int, int]  # the numbers of coefficients, after whose columns come those of the slopes
    y_scale: float

    @cached_property
    def covariances(self) -> list[np.ndarray]:
        return [root @ root.mT for root in self.roots]

    def at(self, draws: Any) -> "GroupDraws":
        return replace(self, roots=[root[draws] for root in self.roots])

    def columns(self, k: int, response: int, x: np.ndarray | None) -> np.ndarray:
        """What a unit of each of a grouping's effects adds to one index, by (row, effect).

        A grouping without slopes has one row, which serves for all.
        """
        further = (
            x[:, self.widths[response] :] if x is not None and self.groupings[k].slopes else np.empty((1, 0))
        )
        return self.groupings[k].columns_in(response, further) * (self.y_scale if response else 1)

    def loadings(self, k: int, x1: np.ndarray, x2: np.ndarray) -> Indices:
        """What each of its white variables adds to the indices, by (row, draw, variable)."""
        return Indices(
            *((self.columns(k, j, x) @ self.roots[k]).swapaxes(0, 1) for j, x in enumerate((x1, x2)))
        )

    def added(
        self, x1: np.ndarray | None, x2: np.ndarray | None, is_unknown: np.ndarray | None = None
    ) -> Covariance:
        """By (row, draw), or by draw if the rows are alike. `is_unknown` is by (..., grouping)."""
        shares = np.ones(len(self.groupings)) if is_unknown is None else is_unknown.astype(float)
        parts = [np.zeros(len(self.roots[0]))] * 3
        for k in np.flatnonzero(np.atleast_2d(shares).any(axis=0)).tolist():
            on_u, on_y = self.columns(k, 0, x1), self.columns(k, 1, x2)
            for part, pair in enumerate(((on_u, on_u), (on_u, on_y), (on_y, on_y))):
                found = self.covariance_of(k, *pair)
                parts[part] = parts[part] + shares[..., k, None] * (
                    found if self.groupings[k].slopes else found[0]
                )
        return Covariance(*parts)

    def covariance_of(self, k: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """By (row, draw), of two sums of a grouping's effects whose weights are by (row, effect)."""
        products = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        return products @ self.covariances[k].reshape(len(self.roots[k]), -1).T
