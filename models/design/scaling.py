"""Standardising a regression, and carrying its coefficients back to the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from blqq_pymc.errors import InputError
from blqq_pymc.models.design.matrix import DesignMatrix

ROUNDING = 100 * np.finfo(float).eps  # of a column's size; a remainder below this is no information
LEAST_SPREAD = 1e-7  # for such a column, or its coefficient would cancel its parents' digits


@dataclass(frozen=True)
class Scaling:
    """What takes one response's design columns, and the response itself, to the prior's scale.

    Columns are centred and scaled. Then each that has parents is replaced by what it adds to them.
    """

    centres: np.ndarray
    scales: np.ndarray
    response_centre: float = 0.0
    response_scale: float = 1.0
    # By a column's position, the weights of the scaled columns in the combination that replaces it.
    remainders: dict[int, dict[int, float]] = field(default_factory=dict)
    # The weights of the columns that add up to 1, which are not centred. If there are none, nothing is.
    constant: dict[int, float] = field(default_factory=dict)
    # Columns whose coefficient in the user's units must depend on no other, so that it can take a prior.
    isolated: tuple[int, ...] = ()

    @property
    def unit_map(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, c) such that `scaled @ A + c` are the coefficients in the user's units."""
        matrix, constant = np.eye(len(self.scales)), self._vector(self.constant)
        for column, weights in self._combinations.items():
            matrix[column] = self._vector(weights)
        centring = matrix @ (self.response_scale * self.centres / self.scales)
        matrix *= self.response_scale / self.scales
        return matrix - np.outer(centring, constant), self.response_centre * constant

    def to_units(self, scaled: np.ndarray) -> np.ndarray:
        matrix, shift = self.unit_map
        return scaled @ matrix + shift

    def plain(self, scaled: np.ndarray) -> tuple["Scaling", np.ndarray]:
        """The scaling with nothing isolated, and these coefficients under it."""
        if not self.isolated:
            return self, scaled
        return replace(self, isolated=()), scaled @ np.linalg.inv(self._mixing())

    def _mixing(self) -> np.ndarray:
        """Takes coefficients with nothing isolated to ours.

        In the user's units, a parent's coefficient takes a share of its children's, and the intercept of
        every centred column's. An isolated one includes those shares already.
        """
        matrix, columns = replace(self, isolated=()).unit_map[0], list(self.isolated)
        mixing = np.eye(len(matrix))
        mixing[:, columns] = matrix[:, columns] / matrix[columns, columns]
        return mixing

    @cached_property
    def _combinations(self) -> dict[int, dict[int, float]]:
        """The remainders, less what the isolated columns have taken over."""
        if not self.isolated:
            return self.remainders
        weights, identity = np.eye(len(self.scales)), np.eye(len(self.scales))
        for column, own in self.remainders.items():
            weights[column] = self._vector(own)
        weights = np.linalg.solve(self._mixing(), weights)
        return {int(j): _nonzero(weights[j]) for j in np.flatnonzero((weights != identity).any(axis=1))}

    def apply(self, design: DesignMatrix) -> DesignMatrix:
        """Put the training rows' design on the prior's scale, in place."""
        self._apply_to(design.stored, design.positions)
        if design.cells is not None:  # folded columns combine with the intercept at most
            by_cell = np.column_stack([np.ones(len(design.patterns)), design.patterns[:, design.folded]])
            design.patterns[:, design.folded] = self._apply_to(by_cell, np.r_[0, design.folded])[:, 1:]
        return design

    def _apply_to(self, matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        matrix -= self.centres[columns]
        matrix /= self.scales[columns]
        if combined := [j for j in self._combinations if j in columns]:
            weights = np.array([self._vector(self._combinations[j]) for j in combined])
            remainders = (weights[:, columns] @ matrix.T).T
            remainders[:, self.is_rounding(remainders, weights)] = 0
            matrix[:, columns.searchsorted(combined)] = remainders
        return matrix

    def is_rounding(self, combinations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Whether each of some combinations of the scaled columns is zero, but for rounding error."""
        sizes = np.abs(weights) @ (1 + np.abs(self.centres) / self.scales)
        return np.einsum("ij,ij->j", combinations, combinations) < len(combinations) * (ROUNDING * sizes) ** 2

    def _vector(self, weights: dict[int, float]) -> np.ndarray:
        vector = np.zeros(len(self.scales))
        vector[list(weights)] = list(weights.values())
        return vector


def no_scaling(columns: int, has_intercept: bool) -> Scaling:
    return Scaling(np.zeros(columns), np.ones(columns), constant={0: 1.0} if has_intercept else {})


def learn_scaling(
    matrix: np.ndarray,
    has_intercept: bool,
    families: Sequence[tuple[np.ndarray, np.ndarray]],
    typical_size: Callable[[int], float],
    counts: np.ndarray | None = None,
) -> Scaling:
    """`families` pairs columns with their parents. One that adds nothing to them gets its `typical_size`."""
    means, scales = centre_and_scale(matrix, counts)
    constant = {0: 1.0} if has_intercept else _constant_combination(matrix, means, scales, families)
    centres = means * bool(constant)
    scaling = Scaling(centres, scales, constant=constant)
    remainders = _remainders(matrix, scaling, families, typical_size, counts) if families else {}
    # The columns that make up the constant keep their means, and their children must make up for that.
    kept = np.isin(np.arange(len(means)), list(constant))
    for weights in remainders.values():
        offset = sum(weight * centres[j] / scales[j] for j, weight in weights.items() if kept[j])
        for j, share in constant.items() if offset else ():
            weights[j] = weights.get(j, 0.0) - offset * share * scales[j]
    return replace(scaling, centres=np.where(kept, 0, centres), remainders=remainders)


def with_folded_columns(scaling: Scaling, design: DesignMatrix, counts: np.ndarray | None) -> Scaling:
    """The scaling of a whole design, given that of its stored columns."""
    if design.cells is None:
        return scaling
    centres, scales = centre_and_scale(design.patterns, np.bincount(design.cells, counts))
    centres[design.positions], scales[design.positions] = scaling.centres, scaling.scales
    at = design.positions.tolist()
    remainders = {at[j]: {at[k]: w for k, w in own.items()} for j, own in scaling.remainders.items()}
    return replace(scaling, centres=centres, scales=scales, remainders=remainders)


def with_unscaled(scaling: Scaling, is_unscaled: np.ndarray) -> Scaling:
    """With some columns left as they are. They may be neither parents nor children."""
    centres, scales = np.where(is_unscaled, 0, scaling.centres), np.where(is_unscaled, 1, scaling.scales)
    return replace(scaling, centres=centres, scales=scales)


def about_average_row(scaling: Scaling, matrix: np.ndarray, counts: np.ndarray | None) -> Scaling:
    """With the first of the constant's columns replaced by the constant, and every other column centred.

    That column's coefficient is then the linear predictor of the average row of this design.
    """
    scaled = scaling.apply(DesignMatrix.of(matrix.copy("F"))).stored
    one = {j: weight * scaling.scales[j] for j, weight in scaling.constant.items()}
    remainders = dict(scaling.remainders)
    for j, mean in enumerate(np.average(scaled, axis=0, weights=counts).tolist()):
        if abs(mean) > ROUNDING:
            own = remainders.get(j, {j: 1.0})
            remainders[j] = {k: own.get(k, 0.0) - mean * one.get(k, 0.0) for k in own | one}
    return replace(scaling, remainders=remainders | {min(one): one})


def centre_and_scale(columns: np.ndarray, counts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, with each row repeated `counts` times.

    A constant column is scaled by its size.
    """
    first = columns[0]
    constant = columns.min(axis=0) == columns.max(axis=0)
    means = np.where(constant, first, np.average(columns, axis=0, weights=counts))
    with np.errstate(over="ignore"):
        deviations = (columns[:, j] - mean for j, mean in enumerate(means))
        squares = [np.dot(own if counts is None else counts * own, own) for own in deviations]
    rows = len(columns) if counts is None else counts.sum()
    scales = np.where(constant, np.where(first == 0, 1, abs(first)), np.sqrt(np.divide(squares, rows - 1)))
    if not (np.isfinite(scales) & (scales > 0)).all():
        raise InputError("A column's values are too large or too small to square. Change its units.")
    return means, scales


def standard_deviation(values: np.ndarray, counts: np.ndarray | None) -> float:
    """As `np.std` has it, with each value repeated `counts` times."""
    if counts is None:
        return float(values.std())
    deviations = values - values[0]  # so that a constant gives exactly 0
    return float(np.sqrt(np.cov(deviations, aweights=counts, ddof=0)))


def _constant_combination(
    matrix: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    families: Sequence[tuple[np.ndarray, np.ndarray]],
) -> dict[int, float]:
    """Weights under which columns add up to 1, as a factor's do in `0 + g + x`."""
    columns = np.setdiff1d(np.arange(len(means)), [j for children, _ in families for j in children])
    scaled = (matrix[:, columns] - means[columns]) / scales[columns]
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(matrix))
    flat = vectors[:, values < 1e-12 * len(columns)]
    flat[np.abs(flat).max(axis=1, initial=0) < 1e-6] = 0
    levels = (means / scales)[columns]
    direction = flat @ (flat.T @ levels)
    direction[np.abs(direction) < 1e-9 * np.abs(direction).max()] = 0
    if not direction @ levels > 0:
        return {}
    weights = direction / (direction @ levels) / scales[columns]
    if not np.allclose(matrix[:, columns] @ weights, 1, rtol=1e-10, atol=0):
        return {}
    return {int(j): float(weight) for j, weight in zip(columns, weights, strict=True) if weight}


def _remainders(
    matrix: np.ndarray,
    scaling: Scaling,
    families: Sequence[tuple[np.ndarray, np.ndarray]],
    typical_size: Callable[[int], float],
    counts: np.ndarray | None,
) -> dict[int, dict[int, float]]:
    """Each child's least-squares residual on its parents, with a standard deviation of 1."""
    current, weights = (matrix - scaling.centres) / scaling.scales, np.eye(matrix.shape[1])
    rows = len(matrix) if counts is None else counts.sum()
    if counts is not None:
        current *= np.sqrt(counts)[:, None]
    for children, parents in families:
        own, basis = current[:, children], current[:, parents]
        inverse = np.linalg.pinv(basis.T @ basis, rtol=1e-12, hermitian=True)
        for _ in range(3):  # the later rounds recover the digits that a distant origin costs
            slopes = inverse @ (basis.T @ own)
            own -= basis @ slopes
            weights[children] -= slopes.T @ weights[parents]
        empty = scaling.is_rounding(own * np.sqrt(len(own) / rows), weights[children])
        own[:, empty] = 0
        spreads = np.sqrt(np.einsum("ij,ij->j", own, own) / (rows - 1))
        spreads[empty] = [max(typical_size(j) / scaling.scales[j], LEAST_SPREAD) for j in children[empty]]
        current[:, children] = own / spreads
        weights[children] /= spreads[:, None]
    return {int(child): _nonzero(weights[child]) for children, _ in families for child in children}


def _nonzero(weights: np.ndarray) -> dict[int, float]:
    return {int(j): float(weights[j]) for j in np.flatnonzero(weights)}
