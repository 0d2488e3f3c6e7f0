"""One way to predict from, and to score, any of the five methods."""

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, require_choice, warn
from blqq_pymc.models.new_rows import read_new_rows
from blqq_pymc.studies.method_record import MethodRecord
from blqq_pymc.tables import Data, ReadOptions


class FittedMethod:
    """What `fit_method` returns. `record` is for the package's own use, and its fields may change.

    Attributes:
        method: Its name.
        diagnostics: For a Bayesian method, the least `ess`, the greatest `r_hat`, and NUTS's `divergences`.
    """

    def __init__(self, record: MethodRecord) -> None:
        self.method, self.diagnostics, self.record = record.method, record.diagnostics, record

    @property
    def rho(self) -> float | None:
        """The estimate of ρ, from the two methods that have one."""
        return self.record.rho

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        """The columns response, term, estimate and selected, in the data's units.

        A Bayesian method selects a term whose interval excludes zero; the others, any that is not zero.
        """
        return self.record.coefficients(prob)

    def predict(
        self, new: Data, *, given: str | None = None, read: ReadOptions | None = None
    ) -> pd.DataFrame:
        """The columns `probability` and `mean` on `new`'s index, as `Fit.predict` defines them."""
        require_choice("given", given, (None, "binary", "continuous"))
        rows, complete = self._read(new, read, [given] if given else [])
        values = np.full((len(rows), 2), np.nan)
        if len(complete):
            record, known = self.record, rows.iloc[complete]
            found = record.forecast(known, record.y(known) if given == "continuous" else np.zeros(len(known)))
            log_chance = found.log_chance_given_y if given == "continuous" else found.log_chance
            mean = np.choose(record.z(known), found.mean_given_z) if given == "binary" else found.mean
            values[complete] = np.column_stack([np.exp(log_chance[1]), mean])
        return pd.DataFrame(values, index=rows.index, columns=["probability", "mean"])

    def score(self, new: Data, *, read: ReadOptions | None = None) -> pd.Series:
        """RMSPE, ME, AUC and log scores on rows with both responses, from x alone and given the other."""
        rows, complete = self._read(new, read, ["binary", "continuous"])
        if not len(complete):
            raise InputError("There are no complete rows to score.")
        return pd.Series(self.record.scores(rows.iloc[complete]), name=self.method)

    def __repr__(self) -> str:
        spec = self.record.specification
        rows = counted(spec.counts.used, "row")
        return f"<{self.method} of {spec.binary.name} and {spec.continuous.name}, fitted to {rows}>"

    def _read(self, new: Data, read: ReadOptions | None, roles: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        spec = self.record.specification
        responses = [name for role in roles for name in spec.sides[role].formula.response_columns]
        rows, complete = read_new_rows(spec, new, read, responses)
        if len(complete) < len(rows):
            empty = counted(len(rows) - len(complete), "row")
            warn(f"There is no prediction for {empty} with a missing value.")
        return rows, complete
