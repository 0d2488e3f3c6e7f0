"""The levels of a factor: their spellings, their order, and their match with those of a fit."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import listing, warn
from blqq_pymc.tables.codebook import Codebook, number_in
from blqq_pymc.tables.columns.codes import numeric_codes
from blqq_pymc.tables.kinds import codebook_in
from blqq_pymc.tables.precision import LONG
from blqq_pymc.tables.spellings import TRUTH_WORDS, as_text, folded

_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.0)?")


def factor_dtype(levels: Sequence[str], codebook: Codebook | None) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(list(levels), name=codebook))


def categorical(
    entries: np.ndarray, names: Sequence[str | None], order: Sequence[str], codebook: Codebook | None
) -> pd.Categorical:
    """Give each row the level `names[entry]`. It is missing where that is None, or the entry is -1."""
    position = {level: at for at, level in enumerate(order)}
    lookup = np.array([-1 if name is None else position[name] for name in names] + [-1], dtype=np.int32)
    return pd.Categorical.from_codes(lookup[entries], dtype=factor_dtype(order, codebook), validate=False)


def in_given_order(names: Sequence[str | None]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name is not None]


def in_sorted_order(names: Sequence[str | None]) -> list[str]:
    # Without regard to case, so that "no" is the first level whether it is beside "yes" or "Yes".
    return sorted(in_given_order(names), key=lambda name: (name.casefold(), name))


def labelled(codes: Sequence[Any], labels: Mapping[Any, str]) -> list[str]:
    """Each code's label, or the code itself if it has none."""
    names = [label.strip() for label in labels.values()]
    shared = {name for name in names if names.count(name) > 1} if len(set(names)) < len(names) else set()
    found = [labels.get(code, "").strip() or as_text(code) for code in codes]
    # Two codes with one label are still two levels, and so is a code that is another's label.
    shared |= {name for name, code in zip(found, codes, strict=True) if code not in labels} & set(names)
    return [
        f"{name} ({as_text(code)})" if name in shared and code in labels else name
        for name, code in zip(found, codes, strict=True)
    ]


def labels_apply(labels: Mapping[Any, str], known: list[str]) -> bool:
    """Whether new rows go by their labels. The fit may have seen the bare codes, from a file without any."""
    codebook = codebook_in(known)
    is_labelled = codebook is not None and codebook.has_labels
    return is_labelled or not set(known).isdisjoint(label.strip() for label in labels.values())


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


def like_levels(
    entries: np.ndarray, names: Sequence[str | None], known: list[str], are_numbers: bool
) -> pd.Categorical:
    """Spell each level as the fit did. One that matches none, or several, stays as it is."""
    spellings: defaultdict[object, list[str]] = defaultdict(list)
    for level in known:
        spellings[_meaning(level)].append(level)
    exact, codebook = set(known), codebook_in(known)

    def matches(name: str) -> list[str]:
        if codebook is None:
            return spellings.get(_meaning(name), [])
        if found := codebook.find(name):
            return found
        if (number := number_in(name)) is None:
            return spellings.get(folded(name), [])
        # A spreadsheet turns the code "01" into 1, and pandas turns it into 1.0. "250.10" is another code.
        return codebook.find(number) if are_numbers or _WHOLE_NUMBER.fullmatch(name) else []

    def respelled(name: str) -> str:
        found = [] if name in exact else matches(name)
        return found[0] if len(found) == 1 else name

    matched = [None if name is None else respelled(name) for name in names]
    return categorical(entries, matched, in_given_order([*known, *matched]), codebook)


def _meaning(level: str) -> object:
    numbers = numeric_codes([level]) if "_" not in level else []
    return numbers[0] if numbers and abs(numbers[0]) < LONG else folded(level)
