"""Data nodes for a model in which one response explains the other, so that predictive draws follow it."""

from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, gathered_warnings
from blqq_pymc.models.design.responses import without_masks
from blqq_pymc.models.design.structure import Structure
from blqq_pymc.models.graph.settable_rows import SettableRows
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.new_rows import complete_rows
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification
from blqq_pymc.stacks import careful_import
from blqq_pymc.system.turns import in_turn

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.graph.basic import Apply
    from pytensor.graph.op import Op

EXPLAINED = "explained_data"


class DesignAt(Op):
    """The explained response's design, from its predictors as numbers and from values of y."""

    def __init__(self, structure: Structure, dtypes: dict[str, Any], seen: pd.Series) -> None:
        """`seen` has y's column by y, in the training rows, where rounding must not move it past a step."""
        self.structure, self.dtypes, self.seen = structure, dtypes, seen[~seen.index.duplicated()]
        self._latest: tuple[np.ndarray, ...] = ()  # a sampler asks for the same design at every step

    def make_node(self, predictors: Any, y: Any) -> Any:
        return Apply(self, [pt.as_tensor(predictors), pt.as_tensor(y)], [pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        latest = self._latest
        if not latest or not all(map(np.array_equal, inputs, latest)):
            latest = self._latest = (*map(np.copy, inputs), self._design(*inputs))
        outputs[0][0] = latest[-1].copy()

    @in_turn()
    @gathered_warnings(quiet=True)
    def _design(self, predictors: np.ndarray, y: np.ndarray) -> np.ndarray:
        columns = {
            name: (
                pd.Categorical.from_codes(values.astype(int), dtype=dtype)
                if isinstance(dtype, pd.CategoricalDtype)
                else values.astype(dtype)
            )
            for (name, dtype), values in zip(self.dtypes.items(), predictors.T, strict=True)
        }
        rows = self.structure.with_values(pd.DataFrame(columns, pd.RangeIndex(len(y))), y)
        seen, (name,) = self.seen.reindex(y).to_numpy(), self.structure.columns
        rows[name] = np.where(np.isnan(seen), rows[name], seen)
        return np.ascontiguousarray(self.structure.target.encoding.matrix(rows))


class RecursiveRows(SettableRows):
    """The explained response's node has its design at a reference value of the other.

    One more node says how that design changes. It is the change for each unit, or for terms that are not
    linear it has the predictors themselves. A table sets both nodes.
    """

    def __init__(self, model: Any, spec: Specification, problem: Problem, rows: pd.DataFrame) -> None:
        super().__init__(model, spec, problem, rows)
        assert spec.structure is not None
        self.structure, self.name = spec.structure, f"x_{spec.structure.explained}"
        # A row without a design lacks the explained response too, and so can take any.
        has_design = self.structure.target.has_design(rows)
        usable = rows.iloc[np.where(has_design, np.arange(len(rows)), has_design.argmax())]
        self.training[self.name], self.training[EXPLAINED] = self._encoded(usable)
        self.nodes[self.name].set_value(self.training[self.name])
        self.nodes[EXPLAINED] = pm.Data(EXPLAINED, self.training[EXPLAINED], dims=("row", "explained_column"))
        self.design_at: Any = None
        if not self.structure.is_linear:
            seen = pd.Series(rows[self.structure.columns[0]].to_numpy(float), self.structure.values_in(rows))
            self.design_at = DesignAt(self.structure, dict(self._predictors(usable).dtypes.items()), seen)

    def effect(self, values: Any, response: Any) -> Any:
        """What the explaining response adds to the other's index in every row, on the prior's scale."""
        structure, node = self.structure, self.nodes[EXPLAINED]
        scaling = structure.target.scaling
        to_units = scaling.unit_map[0][:, structure.positions] / scaling.response_scale
        weights = pt.dot(values[f"beta_{structure.explained}_scaled"], to_units)
        if structure.is_linear:
            return (response - np.float64(structure.references[0])) * pt.dot(node, weights)
        change = self.design_at(node, response) - self.nodes[self.name]
        return pt.dot(change[:, structure.positions], weights)

    def effect_of_y(self, values: Any, y: Any) -> Any:
        return self.effect(values, y) if self.structure.explaining == "continuous" else np.float64(0)

    def set(self, name: str, given: Any, coords: dict[str, Any]) -> None:
        if name not in (self.name, EXPLAINED):
            super().set(name, given, coords)
            return
        if hasattr(given, "columns") or isinstance(given, dict):
            design, changes = self._encoded(complete_rows(self.spec, given))
        elif np.array_equal(given, self.training[name]):  # read from this node earlier, and put back
            design, changes = self.training[self.name], self.training[EXPLAINED]
        else:
            raise InputError(
                f"{name} must be a table of the predictors, since its design depends on "
                f"{self.structure.source.name}."
            )
        self.nodes[EXPLAINED].set_value(changes)
        super().set(self.name, design, coords)

    def _predictors(self, rows: pd.DataFrame) -> pd.DataFrame:
        names = [
            name for name in self.structure.target.formula.predictors if name not in self.structure.columns
        ]
        return without_masks(rows[names])

    @in_turn()
    @gathered_warnings(quiet=True)
    def _encoded(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The values of the two nodes."""
        structure, rows = self.structure, self._predictors(rows)
        start = structure.target.encoding.matrix(structure.at_reference(rows))
        if structure.is_linear:
            changes = Dependence.of(structure, rows, structure.target.encoding.matrix).slope
        else:
            changes = np.zeros(rows.shape)
            for column, (_, values) in zip(changes.T, rows.items(), strict=True):
                column[:] = values.cat.codes if isinstance(values.dtype, pd.CategoricalDtype) else values
        return np.ascontiguousarray(start), np.ascontiguousarray(changes)
