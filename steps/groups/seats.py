"""A chain's own part of one turn, which the set-up and the warm-up also use to survey the posterior."""

import numpy as np

from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.surveyor import Surveyor
from blqq_pymc.steps.general.target import Target, blank_scratch, blank_state
from blqq_pymc.steps.groups.noise_moves import SPARE_LINES, Seat
from blqq_pymc.steps.groups.sweep import take_seat
from blqq_pymc.steps.groups.turns import Effects, Turn
from blqq_pymc.steps.numerics.compilation import entry_point


class Sitter:
    def __init__(self, turn: Turn, effects: Effects, units: np.ndarray, rng: np.random.Generator) -> None:
        self.guide, self.units, self.rng = turn.guide(), units, rng
        spare = np.zeros((SPARE_LINES, self.guide.groups.by_group.shape[1]))
        self.seat = Seat(turn.place, effects, spare, np.array([1.0, 0, 0]))
        self.aim_at(turn.target)

    def aim_at(self, target: Target) -> None:
        self.target, self._state, self._scratch = target, blank_state(target), blank_scratch(target)

    def surveyor(self, ties: Ties) -> Surveyor:
        """At the present noise, whatever that is when it is called."""
        return Surveyor(self.target, ties, self.guide, self.units)

    def hold(self, ties: Ties, point: np.ndarray, effects: Effects) -> None:
        """Take the noise that gives these effects at a tied point."""
        self._sit(ties, point, self.seat._replace(effects=effects), 0)

    def refit(self, ties: Ties, point: np.ndarray, times: int) -> None:
        """Refit the sites, which every chain shares, and move the noise and the effects."""
        self._sit(ties, point, self.seat, times)

    def _sit(self, ties: Ties, point: np.ndarray, seat: Seat, refits: int) -> None:
        self._state.white[:] = point
        arguments = self.target, ties, self.guide, self._state, self._scratch, seat, refits, self.rng
        entry_point(take_seat, *arguments)(*arguments)
