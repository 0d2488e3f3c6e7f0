"""The groups' ids and intercepts as arrays of numbers."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.fitted.groups import FittedGroups
from blqq_pymc.models.rows.groups import most_effects
from blqq_pymc.models.specification import Specification
from blqq_pymc.tables.codebook import Codebook, codebook_of
from blqq_pymc.tables.columns.levels import factor_dtype

if TYPE_CHECKING:
    import xarray as xr


def describe_groups(groups: FittedGroups) -> dict[str, Any]:
    return {"stride": groups.stride, "are_variables": groups.are_variables}


def groups_as_numbers(groups: FittedGroups, with_rows: bool) -> "xr.Dataset":
    """The ids are JSON, which keeps numbers and text apart."""
    import xarray as xr

    ids = [[column.tolist() for _, column in own.items()] for own in groups.ids]
    codes = [[_codes_under(column) for _, column in own.items()] for own in groups.ids]
    variables = {
        "ids": ("byte", np.frombuffer(json.dumps(ids).encode(), np.uint8)),
        "id_codes": ("code_byte", np.frombuffer(json.dumps(codes).encode(), np.uint8)),
        "sizes": ("group", groups.sizes),
        "means": (("response", "group"), groups.means),
        "intercepts": (("chain", "kept_draw", "response", "group"), groups.effects),
    }
    return xr.Dataset(
        variables | ({"of_rows": (("training_row", "grouping"), groups.of_rows)} if with_rows else {})
    )


def groups_from_numbers(
    spec: Specification, sample: tuple[int, ...], saved: dict[str, Any], arrays: dict[str, np.ndarray]
) -> FittedGroups:
    """`sample` is the posterior's shape."""
    values = json.loads(arrays["ids"].tobytes())
    codes = [[None] * len(own) for own in values]  # format 2 has no labels
    if "id_codes" in arrays:
        codes = json.loads(arrays["id_codes"].tobytes())
    ids = tuple(
        pd.DataFrame(dict(zip(grouping.columns, map(_with_codes, columns, own), strict=True)))
        for grouping, columns, own in zip(spec.groupings, values, codes, strict=True)
    )
    stride, counts = max(int(saved["stride"]), 1), [grouping.groups for grouping in spec.groupings]
    shape = sample[0], -(-sample[1] // stride), most_effects(spec.groupings), sum(counts)
    if arrays["intercepts"].shape != shape or list(map(len, ids)) != counts:
        raise InputError("it is damaged, since its groups do not match its formulas")
    of_groups = arrays["sizes"], arrays["means"], arrays["intercepts"]
    return FittedGroups(ids, *of_groups, stride, bool(saved["are_variables"]), arrays.get("of_rows"))


def _codes_under(ids: pd.Series) -> dict[str, str] | None:
    """The label of each code, for the groups that were fitted."""
    if (codebook := codebook_of(ids)) is None:
        return None
    fitted = set(ids)
    return {code: label for code, label in codebook.aliases.items() if label in fitted}


def _with_codes(ids: list[Any], labels: dict[str, str] | None) -> list[Any] | pd.Categorical:
    if labels is None:
        return ids
    levels = list(dict.fromkeys(ids))
    return pd.Categorical(ids, dtype=factor_dtype(levels, Codebook(levels, aliases=labels)))
