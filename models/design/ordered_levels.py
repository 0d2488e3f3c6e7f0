"""The levels of an ordinal z, in their order."""

import ast
from typing import Any

import pandas as pd

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.events import Label
from blqq_pymc.models.design.expressions import Expression
from blqq_pymc.models.design.formulas import Factor
from blqq_pymc.models.design.materializing import materialize
from blqq_pymc.tables.codebook import codebook_of

MOST_LEVELS = 60


def ordered_levels(
    response: Factor, inputs: pd.DataFrame, values: pd.Series, state: dict[str, Any]
) -> list[Label]:
    """All that are declared, or else those that some row has. `values` are the response's, in `inputs`."""
    if _lists_levels(response):
        return materialize(((response,),), inputs, {}, state, {}).levels[response.code]
    if values.dtype.kind in "biuf":
        return sorted(values.unique().tolist())
    codebook = codebook_of(values)
    if codebook is None and getattr(values.dtype, "ordered", False):
        return values.cat.categories.tolist()
    if codebook is not None and codebook.order == "declared":
        return list(codebook.levels)
    if codebook is not None:
        numbers: dict[Label, Any] = {level: codebook.number(level) for level in codebook.levels}
        if None not in numbers.values():
            return sorted(numbers, key=numbers.__getitem__)
    present = values.drop_duplicates().sort_values().tolist()
    example = ", ".join(map(repr, present[:8])) + ", ..." * (len(present) > 8)
    name = (
        response.code if response.method == "python" or response.code.isidentifier() else f"`{response.code}`"
    )
    raise InputError(
        f"The ordinal response {response.code!r} is text whose order is not known: {listing(present)}. "
        f"List its levels from the lowest to the highest, as in C({name}, levels=[{example}]) ~ ..., or "
        "make it numbers or an ordered pandas categorical."
    )


def require_level_count(name: str, levels: list[Label]) -> None:
    if len(levels) < 2:
        raise InputError(
            f"The ordinal response {name!r} needs two or more levels, but has {listing(levels) or 'none'}."
        )
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"The ordinal response {name!r} has {len(levels):,} levels, and the most is {MOST_LEVELS}. "
            "Put its values in bands."
        )


def _lists_levels(response: Factor) -> bool:
    if response.method != "python" or (expression := Expression(response.code)).function != "C":
        return False
    return isinstance(call := expression.tree, ast.Call) and any(own.arg == "levels" for own in call.keywords)
