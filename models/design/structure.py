"""A recursive model, in which one response explains the other: giving that response any value in any row.

Formulas read a table's columns, so a value of z or y has to be turned back into values of those.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, gathered_warnings, listing
from blqq_pymc.models.design import explaining
from blqq_pymc.models.design.encoding import evaluate
from blqq_pymc.models.design.materializing import values_of
from blqq_pymc.models.design.responses import Responses
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.design.transforms import as_array
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables.columns.levels import factor_dtype
from blqq_pymc.tables.kinds import ColumnKind, codebook_in

MOST_TRIALS = 400  # of values for z's columns
# The sizes of a column's values at which y is tabulated. Interpolation between them is good to seven digits.
SIZES, TABULATED, PROBED = (1e-15, 1e18), 80_000, 2000
REFINEMENTS, REFINED = 4, 200  # of each end of the values that were probed, and the points in each


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """The `source` is the side of the explaining response, and the `target` that of the explained one."""

    explaining: ClassVar[str]  # their roles
    explained: ClassVar[str]
    source: Side
    target: Side
    responses: Responses
    kinds: Mapping[str, ColumnKind]

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's columns that give the explaining response."""
        return self.source.formula.response_columns

    @cached_property
    def positions(self) -> np.ndarray:
        """The target's design columns that have the explaining response."""
        terms = self.target.encoding.column_terms
        return np.flatnonzero([explaining.has_response(term, self.source.formula) for term in terms])

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether the target's design is a straight line in the response."""

    @property
    @abstractmethod
    def references(self) -> tuple[float, float]:
        """Two values of the response. Designs are built at the first."""

    @abstractmethod
    def values_in(self, rows: pd.DataFrame) -> np.ndarray:
        """The response, from its columns."""

    @abstractmethod
    def with_values(self, rows: pd.DataFrame, values: np.ndarray | float) -> pd.DataFrame:
        """The rows, with columns that give the response these values."""

    @abstractmethod
    def require_settable(self, rows: pd.DataFrame) -> None:
        """Given the training rows."""

    def at_reference(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self.with_values(rows, self.references[0])


class ZExplainsY(Structure):
    explaining, explained = "binary", "continuous"

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def references(self) -> tuple[float, float]:
        return 0.0, 1.0

    def values_in(self, rows: pd.DataFrame) -> np.ndarray:
        return self.responses.z(self.source.formula, rows)

    @in_turn()
    def with_values(self, rows: pd.DataFrame, values: np.ndarray | float) -> pd.DataFrame:
        chosen = self._examples.iloc[np.broadcast_to(values, len(rows)).astype(int)]
        edited = rows.copy(deep=False)
        for name in self.columns:
            edited[name] = chosen[name].array
        return edited

    def require_settable(self, rows: pd.DataFrame) -> None:
        explaining.require_only_the_response(self.source.formula, self.target.formula)
        if self.responses.depends_on_other_rows("binary", self.source.formula, rows):
            raise _unsettable(self, "depends on the other rows of the table")
        self.at_reference(rows.iloc[:1])

    @cached_property
    def _examples(self) -> pd.DataFrame:
        """A row with z = 0, and one with z = 1. They come from the formula, since a fit may not keep rows."""
        found: dict[float, pd.DataFrame] = {}
        for trial in islice(product(*map(self._candidates, self.columns)), MOST_TRIALS):
            row = pd.DataFrame(dict(zip(self.columns, trial, strict=True)))
            with suppress(InputError):
                found.setdefault(self.values_in(row)[0], row)
            if len(found) == 2:
                return pd.concat([found[0], found[1]], ignore_index=True)
        raise _unsettable(self, "has an expression for which no value of each class could be found")

    def _candidates(self, name: str) -> list[Any]:
        """Arrays of one value, typed as the column is."""
        if isinstance(kind := self.kinds[name], list):
            dtype = factor_dtype(kind, codebook_in(kind))
            return [pd.Categorical.from_codes([code], dtype=dtype) for code in range(len(kind))]
        if kind == "boolean":
            return [np.array([False]), np.array([True])]
        response = self.source.formula.response
        if response.method == "lookup":
            return [np.array([level], float) for level in self.responses.levels]
        marks = [*explaining.numbers_in(response), 0.0]
        nearby = [sign * mark + step for sign in (1, -1) for mark in marks for step in (0, 1, -1)]
        return [np.array([value]) for value in dict.fromkeys([*nearby, 1e6, -1e6, 1e-6])]


class YExplainsZ(Structure):
    explaining, explained = "continuous", "binary"

    @cached_property
    def is_linear(self) -> bool:
        return explaining.is_linear_in_response(self.source.formula, self.target.formula)

    @cached_property
    def references(self) -> tuple[float, float]:
        scaling = self.source.scaling
        first = float(np.clip(scaling.response_centre, *self.domain))
        step = scaling.response_scale if first < self.domain[1] else -scaling.response_scale
        first, second = self._y_of(self._column_for(np.array([first, first + step])))
        return float(first), float(second)

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The least and the greatest y at which z's terms can be computed, as a logarithm cannot below 0."""
        column = _signed(PROBED) if self._table is None else self._table[1][:: TABULATED // PROBED]
        column = np.sort(column)
        for _ in range(REFINEMENTS):
            (usable,) = np.nonzero(self._is_usable(column))
            if not len(usable) or len(usable) == len(column):
                break
            first, last = usable[[0, -1]]
            ends = (
                (column[max(first - 1, 0)], column[first]),
                (column[last], column[min(last + 1, len(column) - 1)]),
            )
            column = np.concatenate([np.linspace(*end, REFINED) for end in ends])
        else:
            column = column[self._is_usable(column)]
        y = self._y_of(column)
        return float(y.min()), float(y.max())

    def values_in(self, rows: pd.DataFrame) -> np.ndarray:
        return self.responses.y(self.source.formula, rows)

    @in_turn()
    def with_values(self, rows: pd.DataFrame, values: np.ndarray | float) -> pd.DataFrame:
        """A value outside the `domain` is moved to its end."""
        edited = rows.copy(deep=False)
        edited[self.columns[0]] = self._column_for(np.broadcast_to(values, len(rows)))
        return edited

    def require_settable(self, rows: pd.DataFrame) -> None:
        if len(self.columns) > 1:
            raise _unsettable(self, f"is computed from several columns, {listing(self.columns)}")
        if self.kinds[self.columns[0]] not in ("number", "double"):
            raise _unsettable(self, "is stored as a factor, and not as numbers")
        if self.responses.depends_on_other_rows("continuous", self.source.formula, rows):
            raise _unsettable(self, "depends on the other rows of the table")
        column = rows[self.columns[0]].to_numpy(float)
        found = self._column_for(self.values_in(rows))
        if not np.allclose(found, column, rtol=1e-5, atol=1e-5 * column.std()):
            raise _unsettable(self, f"does not rise or fall steadily with {self.columns[0]!r}")

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Values of y in ascending order, and those of its column. None if y is that column."""
        if self.source.formula.response.method == "lookup":
            return None
        column = _signed(TABULATED)
        y = self._y_of(column)
        column, y = column[np.isfinite(y)], y[np.isfinite(y)]
        if (np.diff(y) > 0).any() and (np.diff(y) < 0).any():  # as 1/x does, which is steady above 0
            column, y = column[column > 0], y[column > 0]
        y, firsts = np.unique(y, return_index=True)
        return y, column[firsts]

    @in_turn()
    def _is_usable(self, column: np.ndarray) -> np.ndarray:
        """By those of z's factors that have no other column."""
        rows, is_usable = pd.DataFrame({self.columns[0]: column}), np.ones(len(column), bool)
        for factor in self.target.formula.factors:
            if factor.method == "python" and tuple(factor.columns(self.kinds)) == self.columns:
                with gathered_warnings(quiet=True), suppress(InputError, ValueError, TypeError):
                    values = as_array(values_of(factor, rows, self.target.encoding.state)).astype(float)
                    is_usable &= np.isfinite(values.reshape(len(rows), -1)).all(axis=1)
        return is_usable

    def _column_for(self, y: np.ndarray) -> np.ndarray:
        y = np.clip(y, *self.domain)
        return y if self._table is None else np.interp(y, *self._table)

    @in_turn()
    def _y_of(self, column: np.ndarray) -> np.ndarray:
        rows = pd.DataFrame({self.columns[0]: column})
        return evaluate(self.source.formula.response, rows, self.responses.state).to_numpy(float)


def structure_of(
    binary: Side, continuous: Side, responses: Responses, kinds: Mapping[str, ColumnKind]
) -> Structure | None:
    role = explaining.explaining_role(binary.formula, continuous.formula)
    if role == "binary":
        return ZExplainsY(binary, continuous, responses, kinds)
    return None if role is None else YExplainsZ(continuous, binary, responses, kinds)


def _signed(count: int) -> np.ndarray:
    sizes = np.geomspace(*SIZES, count)
    return np.concatenate([-sizes[::-1], [0], sizes])


def _unsettable(structure: Structure, fault: str) -> InputError:
    return InputError(
        f"The response {structure.source.name} cannot explain {structure.target.name} as it is written, "
        f"since it {fault}. Make it a column of numbers, and name that in both formulas."
    )
