"""Standardising a regression, and carrying its coefficients back to the user's units."""

from dataclasses import dataclass

import numpy as np

from blqq_pymc.errors import InputError


@dataclass(frozen=True)
class Scaling:
    """The centres and scales of one response's design columns, and of the response itself."""

    centres: np.ndarray
    scales: np.ndarray
    response_centre: float = 0.0
    response_scale: float = 1.0

    @property
    def unit_map(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, c) such that `scaled @ A + c` are the coefficients in the user's units."""
        matrix = np.diag(self.response_scale / self.scales)
        # Centres are zero unless the first column is an intercept.
        matrix[:, 0] -= self.response_scale * self.centres / self.scales
        shift = np.zeros(len(self.scales))
        shift[0] = self.response_centre
        return matrix, shift

    def to_units(self, scaled: np.ndarray) -> np.ndarray:
        matrix, shift = self.unit_map
        return scaled @ matrix + shift


def standardize_columns(matrix: np.ndarray, has_intercept: bool, enabled: bool) -> Scaling:
    """Standardise a design in place, and return what was done."""
    centres, scales = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
    if enabled:
        columns = slice(int(has_intercept), None)
        centres[columns], scales[columns] = centre_and_scale(matrix[:, columns], has_intercept)
        matrix -= centres
        matrix /= scales
    return Scaling(centres, scales)


def centre_and_scale(columns: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean (or zero) and standard deviation; a constant column is scaled by its size."""
    first = columns[0]
    constant = columns.min(axis=0) == columns.max(axis=0)
    means = np.where(constant, first, columns.mean(axis=0))
    with np.errstate(over="ignore"):
        squares = [np.dot(deviation := columns[:, j] - mean, deviation) for j, mean in enumerate(means)]
    scales = np.where(
        constant, np.where(first == 0, 1, abs(first)), np.sqrt(np.divide(squares, len(columns) - 1))
    )
    if not (np.isfinite(scales) & (scales > 0)).all():
        raise InputError("A column's values are too large or too small to square. Change its units.")
    return means if centred else np.zeros_like(means), scales
