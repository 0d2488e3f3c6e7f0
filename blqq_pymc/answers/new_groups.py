"""The groups of new rows: which are known, and draws for those that are not."""

import numpy as np
import pandas as pd

from blqq_pymc.answers.known_groups import given_groups
from blqq_pymc.errors import listing, warn
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.laws.row_law import Indices, PredictiveLaw
from blqq_pymc.models.new_rows import RowGroups, read_new_groups
from blqq_pymc.models.specification import Specification
from blqq_pymc.tables import MissingCodes, Table


def new_groups(record: Record, new: Table, missing_codes: MissingCodes | None) -> RowGroups:
    spec = record.specification
    groups = read_new_groups(spec, record.groups.ids if record.groups else None, new, missing_codes)
    if record.groups is None and (given := np.flatnonzero((groups.shared >= 0).any(axis=0))).size:
        names = listing(spec.groupings[k].name for k in given)
        warn(
            f"This fit was saved without its groups, so every {names} counts as new, and is averaged over. "
            "Save it with include_groups=True (--include-groups) to use the fitted intercepts."
        )
    return groups


def warn_if_groups_are_known(record: Record, new: Table, missing_codes: MissingCodes | None) -> None:
    """For a risk, which would otherwise disagree with the same row's prediction for no reason that shows."""
    if record.groups is not None and (new_groups(record, new, missing_codes).known >= 0).any():
        warn(
            "The risks are averaged over groups, even for rows whose group the fit knows. "
            "Predictions for those rows use the group's own intercepts, and so can differ. "
            'For risks that do too, pass groups="known" (--groups known).'
        )


def by_known_groupings(known: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
    """The positions, in sets whose rows know the same groupings."""
    patterns = _patterns(known)[positions]
    return [positions[patterns == pattern] for pattern in np.unique(patterns)]


def what_was_known(spec: Specification, known: np.ndarray, answered: np.ndarray) -> pd.Categorical:
    """For each row: "known", "averaged", or such as "hospital known, mother averaged"."""
    _, examples, entries = np.unique(_patterns(known)[answered], return_index=True, return_inverse=True)
    labels, codes = [], np.full(len(known), -1)
    for words in np.where(known[answered[examples]] < 0, "averaged", "known").tolist():
        each = (f"{grouping.name} {word}" for grouping, word in zip(spec.groupings, words, strict=True))
        labels.append(words[0] if len(set(words)) == 1 else ", ".join(each))
    codes[answered] = entries
    return pd.Categorical.from_codes(codes, labels)


class GroupedDraws:
    """Known groups have their own effects, and the rows of a new group share fresh ones."""

    def __init__(self, record: Record, groups: RowGroups, draws: int, rng: np.random.Generator) -> None:
        available = given_groups(record, draws, needs_effects=bool((groups.known >= 0).any()))
        self.given, self.known = available.at(np.arange(draws) % available.within.draws), groups.known
        # By grouping: each row's new group, and those groups' effects by (group, draw, effect).
        self.fresh = []
        for root, numbers in zip(self.given.spreads.roots, groups.unknown().T, strict=True):
            whites = rng.standard_normal((draws, root.shape[-1], numbers.max(initial=-1) + 1))
            self.fresh.append((numbers, (root @ whites).transpose(2, 0, 1)))

    def rows(
        self, x1: np.ndarray, x2: np.ndarray, positions: np.ndarray, dependence: Dependence | None
    ) -> tuple[PredictiveLaw, Indices]:
        indices = self.given.indices(x1, x2, self.known[positions])
        for k, (numbers, effects) in enumerate(self.fresh):
            is_new = numbers[positions] >= 0
            for response, x in enumerate((x1, x2)):
                columns = self.given.spreads.columns(k, response, x[is_new])
                of_rows = effects[numbers[positions[is_new]]]
                indices[response][is_new] += (of_rows @ columns[..., None])[..., 0]
        return self.given.within.completed(x2, indices, None, dependence)


def _patterns(known: np.ndarray) -> np.ndarray:
    return (known >= 0) @ 2 ** np.arange(known.shape[1])
