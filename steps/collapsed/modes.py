"""Finding the modes of each response's τ² and r, and a proposal that covers them all.

With nearly collinear columns, one mode may shrink their contrast away while a distant one keeps it.
Under the surrogate the coefficients and σ integrate out in closed form, so a grid shows every mode.
The grid only ever shapes proposals.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.jump_move import Grid
from blqq_pymc.steps.collapsed.surrogate import LAMBDA, Expansion, Surrogate
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.scales.papers_prior import (
    BINARY,
    CONTINUOUS,
)

TAU_STEP, R_STEP = 0.4, 1.0  # of the grid, in log τ² and logit r
VALLEY_DEPTH = 1.5  # in log density; local moves cross anything shallower
EVEN_INFORMATION = 10.0  # no valley opens unless the data inform some direction this much better than another
BOLDER = 2.0  # as if there were four times the rows
EVERYWHERE = 0.01  # the share of proposals that is spread over the whole grid
NO_GRID = Grid(*(np.zeros(0) for _ in range(5)))


class Evidence(NamedTuple):
    """What the data say of one response's coefficients β: `scores` is N(`root`' β, I)."""

    root: np.ndarray
    scores: np.ndarray
    largest_square: float  # among the unshrunk estimates


class Axes(NamedTuple):
    """The edges of the cells."""

    log_tau2: np.ndarray
    logit_r: np.ndarray
    lowest_felt: float  # the logit r below which the likelihood no longer changes
    orders: np.ndarray  # that the response's terms have


def jump_grids(
    target: Target, surrogate: Surrogate, at: Expansion, always: bool = False
) -> tuple[Grid, Grid]:
    """Each response's grid, or NO_GRID where it has just one mode, unless `always`."""
    if not target.prior.nu:
        return NO_GRID, NO_GRID
    landscape, responses = _Landscape(target, surrogate, at), (BINARY, CONTINUOUS)
    if not always and all(map(landscape.is_plain, responses)):
        return NO_GRID, NO_GRID
    with np.errstate(all="ignore"):
        axes = [landscape.axes(response) for response in responses]
        views = [[landscape.surface(j, axes[j], landscape.alone[j])] for j in responses]
        # When the errors are correlated, shrinking one response's contrast is evidence about the other's.
        for j in responses if target.prior.joint else ():
            held = landscape.prior_precisions(1 - j, axes[1 - j], views[1 - j][0][0])
            views[j].append(landscape.surface(j, axes[j], landscape.evidence(j, held)))
        # Far from where it was fitted, the surrogate can understate a strong effect on z several times over.
        root, scores, largest_square = landscape.alone[BINARY]
        bolder = Evidence(BOLDER * root, BOLDER * scores, largest_square)
        views[BINARY].append(landscape.surface(BINARY, axes[BINARY], bolder))
        of_y = axes[CONTINUOUS]._replace(log_tau2=axes[CONTINUOUS].log_tau2 - 2 * surrogate.log_sigma)
        return _grid(axes[BINARY], views[BINARY], always), _grid(of_y, views[CONTINUOUS], always)


