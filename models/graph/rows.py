"""How the rows enter the graph as constants, and what every law needs of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blqq_pymc.models.design.censoring import ABOVE, BELOW
from blqq_pymc.models.problem import Predictor, Problem
from blqq_pymc.models.rows.groups import Members
from blqq_pymc.models.specification import RESPONSES, Specification
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt


class FixedRows:
    """The problem's own arrays. A response that some rows lack has a dimension of its own."""

    def __init__(self, model: Any, spec: Specification, problem: Problem) -> None:
        self.model, self.spec, self.problem = model, spec, problem
        self.has = {"binary": problem.has_z, "continuous": problem.has_y}
        self.dims = {role: "row" if has.all() else f"row_{role}" for role, has in self.has.items()}
        for role, dim in self.dims.items():
            model.add_coord(dim, np.flatnonzero(self.has[role]))
        scaling = spec.continuous.scaling
        self.y = scaling.response_centre + scaling.response_scale * problem.y[problem.has_y]
        self.z = problem.level[problem.has_z].astype("int64")
        self.weights = None if problem.weighting.weights is None else pt.as_tensor(problem.weights)
        self.nodes: dict[str, Any] = {}

    def positions(self, role: str, observed: bool = True) -> Any:
        """The rows that have a response, or that lack it. None if the response has no gaps."""
        return None if self.has[role].all() else np.flatnonzero(self.has[role] == observed)

    def binary_index(self, beta: Any) -> Any:
        """X₁β in every row, on the prior's scale."""
        return pt.dot(np.ascontiguousarray(self.problem.x_binary), beta)

    def continuous_index(self, beta: Any) -> Any:
        """X₂β in the rows that have y, on the prior's scale."""
        return pt.dot(np.ascontiguousarray(self.problem.x_continuous[self.problem.has_y]), beta)

    def further_index(self, predictor: Predictor, beta: Any) -> Any:
        """Any other linear predictor, in every row."""
        return pt.dot(np.ascontiguousarray(self.problem.x[:, predictor.columns]), beta)

    def effect_of_y(self, values: Any, y: Any) -> Any:
        """What a y that explains z adds to U's mean, unless the design has that already."""
        return np.float64(0)

    def limits(self) -> list[Any]:
        """The lower and the upper limit of y, in the rows that have it. Only those that it reaches matter."""
        beyond = self.problem.censoring[self.problem.has_y]
        return [np.where(beyond == side, self.y, side * np.inf) for side in (BELOW, ABOVE)]

    def groups(self) -> Any:
        """By (row, grouping), each group's position in its grouping."""
        return np.column_stack([members.of_rows for members in self.problem.groupings])

    def slopes(self) -> Any:
        """By (row, slope of any grouping), the standardised columns of the random slopes."""
        return slope_columns(self.problem.groupings)

    def are_unchanged(self) -> bool:
        return True

    def unset_responses(self) -> list[str]:
        return []


def slope_columns(groupings: Sequence[Members]) -> np.ndarray:
    return np.vstack([own.slope_columns for own in groupings if own.slope_columns is not None]).T.copy()


def rows_at(values: Any, positions: Any) -> Any:
    return values if values.ndim == 0 or positions is None else values[positions]


def add_copies(rows: FixedRows, of_y: Callable[[], Any], of_z: Callable[[], Any]) -> None:
    """y and z count each row once, and this adds the rest of its weight, with U integrated out.

    The two functions give log p(y) and log P(z | y), in the rows that have each.
    """
    if rows.weights is not None:
        with_z, with_y = (rows_at(rows.weights - 1, rows.positions(role)) for role in RESPONSES)
        pm.Potential("weighting", (with_y * of_y()).sum() + (with_z * of_z()).sum())
