"""What every sampler and every chain provides to the loops that drive them."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.latents import draw_latents
from blqq_pymc.steps.chains.warm_up import WarmUp
from blqq_pymc.steps.numerics.profile_jumps import RhoProfile


class GroupTrace(NamedTuple):
    """The groups' effects, on the prior's scale."""

    effects: np.ndarray  # (chain, kept draw, effect, group), in single precision
    stride: int
    means: np.ndarray  # over all draws


class Trace(NamedTuple):
    """Arrays indexed by (chain, draw, ...). After an interrupt they are shorter than was asked."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]
    latents: np.ndarray | None
    tune: int
    groups: GroupTrace | None = None


class Estimates(NamedTuple):
    """One predictor's coefficients, on the prior's scale."""

    values: np.ndarray
    covariance: np.ndarray


class Sampler(ABC):
    """What a problem's chains share, and never change."""

    problem: Problem
    statistics: tuple[str, ...]
    window_ends: tuple[int, ...]  # of warm-up; the last is its greatest length

    @abstractmethod
    def start(self, rng: np.random.Generator) -> "Chain":
        """A new chain, at a dispersed starting point."""


class DefaultSampler(Sampler):
    """A sampler that finds the posterior's mode, which the other samplers and the cautions use too."""

    statistics = ("acceptance_rate", "n_passes", "diverging")
    has_rival_modes = False
    profile: RhoProfile | None = None  # where ρ may have several modes
    effort = 1  # multiplies the work for each draw
    second_effort: int
    most_quick_passes: float  # a run with more has taken over a few seconds

    @abstractmethod
    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from around the mode, more widely spread than the posterior."""

    @abstractmethod
    def rough_estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's mode under a vague prior, and its precision given the others."""

    @abstractmethod
    def information(self) -> np.ndarray:
        """The likelihood's curvature in the coefficients, at that mode."""

    @abstractmethod
    def unshrunk(self, trace: Trace) -> list[Estimates]:
        """What the data alone say of each predictor's coefficients, but for priors given by name."""

    def more_thorough(self, passes: float) -> Self | None:
        """The same with more work for each draw, unless a run of this many `passes` was slow already."""
        if passes > self.most_quick_passes:
            return None
        thorough = copy.copy(self)
        thorough.effort = self.second_effort
        return thorough


class Chain(ABC):
    """One chain's generator, state and adaptation."""

    is_settled = False  # whether more warm-up would gain little
    latest: np.ndarray  # the draw that was last loaded or made

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self.problem, self.rng = sampler.problem, rng
        self.warm_up: WarmUp | None = WarmUp(self.problem.parameters, sampler.window_ends)
        # The groups' effects at the latest draw, and the graph's white variables behind them.
        self.whites, self.group_effects = np.zeros((2, *self.problem.effects_shape))

    def load(self, draw: np.ndarray, whites: np.ndarray | None = None) -> None:
        """Move to a given draw, and perhaps to given groups."""
        self.latest = draw
        if whites is not None:
            self.whites[:] = whites
        self._load(draw)

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        """Fill the rows of both arrays, without crossing the end of a window of warm-up.

        The draws do not depend on how they are split among calls.
        """
        self._advance(draws, statistics)
        self.latest = draws[-1]
        if self.warm_up is not None and self.warm_up.observe(draws):
            self._adapt(self.warm_up)

    def end_warm_up(self) -> None:
        if self.warm_up is not None:
            self._freeze(self.warm_up)
        self.warm_up = None

    def latest_whites(self) -> np.ndarray:
        """A chain that has no use for them finds them only when asked."""
        return self.whites

    def latents(self) -> np.ndarray:
        """u for the latest draw, in the rows that have z."""
        return draw_latents(self.problem, self.latest, self.rng, self.group_effects)

    @abstractmethod
    def _load(self, draw: np.ndarray) -> None: ...

    @abstractmethod
    def _advance(self, draws: np.ndarray, statistics: np.ndarray) -> None: ...

    def _adapt(self, warm_up: WarmUp) -> None:  # noqa: B027 (a chain may adapt as it goes instead)
        """Learn from the draws so far, at the end of a window."""

    @abstractmethod
    def _freeze(self, warm_up: WarmUp) -> None:
        """Stop adapting, for good."""
