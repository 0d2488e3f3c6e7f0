"""The joint model as a PyMC graph (Kang et al., sections 3 and 4)."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.models.graph.binary_first import binary_first
from blqq_pymc.models.graph.groups import group_offsets
from blqq_pymc.models.graph.parameters import declared
from blqq_pymc.models.graph.recursive_rows import RecursiveRows
from blqq_pymc.models.graph.responses import DECLARATIONS
from blqq_pymc.models.graph.rows import FixedRows
from blqq_pymc.models.graph.settable_rows import SettableRows
from blqq_pymc.models.priors.entries import Values
from blqq_pymc.models.priors.smooths import LOG_SMOOTH_SD
from blqq_pymc.models.problem import Predictor, Problem
from blqq_pymc.models.specification import Specification
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.graph.traversal import ancestors


class JointModel(pm.Model):
    """A `pm.Model` that remembers the problem it declares, and can tell if it has since been changed."""

    problem: Problem
    rows: FixedRows
    store_u = False
    _declared: list[Any]

    @property
    def unobserved_value_vars(self) -> list[Any]:
        """What `pm.sample` stores: u has a value for every row, so it is left out unless requested."""
        return [v for v in super().unobserved_value_vars if self.store_u or v.name != "u"]

    def set_data(self, name: str, values: Any, coords: dict[str, Any] | None = None) -> None:
        """What `pm.set_data` calls. The rows' dimensions and responses follow the predictors."""
        if isinstance(self.rows, SettableRows) and name in self.rows.nodes:
            self.rows.set(name, values, coords or {})
        else:
            super().set_data(name, values, coords)

    def logp(self, *arguments: Any, **settings: Any) -> Any:
        if unset := self.rows.unset_responses():
            raise InputError(
                f"The model has new rows, and no density until pm.set_data gives {unset[0]} too."
            )
        return super().logp(*arguments, **settings)

    def seal(self, problem: Problem) -> None:
        self.problem = problem
        self._declared = self._density_parts()

    def _density_parts(self) -> list[Any]:
        """Every object that the log density is built from."""
        values = [self.rvs_to_values[rv] for rv in self.basic_RVs]
        transforms = [self.rvs_to_transforms.get(rv) for rv in self.basic_RVs]
        nodes = list(ancestors([*self.basic_RVs, *self.potentials, *values]))
        return [*self.basic_RVs, *self.potentials, *transforms, *nodes]

    def is_unchanged(self) -> bool:
        parts = self._density_parts()
        same_graph = len(parts) == len(self._declared) and all(map(operator.is_, parts, self._declared))
        return same_graph and self.rows.are_unchanged()


def declared_problem(model: pm.Model) -> Problem:
    """The posterior that a model declares, refusing any model that a block step could get wrong."""
    if not isinstance(model, JointModel) or not model.is_unchanged():
        raise InputError(
            "This step samples only an unchanged model from blqq_pymc.build_model, and this one has been "
            "changed or was made another way. Pass other priors or data to build_model, or sample the "
            "changed model with NUTS: build it with latent=False and call pm.sample() with no step."
        )
    return model.problem


def build_graph(
    spec: Specification,
    problem: Problem,
    latent: bool,
    store_u: bool = False,
    transforms: Sequence[Any] = (),
    data: pd.DataFrame | None = None,
) -> JointModel:
    """Declare the model. Names ending in `_scaled` are on the scale that the prior applies to.

    `transforms` change the coordinates in which each predictor's coefficients are sampled. With `data`, the
    training rows, they enter as data nodes, and without it as constants.
    """
    table, values = problem.parameters, spec.blank_values(pt)
    further = {own.dims[0]: np.arange(own.size) for own in table.of_coefficients[2:]}
    with JointModel(coords=further | spec.coordinates, model=None) as model:
        settable = RecursiveRows if spec.structure else SettableRows
        rows = FixedRows(model, spec, problem) if data is None else settable(model, spec, problem, data)
        model.rows = rows
        for parameter in table.of_scales:
            values[parameter.name] = declared(parameter)
        for k, (own, parameter) in enumerate(zip(problem.predictors, table.of_coefficients, strict=True)):
            normal = (
                own.priors.means,
                _with_smooths(_prior_sds(own, k, values), problem, parameter.name, values),
            )
            transform = transforms[k] if transforms else None
            values[parameter.name] = pm.Normal(
                parameter.name, *normal, dims=parameter.dims, default_transform=transform
            )
        for parameter in (*table.of_law, *table.of_groups):
            values[parameter.name] = declared(parameter)
        for quantity in table.quantities:
            if quantity.formula is not None and quantity.in_graph:
                formula = quantity.formula(values)
                values[quantity.name] = pm.Deterministic(quantity.name, formula, dims=quantity.dims or None)
        predictors = _linear_predictors(rows, values)
        if isinstance(rows, RecursiveRows) and rows.structure.explaining == "binary":
            binary_first(rows, predictors, values, latent)
        else:
            DECLARATIONS[problem.law](rows, predictors, values, latent)
    model.store_u = store_u
    model.seal(problem)
    return model


def _prior_sds(predictor: Predictor, block: int, values: Values) -> Any:
    """Of a predictor's coefficients, given the scales of its block."""
    own_sds, orders = predictor.priors.own_sds, predictor.priors.orders
    if own_sds.all():
        return own_sds
    log_odds = values["logit_r"][block]
    if (local := values.get(f"lambda_{predictor.name}")) is not None and orders.any():
        log_odds += 2 * pt.log(local + (orders == 0))  # a term without a λ has no use for r
    shared = pt.sqrt(values["tau2"][block]) * pt.exp(-0.5 * orders.astype(float) * pt.softplus(-log_odds))
    return pt.switch(own_sds > 0, own_sds, shared) if own_sds.any() else shared


def _with_smooths(sds: Any, problem: Problem, name: str, values: Values) -> Any:
    """With each smooth's standard deviation in its own columns."""
    table = problem.parameters
    owners = np.full(table.coefficients.stop, -1)
    for k, smooth in enumerate(table.smooths):
        owners[smooth.start : smooth.stop] = k
    if ((owners := owners[table[name]]) < 0).all():
        return sds
    return pt.switch(owners < 0, sds, pt.exp(values[LOG_SMOOTH_SD])[owners])


def _linear_predictors(rows: FixedRows, values: Values) -> list[Any]:
    """U's mean in every row; y's in its own units, in the rows that have it; and any others in every row."""
    spec, problem = rows.spec, rows.problem
    mean_u = rows.binary_index(values["beta_binary_scaled"])
    scaled_y = rows.continuous_index(values["beta_continuous_scaled"])
    if problem.groupings:
        of_u, of_y = group_offsets(rows, values)
        with_y = rows.positions("continuous")
        mean_u += of_u
        scaled_y += of_y if with_y is None else of_y[with_y]
    mean_y = np.float64(spec.continuous.scaling.response_centre) + values.y_scale * scaled_y
    further = [rows.further_index(own, values[f"beta_{own.name}_scaled"]) for own in problem.predictors[2:]]
    return [mean_u, mean_y, *further]
