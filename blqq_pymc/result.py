"""A fitted model, and everything a user can ask of it."""

from __future__ import annotations

import os
import platform
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc import stacks
from blqq_pymc.answers import effects, likelihood, prediction
from blqq_pymc.errors import InputError
from blqq_pymc.fitted import diagnostics
from blqq_pymc.fitted.posterior import Posterior, interval_levels
from blqq_pymc.models.design.responses import Label
from blqq_pymc.models.preparation import Data, MissingCodes, Prepared
from blqq_pymc.models.specification import Specification, problem_of
from blqq_pymc.seeds import Seed
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import ColumnKind, ReadOptions
from blqq_pymc.version import __version__

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


@dataclass(frozen=True)
class Run:
    """How the draws were made."""

    sampler: str
    seed: int
    tune: int  # the longest of the chains' warm-ups
    interrupted: bool
    versions: dict[str, str]


@cache
def installed_versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("pymc", "arviz", "numba", "numpy", "formulaic")}
    return {"blqq-pymc": __version__, "python": platform.python_version(), **packages}


class Fit:
    """What `fit` and `load` return. Attributes with a leading underscore are internal to the package."""

    def __init__(
        self,
        spec: Specification,
        posterior: Posterior,
        run: Run,
        cautions: tuple[str, ...],
        kinds: dict[str, ColumnKind],
        missing_codes: dict[str, list[float | str]],
        rows: pd.DataFrame | None,
    ) -> None:
        self.run = run
        self._spec, self._posterior, self._cautions = spec, posterior, cautions
        self._kinds, self._missing_codes, self._rows = kinds, missing_codes, rows

    @property
    def event(self) -> Label:
        """The binary response's value that counts as z = 1."""
        return self._spec.responses.event

    @property
    def warnings(self) -> list[str]:
        """What a reader of these results should be told."""
        return [*self._cautions, *filter(None, [self._convergence_warning])]

    @cached_property
    def idata(self) -> Any:
        """The draws, in the installed ArviZ's own container."""
        return stacks.container_of({name: group.copy(deep=True) for name, group in self._datasets().items()})

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model that was sampled, with U integrated out unless u was stored."""
        from blqq_pymc.models.pymc_model import model_with_data

        rows, spec = self._training_rows("fit.model"), self._spec
        problem = problem_of(spec, rows)
        latent = "u" in self._posterior.variables
        return model_with_data(Prepared(spec, problem, rows, [], self._missing_codes), latent, store_u=latent)

    @in_turn()
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd, equal-tailed interval, ESS and R-hat."""
        draws = np.array([values.ravel() for values in self._posterior.scalars(self._spec).values()])
        lower, upper = np.quantile(draws, interval_levels(prob), axis=1)
        sd = draws.std(axis=1, ddof=1) if draws.shape[1] > 1 else np.nan
        estimates = {"mean": draws.mean(axis=1), "sd": sd, "lower": lower, "upper": upper}
        table = pd.DataFrame(estimates, index=self._mixing.index).join(self._mixing)
        return self._labelled(table.rename_axis("parameter"))

    @in_turn()
    def select(self, prob: float = 0.95) -> pd.DataFrame:
        """The paper's rule: a term is selected if its equal-tailed interval excludes zero."""
        parameters, parts = self._posterior.parameters(), []
        for (role, side), draws in zip(self._spec.sides.items(), parameters, strict=False):
            lower, upper = np.quantile(draws, interval_levels(prob), axis=0)
            columns = {"response": role, "term": side.encoding.names, "mean": draws.mean(axis=0)}
            parts.append(
                pd.DataFrame(
                    columns | {"lower": lower, "upper": upper, "selected": (lower > 0) | (upper < 0)}
                )
            )
        return self._labelled(pd.concat(parts, ignore_index=True))

    def predict(
        self,
        new: Data,
        *,
        given: str | None = None,
        prob: float = 0.95,
        selected: bool = False,
        draws: int | None = None,
        missing_codes: MissingCodes | None = None,
        read: ReadOptions | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The event's probability and y's mean for each row, averaged over the posterior.

        Args:
            new: Rows with the predictors. One with a missing value gets an empty prediction.
            given: "continuous" makes `probability` P(z = 1 | x, y); "binary" makes `mean` E[y | x, z],
                and the predictive interval likewise.
            prob: The coverage of the intervals.
            selected: Use only the terms that `select(prob)` keeps, and the intercepts.
            draws: Use at most this many draws, to save time.
            missing_codes: Values that mean unknown in these rows, beside those declared for the fit.
            read: How to read a file.
            progressbar: Show progress when there are many rows.

        Returns:
            On `new`'s index: `probability` and `mean`, each with `_lower` and `_upper` credible
            limits, and `predictive_lower` and `predictive_upper` for a new y.
        """
        request = prediction.Request(prob, selected, draws, read, progressbar, missing_codes)
        return self._labelled(prediction.predict(self, new, given, request))

    def risk(
        self,
        new: Data,
        *,
        below: float | None = None,
        above: float | None = None,
        event: bool | None = True,
        prob: float = 0.95,
        selected: bool = False,
        draws: int | None = None,
        missing_codes: MissingCodes | None = None,
        read: ReadOptions | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """P(event, and `above` < y < `below`) for each row, as `risk`, `risk_lower` and `risk_upper`.

        `event=False` asks about non-events, and `event=None` about y alone. The rest is as in `predict`.
        """
        request = prediction.Request(prob, selected, draws, read, progressbar, missing_codes)
        return self._labelled(prediction.risk(self, new, below, above, event, request))

    def simulate(
        self,
        new: Data,
        *,
        draws: int = 1000,
        seed: Seed = None,
        missing_codes: MissingCodes | None = None,
        read: ReadOptions | None = None,
    ) -> xr.Dataset:
        """Joint draws of `z` (1 for the event) and `y` for each row, with dimensions (draw, row)."""
        simulated = prediction.simulate(self, new, draws, seed, read, missing_codes)
        return simulated.assign_attrs(self._labels)

    @in_turn()
    def effects(
        self,
        data: Data | None = None,
        *,
        prob: float = 0.95,
        draws: int | None = None,
        max_rows: int | None = None,
        missing_codes: MissingCodes | None = None,
        read: ReadOptions | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Average marginal effects on the event's probability and on y, in the data's units.

        Numbers get a slope per unit, and factors a difference from their reference level. The average
        is over `data`, by default the training rows, or over a fixed random `max_rows` of them.

        Returns:
            The columns response, predictor, contrast, mean, lower and upper.
        """
        request = prediction.Request(prob, False, draws, read, progressbar, missing_codes)
        return self._labelled(effects.average_effects(self, data, max_rows, request))

    def add_log_likelihood(self) -> Any:
        """Add each row's joint log likelihood to `idata`, and return that, for `az.loo` and `az.compare`."""
        if not hasattr(self.idata, "log_likelihood"):
            stacks.add_group(self.idata, "log_likelihood", likelihood.pointwise_dataset(self))
        return self.idata

    def loo(self) -> Any:
        """ArviZ's Pareto-smoothed leave-one-out cross-validation of both responses together."""
        idata = self.add_log_likelihood()
        import arviz as az

        return az.loo(idata, pointwise=True)

    @in_turn()
    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write one self-contained HTML page of findings, plots, checks and settings."""
        from blqq_pymc.report import write_report

        return write_report(self, path)

    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write a netCDF file for `load` or ArviZ. Training rows are left out unless `include_data`."""
        from blqq_pymc.storage import save

        save(self, path, include_data)

    @in_turn()
    def __repr__(self) -> str:
        from blqq_pymc.report.text import describe

        return describe(self)

    @in_turn()
    def _repr_html_(self) -> str:
        from blqq_pymc.report import notebook_html

        return notebook_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("model", "idata")}

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        return diagnostics.mixing_table(self._posterior.scalars(self._spec))

    @property
    def _convergence_warning(self) -> str | None:
        divergences = int(np.sum(self._posterior.statistics.get("diverging", 0)))
        return diagnostics.convergence_warning(self._mixing, self.run.sampler, divergences)

    @property
    def _labels(self) -> dict[str, str]:
        """What every result says of itself."""
        scope = "sample" if self._spec.options.prevalence is None else "population"
        return {"event": f"{self._spec.binary.name} = {self.event}", "scope": scope}

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs |= self._labels
        return table

    def _datasets(self) -> dict[str, xr.Dataset]:
        attrs: dict[str, str | int] = {
            "inference_library": "blqq-pymc",
            "inference_library_version": self.run.versions["blqq-pymc"],
            "sampler": self.run.sampler,
            "tuning_steps": self.run.tune,
        }
        return self._posterior.datasets(self._spec, attrs | self._labels)

    def _training_rows(self, purpose: str) -> pd.DataFrame:
        if self._rows is None:
            raise InputError(
                f"{purpose} needs the training rows, and this fit was saved without them. "
                "Save it with include_data=True (--include-data) to keep them."
            )
        return self._rows
