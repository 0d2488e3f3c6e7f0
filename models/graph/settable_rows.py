"""The rows as data nodes, which `pm.set_data` can replace."""

from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.censoring import ABOVE, BELOW
from blqq_pymc.models.graph.rows import FixedRows, slope_columns
from blqq_pymc.models.new_rows import complete_designs, fitted_designs, read_new_groups
from blqq_pymc.models.priors.error_formulas import slope_columns as columns_with_slopes
from blqq_pymc.models.problem import Predictor, Problem
from blqq_pymc.models.specification import Specification
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.raise_op import Assert

LIMITS = {"lower_data": BELOW, "upper_data": ABOVE}
OUTCOMES = {"z_data": "binary", "y_data": "continuous"}
GROUPS, SLOPES, WEIGHTS = "groups_data", "slopes_data", "weights_data"
UNSET = {"z_data": -1, "y_data": np.nan, WEIGHTS: np.nan}  # in new rows; none has a density
WANTED = {"z_data": "0 or 1", "y_data": "one finite number", WEIGHTS: "one finite number, not negative,"}
WANTED |= dict.fromkeys(LIMITS, "one number, perhaps infinite,")
HARMLESS_CANCELLATION = 1e4  # of a linear index's terms, which leaves it twelve digits


class SettableRows(FixedRows):
    """Data nodes in the user's units. Gaps belong to the training rows: other rows have both responses.

    The graph reads nothing but the nodes and the dimensions, so PyMC's copies of the model stay true.
    """

    def __init__(self, model: Any, spec: Specification, problem: Problem, rows: pd.DataFrame) -> None:
        super().__init__(model, spec, problem)
        model.add_coord("row", np.arange(len(problem.y)))
        self.designs = {
            f"x_{own.name}": own.name for own in problem.predictors if own.name in spec.regressions
        }
        designs = spec.by_regression(*fitted_designs(spec, rows))
        self.training = {name: designs[role] for name, role in self.designs.items()}
        self.fitted_designs = dict(self.training)  # the same columns as the problem's, in the user's units
        y = spec.responses.y(spec.continuous.formula, rows)
        self.training |= {"z_data": self.z, "y_data": y[problem.has_y]}
        for name, role in self.designs.items():
            x = np.ascontiguousarray(self.training[name])
            columns = "column_binary" if role == "binary" and problem.ordinal else f"term_{role}"
            self.nodes[name] = pm.Data(name, x, dims=("row", columns), shape=(None, x.shape[1]))
        for name, role in OUTCOMES.items():
            self.nodes[name] = pm.Data(name, self.training[name], dims=self.dims[role])
            self.training[name] = self.nodes[name].get_value()  # PyMC narrows integers
        if problem.groupings:
            self.nodes[GROUPS] = pm.Data(GROUPS, super().groups(), dims=("row", "grouping"))
            self.training[GROUPS] = self.nodes[GROUPS].get_value()
        if problem.has_slopes:
            self.training[SLOPES] = super().slopes()
            self.nodes[SLOPES] = pm.Data(SLOPES, self.training[SLOPES], dims=("row", "group_slope"))
        self.z, self.y = (self.nodes[name] for name in OUTCOMES)
        self.followers = dict(OUTCOMES)  # the nodes that new predictors unset, each with its role
        self.blanks = dict(UNSET)  # what each then holds
        if (censoring := spec.responses.censoring) is not None:
            for (name, side), bound, limits in zip(
                LIMITS.items(), censoring, censoring.limits_in(rows), strict=True
            ):
                self.training[name] = np.where(problem.censoring == side, y, limits)[problem.has_y]
                self.nodes[name] = pm.Data(name, self.training[name], dims=self.dims["continuous"])
                self.followers[name] = "continuous"
                self.blanks[name] = bound if isinstance(bound, float) else side * np.inf
        if self.weights is not None:
            self.followers[WEIGHTS], self.training[WEIGHTS] = "weights", problem.weights
            self.has["weights"], self.dims["weights"] = np.ones(len(problem.y), bool), "row"
            self.weights = self.nodes[WEIGHTS] = pm.Data(WEIGHTS, problem.weights, dims="row")
        self.lengths = self._lengths()

    def positions(self, role: str, observed: bool = True) -> Any:
        if (of_training := super().positions(role, observed)) is None:
            return None
        count = self.nodes["x_binary"].shape[0]
        has_gaps = pt.neq(self.model.dim_lengths[self.dims[role]], count)
        kept = pt.as_tensor(of_training)[: has_gaps * len(of_training)]
        return pt.concatenate([kept, pt.arange((1 - has_gaps) * count)]) if observed else kept

    def binary_index(self, beta: Any) -> Any:
        return self._index(self.problem.predictors[0], beta)

    def continuous_index(self, beta: Any) -> Any:
        index = self._index(self.problem.predictors[1], self._if_level("x_continuous", beta))
        positions = self.positions("continuous")
        return index if positions is None else index[positions]

    def further_index(self, predictor: Predictor, beta: Any) -> Any:
        columns = columns_with_slopes(self.spec.regressions[predictor.name])
        return self._index(predictor, self._if_level(f"x_{predictor.name}", beta), columns)

    def limits(self) -> list[Any]:
        return [self.nodes[name] for name in LIMITS]

    def _if_level(self, name: str, value: Any) -> Any:
        level = pt.eq(*(self.nodes[own].shape[0] for own in ("x_binary", name)))
        return Assert(f"Set x_binary and {name} to the same number of rows.")(value, level)

    def groups(self) -> Any:
        level = pt.eq(*(self.nodes[name].shape[0] for name in (GROUPS, "x_binary")))
        return Assert(f"Set {GROUPS} to the same rows as x_binary.")(self.nodes[GROUPS], level)

    def slopes(self) -> Any:
        level = pt.eq(*(self.nodes[name].shape[0] for name in (SLOPES, "x_binary")))
        return Assert(f"Set {SLOPES} to the same rows as x_binary.")(self.nodes[SLOPES], level)

    def _index(self, predictor: Predictor, beta: Any, used: np.ndarray | slice = slice(None)) -> Any:
        """Standardising is folded into the coefficients, so that it costs nothing for each row.

        The coefficients are of the `used` columns.
        """
        role = predictor.name
        scaling = self.spec.regressions[role].scaling
        x = self.nodes[f"x_{role}"]
        training = self.fitted_designs[f"x_{role}"]
        matrix, shift = (part / scaling.response_scale for part in scaling.unit_map)
        weights = pt.dot(beta, matrix[used]) + shift
        sizes = np.maximum(training.max(axis=0), -training.min(axis=0))
        if (np.abs(matrix) @ sizes).max() < HARMLESS_CANCELLATION:
            return pt.dot(x, weights) - np.float64(scaling.response_centre / scaling.response_scale)
        # Columns such as year² are far from zero, and their differences from one row are not.
        row = self.has.get(role, self.problem.has_y).argmax()
        return pt.dot(x - training[row], weights) + pt.dot(self.problem.x[row, predictor.columns], beta)

    def are_unchanged(self) -> bool:
        return self._lengths() == self.lengths and all(map(self._is_training, self.nodes))

    def unset_responses(self) -> list[str]:
        return [name for name in self.followers if not self._is_valid(name, self._value(name))]

    def set(self, name: str, given: Any, coords: dict[str, Any]) -> None:
        """Replace one node. `pm.set_data` takes them one at a time, in any order."""
        values = self._checked(name, given)
        dim, *terms = self.model.named_vars_to_dims[name]
        for fixed in terms:
            if tuple(coords.get(fixed, known := self.model.coords[fixed])) != known:
                raise InputError(f"The coords of {fixed} cannot change. They are {listing(known)}.")
        self._resize(dim, len(values), coords.get(dim))
        self.nodes[name].set_value(values)
        if name in self.designs:
            self._follow_predictors(coords)

    def _follow_predictors(self, coords: dict[str, Any]) -> None:
        """Responses stay while their number fits the rows, and come back with the training rows."""
        labels, is_training = self.model.coords["row"], all(map(self._is_training, self.designs))
        unset = self.unset_responses()
        for name, role in self.followers.items():
            own = [labels[row] for row in np.flatnonzero(self.has[role])] if is_training else labels
            misplaced = not is_training and not self.has[role].all() and self._is_training(name)
            if name in unset or misplaced or len(self._value(name)) != len(own):
                blank = np.full(len(own), self.blanks[name], self.training[name].dtype)
                self.nodes[name].set_value(self.training[name] if is_training else blank)
            given = coords.get(self.dims[role], ())
            self._resize(self.dims[role], len(own), given if len(given) == len(own) else own)

    def _resize(self, dim: str, length: int, labels: Any) -> None:
        if labels is None:
            labels = self.model.coords[dim] if len(self.model.coords[dim]) == length else range(length)
        if len(labels) != length:
            raise InputError(f"The coords of {dim} have {len(labels):,} labels, for {length:,} rows.")
        self.model.set_dim(dim, length, labels)

    def _checked(self, name: str, given: Any) -> np.ndarray:
        if name == GROUPS:
            return self._checked_groups(given)
        if name == SLOPES:
            wanted = "a table of the predictors"
            if hasattr(given, "columns") or isinstance(given, dict):
                further = self.spec.slope_columns(*complete_designs(self.spec, given))
                given = slope_columns([members.with_columns(further) for members in self.problem.groupings])
        elif name in self.designs:
            terms = self.spec.regressions[self.designs[name]].encoding.names
            given = self._design(self.designs[name], given)
            wanted = f"a table of the predictors, or finite numbers in the columns {listing(terms)}"
        elif name == "z_data" and self.problem.ordinal:
            wanted = f"a level from 0 to {self.problem.levels - 1} for each row"
        else:
            wanted = f"{WANTED[name]} for each row"
        refusal, like = InputError(f"{name} must be {wanted}."), self.training[name]
        try:
            values: np.ndarray = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise refusal from error
        fits = values.ndim == like.ndim and values.shape[1:] == like.shape[1:]
        if fits and name in UNSET and np.array_equal(values, np.full(len(values), UNSET[name]), True):
            return values.astype(like.dtype)  # read from this node earlier, and put back
        if not fits or not self._is_valid(name, values):
            raise refusal
        return np.ascontiguousarray(values, dtype=like.dtype)

    def _checked_groups(self, given: Any) -> np.ndarray:
        known, like = [members.ids for members in self.problem.groupings], self.training[GROUPS]
        if hasattr(given, "columns") or isinstance(given, dict):
            given = read_new_groups(self.spec, known, given).known
        values = np.asarray(given)
        fits = values.dtype.kind in "iu" and values.shape[1:] == like.shape[1:]
        if not fits or (values < 0).any() or (values >= list(map(len, known))).any():
            raise InputError(
                f"{GROUPS} must be a table with the ids of groups that the model was built with. "
                "For new groups, use fit.predict or fit.simulate."
            )
        return values.astype(like.dtype)

    def _design(self, role: str, given: Any) -> Any:
        """Named columns are found by name, whether they are the design's or the predictors."""
        terms = list(self.spec.regressions[role].encoding.names)
        if isinstance(given, pd.DataFrame) and set(terms) <= set(given.columns):
            return given[terms]
        is_table = hasattr(given, "columns") or isinstance(given, dict)
        if not is_table or isinstance(getattr(given, "columns", None), pd.RangeIndex):
            return given
        return self.spec.by_regression(*complete_designs(self.spec, given))[role]

    def _value(self, name: str) -> np.ndarray:
        return self.nodes[name].get_value(borrow=True)

    def _is_training(self, name: str) -> bool:
        return np.array_equal(self._value(name), self.training[name])

    def _lengths(self) -> list[int]:
        return [int(self.model.dim_lengths[dim].get_value()) for dim in ("row", *self.dims.values())]

    def _is_valid(self, name: str, values: np.ndarray) -> bool:
        if name == "z_data":
            return bool(np.isin(values, range(self.problem.levels)).all())
        if name in LIMITS:
            return not np.isnan(values).any()
        return bool((np.isfinite(values) & ((values >= 0) | (name != WEIGHTS))).all())
