"""Refusing random effects that the rows cannot tell from something else."""

from collections.abc import Sequence

import numpy as np

from blqq_pymc.errors import InputError
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.rows.groups import Grouping, Members
from blqq_pymc.models.rows.weighting import Weighting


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
            ("binary", "continuous"), own.grouping.in_responses, has_responses, strict=True
        ):
            if is_used and own.sizes(weighting.times(has)).max() == 1:
                raise InputError(
                    f"No group of {name!r} has the {role} response in more than one row, so its intercepts "
                    f"cannot be told from the rows' errors. Leave {term} out of that formula."
                )
        for other in members[:position]:
            overlap = _named_effects(own.grouping) & _named_effects(other.grouping)
            if overlap and len(own.ids) == len(other.ids) and own.parents_in(other) is not None:
                raise InputError(
                    f"{other.grouping.name!r} and {name!r} put the rows in the same groups, so their "
                    "intercepts cannot be told apart. Keep one of them."
                )


def require_varying_slopes(
    members: Sequence[Members],
    sides: Sequence[Side],
    has_responses: Sequence[np.ndarray],
    weighting: Weighting,
) -> None:
    """Refuse slopes that the rows cannot tell from an intercept, or from the rows' own errors."""
    for own in (own for own in members if own.grouping.slopes):
        layout, columns = own.grouping.layout(joint=False), own.columns
        for response, (side, has) in enumerate(zip(sides, has_responses, strict=True)):
            effects = np.flatnonzero(layout.is_present & (layout.responses == response))
            terms = [term.text for term in side.formula.slopes if set(term.ids) >= set(own.grouping.columns)]
            if not (slopes := effects[effects > 1]).size:
                continue
            term, groups = " + ".join(terms or [own.grouping.term]), own.of_rows[has]
            for j in slopes if own.grouping.in_formulas[response] else ():
                example = np.empty(len(own.ids))
                example[groups] = values = columns[j, has]
                if np.allclose(example[groups], values, rtol=0, atol=1e-9):
                    raise InputError(
                        f"In {term}, {layout.names[j]!r} never varies within a group, so no group has a "
                        "slope in it. Leave it out of that term. It can stay among the ordinary ones."
                    )
            count, rows = len(effects) * len(np.unique(groups)), weighting.rows(has)
            if count >= rows:
                raise InputError(
                    f"{term} gives {side.name} {count:,} random effects, and it has only {rows:,} rows, "
                    "so they cannot be told from the rows' errors. Use fewer slopes."
                )


def _named_effects(grouping: Grouping) -> set[tuple[int, str]]:
    layout = grouping.layout(joint=False)
    return {(int(layout.responses[j]), layout.names[j]) for j in layout.order}
