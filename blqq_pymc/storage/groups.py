"""The groups' ids and intercepts as arrays of numbers."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.fitted.groups import FittedGroups
from blqq_pymc.models.specification import Specification

if TYPE_CHECKING:
    import xarray as xr


def describe_groups(groups: FittedGroups) -> dict[str, Any]:
    return {"stride": groups.stride, "are_variables": groups.are_variables}


def groups_as_numbers(groups: FittedGroups, with_rows: bool) -> "xr.Dataset":
    """The ids are JSON, which keeps numbers and text apart."""
    import xarray as xr

    text = json.dumps([[column.tolist() for _, column in ids.items()] for ids in groups.ids])
    variables = {
        "ids": ("byte", np.frombuffer(text.encode(), np.uint8)),
        "sizes": ("group", groups.sizes),
        "means": (("response", "group"), groups.means),
        "intercepts": (("chain", "kept_draw", "response", "group"), groups.intercepts),
    }
    return xr.Dataset(
        variables | ({"of_rows": (("training_row", "grouping"), groups.of_rows)} if with_rows else {})
    )


def groups_from_numbers(
    spec: Specification, sample: tuple[int, ...], saved: dict[str, Any], arrays: dict[str, np.ndarray]
) -> FittedGroups:
    """`sample` is the posterior's shape."""
    ids = tuple(
        pd.DataFrame(dict(zip(grouping.columns, columns, strict=True)))
        for grouping, columns in zip(spec.groupings, json.loads(arrays["ids"].tobytes()), strict=True)
    )
    stride, counts = max(int(saved["stride"]), 1), [grouping.groups for grouping in spec.groupings]
    shape = sample[0], -(-sample[1] // stride), 2, sum(counts)
    if arrays["intercepts"].shape != shape or list(map(len, ids)) != counts:
        raise InputError("it is damaged, since its groups do not match its formulas")
    of_groups = arrays["sizes"], arrays["means"], arrays["intercepts"]
    return FittedGroups(ids, *of_groups, stride, bool(saved["are_variables"]), arrays.get("of_rows"))
