"""Finding the directions of α in which the binary likelihood is least like a Gaussian."""

from collections.abc import Sequence

import numpy as np

from blqq_pymc.steps.collapsed.ridge_moves import Lines
from blqq_pymc.steps.collapsed.surrogate import Expansion
from blqq_pymc.steps.parameters import ATANH_RHO, Prior, prior_sds

# How much the curvature varies over the posterior, as a share of its mean. A level with one event has this.
UNEVEN = 0.6


def first_line(prior: Prior) -> Lines:
    """It only gives the kernel its types: the move has no rate until warm-up finds lines."""
    return Lines(np.eye(1, prior.binary_size), np.full(1, 0.01))


def uneven_lines(prior: Prior, expansions: Sequence[Expansion], draws: np.ndarray) -> Lines | None:
    """Directions along which the curvature varies widely, turned so that the draws are uncorrelated."""
    p1, stretches = prior.binary_size, np.cosh(draws[:, ATANH_RHO, None])
    alphas = (draws[:, :p1] - prior.means[:p1]) * stretches
    sds = np.maximum(prior_sds(prior, draws)[:, :p1] * np.where(prior.own_sds[:p1], 1, stretches), 1e-100)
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
    whites = (vectors / roots @ turns @ axes).T
    lengths = np.linalg.norm(whites, axis=1) * np.sqrt(np.maximum(spreads, 0.25))
    return Lines(np.ascontiguousarray(whites * typical), lengths)
