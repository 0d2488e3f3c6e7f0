"""A predictor's total effect on the explained response: through its own formula, and through the other's."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from blqq_pymc.answers.counterfactuals import QUANTITY_OF, natural_sums
from blqq_pymc.answers.draw_sums import DrawSums
from blqq_pymc.models.design.changes import Change, changes, design_at, design_slope
from blqq_pymc.models.design.explaining import has_response
from blqq_pymc.models.design.formulas import Factor
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.design.structure import Structure
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.laws.parameters import linear_predictor
from blqq_pymc.models.specification import Specification

STEP = 3e-3  # of a central difference, in the errors' standard deviations. Its relative error is about 1e-6


def is_of_response(structure: Structure, change: Change) -> bool:
    factor = change.target if isinstance(change.target, Factor) else Factor(change.target, "lookup")
    return has_response((factor,), structure.source.formula)


def predictor_changes(spec: Specification, structure: Structure, rows: pd.DataFrame) -> Iterator[Change]:
    """Of every predictor that reaches the explained response. If y explains z, so does y's spread."""
    sides = [structure.target, structure.source, *(side for _, side in structure.source.of_errors)]
    listed = (change for side in sides for change in changes(side, rows, spec.indicators))
    return (change for change in dict.fromkeys(listed) if not is_of_response(structure, change))


def total_effect(
    spec: Specification, sums: DrawSums, rows: pd.DataFrame, weights: np.ndarray, change: Change
) -> tuple[np.ndarray, int]:
    """Σ weight × effect at each draw, and the number of rows that have no slope."""
    structure = spec.structure
    assert structure is not None
    rows, quantity = structure.at_reference(rows), QUANTITY_OF[structure.explained]

    def total(design: Callable[[Side, pd.DataFrame], np.ndarray]) -> np.ndarray:
        x1, x2 = (design(side, rows) for side in spec.sides.values())
        dependence = Dependence.of(structure, rows, partial(design, structure.target))
        return natural_sums(sums, [quantity], x1, x2, dependence, np.empty(0), weights)[quantity]

    if not change.is_slope:
        before, after = (
            total(partial(design_at, target=change.target, level=level, with_errors=True))
            for level in (change.reference, change.level)
        )
        return after - before, 0

    def slope(side: Side, rows: pd.DataFrame) -> np.ndarray:
        return design_slope(side, rows, change.target, with_errors=structure.source is side)

    second = structure.with_values(rows, structure.references[1])
    slopes = [[slope(side, own) for side in spec.sides.values()] for own in (rows, second)]
    if slopeless := int((~np.isfinite(np.hstack([*slopes[0], *slopes[1]]))).any(axis=1).sum()):
        return np.full(sums.parameters.draws, np.nan), slopeless
    step = STEP / (max(_steepness(sums, *own) for own in slopes) or 1)

    def moved(distance: float, side: Side, rows: pd.DataFrame) -> np.ndarray:
        design, shift = side.matrix(rows), slope(side, rows)
        return design + distance * np.pad(shift, ((0, 0), (0, design.shape[1] - shift.shape[1])))

    return (total(partial(moved, step)) - total(partial(moved, -step))) / (2 * step), 0


def _steepness(sums: DrawSums, of_z: np.ndarray, of_y: np.ndarray) -> float:
    """About the most that one unit of the predictor moves any linear predictor, in any row."""
    parameters = sums.parameters.at(np.linspace(0, sums.parameters.draws - 1, 8).astype(int))
    moves = [
        linear_predictor(of_z, parameters.beta_binary),
        linear_predictor(of_y, parameters.beta_continuous) / parameters.law.sigma,
    ]
    if parameters.of_errors and of_y.shape[1] > parameters.beta_continuous.shape[1]:
        beta = np.hstack(list(parameters.of_errors.values()))
        moves.append(np.abs(of_y[:, -beta.shape[1] :]) @ np.abs(beta[:, -of_y.shape[1] :]).T)
    return max(float(np.abs(own).max()) for own in moves)
