"""Finding the directions of α in which the binary likelihood is least like a Gaussian."""

from collections.abc import Sequence

import numpy as np

from blqq_pymc.steps.collapsed.ridge_moves import Lines
from blqq_pymc.steps.collapsed.surrogate import Expansion
from blqq_pymc.steps.scales.papers_prior import (
    PapersPrior,
)

# How much the curvature varies over the posterior, as a share of its mean. A level with one event has this.
UNEVEN = 0.6


def uneven_lines(prior: PapersPrior, expansions: Sequence[Expansion], draws: np.ndarray) -> Lines | None:
    """Directions along which the curvature varies widely, turned so that the draws are uncorrelated."""
    p1, stretches = prior.binary_size, np.cosh(draws[:, prior.atanh_rho_at, None])
    alphas = (draws[:, :p1] - prior.means[:p1]) * stretches
    sds = np.maximum(prior.sds(draws)[:, :p1] * np.where(prior.own_sds[:p1], 1, stretches), 1e-100)
    typical = np.median(sds, axis=0)
    curvatures = np.array([at.curvature[:p1, :p1] for at in expansions]) * np.outer(typical, typical)
    values, vectors = np.linalg.eigh(mean := curvatures.mean(axis=0))
    roots = np.sqrt(1 + np.abs(values))
    changes = (vectors / roots).T @ (curvatures - mean) @ (vectors / roots)
    variances, turns = np.linalg.eigh(np.mean(changes @ changes, axis=0))
    turns = turns[:, variances > UNEVEN**2]
    if not turns.size:
        return None
    positions = alphas / typical @ (vectors * roots) @ turns
    growth = np.sqrt(np.mean(np.square(sds / typical), axis=1, keepdims=True))
    scaled = positions / growth
    scaled -= scaled.mean(axis=0)
    spreads, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    # A long step must leave the other directions alone. The mean curvature is ruled by the draws nearest a
    # wall, so the regression on the positions uses the mean covariance, which is ruled by those far from it.
    duals = vectors * roots @ turns @ axes
    values, vectors = np.linalg.eigh(curvatures)
    covariance = np.mean(vectors / (1 + np.abs(values))[:, None] @ vectors.mT, axis=0)
    whites = np.linalg.solve(duals.T @ covariance @ duals, duals.T @ covariance)
    projection = np.linalg.pinv(whites) @ whites * typical[:, None] / typical
    lengths = np.linalg.norm(whites, axis=1) * np.sqrt(np.maximum(spreads, 0.25))
    return Lines(np.ascontiguousarray(whites * typical), lengths, np.ascontiguousarray(projection))
