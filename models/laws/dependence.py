"""How some rows' explained response depends on the explaining one, and their law when that is unknown."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, gathered_warnings
from blqq_pymc.models.design.structure import Structure
from blqq_pymc.models.laws.integrals_over_y import IntegralsOverY
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.reduced import IntegratedLaw, reduced_normal
from blqq_pymc.models.laws.row_law import Indices, PredictiveLaw, RowLaw
from blqq_pymc.models.laws.shifted import ShiftedLaw
from blqq_pymc.system.turns import in_turn

DESIGN_CELLS = 1 << 22  # rows times columns, encoded at once

# The explained response's design, of rows that have the explaining one.
Design = Callable[[pd.DataFrame], np.ndarray]


@dataclass(frozen=True, eq=False)
class Dependence:
    """It goes with designs that were built at the structure's first reference value."""

    structure: Structure
    rows: pd.DataFrame | None  # if the terms are not linear, so that they must be built for each value
    design: Design
    start: np.ndarray  # the columns that have the response, at that reference
    slope: np.ndarray  # their change for each unit, on the way to the second reference

    @classmethod
    def of(cls, structure: Structure, rows: pd.DataFrame, design: Design | None = None) -> "Dependence":
        design, (first, second) = design or structure.target.matrix, structure.references
        with gathered_warnings(quiet=True):  # the references are not the user's values
            start, end = (
                design(structure.with_values(rows, value))[:, structure.positions]
                for value in (first, second)
            )
        return cls(
            structure, None if structure.is_linear else rows, design, start, (end - start) / (second - first)
        )

    @property
    def is_linear(self) -> bool:
        """If not, its law calls on pandas, and so must stay in the caller's thread."""
        return self.rows is None

    def at(self, where: Any) -> "Dependence":
        rows = None if self.rows is None else self.rows.iloc[where]
        return replace(self, rows=rows, start=self.start[where], slope=self.slope[where])

    def changes_at(self, y: np.ndarray) -> np.ndarray:
        """What each value, by (row, value), adds to those columns. The result is by (row, value, column)."""
        if self.rows is None:
            return (y - self.structure.references[0])[..., None] * self.slope[:, None]
        owners, values = np.arange(len(y)).repeat(y.shape[1]), y.ravel()
        step = DESIGN_CELLS // len(self.structure.target.encoding.names)
        blocks = (slice(first, first + step) for first in range(0, len(values), step))
        found = np.vstack([self._columns(self.rows, owners[own], values[own]) for own in blocks])
        return found.reshape(*y.shape, -1) - self.start[:, None]

    def effect(self, beta: np.ndarray) -> np.ndarray:
        """Of one unit of the response on the explained one's index, by (row, draw)."""
        return self.slope @ beta[:, self.structure.positions].T

    def law(
        self, errors: RowLaw, indices: Indices, beta: np.ndarray, scale_of_u: np.ndarray
    ) -> tuple[PredictiveLaw, Indices]:
        """`beta` is the explained response's. Averaging over groups has divided z's index by `scale_of_u`."""
        if self.structure.explaining == "binary":
            return ShiftedLaw(errors.sigma, errors, self.effect(beta)), indices
        if self.is_linear and isinstance(errors, NormalLaw):
            slope = self.effect(beta) / scale_of_u
            return reduced_normal(errors, indices, slope, self.structure.references[0])
        own = beta[:, self.structure.positions]
        return IntegratedLaw.of(IntegralsOverY(errors, indices, self, own, scale_of_u)), indices

    @in_turn()
    def _columns(self, rows: pd.DataFrame, owners: np.ndarray, values: np.ndarray) -> np.ndarray:
        structure = self.structure
        try:
            with gathered_warnings(quiet=True):  # the farthest values have next to no weight
                return self.design(structure.with_values(rows.iloc[owners], values))[:, structure.positions]
        except InputError as error:
            raise InputError(
                f"This answer averages over the values that {structure.source.name} could take, and the "
                f"terms of {structure.target.name} cannot be computed at all of them. {error}"
            ) from None
