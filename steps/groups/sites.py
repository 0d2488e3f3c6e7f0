"""Fitting the rows' sites. They set the sampler's speed, and not its target.

Each site takes its row's slope and curvature, averaged over the Gaussian that the sites so far give the row's
group. Repeated, that is Gaussian variational inference (Opper and Archambeau, 2009).
"""

import numpy as np

from blqq_pymc.compiler.simd import TILE
from blqq_pymc.steps.engine.derivatives import RowDerivatives
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.groups.likelihood import Grouped

NODES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])  # of a rule for two standard normals


class SiteFitter:
    def __init__(self, law: CompiledLaw, grouped: Grouped) -> None:
        self.grouped, layout = grouped, grouped.sampled.layout
        terms = law.terms().at(layout.rows.sources)._replace(weights=layout.rows.weights)
        self.rows = RowDerivatives(law, terms)
        self.has_y = np.repeat(layout.has_y > 0, TILE * np.diff(layout.rows.firsts))
        self.members = layout.group_of_rows

    def refit(self, point: np.ndarray, intercepts: list[np.ndarray], share: float) -> None:
        """Given all groups' intercepts at each of the NODES. The sites move `share` of the way."""
        grouped, rows, c, has_y = self.grouped, self.rows, self.grouped.constants, self.has_y
        layout, others, means = grouped.sampled.layout, grouped.sampled.offsets, np.zeros((7, len(has_y)))
        for own in intercepts:
            rows.move_to(point, own[:, layout.groups[self.members]] + (others if others.size else 0))
            means += *rows.predictors[:2], *rows.slopes[:2], *rows.curvatures(0)[:2], rows.curvatures(1)[1]
        index, mean, by_index, by_mean, of_index, between, of_mean = means / len(intercepts)

        # A unit of t moves the index by `to_index`. One of r moves it by `along`, and y's mean by `to_mean`.
        to_index = 1 / np.where(has_y, c.t_by_index, c.alone_by_index)
        to_mean = has_y * (-1 / c.r_by_residual)
        along = to_mean * c.t_by_residual * to_index
        tr = to_index * (along * of_index + to_mean * between)
        rr = along**2 * of_index + 2 * along * to_mean * between + to_mean**2 * of_mean
        tt, tr, rr = positive_part(to_index**2 * of_index, tr, rr)
        residual = layout.y - mean
        t = index / to_index + np.where(has_y, c.t_by_residual * residual + c.t_start, c.alone_start)
        r = has_y * (c.r_by_residual * residual + c.r_start)
        on_t = to_index * by_index + tt * t + tr * r
        on_r = along * by_index + to_mean * by_mean + tr * t + rr * r

        sites, is_finite = grouped.sites, np.isfinite(on_t + on_r)
        lines = sites.on_t, sites.on_r, sites.tt, sites.tr, sites.rr
        for old, new in zip(lines, (on_t, on_r, tt, tr, rr), strict=True):
            old += np.where(is_finite, share * (new - old), 0)
        totals = sites.total_tt, sites.total_tr, sites.total_rr, sites.total_alone
        for total, line in zip(
            totals, (sites.tt * has_y, sites.tr, sites.rr, sites.tt * ~has_y), strict=True
        ):
            total[:] = np.bincount(self.members, line, len(total))


def positive_part(first: np.ndarray, between: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of symmetric 2 × 2 matrices: the same without their negative eigenvalues."""
    middle, radius = (first + second) / 2, np.hypot((first - second) / 2, between)
    lift = np.maximum(radius - middle, 0)
    factor = np.where(lift > 0, np.maximum(middle + radius, 0) / (2 * radius + 1e-300), 1)
    return factor * (first + lift), factor * between, factor * (second + lift)
