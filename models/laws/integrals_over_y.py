"""Integrals over y, for rows whose z has y among its predictors, by composite Gauss–Legendre quadrature.

Each row has panels of its own, which all draws share, and a panel ends wherever a term of z jumps.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from blqq_pymc.models.laws.row_law import Indices, Limit, RowLaw

REACH = 6.5  # of y's range, in standard deviations
PANELS, TOLERANCE = (4, 6, 9, 14, 21, 32), 1e-5  # the first count that agrees with the next is used
TRIED_DRAWS = 8
NODES, WEIGHTS = legendre.leggauss(8)
# From a panel's masses at its nodes, to the Legendre series of the mass below each point of it.
TO_CUMULATIVE = legendre.legint(np.linalg.inv(legendre.legvander(NODES, len(NODES) - 1)) / WEIGHTS, lbnd=-1)
SCANNED, ZOOMED, ZOOMS, MOST_JUMPS = 64, 32, 3, 12  # the cells in which jumps are sought
BISECTIONS = 20


class TermsOfY(Protocol):
    @property
    def is_linear(self) -> bool:
        """Whether they are straight lines in y."""

    def changes_at(self, y: np.ndarray) -> np.ndarray:
        """What each value, by (row, value), adds to the terms. The result is by (row, value, column)."""


class IntegralsOverY:
    """Results are by (row, draw), after the class of z."""

    def __init__(
        self, errors: RowLaw, indices: Indices, terms: TermsOfY, beta: np.ndarray, scale: np.ndarray
    ):
        """`beta` has the terms' coefficients by (draw, column), and `scale` divides z's index."""
        self.errors, self.indices, self.terms, self.beta = errors, indices, terms, beta
        self.scale = np.broadcast_to(scale, indices.binary.shape)

    def offsets(self, y: np.ndarray) -> np.ndarray:
        """What y adds to z's index, where each row and draw has one value."""
        changes = np.broadcast_to(self.terms.changes_at(y), (*self.scale.shape, self.beta.shape[1]))
        return np.einsum("rdj,dj->rd", changes, self.beta) / self.scale

    @cached_property
    def chances(self) -> np.ndarray:
        return self._moments[0] / self._moments[0].sum(axis=0)

    @cached_property
    def means(self) -> np.ndarray:
        masses, products = self._moments
        return self.indices.continuous + np.divide(
            products, masses, out=np.zeros(masses.shape), where=masses > 0
        )

    def chances_below(self, limit: Limit) -> np.ndarray:
        """Each row has one limit."""
        lowest, highest = self._range
        edges = self._edges(self._panels, np.clip(limit, lowest, highest))
        masses = np.sum([own.sum(axis=1) for _, own in self._masses(edges)], axis=0)
        return np.minimum(masses / self._moments[0].sum(axis=0), self.chances)

    def quantiles(self, z: np.ndarray, row: np.ndarray, draw: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Of y given z, at any cells. The arguments have one shape."""
        edges = self._edges(self._panels)
        wanted, found = level * self._moments[0][z, row, draw], edges[row, -1]
        is_open = np.ones(level.shape, bool)
        for panel, (_, masses) in enumerate(self._masses(edges)):
            in_panel = masses.sum(axis=1)[z, row, draw]
            here = is_open & (wanted <= in_panel)
            series = TO_CUMULATIVE @ masses[z[here], :, row[here], draw[here]].T
            start, stop = edges[row[here], panel], edges[row[here], panel + 1]
            found[here] = start + (stop - start) * (1 + _solved(series, wanted[here])) / 2
            wanted = wanted - in_panel
            is_open &= ~here
        return found

    @cached_property
    def _moments(self) -> np.ndarray:
        """The mass, and the mass times y's distance from its index."""
        moments = np.zeros((2, 2, *self.scale.shape))
        for y, masses in self._masses(self._edges(self._panels)):
            moments[0] += masses.sum(axis=1)
            moments[1] += (masses * (y - self.indices.continuous)).sum(axis=1)
        return moments

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        """By (row, 1)."""
        components = self.errors.normal_components()
        assert components is not None
        shifts, sigmas = components.continuous_shift, components.sigma
        ends = [
            self.indices.continuous + shift + side * REACH * sigma
            for shift, sigma in zip(shifts, sigmas, strict=True)
            for side in (-1, 1)
        ]
        return np.min(ends, axis=(0, 2))[:, None], np.max(ends, axis=(0, 2))[:, None]

    @cached_property
    def _panels(self) -> int:
        draws = np.unique(np.linspace(0, self.scale.shape[1] - 1, TRIED_DRAWS).astype(int))

        def masses_with(panels: int) -> np.ndarray:
            return np.sum([own.sum(axis=1) for _, own in self._masses(self._edges(panels), draws)], axis=0)

        coarse = masses_with(PANELS[0])
        for count, more in pairwise(PANELS):
            fine = masses_with(more)
            if np.abs(fine - coarse).max() < TOLERANCE:
                return count
            coarse = fine
        return PANELS[-1]

    @cached_property
    def _jumps(self) -> np.ndarray:
        """By (row, jump). A cell has one if a term changes far more across it than across its neighbours."""
        lowest, highest = self._range
        if self.terms.is_linear:
            return lowest[:, :0]
        grid, steps = self._steps(lowest, highest, SCANNED)
        padded = np.pad(steps[:, 0], ((0, 0), (1, 1), (0, 0)), mode="edge")
        excess = (steps[:, 0] - 2 * np.maximum(padded[:, :-2], padded[:, 2:])).max(axis=-1)
        count = min((excess > 1e-3).sum(axis=1).max(), MOST_JUMPS)
        cells = np.argsort(-excess, axis=1)[:, :count]
        start, stop = (np.take_along_axis(grid[:, 0], cells + end, axis=1) for end in (0, 1))
        for _ in range(ZOOMS if count else 0):
            grid, steps = self._steps(start, stop, ZOOMED)
            cells = (steps - np.median(steps, axis=2, keepdims=True)).max(axis=-1).argmax(axis=-1)[..., None]
            start, stop = (np.take_along_axis(grid, cells + end, axis=2)[..., 0] for end in (0, 1))
        return (start + stop) / 2

    def _steps(self, start: np.ndarray, stop: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """A grid in each interval, and each term's change across each cell, as a share of its total."""
        grid = np.linspace(start, stop, cells + 1, axis=-1)
        terms = self.terms.changes_at(grid.reshape(len(grid), -1)).reshape(*grid.shape, -1)
        steps = np.abs(np.diff(terms, axis=2))
        whole = steps.sum(axis=2, keepdims=True) + 1e-9 * np.abs(terms).max(axis=2, keepdims=True)
        return grid, steps / np.where(whole > 0, whole, 1)

    def _edges(self, panels: int, limit: np.ndarray | None = None) -> np.ndarray:
        lowest, highest = self._range[0], self._range[1] if limit is None else limit
        even = lowest + (highest - lowest) * np.linspace(0, 1, panels + 1)
        return np.sort(np.hstack([even, np.minimum(self._jumps, highest)]), axis=1)

    def _masses(
        self, edges: np.ndarray, draws: np.ndarray | slice = slice(None)
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each panel: its nodes by (node, row, 1), and their masses by (class, node, row, draw)."""
        halves = np.diff(edges, axis=1)[..., None] / 2
        nodes = edges[:, :-1, None] + halves * (1 + NODES)
        changes = self.terms.changes_at(nodes.reshape(len(nodes), -1)).reshape(*nodes.shape, -1)
        errors = self.errors.mapped(lambda values: values[:, draws])
        index, mean = self.indices.at(np.s_[:, draws])
        for panel in range(nodes.shape[1]):
            y = nodes[:, panel].T[..., None]
            offsets = changes[:, panel].swapaxes(0, 1) @ self.beta[draws].T / self.scale[:, draws]
            indices = Indices(index + offsets, mean)
            masses = (halves[:, panel] * WEIGHTS).T[..., None] * np.exp(errors.log_density_of_y(indices, y))
            with_event = masses * errors.chance_given_y(indices, y)
            yield y, np.array([masses - with_event, with_event])


def _solved(series: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where in (−1, 1) each rising Legendre series reaches its wanted value, by bisection."""
    place = np.zeros(len(wanted))
    for step in 0.5 ** np.arange(1, BISECTIONS + 1):
        place += np.where(legendre.legval(place, series, tensor=False) < wanted, step, -step)
    return place
