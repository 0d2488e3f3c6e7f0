"""The levels of a factor: their spellings, their order, and their match with those of a fit."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from blqq_pymc.errors import listing, warn
from blqq_pymc.tables.codes import numeric_codes
from blqq_pymc.tables.spellings import TRUTH_WORDS, folded


def categorical(entries: np.ndarray, names: Sequence[str | None], order: Sequence[str]) -> pd.Categorical:
    """Give each row the level `names[entry]`. It is missing where that is None, or the entry is -1."""
    position = {level: at for at, level in enumerate(order)}
    lookup = np.array([-1 if name is None else position[name] for name in names] + [-1], dtype=np.int32)
    return pd.Categorical.from_codes(lookup[entries], categories=list(order), validate=False)


def in_given_order(names: Sequence[str | None]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name is not None]


def in_sorted_order(names: Sequence[str | None]) -> list[str]:
    # Without regard to case, so that "no" is the first level whether it is beside "yes" or "Yes".
    return sorted(in_given_order(names), key=lambda name: (name.casefold(), name))


def merge_spellings(names: Sequence[str | None], counts: np.ndarray, column: str) -> list[str | None]:
    """Give Yes, yes and YES the commonest of their spellings."""
    groups: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for name, count in zip(names, counts.tolist(), strict=True):
        if name is not None:
            group = groups[folded(name)]
            group[name] = group.get(name, 0) + count
    # If case is all that tells the levels apart, as in the genotypes AA, Aa and aa, it is meant.
    if len(groups) == 1 and not groups.keys() <= TRUTH_WORDS.keys():
        return list(names)
    renamed = {}
    for group in groups.values():
        commonest = max(sorted(group), key=group.__getitem__)
        renamed.update({name: commonest for name in sorted(group) if name != commonest})
    if renamed:
        warn(
            f"In column {column!r}, spellings of the same level were merged: {listing(renamed)} became "
            f"{listing(dict.fromkeys(renamed.values()))}. To keep them apart, rename them or pass a pandas "
            "categorical."
        )
    return [None if name is None else renamed.get(name, name) for name in names]


def like_levels(entries: np.ndarray, names: Sequence[str | None], known: list[str]) -> pd.Categorical:
    """Spell each level as the fit did. One that matches none, or several, stays as it is."""
    spellings: defaultdict[object, list[str]] = defaultdict(list)
    for level in known:
        spellings[_meaning(level)].append(level)
    exact = set(known)

    def respelled(name: str) -> str:
        matches = [] if name in exact else spellings.get(_meaning(name), [])
        return matches[0] if len(matches) == 1 else name

    matched = [None if name is None else respelled(name) for name in names]
    return categorical(entries, matched, in_given_order([*known, *matched]))


def _meaning(level: str) -> object:
    # A spreadsheet turns the level "01" into 1, and pandas turns it into 1.0.
    numbers = numeric_codes([level]) if "_" not in level else []
    return numbers[0] if numbers and abs(numbers[0]) < 2**53 else folded(level)
