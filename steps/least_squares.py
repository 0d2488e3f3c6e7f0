"""A least-squares fit of y that exists for any design, as a reference point for the samplers."""

import numpy as np

from blqq_pymc.models.problem import Problem


def least_squares(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients, and residuals that are zero where y is missing."""
    gram = problem.continuous_gram
    # With no rows to spare, an exact fit would be wild and would say nothing about σ.
    crowded = problem.has_y.sum() < problem.continuous_size + 5
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    ridged = gram / np.outer(sizes, sizes) + (0.05 if crowded else 1e-11) * np.eye(len(gram))
    beta, residual = np.zeros(len(gram)), np.where(problem.has_y, problem.y, 0)
    for _ in range(2):  # the second round recovers the digits lost when y has a large mean
        beta += np.linalg.solve(ridged, (residual @ problem.x)[problem.continuous_columns] / sizes) / sizes
        residual = np.where(problem.has_y, problem.y - problem.continuous_mean(beta), 0)
    return beta, residual
