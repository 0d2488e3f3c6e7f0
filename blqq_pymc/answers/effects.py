"""Average marginal effects on the event's probability and on y."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from blqq_pymc.answers import passes
from blqq_pymc.answers.averaged_rows import rows_encoded_at_once, rows_to_average
from blqq_pymc.answers.draw_sums import DrawSums
from blqq_pymc.answers.extrapolation import with_selection_note
from blqq_pymc.answers.request import QUIET_CELLS, Request
from blqq_pymc.errors import counted, gathered_warnings, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.changes import Change, changes, design_at, design_slope
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.system.progress import progress
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data

Roles = tuple[str, ...]


@in_turn()
@gathered_warnings()  # or each block of rows would repeat them
def average_effects(
    record: Record, data: Data | None, max_rows: int | None, request: Request
) -> pd.DataFrame:
    spec, levels = record.specification, interval_levels(request.prob)
    averaged = rows_to_average(record, data, request, "effects()").at_most(max_rows)
    rows, weights = averaged.predictors, averaged.shares
    parameters, step = record.parameters(request.draws), rows_encoded_at_once(spec)
    # Building designs is much of the work, so formulas with the same terms share it.
    shared = spec.binary.encoding.terms == spec.continuous.encoding.terms
    wanted: dict[Roles, list[Change]] = {
        roles: list(changes(spec.sides[roles[0]], rows, spec.indicators))
        for roles in ([RESPONSES] if shared else [(role,) for role in RESPONSES])
    }
    work = len(rows) * _work(next(iter(wanted.values())))
    sums, count = passes.draw_sums(parameters, work), sum(map(len, wanted.values()))
    totals = {
        (role, change): np.zeros(parameters.draws)
        for role in RESPONSES
        for change in wanted[RESPONSES if shared else (role,)]
    }
    slopeless: Counter[tuple[Roles, Change]] = Counter()
    done, show = 0, request.progressbar and len(rows) * parameters.draws * count > 4 * QUIET_CELLS
    with single_threaded_blas(), progress("Averaging effects", count, show) as report:
        for roles, listed in wanted.items():
            for first in range(0, len(rows), step):
                own = rows.iloc[first : first + step], weights[first : first + step]
                block = _Block(spec.sides[roles[0]], roles, sums, *own)
                for change, effects in block.effects(listed):
                    for role in roles:
                        totals[role, change] += effects[role]
                    slopeless[roles, change] += block.slopeless[change]
                    report((done := done + len(block.rows)) // len(rows))
    for (_, change), without in (+slopeless).items():
        warn(
            f"The slope in {change.predictor} is infinite or undefined in "
            f"{counted(without, 'row')}, as that of sqrt(x) is at 0, so its average is left empty. "
            "For the average elsewhere, give effects() the other rows."
        )
    lines = [
        (role, change.predictor, change.label, draws.mean(), *np.quantile(draws, levels))
        for (role, change), draws in totals.items()
    ]
    table = pd.DataFrame(lines, columns=["response", "predictor", "contrast", "mean", "lower", "upper"])
    table.attrs["rows"] = averaged.size
    table = record.labelled(table)
    return (
        with_selection_note(record, table, "The effect on {y}")
        if spec.continuous.formula.predictors
        else table
    )


def _work(wanted: list[Change]) -> float:
    """For a row and a draw: one pass for all the slopes, and one for each level and each reference."""
    of_levels = [change.target for change in wanted if not change.is_slope]
    return passes.SLOPE_WORK * (len(of_levels) < len(wanted)) + len(of_levels) + len(set(of_levels))


class _Block:
    """Σ weight × effect over some rows, for each draw of the responses that share a design."""

    def __init__(self, side: Side, roles: Roles, sums: DrawSums, rows: pd.DataFrame, weights: np.ndarray):
        self.side, self.roles, self.sums, self.rows, self.weights = side, roles, sums, rows, weights
        self.slopeless: Counter[Change] = Counter()

    def effects(self, wanted: list[Change]) -> Iterator[tuple[Change, dict[str, np.ndarray]]]:
        yield from self._slopes([change for change in wanted if change.is_slope]).items()
        target, before = None, (np.empty(0), np.empty(0))
        for change in (change for change in wanted if not change.is_slope):
            if change.target != target:
                target, before = change.target, self._at(change, change.reference)
            design, chance = self._at(change, change.level)
            yield change, {"binary": chance - before[1], "continuous": self._on_y(design - before[0])}

    def _at(self, change: Change, level: object) -> tuple[np.ndarray, np.ndarray]:
        """The design with every row at one level, and the sum of its chances."""
        design = design_at(self.side, self.rows, change.target, level)
        return design, self.sums.of_chances(design, self.weights) if "binary" in self.roles else np.empty(0)

    def _slopes(self, wanted: list[Change]) -> dict[Change, dict[str, np.ndarray]]:
        """A chance's slope is Σⱼ βⱼ × column j's slope × the law's, so one pass serves every predictor."""
        effects: dict[Change, dict[str, np.ndarray]] = {}
        distinct: dict[bytes, int] = {}  # the columns' slopes, of which plain terms all have the same
        moved: list[tuple[Change, int, int]] = []
        for change in wanted:
            shift = design_slope(self.side, self.rows, change.target)
            if not np.isfinite(shift).all():
                self.slopeless[change] = int((~np.isfinite(shift).all(axis=1)).sum())
                effects[change] = dict.fromkeys(RESPONSES, np.array(np.nan))
                continue
            effects[change] = {
                "binary": np.zeros(self.sums.parameters.draws),
                "continuous": self._on_y(shift),
            }
            for column in np.flatnonzero(shift.any(axis=0)).tolist() if "binary" in self.roles else ():
                moved.append((change, column, distinct.setdefault(shift[:, column].tobytes(), len(distinct))))
        if moved:
            weights = (np.array([np.frombuffer(slopes) for slopes in distinct]) * self.weights).T
            totals = self.sums.of_slopes(self.side.encoding.matrix(self.rows), weights)
            for change, column, place in moved:
                effects[change]["binary"] += self.sums.parameters.beta_binary[:, column] * totals[place]
        return effects

    def _on_y(self, shift: np.ndarray) -> np.ndarray:
        beta = self.sums.parameters.beta_continuous
        return beta @ (self.weights @ shift) if "continuous" in self.roles else np.empty(0)