class _Landscape:
    """The surrogate at its own σ. The grid's τ² for y is in proportion to σ², and at that σ is τ² itself."""

    def __init__(self, target: Target, surrogate: Surrogate, at: Expansion) -> None:
        prior, p = target.prior, len(target.prior.orders)
        self.prior, self.y_weight = prior, math.exp(-2 * surrogate.log_sigma)
        size = p + prior.joint
        self.precision = (surrogate.of_binary + self.y_weight * surrogate.of_y)[:size, :size]
        self.linear = (surrogate.linear_of_binary + self.y_weight * surrogate.linear_of_y)[:size]
        # Coefficients with their own sd are integrated out with the rest, under that prior.
        own, shared = np.flatnonzero(prior.own_sds), np.flatnonzero(prior.own_sds == 0)
        self.precision[own, own] += (
            np.where(own < prior.binary_size, surrogate.s2, 1) / prior.own_sds[own] ** 2
        )
        self.blocks = shared[shared < prior.binary_size], shared[shared >= prior.binary_size]
        self.tau_scales = prior.tau_scale * (1 + (at.point[LAMBDA] * at.sigma) ** 2), prior.tau_scale
        self.squares = self.y_weight * (target.regression.squares + prior.sigma_scale)
        self.degrees = target.regression.observed + prior.sigma_nu + prior.nu
        self.alone = [self.evidence(response, np.zeros(size)) for response in (BINARY, CONTINUOUS)]

    def evidence(self, response: int, prior_precisions: np.ndarray) -> Evidence:
        """With the rest of θ integrated out, under these prior precisions."""
        own = self.blocks[response]
        rest = np.delete(np.arange(len(self.linear)), own)
        precision = self.precision + np.diag(prior_precisions)
        sizes = np.sqrt(np.where(precision.diagonal() > 0, precision.diagonal(), 1))
        precision, linear = precision / np.outer(sizes, sizes), self.linear / sizes
        across = precision[np.ix_(rest, own)]
        slopes = np.linalg.solve(precision[np.ix_(rest, rest)] + 1e-13 * np.eye(len(rest)), across)
        values, vectors = np.linalg.eigh(precision[np.ix_(own, own)] - across.T @ slopes)
        roots, vectors = np.sqrt(values[values > 1e-13]), vectors[:, values > 1e-13]
        scores = (linear[own] - linear[rest] @ slopes) @ vectors / roots
        estimates = vectors @ (scores / roots) / sizes[own]
        return Evidence(
            sizes[own, None] * vectors * roots, scores, float(np.square(estimates).max(initial=0))
        )

    def is_plain(self, response: int) -> bool:
        """Whether the terms are alike in order and information, with estimates of the prior's size."""
        evidence, orders = self.alone[response], self.prior.orders[self.blocks[response]]
        information = np.square(evidence.root).sum(axis=0)
        return not len(orders) or bool(
            orders.max() <= 1
            and len(information)
            and information.max() < EVEN_INFORMATION * information.min()
            and evidence.largest_square < 4 * self.tau_scales[response] / self.prior.nu
        )

    def axes(self, response: int) -> Axes:
        prior, evidence, tau_scale = self.prior, self.alone[response], self.tau_scales[response]
        widest = math.log(evidence.largest_square + tau_scale / prior.nu)
        narrowest = math.log(tau_scale / (prior.nu + len(evidence.root)))
        if response == CONTINUOUS:  # shrinking everything away enlarges σ
            narrowest -= math.log((self.squares + evidence.scores @ evidence.scores) / self.squares)
        log_tau2 = np.arange(narrowest - 3, widest + 12, TAU_STEP)
        lowest_felt = min(-3.0, -widest - math.log1p(np.square(evidence.root).sum()) - 2)
        orders = np.unique(prior.orders[self.blocks[response]])
        middle = np.arange(lowest_felt, 4, R_STEP / np.clip(orders.max(initial=0), 1, 2))
        left, right = (2.0 ** np.arange(1, max(2, math.log2(40 / rate))) for rate in (prior.a, prior.b))
        return Axes(log_tau2, np.r_[middle[0] - left[::-1], middle, middle[-1] + right], lowest_felt, orders)

    def surface(self, response: int, axes: Axes, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """By cell, the log density and the likeliest change in log σ."""
        prior, orders = self.prior, self.prior.orders[self.blocks[response]]
        log_tau2, logit_r = _centres(axes.log_tau2), _centres(axes.logit_r)
        felt, cells = np.unique(np.clip(logit_r, axes.lowest_felt, 4), return_inverse=True)
        misfit, log_determinant = np.empty((2, len(felt), len(log_tau2)))
        for row, prior_sds in enumerate(np.exp(0.5 * np.outer(_log_sigmoid(felt), orders))):
            values, vectors = _spectrum(prior_sds[:, None] * evidence.root, math.exp(log_tau2[-1]))
            variances = 1 + np.outer(np.exp(log_tau2), values)
            misfit[row] = (1 / variances) @ np.square(vectors @ evidence.scores)
            log_determinant[row] = np.log(variances).sum(axis=1)
        misfit = misfit[cells] + self.tau_scales[response] * np.exp(-log_tau2)
        log_sigma = np.zeros_like(misfit)
        if response == CONTINUOUS:
            log_sigma = 0.5 * np.log((self.squares + misfit) / self.degrees)
            misfit = 2 * self.degrees * log_sigma
        of_r = prior.a * _log_sigmoid(logit_r) + prior.b * _log_sigmoid(-logit_r)
        return of_r[:, None] - 0.5 * (misfit + log_determinant[cells] + prior.nu * log_tau2), log_sigma

    def prior_precisions(self, response: int, axes: Axes, log_density: np.ndarray) -> np.ndarray:
        """Of θ, with one response's τ² and r at their highest mode and the rest left free."""
        row, column = np.unravel_index(log_density.argmax(), log_density.shape)
        own, precisions = self.blocks[response], np.zeros(len(self.linear))
        log_variances = axes.log_tau2[column] + self.prior.orders[own] * _log_sigmoid(axes.logit_r[row])
        precisions[own] = np.exp(np.minimum(-log_variances, 200))
        return precisions


def _grid(axes: Axes, views: list[tuple[np.ndarray, np.ndarray]], always: bool) -> Grid:
    """Every mode is proposed about equally often, since the surrogate may misjudge their heights."""
    log_areas = np.log(np.outer(np.diff(axes.logit_r), np.diff(axes.log_tau2)))
    modes = [np.where(basin, density, -np.inf) for density, _ in views for basin in _basins(axes, density)]
    if not modes and not always:
        return NO_GRID
    chances = np.mean(
        [_normalised(mode + log_areas) for mode in (*modes, *(view[0] for view in views))], axis=0
    )
    chances = (1 - EVERYWHERE) * chances + EVERYWHERE / chances.size
    if not np.isfinite(chances).all():
        return NO_GRID
    log_density, log_sigma = np.log(chances) - log_areas, views[0][1]
    return Grid(axes.log_tau2, axes.logit_r, chances.cumsum(), log_density.ravel(), log_sigma.ravel())


def _basins(axes: Axes, log_density: np.ndarray) -> Iterator[np.ndarray]:
    """The cells on each side of a valley in the prior variance of any order of terms."""
    log_r = _log_sigmoid(np.maximum(_centres(axes.logit_r), axes.lowest_felt))
    for order in axes.orders:
        steps = np.rint(order * (log_r - log_r[0]) / TAU_STEP).astype(int)
        bins = steps[:, None] + np.arange(log_density.shape[1])
        profile = np.full(bins.max() + 1, -np.inf)
        for reach in (-1, 0, 1):  # a narrow ridge may pass between the cells' centres, which is no valley
            np.maximum.at(profile, np.clip(bins + reach, 0, bins.max()).ravel(), log_density.ravel())
        rim = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
        labels = np.cumsum(np.diff(rim - profile > VALLEY_DEPTH, prepend=0) == 1)
        if labels[-1]:
            yield from (labels[bins] == label for label in np.unique(labels[bins]))


def _spectrum(root: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of root'root, with errors well below 1 / `factor`, and its eigenvectors as rows."""
    if factor * np.square(root).sum() < 1e13:
        values, vectors = np.linalg.eigh(root.T @ root)
        return np.maximum(values, 0), vectors.T
    _, values, vectors = np.linalg.svd(root, full_matrices=False)
    return values**2, vectors


def _normalised(logs: np.ndarray) -> np.ndarray:
    values = np.exp(logs - logs.max())
    return values / values.sum()


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _log_sigmoid(x: np.ndarray) -> np.ndarray:
    return -np.logaddexp(0, -x)
