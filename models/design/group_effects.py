"""Which random effects a grouping has, and which of them are correlated.

A group's effects are numbered: its intercepts in U and in y are 0 and 1, whether or not it has them, and its
slopes follow. They are sampled for standardised columns, and reported for the user's own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

INTERCEPT_NAME, ABSENT = "Intercept", -1


class Slope(NamedTuple):
    response: int
    name: str  # of its column
    column: int  # its place among the columns that the response's random slopes add to its design
    term: int  # a number that it shares with the effects of its response that it is correlated with
    units: tuple[tuple[str, float], ...]  # what a unit of it, as sampled, adds to the user's effects, by name


class EffectLayout(NamedTuple):
    """One grouping's effects. Each field is by effect."""

    responses: np.ndarray
    names: list[str]
    blocks: np.ndarray  # effects are correlated if they share one of these numbers, unless it is ABSENT
    unit_map: np.ndarray  # A, such that effects @ A are for the user's columns, with y still scaled

    @property
    def is_present(self) -> np.ndarray:
        return self.blocks != ABSENT

    @property
    def order(self) -> list[int]:
        """That of the covariance's Cholesky factor, in which y's intercept comes first."""
        return [j for j in (1, 0, *range(2, len(self.names))) if self.is_present[j]]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each correlated pair, as the later in `order` and the earlier."""
        order = self.order
        return [(j, k) for at, j in enumerate(order) for k in order[:at] if self.blocks[j] == self.blocks[k]]


def effect_layout(intercept_terms: Sequence[int], slopes: Sequence[Slope], joint: bool) -> EffectLayout:
    """Each response's intercept has the number of its term, or ABSENT."""
    responses = np.array([0, 1, *(slope.response for slope in slopes)])
    names = [INTERCEPT_NAME, INTERCEPT_NAME, *(slope.name for slope in slopes)]
    terms = np.array([*intercept_terms, *(slope.term for slope in slopes)])
    blocks = np.where(terms == ABSENT, ABSENT, 2 * terms + responses)
    for of_z, of_y in _partners(responses, names, blocks) if joint else ():
        blocks[blocks == of_y] = of_z
    places = {own: j for j, own in enumerate(zip(responses.tolist(), names, strict=True))}
    unit_map = np.diag([1.0, 1.0, *np.zeros(len(slopes))])
    for j, slope in enumerate(slopes, 2):
        for name, weight in slope.units:
            unit_map[j, places[slope.response, name]] = weight
    return EffectLayout(responses, names, blocks, unit_map)


def _partners(responses: np.ndarray, names: list[str], blocks: np.ndarray) -> list[tuple[int, int]]:
    """The blocks of z's formula and of y's that are to be one.

    If each formula has a single block, they are those. Otherwise a block goes with the first in the other
    formula that has an effect of the same name, so that what a formula keeps apart stays apart.
    """
    of_z, of_y = (
        {
            name: block
            for response, name, block in zip(responses, names, blocks.tolist(), strict=True)
            if response == own and block != ABSENT
        }
        for own in range(2)
    )
    if len(set(of_z.values())) == 1 == len(set(of_y.values())):
        return [(min(of_z.values()), min(of_y.values()))]
    found: list[tuple[int, int]] = []
    for name, block in of_z.items():
        if name in of_y and all(block != first and of_y[name] != second for first, second in found):
            found.append((block, of_y[name]))
    return found
