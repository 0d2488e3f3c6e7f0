"""Each row's Gaussian stand-in for its likelihood. Sites set the sampler's speed, and not its target.

They are fitted as those of `groups.sites` are, but in the two linear predictors themselves.
"""

import numpy as np
from scipy.linalg import hadamard

from blqq_pymc.compiler.structs import Matrices, Matrix, Struct, Vector
from blqq_pymc.steps.engine.derivatives import RowDerivatives
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.groups.layout import Layout
from blqq_pymc.steps.groups.sites import positive_part
from blqq_pymc.steps.slopes.covariance import Spread


class Sites(Struct):
    """exp(v'g − v'Wv / 2), where v has U's index, and y's mean less y in units of σ."""

    columns: Matrix  # (effect, row): what each effect is multiplied by
    on_u: Vector  # g
    on_y: Vector
    uu: Vector  # W
    uy: Vector
    yy: Vector
    curvatures: Matrices  # A, by (effect, effect, group)

    @classmethod
    def blank(cls, layout: Layout, columns: np.ndarray) -> "Sites":
        size = len(columns)
        on_u, on_y, uu, uy, yy = np.zeros((5, len(layout.y)))
        return cls(columns, on_u, on_y, uu, uy, yy, np.zeros((size, size, layout.first_groups[-1])))


def nodes_for(effects: int) -> np.ndarray:
    """By (node, effect), a rule for standard normals that has their first three moments."""
    signs = hadamard(1 << max(effects - 1, 1).bit_length())[:, :effects].astype(float)
    return np.vstack([signs, -signs])


class SiteFitter:
    def __init__(self, law: CompiledLaw, layout: Layout, spread: Spread, sites: Sites) -> None:
        self.layout, self.spread, self.sites, self.members = layout, spread, sites, layout.group_of_rows
        terms = law.terms().at(layout.rows.sources)._replace(weights=layout.rows.weights)
        self.rows = RowDerivatives(law, terms)

    def moments(self, point: np.ndarray, effects: np.ndarray, others: np.ndarray) -> np.ndarray:
        """What `refit` averages, at these effects. `others` is what any other groupings add."""
        offsets, rows = others.copy() if others.size else np.zeros((2, len(self.members))), self.rows
        for line, response, column in zip(
            self.spread.lines, self.spread.responses, self.sites.columns, strict=True
        ):
            offsets[response] += column * effects[line, self.layout.groups][self.members]
        rows.move_to(point, offsets)
        return np.array(
            [*rows.predictors[:2], *rows.slopes[:2], *rows.curvatures(0)[:2], rows.curvatures(1)[1]]
        )

    def refit(self, moments: np.ndarray, sigma: float, share: float) -> None:
        """Move the sites this share of the way."""
        sites, (index, mean, by_index, by_mean, of_index, between, of_mean) = self.sites, moments
        uu, uy, yy = positive_part(of_index, sigma * between, sigma**2 * of_mean)
        score = (mean - self.layout.y) / sigma
        on_u, on_y = by_index + uu * index + uy * score, sigma * by_mean + uy * index + yy * score
        lines, is_finite = (sites.on_u, sites.on_y, sites.uu, sites.uy, sites.yy), np.isfinite(on_u + on_y)
        for old, new in zip(lines, (on_u, on_y, uu, uy, yy), strict=True):
            old += np.where(is_finite, share * (new - old), 0)
        responses, columns = self.spread.responses, sites.columns
        for i, j in zip(*np.tril_indices(len(responses)), strict=True):
            weights = (sites.uu, sites.uy, sites.yy)[responses[i] + responses[j]] * columns[i] * columns[j]
            sites.curvatures[i, j] = np.bincount(self.members, weights, sites.curvatures.shape[2])
