"""What a factor's levels stand for in the user's table.

Levels are always text, which is how results name them. A codebook holds the rest: the numbers behind them,
their order, and their other spellings. It is the name of the column's categories, so that it stays with
every subset of the rows.
"""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from blqq_pymc.tables.spellings import as_text

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Codebook:
    levels: Sequence[str]  # with those that no row has
    codes: Sequence[float] | None = None  # each level's number or truth value, if it was stored as one
    order: Literal["declared", "alphabetical"] | None = None  # what < means between levels
    aliases: Mapping[str, str] = field(default_factory=dict)  # merged spellings, and the text under labels

    @cached_property
    def has_labels(self) -> bool:
        """Whether the levels are words for their codes, and not the codes themselves."""
        return any(number_in(level) != code for level, code in self._codes.items() if level != str(code))

    def number(self, level: str) -> float | None:
        return self._codes[level] if level in self._codes else number_in(self._stored.get(level, level))

    def find(self, value: object) -> list[str]:
        """The levels that a value in a formula stands for."""
        if isinstance(value, str):
            for spelling in (value, value.strip()):
                if spelling in self.ranks or spelling in self.aliases:
                    return [spelling if spelling in self.ranks else self.aliases[spelling]]
            value = number_in(value) if self.codes else None
        return self._by_number.get(value, []) if isinstance(value, numbers.Real) else []

    @cached_property
    def ranks(self) -> dict[str, int]:
        return {level: rank for rank, level in enumerate(self.levels)}

    @cached_property
    def _codes(self) -> dict[str, float]:
        return dict(zip(self.levels, self.codes or (), strict=False))

    @cached_property
    def _stored(self) -> dict[str, str]:
        return {level: spelling for spelling, level in self.aliases.items()}

    @cached_property
    def _by_number(self) -> dict[object, list[str]]:
        found: dict[object, list[str]] = {}
        for level in self.levels:
            found.setdefault(self.number(level), []).append(level)
        return found


def codebook_of(column: "pd.Series | pd.Categorical") -> Codebook | None:
    """None for a column that is no factor, and for the factors of a format-1 fit, which are only text."""
    return getattr(getattr(column.dtype, "categories", None), "name", None)


def number_in(text: str) -> float | None:
    """The number that a text spells, with every digit of a whole one."""
    if "_" not in text and any(map(str.isdigit, text)):
        for convert in (int, float):
            try:
                return convert(text.removesuffix(".0") or text)
            except ValueError:
                continue
    return None


def code_of(value: object) -> float | None:
    """A stored number or truth value, as the plain Python value that it is written as."""
    if isinstance(value, bool):
        return value
    return number_in(as_text(value)) if isinstance(value, numbers.Number) else None
