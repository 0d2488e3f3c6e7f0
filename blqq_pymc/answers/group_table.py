"""Each group's effects, with their intervals."""

import numpy as np
import pandas as pd

from blqq_pymc.fitted.groups import effects_in_units
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.rows.groups import first_groups, group_labels
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.system.turns import in_turn

BLOCK_CELLS = 1 << 21  # draws times groups


@in_turn()
def group_table(record: Record, prob: float = 0.95) -> pd.DataFrame:
    spec = record.specification
    groups = record.fitted_groups("A table or plot of groups")
    levels = interval_levels(prob)
    firsts, parts, kept = first_groups(spec.groupings), [], groups.effects[..., 0, 0].size
    for k, (grouping, ids) in enumerate(zip(spec.groupings, groups.ids, strict=True)):
        own, labels = slice(firsts[k], firsts[k + 1]), group_labels(ids)
        layout, draws = spec.parameters.groups.layouts[k], groups.effects[..., own]
        blocks = np.array_split(draws, min(1 + draws.size // BLOCK_CELLS, len(ids)), axis=-1)
        # With few draws, the usual quantiles would cover too little.
        ends = [
            np.quantile(effects_in_units(spec, k, block), levels, axis=(0, 1), method="weibull")
            for block in blocks
        ]
        (lower, upper), means = np.concatenate(ends, axis=-1), effects_in_units(spec, k, groups.means[:, own])
        by_response = layout.responses.argsort(kind="stable")
        for j in by_response[layout.is_present[by_response]]:
            columns = {
                "grouping": grouping.name,
                "group": labels if len(spec.groupings) == 1 else labels.astype(object),
                "response": RESPONSES[layout.responses[j]],
                **({"term": layout.names[j]} if spec.has_slopes else {}),
                "rows": groups.sizes[own],
            }
            parts.append(pd.DataFrame(columns | {"mean": means[j], "lower": lower[j], "upper": upper[j]}))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["draws"] = kept
    return record.labelled(table)
