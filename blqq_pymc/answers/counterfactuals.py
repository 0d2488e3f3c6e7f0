"""Sums over rows under a scenario, when one response explains the other.

The explaining response follows its own formula, unless the scenario sets it. Given its observed value, a row
keeps the errors that this value implies, which is what makes an effect on the treated.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from blqq_pymc.answers.draw_sums import DrawSums
from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.structure import Structure
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.new_rows import designs_of
from blqq_pymc.models.scenarios import Scenario, blaming, rows_under
from blqq_pymc.models.specification import Specification

QUANTITY_OF = {"binary": "probability", "continuous": "mean"}


def sets_response(structure: Structure | None, names: Collection[str]) -> bool:
    """Whether a scenario for these columns sets the explaining response."""
    if structure is None or set(structure.columns).isdisjoint(names):
        return False
    if not set(structure.columns) <= set(names):
        raise InputError(
            f"To set {structure.source.name}, set all its columns: {listing(structure.columns)}."
        )
    return True


def counterfactual_sums(
    spec: Specification,
    sums: DrawSums,
    quantities: list[str],
    rows: pd.DataFrame,
    scenarios: tuple[Scenario, Scenario],
    shares: np.ndarray,
    is_given: bool,
) -> dict[str, np.ndarray]:
    """Of each design that is needed, and of each quantity at each draw.

    The first scenario is the one in which the explaining response arises, and the second that of the other.
    """
    structure, (of_source, of_target) = spec.structure, scenarios
    assert structure is not None
    source, target, own = structure.explaining, structure.explained, QUANTITY_OF[structure.explaining]
    is_known = is_given or sets_response(structure, of_target)
    with blaming(of_source):
        designs = designs_of(spec, rows if is_given else rows_under(rows, of_source), [source])
    changed, found = rows_under(rows, of_target), {}
    values = structure.values_in(changed) if is_known else None
    if own in quantities and values is not None:
        found[own] = np.full(sums.parameters.draws, shares @ values)
    elif own in quantities:
        found[own] = _plain_sum(sums, source, designs[source], shares)
    if others := [name for name in quantities if name != own]:
        with blaming(of_target):
            designs |= designs_of(spec, changed if is_known else structure.at_reference(changed), [target])
            dependence = None if is_known else Dependence.of(structure, changed)
        x1, x2 = designs["binary"], designs["continuous"]
        limits = sums.risk.limits_in(changed) if sums.risk else np.empty((len(rows), 0))
        if dependence is not None:
            found |= natural_sums(sums, others, x1, x2, dependence, limits, shares)
        elif others == [QUANTITY_OF[target]] and not is_given:
            found[others[0]] = _plain_sum(sums, target, designs[target], shares)
        else:
            assert values is not None
            observed = structure.values_in(rows) if is_given else None
            found |= _sums_at(sums, source, others, x1, x2, values, observed, limits, shares)
    return found | {role: shares @ design for role, design in designs.items()}


def natural_sums(
    sums: DrawSums,
    quantities: list[str],
    x1: np.ndarray,
    x2: np.ndarray,
    dependence: Dependence,
    limits: np.ndarray,
    shares: np.ndarray,
) -> dict[str, np.ndarray]:
    """With the explaining response averaged over."""

    def of_block(at: np.ndarray) -> np.ndarray:
        law, indices = sums.parameters.predictive(x1[at], x2[at], dependence.at(at))

        def values(name: str) -> np.ndarray:
            if name == "risk" and sums.risk is not None:
                return sums.risk.chance(law, indices, limits[at])
            return law.mean(indices) if name == "mean" else law.chance(indices.binary)

        return np.array([shares[at] @ values(name) for name in quantities])

    totals = sums.in_blocks(of_block, np.arange(len(shares)), is_threaded=dependence.is_linear)
    return dict(zip(quantities, totals, strict=True))


def _plain_sum(sums: DrawSums, role: str, design: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return sums.of_chances(design, shares) if role == "binary" else sums.of_means(design, shares)


def _sums_at(
    sums: DrawSums,
    source: str,
    quantities: list[str],
    x1: np.ndarray,
    x2: np.ndarray,
    values: np.ndarray,
    observed: np.ndarray | None,
    limits: np.ndarray,
    shares: np.ndarray,
) -> dict[str, np.ndarray]:
    """With the explaining response held at these values, and perhaps given those that were observed."""
    risk = sums.risk

    def with_z_held(at: np.ndarray) -> dict[str, np.ndarray]:
        law, indices = sums.parameters.of_rows(x1[at], x2[at])
        sign = None if observed is None else 2 * observed[at, None] - 1
        found = {"mean": law.mean(indices) if sign is None else law.mean_given_z(indices, sign)}
        if risk is not None:
            within = law.chance_between(indices, (limits[at, :1], limits[at, 1:]), sign)
            if sign is not None:
                within = np.minimum(within / np.maximum(law.chance_of_class(indices.binary, sign), 1e-300), 1)
            found["risk"] = risk.of_independent(values[at, None], within)
        return found

    def with_y_held(at: np.ndarray) -> dict[str, np.ndarray]:
        law, indices = sums.parameters.of_rows(x1[at], x2[at])
        if observed is None:
            found = {"probability": law.chance(indices.binary)}
        else:
            found = {"probability": law.chance_given_y(indices, observed[at, None])}
        if risk is not None:
            is_within = (limits[at, 0] < values[at]) & (values[at] < limits[at, 1])
            found["risk"] = risk.of_independent(found["probability"], is_within[:, None])
        return found

    def of_block(at: np.ndarray) -> np.ndarray:
        found, shape = (
            with_z_held(at) if source == "binary" else with_y_held(at),
            (len(at), sums.parameters.draws),
        )
        return np.array([shares[at] @ np.broadcast_to(found[name], shape) for name in quantities])

    return dict(zip(quantities, sums.in_blocks(of_block, np.arange(len(shares))), strict=True))
