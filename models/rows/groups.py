"""Rows that belong together. Each group adds a pair of correlated normal intercepts to U and y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, warn
from blqq_pymc.models.design.formulas import Formula
from blqq_pymc.models.rows.weighting import Weighting
from blqq_pymc.tables.codebook import codebook_of
from blqq_pymc.tables.columns.id_notations import matching_ids


@dataclass(frozen=True)
class Grouping:
    """What may be said of a grouping without giving any group away."""

    columns: tuple[str, ...]
    in_formulas: tuple[bool, bool]  # the binary one, and the continuous
    groups: int

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def term(self) -> str:
        return f"(1 | {self.name})"


@dataclass(frozen=True, eq=False)
class Members:
    """One grouping's groups, in the order of their ids."""

    grouping: Grouping
    ids: pd.DataFrame  # a row for each group, with the grouping's columns; labelled ones are categorical
    of_rows: np.ndarray  # each training row's group
    # A row may lack the id if it lacks the response that the intercept is for. Samplers see it in group 0.
    lacks_id: np.ndarray | None = None

    @classmethod
    def of(cls, grouping: Grouping, ids: pd.DataFrame, known: np.ndarray) -> "Members":
        return cls(grouping, ids, np.maximum(known, 0), known < 0 if known.min() < 0 else None)

    @property
    def known(self) -> np.ndarray:
        """Each training row's group, or −1 if it has no id."""
        return self.of_rows if self.lacks_id is None else np.where(self.lacks_id, -1, self.of_rows)

    def sizes(self, counts: np.ndarray | None) -> np.ndarray:
        """With each row counted so often, or else once."""
        return np.bincount(self.of_rows, counts, len(self.ids)).astype(np.int64)

    def parents_in(self, other: "Members") -> np.ndarray | None:
        """If each group lies within one of the other's, which."""
        parents = np.empty(len(self.ids), np.int64)
        parents[self.of_rows] = other.of_rows
        return parents if np.array_equal(parents[self.of_rows], other.of_rows) else None


def id_columns(*formulas: Formula) -> list[str]:
    return list(dict.fromkeys(name for formula in formulas for term in formula.groupings for name in term))


def learn_members(
    binary: Formula, continuous: Formula, ids: pd.DataFrame, joint: bool
) -> tuple[Members, ...]:
    """From the ids of the rows used."""
    terms = {frozenset(term): term for term in (*continuous.groupings, *binary.groupings)}
    found = []
    for key in dict.fromkeys(map(frozenset, (*binary.groupings, *continuous.groupings))):
        known = numbered(ids[list(terms[key])])
        examples = np.empty(known.max() + 1, np.intp)
        examples[known[known >= 0]] = np.flatnonzero(known >= 0)
        own = pd.DataFrame({name: _ids_at(ids[name].array, examples) for name in terms[key]})
        first, second = (key in map(frozenset, formula.groupings) for formula in (binary, continuous))
        found.append(Members.of(Grouping(terms[key], (first, second), len(own)), own, known))
    return _with_twins_joined(found) if joint else tuple(found)


def _ids_at(column: pd.Categorical, rows: np.ndarray) -> np.ndarray | pd.Categorical:
    return np.asarray(column[rows]) if codebook_of(column) is None else column[rows]


def _with_twins_joined(found: list[Members]) -> tuple[Members, ...]:
    """The two formulas may spell one grouping in two ways. Kept apart, its intercepts would not correlate."""
    joined = list(found)
    for of_z in (own for own in found if own.grouping.in_formulas == (True, False)):
        of_y = [own for own in joined if own.grouping.in_formulas == (False, True)]
        if (twin := next((own for own in of_y if _are_twins(of_z, own)), None)) is None:
            continue
        both = f"{of_z.grouping.term} and {twin.grouping.term} put the rows in the same groups"
        if not (whole := [own for own in (of_z, twin) if own.lacks_id is None]):
            warn(
                f"{both}, but each has gaps, so their intercepts do not correlate. "
                "Use one id in both formulas."
            )
            continue
        kept = min(whole, key=lambda own: len(own.grouping.columns))
        warn(f"{both}, so they were fitted as one grouping, {kept.grouping.name!r}.")
        joined[joined.index(of_z)] = replace(kept, grouping=replace(kept.grouping, in_formulas=(True, True)))
        joined.remove(twin)
    return tuple(joined)


