"""The posterior mean of a standardised risk, at many settings at once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from blqq_pymc.answers import passes
from blqq_pymc.answers.averaged_rows import AveragedRows
from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.answers.row_blocks import DESIGN_ROWS, Job, answer_rows
from blqq_pymc.answers.row_summaries import RISK_COLUMNS
from blqq_pymc.answers.settings import Setting
from blqq_pymc.errors import InputError
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.specification import RESPONSES

ROWS_AT_ONCE = 8 * DESIGN_ROWS


class RiskSurface:
    """Each setting is one more block of rows, since a pass for each would be mostly overhead."""

    def __init__(
        self,
        record: Record,
        risk: JointRisk,
        rows: AveragedRows,
        settings: Sequence[Setting],
        draws: int | None,
        cells: int,
    ) -> None:
        """`cells` is about how many rows times draws the whole job has."""
        self.spec, self.risk, self.settings = record.specification, risk, settings
        if named := [own.name for own in settings if own.name in self.spec.explaining_columns]:
            raise InputError(
                f"{named[0]!r} is a response, so it is no setting to search over. To compare values of it, "
                "use contrast."
            )
        self.rows = rows.having(RESPONSES)
        parameters = record.parameters(draws)
        self._pass = passes.risks(parameters, risk, (0.5, 0.5), cells // parameters.draws)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """From the settings' positions by (point, setting)."""
        step = max(1, ROWS_AT_ONCE // len(self.rows))
        blocks = (positions[first : first + step] for first in range(0, len(positions), step))
        return np.concatenate([self._of_block(block) for block in blocks])

    def _of_block(self, positions: np.ndarray) -> np.ndarray:
        count = len(self.rows)
        others = self.rows.predictors.iloc[np.tile(np.arange(count), len(positions))]
        columns = {name: column.array for name, column in others.items()}
        for setting, own in zip(self.settings, positions.T, strict=True):
            columns[setting.name] = setting.at(own).repeat(count).array
        table = pd.DataFrame(columns, others.index, copy=False)
        jobs = [Job(np.arange(len(table)), self._pass)]
        try:
            risks = answer_rows(self.spec, table, self.risk.limits_in(table), jobs, len(RISK_COLUMNS), False)
        except InputError as error:
            raise InputError(f"Some of these settings cannot be used: {error}") from None
        if not np.isfinite(risks).all():
            raise InputError("At some of these settings the predictions are too large to compute.")
        return risks[:, 0].reshape(-1, count) @ self.rows.shares
