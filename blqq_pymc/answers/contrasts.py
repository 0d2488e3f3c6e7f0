"""Contrasts between scenarios: adjusted risks and means, their differences, and their ratios."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.answers import labelled_draws, passes
from blqq_pymc.answers.averaged_rows import require_data_for_reading, rows_to_average
from blqq_pymc.answers.counterfactuals import QUANTITY_OF, sets_response
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_selection_note
from blqq_pymc.answers.joint_risk import JointRisk, RiskArguments
from blqq_pymc.answers.measures import MEASURES, measure_draws, measure_summaries
from blqq_pymc.answers.prior_influence import with_prior_note
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.standardising import Standardised, standardised
from blqq_pymc.errors import InputError, counted, gathered_warnings, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.structure import Structure
from blqq_pymc.models.scenarios import Choices, Scenario, is_several, read_choices, read_scenario
from blqq_pymc.models.specification import Specification
from blqq_pymc.system.progress import progress
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ["quantity", "measure", "mean", "lower", "upper"]
DATASET_NAMES = [*labelled_draws.SAMPLE, "measure", "probability", "mean", "risk"]
UNMOVED = 1e-14  # a relative change in a design's average that is only rounding error


class _Pair(NamedTuple):
    """One contrast among those asked for."""

    labels: tuple[Any, ...]  # its group if there are groups, and then its value of each listed predictor
    where: str  # the same in words
    baseline: Standardised
    changed: Standardised


@in_turn()
@gathered_warnings()  # or each block of rows would repeat them
def contrast(
    record: Record,
    changed: Mapping[str, Any],
    baseline: Mapping[str, Any],
    data: Data | None,
    request: Request,
    asked: RiskArguments,
    by: str | None,
    max_rows: int | None,
) -> pd.DataFrame | xr.Dataset:
    spec, request = record.specification, labelled_draws.with_whole_chains(record, request)
    interval_levels(request.prob)  # which refuses a bad one before the work is done
    reference, (common, listed) = _read_baseline(spec, baseline), _read_changed(spec, changed)
    risk, parameters = asked.optional(), record.parameters(request.draws)
    require_data_for_reading(data, request)
    scenarios = {*reference}, {*common, *listed}
    is_given = _is_given_response(spec, by, scenarios)
    unread = set() if is_given else scenarios[0] & scenarios[1]
    limits = risk.columns if risk else ()
    rows = rows_to_average(record, data, request, "A contrast", unread, by, limits, is_given)
    groups = {value: group.at_most(max_rows) for value, group in rows.groups().items()}
    count = math.prod(map(len, listed.values()))
    values = 3 * len(groups) * count * (1 if request.summary else len(MEASURES))
    labelled_draws.require_room(counted(len(groups) * count, "contrast"), values, parameters.draws)
    visits, done, pairs = (1 + count) * sum(map(len, groups.values())), 0.0, []
    with progress("Standardising", visits, request.progressbar) as report:
        sums = passes.draw_sums(parameters, visits * (1 + passes.risk_work(risk)), risk)

        def advance(more: float) -> None:
            nonlocal done
            done += more
            report(round(done))

        for value, group in groups.items():
            before = standardised(spec, sums, group, reference, advance)
            for chosen, scenario in _combinations(listed):
                after = standardised(spec, sums, group, common | scenario, advance)
                where = "" if by is None else f" where {by} = {value}"
                if chosen:
                    where += " at " + ", ".join(f"{name} = {own}" for name, own in chosen.items())
                pairs.append(_Pair((*[value] * (by is not None), *chosen.values()), where, before, after))
    if spec.structure and any(sets_response(spec.structure, own) for own in scenarios):
        _leave_out_response(spec.structure, pairs, risk)
    axes = _axes(by, list(groups), listed, COLUMNS if request.summary else DATASET_NAMES)
    result = _table(record, pairs, axes, request) if request.summary else _draws(record, pairs, axes, request)
    result.attrs["rows"] = sum(group.size for group in groups.values())
    warn_of_misfit(record, risk, rows.predictors)
    result = with_prior_note(record, result, _moves(spec, pairs))
    return with_selection_note(record, result, "What this contrast says of {y}")


def design_moves(before: Standardised, after: Standardised) -> dict[str, np.ndarray]:
    """By response, the change in its design's average row.

    It is exactly 0 where a column has not moved, since the data may leave its coefficient boundless.
    """
    moves = {}
    for role, average in before.average_rows.items():
        moved = after.average_rows[role]
        moves[role] = np.where(np.isclose(moved, average, rtol=UNMOVED, atol=0), 0, moved - average)
    return moves


def _is_given_response(spec: Specification, by: str | None, scenarios: Iterable[set[str]]) -> bool:
    """Whether the groups are of the explaining response, and no scenario leaves it free to come out anew."""
    if (structure := spec.structure) is None or not isinstance(by, str):
        return False
    if by != structure.source.name and by not in structure.columns:
        return False
    causes = structure.source.formula.predictors
    return all(sets_response(structure, own) or own.isdisjoint(causes) for own in scenarios)


def _leave_out_response(structure: Structure, pairs: list[_Pair], risk: JointRisk | None) -> None:
    """A response that is set has no outcome to compare."""
    for pair in pairs:
        for side in (pair.baseline, pair.changed):
            side.draws.pop(QUANTITY_OF[structure.explaining], None)
    if risk is not None and risk.sign is not None and structure.explaining == "binary":
        warn(
            f"This risk is partly of {structure.source.name}, which the contrast sets. For the chance that "
            f"{structure.target.name} alone passes a limit, use event=None (--y-alone)."
        )


def _read_baseline(spec: Specification, baseline: object) -> Scenario:
    if isinstance(baseline, Mapping) and any(map(is_several, baseline.values())):
        raise InputError("baseline takes one value for each predictor. Only changed may have several.")
    return read_scenario(spec, "baseline", baseline)


def _read_changed(spec: Specification, changed: object) -> tuple[Scenario, dict[str, Choices]]:
    """The predictors that are given one value, and those given a list."""
    if not isinstance(changed, Mapping):
        return read_scenario(spec, "changed", changed), {}
    single = {name: value for name, value in changed.items() if not is_several(value)}
    common = read_scenario(spec, "changed", single)
    return common, {
        str(name): read_choices(spec, str(name), own) for name, own in changed.items() if name not in single
    }


def _combinations(listed: dict[str, Choices]) -> Iterator[tuple[dict[str, Any], Scenario]]:
    """Each combination of the listed values, and its scenario. The last predictor changes fastest."""
    for values in product(*listed.values()):
        chosen = dict(zip(listed, values, strict=True))
        yield chosen, {name: listed[name][value][name] for name, value in chosen.items()}


def _axes(by: str | None, groups: list[Any], listed: dict[str, Choices], own: list[str]) -> dict[str, list]:
    """The headings that tell the contrasts apart, with their values. The result has its `own` names too."""
    axes: dict[str, list] = {}
    if by is not None:
        if by in own:
            warn(f"The result has a column {by!r} of its own, so the groups are under 'by_{by}'.")
        axes[f"by_{by}" if by in own or by in listed else by] = groups
    for name, choices in listed.items():
        if name in own:
            warn(f"The result has a column {name!r} of its own, so its values are under 'changed_{name}'.")
        axes[f"changed_{name}" if name in own else name] = list(choices)
    return axes


def _table(record: Record, pairs: list[_Pair], axes: dict[str, list], request: Request) -> pd.DataFrame:
    levels, lines = interval_levels(request.prob), []
    for labels, where, before, after in pairs:
        for quantity, draws in before.draws.items():
            summaries = measure_summaries(quantity, draws, after.draws[quantity], levels, where)
            lines += [(*labels, quantity, measure, *summary) for measure, summary in summaries.items()]
    return record.labelled(pd.DataFrame(lines, columns=[*axes, *COLUMNS]))


def _draws(record: Record, pairs: list[_Pair], axes: dict[str, list], request: Request) -> xr.Dataset:
    shape, variables = (*map(len, axes.values()), len(MEASURES), -1), {}
    for quantity in pairs[0].baseline.draws:
        draws = [
            measure_draws(quantity, before.draws[quantity], after.draws[quantity], where)
            for _, where, before, after in pairs
        ]
        variables[quantity] = (*axes, "measure"), np.reshape(draws, shape)
    numbers = labelled_draws.draw_numbers(record, request.draws)
    return labelled_draws.dataset_of(record, numbers, variables, axes | {"measure": list(MEASURES)})


def _moves(spec: Specification, pairs: list[_Pair]) -> dict[str, dict[str, np.ndarray]]:
    moves: dict[str, dict[str, np.ndarray]] = {role: {} for role in spec.sides}
    for _, where, before, after in pairs:
        for role, move in design_moves(before, after).items():
            moves[role][f"the contrast{where}"] = move
    return moves
