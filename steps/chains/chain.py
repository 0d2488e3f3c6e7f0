"""The contract between a sampler and the loops that drive it."""

from typing import Protocol

import numpy as np


class Chain(Protocol):
    """One chain's generator, state and adaptation."""

    @property
    def is_settled(self) -> bool:
        """Whether more warm-up would gain little."""

    def load(self, draw: np.ndarray) -> None:
        """Move to a given draw."""

    def warm_up_limit(self) -> int:
        """How many more warm-up draws may be made in one call to `advance`."""

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        """Fill the rows of both arrays. The draws do not depend on how they are split among calls."""

    def end_warm_up(self) -> None:
        """Freeze the adaptation."""

    def latents(self) -> np.ndarray:
        """u for the latest draw, in the rows that have z."""


class ChainWithGroups(Chain, Protocol):
    """Its arrays are by (response, group), for the latest draw."""

    @property
    def intercepts(self) -> np.ndarray: ...

    @property
    def whites(self) -> np.ndarray: ...

    def load(self, draw: np.ndarray, whites: np.ndarray | None = None) -> None:
        """Move to a given draw, and perhaps to given groups."""


class Sampler(Protocol):
    """What a problem's chains share, and never change."""

    statistics: tuple[str, ...]
    longest_warm_up: int

    def start(self, rng: np.random.Generator) -> Chain:
        """A new chain, at a dispersed starting point."""
