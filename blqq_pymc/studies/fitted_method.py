"""One way to predict from, and to score, any of the five methods."""

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from blqq_pymc.answers.forecasts import Forecast, LatentLaw, Law, forecast
from blqq_pymc.errors import InputError, counted, require_choice, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.models.new_rows import designs, given_response, read_new_rows
from blqq_pymc.models.preparation import Data, Prepared
from blqq_pymc.studies.scores import scores
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.tables import ReadOptions, column_kinds

if TYPE_CHECKING:
    from blqq_pymc.result import Fit


class FittedMethod:
    """What `fit_method` returns.

    Attributes:
        method: Its name.
        diagnostics: For a Bayesian method, the least `ess`, the greatest `r_hat`, and NUTS's `divergences`.
    """

    def __init__(self, method: str, prepared: Prepared, law: Law, diagnostics: dict[str, float]) -> None:
        self.method, self.diagnostics = method, diagnostics
        self._law, self._spec, self._rows = law, prepared.specification, prepared.rows
        self._kinds, self._missing_codes = column_kinds(prepared.rows), prepared.missing_codes

    @property
    def rho(self) -> float | None:
        """The estimate of ρ, from the two methods that have one."""
        has_rho = isinstance(self._law, LatentLaw) and self._spec.options.joint
        return float(cast(LatentLaw, self._law).rho.mean()) if has_rho else None

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        """The columns response, term, estimate and selected, in the data's units.

        A Bayesian method selects a term whose interval excludes zero; the others, any that is not zero.
        """
        law, names = self._law, self._spec.continuous.encoding.names
        blocks = {"binary": (self._spec.binary.encoding.names, law.beta_binary)}
        if isinstance(law, LatentLaw):
            blocks["continuous"] = names, law.beta_continuous
        elif self.method == "BHQQ":
            blocks |= {f"continuous, z = {k}": (names, beta) for k, beta in enumerate(law.beta_by_class)}
        else:
            blocks["continuous"] = names, law.beta_by_class[0]
        parts = []
        for response, (terms, draws) in blocks.items():
            lower, upper = np.quantile(draws, interval_levels(prob), axis=0)
            columns = {"response": response, "term": terms, "estimate": draws.mean(axis=0)}
            parts.append(pd.DataFrame(columns | {"selected": (lower > 0) | (upper < 0)}))
        return pd.concat(parts, ignore_index=True)

    def predict(
        self, new: Data, *, given: str | None = None, read: ReadOptions | None = None
    ) -> pd.DataFrame:
        """The columns `probability` and `mean` on `new`'s index, as `Fit.predict` defines them."""
        require_choice("given", given, (None, "binary", "continuous"))
        rows, complete = self._read(new, read, [given] if given else [])
        values = np.full((len(rows), 2), np.nan)
        if len(complete):
            known = rows.iloc[complete]
            found = self._forecast(known, self._y(known) if given == "continuous" else np.zeros(len(known)))
            log_chance = found.log_chance_given_y if given == "continuous" else found.log_chance
            mean = np.choose(self._z(known), found.mean_given_z) if given == "binary" else found.mean
            values[complete] = np.column_stack([np.exp(log_chance[1]), mean])
        return pd.DataFrame(values, index=rows.index, columns=["probability", "mean"])

    def score(self, new: Data, *, read: ReadOptions | None = None) -> pd.Series:
        """RMSPE, ME, AUC and log scores on rows with both responses, from x alone and given the other."""
        rows, complete = self._read(new, read, ["binary", "continuous"])
        if not len(complete):
            raise InputError("There are no complete rows to score.")
        return pd.Series(self._scores(rows.iloc[complete]), name=self.method)

    def __repr__(self) -> str:
        spec = self._spec
        rows = counted(spec.counts.used, "row")
        return f"<{self.method} of {spec.binary.name} and {spec.continuous.name}, fitted to {rows}>"

    @property
    def _as_fit(self) -> "Fit":
        """Reading new rows needs only the specification, rows, kinds and codes, which Fit has too."""
        return cast("Fit", self)

    def _read(self, new: Data, read: ReadOptions | None, roles: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        responses = [name for role in roles for name in self._spec.sides[role].formula.response_columns]
        rows, complete = read_new_rows(self._as_fit, new, read, responses)
        if len(complete) < len(rows):
            empty = counted(len(rows) - len(complete), "row")
            warn(f"There is no prediction for {empty} with a missing value.")
        return rows, complete

    def _scores(self, rows: pd.DataFrame) -> dict[str, float]:
        y = self._y(rows)
        return scores(self._forecast(rows, y), self._z(rows), y)

    def _forecast(self, rows: pd.DataFrame, y: np.ndarray) -> Forecast:
        with single_threaded_blas():
            return forecast(self._law, *designs(self._spec, rows), y)

    def _z(self, rows: pd.DataFrame) -> np.ndarray:
        return given_response(self._as_fit, "binary", rows).astype(int)

    def _y(self, rows: pd.DataFrame) -> np.ndarray:
        return given_response(self._as_fit, "continuous", rows)
