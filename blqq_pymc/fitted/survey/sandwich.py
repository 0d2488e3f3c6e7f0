"""The covariance that a design implies, and the stretch that gives it to draws (Williams and Savitsky, 2021).

The weighted posterior has about the covariance A⁻¹, where A = H + P adds the prior's precision to the
likelihood's. Its draws are stretched about their mean to A⁻¹(J + P)A⁻¹. That is the sandwich H⁻¹JH⁻¹ where
the data decide, and changes nothing where the prior does. It is an approximation.
"""

import numpy as np

from blqq_pymc.steps.numerics.newton import positive_definite

RIDGE = 1e-10  # keeps collinear columns' precision invertible
NARROWEST = 0.5  # the draws' variance over A⁻¹


def stretched(
    points: np.ndarray, curvature: np.ndarray, variance: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Given H, J and P. Where the draws are wider or narrower than A⁻¹, they keep that proportion."""
    diagonal = np.abs(curvature.diagonal()) + prior.diagonal()
    units = np.where(diagonal > 0, diagonal, 1) ** -0.5
    prior = prior + np.diag(RIDGE / units**2)
    root = (
        _power(positive_definite(curvature + prior, units) * np.outer(units, units), -0.5) * units
    )  # R'R = A⁻¹
    effects = root @ (variance + prior) @ root.T  # whose eigenvalues are design effects
    centre, (count, size) = points.mean(axis=0), points.shape
    whites = (points - centre) @ np.linalg.inv(root)
    spread = (whites.T @ whites + size * np.eye(size)) / (count + size)  # invertible with few draws too
    # Draws far narrower than A⁻¹ are held by something that one curvature misses, so that counts as prior.
    values, vectors = np.linalg.eigh(spread)
    missed = vectors * np.maximum(NARROWEST / values - 1, 0) @ vectors.T
    share = _power(np.eye(size) + missed, -0.5)
    effects = share @ (effects + missed) @ share
    stretch = _power(spread, 0.5) @ _power(effects, 0.5) @ _power(spread, -0.5)
    return centre + whites @ stretch.T @ root


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Of a symmetric matrix whose only negative eigenvalues are rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-300) ** power @ vectors.T
