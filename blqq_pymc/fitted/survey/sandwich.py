"""The covariance that a design implies, and the stretch that gives it to draws (Williams and Savitsky, 2021).

The weighted posterior has about the covariance A⁻¹, where A = H + P adds the prior's precision to the
likelihood's. Its draws are stretched about their mean to A⁻¹(J + P)A⁻¹. That is the sandwich H⁻¹JH⁻¹ where
the data decide, and changes nothing where the prior does. It is an approximation.
"""

from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.general.surveyor import positive

RIDGE = 1e-10  # keeps collinear columns' precision invertible


class Sandwich(NamedTuple):
    """In the coordinates that are stretched, of which the fixed ones are left out."""

    curvature: np.ndarray
    variance: np.ndarray
    jacobians: np.ndarray  # of the untied coordinates in these, at each point surveyed
    precisions: np.ndarray  # the prior's, in the untied coordinates

    def stretched(self, points: np.ndarray) -> np.ndarray:
        """Where the draws are wider or narrower than A⁻¹, as along a ridge, they keep that proportion."""
        (root, effects), centre, (count, size) = self._parts(), points.mean(axis=0), points.shape
        whites = (points - centre) @ np.linalg.inv(root)
        spread = (whites.T @ whites + size * np.eye(size)) / (count + size)  # invertible with few draws too
        stretch = _power(spread, 0.5) @ _power(effects, 0.5) @ _power(spread, -0.5)
        return centre + whites @ stretch.T @ root

    def without_prior(self, is_freed: np.ndarray) -> np.ndarray:
        """The covariance of the untied coefficients, were the prior of some of them flat."""
        precisions, jacobian = self.precisions.copy(), self.jacobians.mean(axis=0)[: len(is_freed)]
        precisions[np.flatnonzero(is_freed)] = 0
        root, effects = Sandwich._parts(self._replace(precisions=precisions))
        return jacobian @ root.T @ effects @ root @ jacobian.T

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """R such that R'R = A⁻¹, and R(J + P)R', whose eigenvalues are design effects."""
        prior = np.mean(self.jacobians.mT * self.precisions @ self.jacobians, axis=0)
        diagonal = np.abs(self.curvature.diagonal()) + prior.diagonal()
        units = np.where(diagonal > 0, diagonal, 1) ** -0.5
        prior += np.diag(RIDGE / units**2)
        root = _power((positive(self.curvature, units) + prior) * np.outer(units, units), -0.5) * units
        return root, root @ (self.variance + prior) @ root.T


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Of a symmetric matrix whose only negative eigenvalues are rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-300) ** power @ vectors.T
