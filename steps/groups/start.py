"""Finding where the posterior lies, and sites that suit it, by variational EM under a vague prior.

With e fixed at standard normal draws, a block's log density estimates the evidence lower bound. Each round
refits the sites, and then raises that bound in the parameters.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.likelihood import Evaluation
from blqq_pymc.steps.engine.modes import Mode, ModeFinder
from blqq_pymc.steps.engine.target import LogDensity

MOST_ROUNDS, CALM_ROUNDS, STEPS_A_ROUND = 30, 2, 6
CURVED_IN = (1, 5, 15)  # the rounds in which the curvature is found afresh
FIRST_SHARE_OF_U = 0.25  # of its variance, for all groupings together
FIRST_SLOPE_SD = 0.3  # over that of a row's error
DAMPED = 0.8  # the share of the way that the sites move
FIRST_SHARES = (1.0, DAMPED, DAMPED)  # in the first round


class EffectsBlock(Protocol):
    """One grouping's Gibbs block, with intercepts alone or with slopes."""

    density: LogDensity
    draw_singles: tuple[Evaluation, ...]

    @property
    def standardised(self) -> np.ndarray: ...

    def hold_effects(self, point: np.ndarray) -> None: ...

    def place_effects(self, point: np.ndarray, standardised: np.ndarray) -> None: ...

    def refit_sites(self, point: np.ndarray, share: float) -> None: ...


def find_modes(
    law: CompiledLaw, blocks: Sequence[EffectsBlock], rng: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """Each block's mode, and the law's modes in the last block. It leaves the blocks' sites and effects."""
    searches = [_Search(law, block, rng) for block in blocks]
    point = _converged(searches, _first_point(law), holds_shape=True)
    if law.shape:
        point = _converged(searches, searches[-1].finder.modes(point)[0].point, holds_shape=False)
    modes = [search.finder.mode_at(point) for search in searches]
    return modes, searches[-1].finder.modes(point) if law.shape else modes[-1:]


class _Search:
    def __init__(self, law: CompiledLaw, block: EffectsBlock, rng: np.random.Generator) -> None:
        self.block, self.finder = block, ModeFinder(law, block.density)
        self.standardised = rng.standard_normal(block.standardised.shape)

    def refit_sites(self, point: np.ndarray, share: float) -> None:
        self.block.hold_effects(point)  # which takes in the other groupings' effects
        self.block.refit_sites(point, share)
        self.place_effects(point)

    def place_effects(self, point: np.ndarray) -> None:
        self.block.place_effects(point, self.standardised)
        for evaluation in self.block.draw_singles:
            self.block.density.run(evaluation, point)


def _converged(searches: list[_Search], point: np.ndarray, holds_shape: bool) -> np.ndarray:
    calm = 0
    for done in range(MOST_ROUNDS):
        gain = 0.0
        for search in searches:
            for share in (DAMPED,) if done else FIRST_SHARES:
                search.refit_sites(point, share)
            if done in CURVED_IN:
                search.finder.curvature = search.finder.mode_at(point).curvature
            top = search.finder.maximise(point, holds_shape, STEPS_A_ROUND)
            gain = max(gain, top.value - search.finder.expand(point).value)
            point = top.point
            search.place_effects(point)
        # With several groupings, their redrawn effects alone move the top by a standard deviation or so.
        calm = calm + 1 if gain < (0.5 if len(searches) == 1 else len(point) / 2) else 0
        if calm == CALM_ROUNDS:
            break
    for search in searches:
        search.refit_sites(point, DAMPED)
    return point


def _first_point(law: CompiledLaw) -> np.ndarray:
    """The law's first guess, with its variance shared out: y's by the residuals' products within groups."""
    problem, point = law.problem, law.first_guess()
    scores, shares = problem.least_squares[1] / law.sd_of_y, np.zeros((len(problem.groupings), 2))
    weighted, with_y = problem.weighting.times(scores), problem.weighting.times(problem.has_y)
    for share, members in zip(shares, problem.groupings, strict=True):
        sums, counts = np.bincount(members.of_rows, weighted), members.sizes(with_y).astype(float)
        product = (sums @ sums - weighted @ scores) / max(counts @ (counts - 1), 1)
        share[:] = (
            np.array([FIRST_SHARE_OF_U / len(shares), max(product, 0.02)]) * members.grouping.in_formulas
        )
    shares[:, 1] *= min(1, 0.9 / max(shares[:, 1].sum(), 0.1))
    of_u, of_y = np.sqrt(1 - shares.sum(axis=0))
    point[: problem.binary_size] /= of_u
    point[problem.parameters.spreads[:, :2]] = np.log(np.sqrt(shares + 1e-300) * [1 / of_u, law.sd_of_y])
    if law.log_sigma is not None:
        point[law.log_sigma] += math.log(of_y)
    for k, layout in enumerate(problem.parameters.groups.layouts):
        units = np.where(layout.responses[2:], of_y * law.sd_of_y, 1)
        point[problem.parameters.spread_places(k).sds[2:]] = np.log(FIRST_SLOPE_SD * units)
    return np.where(law.free, point, law.held)
