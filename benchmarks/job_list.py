"""The jobs that jobs.py times. They use only the public interface, so that they run on any commit."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import workloads
from isolation import Record, peak_megabytes
from quality import quality
from workloads import Workload, cohort

import blqq_pymc as bq

WARM_UP_ROWS = 2000
# Enough to load the compiled code of the slower models, whose whole fits can take minutes.
SHORT_RUN = {"draws": 100, "tune": 100, "chains": 1}
LEAST_SECONDS = 1.0  # a quicker fit is repeated within its process, with other seeds


@dataclass(frozen=True)
class Settings:
    chains: int
    scale: float  # of the rows
    births_file: str | None = None

    def rows(self, full: int) -> int:
        return max(min(full, WARM_UP_ROWS), round(full * self.scale))


@dataclass(frozen=True)
class Fitting:
    """A fit of a named workload, or else of simulated rows."""

    rows: int = 0
    levels: int = 0
    prevalence: float | None = None
    workload: str | None = None
    slopes: str = "hierarchy"
    errors: str = "normal"

    def data(self, settings: Settings) -> Workload:
        if self.workload:
            return workloads.load(
                self.workload, settings.births_file, self.slopes, self.errors, settings.scale
            )
        return Workload(cohort(settings.rows(self.rows), self.levels))

    def fit(self, workload: Workload, settings: Settings, seed: int, **run: Any) -> bq.Fit:
        run = {"chains": settings.chains} | run
        return bq.fit(**vars(workload), prevalence=self.prevalence, seed=seed, progressbar=False, **run)

    def warmed(self, settings: Settings) -> bq.Fit:
        """A small fit of the same kind, which loads the compiled code."""
        if self.workload is None:
            return self.fit(Workload(cohort(WARM_UP_ROWS, min(self.levels, 20))), settings, seed=0)
        whole = self.data(settings)
        small = replace(whole, data=whole.data.head(WARM_UP_ROWS).copy())
        is_slow = self.errors != "normal" or self.slopes == "sparse" or self.workload in workloads.WITH_GROUPS
        return self.fit(small, settings, seed=0, **(SHORT_RUN if is_slow else {}))

    def save(self, settings: Settings, path: Path) -> Iterator[Record]:
        self.fit(self.data(settings), settings, seed=1).save(path, include_data=True)
        yield {}

    def measure(self, settings: Settings, repeat: int) -> Iterator[Record]:
        workload, spent, megabytes = self.data(settings), 0.0, 0.0
        for seed in count(1000 * repeat + 1):
            began = _clocks()
            fit = self.fit(workload, settings, seed)
            cost = _since(began)
            megabytes = megabytes or cost["megabytes"]  # before ArviZ is imported to judge the draws
            found = quality(fit.idata)
            yield cost | found | {"megabytes": megabytes, "rate": found["ess"] / cost["seconds"]}
            if (spent := spent + cost["seconds"]) > LEAST_SECONDS:
                return


@dataclass(frozen=True)
class Answering:
    """One method of a saved fit, asked about `rows` new rows if it takes any."""

    method: str
    fitting: Fitting
    rows: int = 0

    def warm(self, settings: Settings, folder: Path) -> None:
        if hasattr(bq.Fit, self.method):
            # Only a large job loads compiled code, on a commit that has any.
            has_compiled = Path(bq.__file__).with_name("answers").joinpath("compiled").is_dir()
            rows = max(settings.rows(self.rows) * has_compiled, WARM_UP_ROWS // 10)
            QUESTIONS[self.method](self.fitting.warmed(settings), cohort(rows, seed=2), folder)

    def measure(self, settings: Settings, saved: Path, result: Path) -> Iterator[Record]:
        if not hasattr(bq.Fit, self.method):
            return
        fit, new = bq.load(saved), cohort(settings.rows(self.rows), seed=2)
        fit.summary()  # a fit that was not loaded has its diagnostics already
        began = _clocks()
        answer = QUESTIONS[self.method](fit, new, result.parent)
        cost = _since(began)
        if answer is not None:
            answer.to_pickle(result)
        yield cost


@dataclass(frozen=True)
class Waiting:
    """First fits, one after another, in a new process that finds no compiled code."""

    fittings: tuple[Fitting, ...]

    def measure(self, settings: Settings, launched: float) -> Iterator[Record]:
        """The seconds from the process's launch to the end of each fit."""
        ends = {}
        for fitting in self.fittings:
            fitting.fit(fitting.data(settings), settings, seed=1)
            ends[FIRST_FITS[fitting]] = time.time() - launched
        yield ends


def _loo(fit: bq.Fit, new: pd.DataFrame, folder: Path) -> pd.DataFrame:
    found = fit.loo()
    pointwise = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    return pd.DataFrame({"elpd": pointwise.to_numpy(), "pareto_k": found.pareto_k.to_numpy()})


def _report(fit: bq.Fit, new: pd.DataFrame, folder: Path) -> None:
    fit.report(folder / "report.html")


def _clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


def _since(began: tuple[float, float]) -> Record:
    wall, processor = _clocks()
    return {"seconds": wall - began[0], "cpu": processor - began[1], "megabytes": peak_megabytes()}


QUESTIONS: dict[str, Callable[[bq.Fit, pd.DataFrame, Path], Any]] = {
    "predict": lambda fit, new, _: fit.predict(new, progressbar=False),
    "risk": lambda fit, new, _: fit.risk(new, below=-1.0, progressbar=False),
    "effects": lambda fit, new, _: fit.effects(new, progressbar=False),
    "contrast": lambda fit, new, _: fit.contrast({"x0": 1.0}, {"x0": 0.0}, new, progressbar=False),
    "loo": _loo,
    "report": _report,
}
FIRST_FITS = {
    Fitting(workload="births2k"): "a plain fit",
    Fitting(workload="births2k", errors="mixture"): "then a mixture",
    Fitting(workload="mothers2k"): "then groups",
}
JOBS: dict[str, Fitting | Answering | Waiting] = {
    "first_fit": Waiting(tuple(FIRST_FITS)[:1]),
    "first_fits": Waiting(tuple(FIRST_FITS)),
    "fit100": Fitting(100),
    "fit100k": Fitting(100_000),
    "levels50": Fitting(100_000, levels=50),
    "levels100": Fitting(100_000, levels=100),
    "prevalence": Fitting(100_000, prevalence=0.02),
    "fit3m": Fitting(3_000_000, levels=50),
    **{name: Fitting(workload=name) for name in workloads.NAMES},
    "sparse30": Fitting(workload="sim30", slopes="sparse"),
    "mixture9k": Fitting(workload="births9k", errors="mixture"),
    "mixture100k": Fitting(workload="rows100k", errors="mixture"),
    "mothers": Fitting(workload="mothers"),
    "twins": Fitting(workload="twins"),
    "groups8": Fitting(workload="groups8"),
    "mixture_mothers": Fitting(workload="mothers4k", errors="mixture"),
    "predict": Answering("predict", Fitting(100_000), rows=100_000),
    "risk": Answering("risk", Fitting(100_000), rows=20_000),
    "effects": Answering("effects", Fitting(100_000), rows=100_000),
    "contrast": Answering("contrast", Fitting(100_000), rows=100_000),
    "loo": Answering("loo", Fitting(20_000)),
    "loo_groups": Answering("loo", Fitting(workload="mothers2k")),
    "report": Answering("report", Fitting(workload="births")),
    "report100k": Answering("report", Fitting(100_000)),
    "report50": Answering("report", Fitting(100_000, levels=50)),
}
LONGEST = "fit3m"
