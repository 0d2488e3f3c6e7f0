"""Finding a mode: Newton's method, or BFGS (Nocedal and Wright, 2006) where second derivatives are dear."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

HALVINGS, TOLERANCE = 20, 0.05


class Expansion(NamedTuple):
    """A function near a point."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    precision: np.ndarray | None = None  # the negative Hessian, made positive definite


def maximise(
    expand: Callable[[np.ndarray], Expansion],
    start: np.ndarray,
    covariance: np.ndarray | None = None,
    longest: np.ndarray | float = np.inf,
    tolerance: float = TOLERANCE,
    most_steps: int = 50,
) -> Expansion:
    """Go uphill until Newton's step is shorter than √`tolerance` standard errors.

    If `expand` gives no precision, `covariance` is a first guess at its inverse, and is zero in coordinates
    that stay fixed. No coordinate changes by more than `longest` in one step.
    """
    at = expand(start)
    for _ in range(most_steps):
        step = (
            covariance @ at.gradient if at.precision is None else np.linalg.solve(at.precision, at.gradient)
        )
        if not step @ at.gradient >= tolerance:
            break
        step /= max(1, np.max(np.abs(step) / longest))
        trials = (expand(at.point + 0.5**halvings * step) for halvings in range(HALVINGS))
        if (higher := next((own for own in trials if _is_higher(own, at)), None)) is None:
            break
        if at.precision is None and covariance is not None:
            covariance = _updated(covariance, higher.point - at.point, at.gradient - higher.gradient)
        at = higher
    return at


def _is_higher(trial: Expansion, at: Expansion) -> bool:
    return bool(trial.value > at.value and np.isfinite(trial.gradient).all())


def _updated(covariance: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update, from a step and the fall in the gradient over it."""
    curvature, expected = step @ fall, covariance @ fall
    if not curvature > 0:  # the function is not concave here, so longer steps will do
        return 2 * covariance
    across = np.outer(step, (1 + fall @ expected / curvature) / 2 * step - expected) / curvature
    return covariance + across + across.T


def positive_definite(matrix: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A symmetric matrix with its eigenvalues' signs made positive, in these units. Rows of zeros stay so."""
    sizes = np.outer(units, units)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * sizes, posinf=0, neginf=0))
    is_used = matrix.any(axis=0)
    return (vectors * np.abs(values)) @ vectors.T / sizes * np.outer(is_used, is_used)