def _are_twins(first: Members, second: Members) -> bool:
    """Whether they divide alike the rows that have both ids."""
    has_both = (first.known >= 0) & (second.known >= 0)
    numbers = [pd.factorize(own.known[has_both])[0] for own in (first, second)]
    return np.array_equal(*numbers) and 0 < numbers[0].max(initial=0) < len(numbers[0]) - 1


def numbered(ids: pd.DataFrame) -> np.ndarray:
    """Each row's combination of these categorical ids, counted in their order, or −1 if one is missing."""
    numbers, is_whole = np.zeros(len(ids), np.int64), ids.notna().all(axis=1).to_numpy()
    for _, column in ids.items():
        both = numbers[is_whole] * len(column.cat.categories) + column.cat.codes.to_numpy()[is_whole]
        numbers[is_whole] = pd.factorize(both, sort=True)[0]
    return np.where(is_whole, numbers, -1)


def find_groups(known: pd.DataFrame, ids: pd.DataFrame) -> np.ndarray:
    """Each new row's position among the known groups, or −1."""
    ours, theirs = [], []
    for name, column in known.items():
        own, new = pd.Categorical(column), ids[name].array
        ours.append(own.codes)
        theirs.append(np.append(matching_ids(own.categories, new.categories, str(name)), -1)[new.codes])
    return pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))


def group_labels(ids: pd.DataFrame) -> pd.Series:
    """The ids themselves, joined by colons if there are several."""
    first, *others = (pd.Series(np.asarray(column)) for _, column in ids.items())
    return first.astype(str).str.cat([own.astype(str) for own in others], sep=":") if others else first


def first_groups(groupings: Sequence[Grouping]) -> np.ndarray:
    """Where each grouping begins when all their groups lie end to end, and then their number."""
    return np.cumsum([0, *(grouping.groups for grouping in groupings)])


def freedoms_of(groupings: Sequence[Grouping], joint: bool) -> np.ndarray:
    """By grouping, whether it has a spread in U, a spread in y, and a correlation between them."""
    used = [grouping.in_formulas for grouping in groupings]
    return np.array([[*own, joint and all(own)] for own in used], bool).reshape(-1, 3)


def require_distinct_groups(
    members: Sequence[Members], has_responses: Sequence[np.ndarray], weighting: Weighting
) -> None:
    for position, own in enumerate(members):
        name, term = own.grouping.name, own.grouping.term
        if len(own.ids) == 1:
            raise InputError(
                f"Every row has the same {name!r}, so there is only one group, whose intercept is the "
                f"formula's own. Leave out {term}."
            )
        if own.sizes(weighting.counts).max() == 1:
            raise InputError(
                f"Every row has a different {name!r}, so each is a group of its own, and the groups' "
                f"intercepts cannot be told from the rows' errors. Leave out {term}."
            )
        for role, is_used, has in zip(
            ("binary", "continuous"), own.grouping.in_formulas, has_responses, strict=True
        ):
            if is_used and own.sizes(weighting.times(has)).max() == 1:
                raise InputError(
                    f"No group of {name!r} has the {role} response in more than one row, so its intercepts "
                    f"cannot be told from the rows' errors. Leave {term} out of that formula."
                )
        for other in members[:position]:
            overlap = np.logical_and(own.grouping.in_formulas, other.grouping.in_formulas).any()
            if overlap and len(own.ids) == len(other.ids) and own.parents_in(other) is not None:
                raise InputError(
                    f"{other.grouping.name!r} and {name!r} put the rows in the same groups, so their "
                    "intercepts cannot be told apart. Keep one of them."
                )
