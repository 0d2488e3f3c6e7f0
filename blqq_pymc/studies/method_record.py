"""What any of the five methods leaves once it is fitted, and the studies' questions of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from blqq_pymc.answers.forecasts import Forecast, forecast
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import Law
from blqq_pymc.models.new_rows import designs, given_outcomes
from blqq_pymc.models.specification import Specification
from blqq_pymc.studies.scores import scores
from blqq_pymc.system.threads import single_threaded_blas


@dataclass(frozen=True, eq=False)
class MethodRecord:
    method: str
    specification: Specification
    rows: pd.DataFrame
    parameters: Parameters[Law]  # in the data's units
    diagnostics: dict[str, float]

    @property
    def rho(self) -> float | None:
        law = self.parameters.law
        return (
            float(law.rho.mean()) if isinstance(law, NormalLaw) and self.specification.options.joint else None
        )

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        spec, beta = self.specification, self.parameters.beta_continuous
        names = spec.continuous.encoding.names
        blocks = {"binary": (spec.binary.encoding.names, self.parameters.beta_binary)}
        if self.method == "BHQQ":
            blocks |= {f"continuous, z = {z}": (names, own) for z, own in enumerate(beta)}
        else:
            blocks["continuous"] = names, beta[0] if self.method == "SM(F)" else beta
        parts = []
        for response, (terms, draws) in blocks.items():
            lower, upper = np.quantile(draws, interval_levels(prob), axis=0)
            columns = {"response": response, "term": terms, "estimate": draws.mean(axis=0)}
            parts.append(pd.DataFrame(columns | {"selected": (lower > 0) | (upper < 0)}))
        return pd.concat(parts, ignore_index=True)

    def forecast(self, rows: pd.DataFrame, y: np.ndarray) -> Forecast:
        with single_threaded_blas():
            return forecast(self.parameters, *designs(self.specification, rows), y)

    def scores(self, rows: pd.DataFrame) -> dict[str, float]:
        y = self.y(rows)
        return scores(self.forecast(rows, y), self.z(rows), y)

    def z(self, rows: pd.DataFrame) -> np.ndarray:
        return given_outcomes(self.specification, self.rows, ["binary"], rows).level.astype(int)

    def y(self, rows: pd.DataFrame) -> np.ndarray:
        return given_outcomes(self.specification, self.rows, ["continuous"], rows).y
