"""Taking a study from wherever it stopped to its end."""

import os
from contextlib import closing
from dataclasses import dataclass

from blqq_pymc.errors import InputError, gathered_warnings, require_count
from blqq_pymc.fitting import fit
from blqq_pymc.studies.folder import Folder
from blqq_pymc.studies.simulator import simulate
from blqq_pymc.studies.tasks import Attempt, Study
from blqq_pymc.studies.workers import Finished, Tasks, run_locally, run_on_cluster
from blqq_pymc.system.progress import progress, say
from blqq_pymc.system.threads import available_cores


@dataclass(frozen=True)
class Execution:
    """Where a study runs and is kept. None of this changes its numbers."""

    out: str | os.PathLike[str] | None
    workers: int | None
    scheduler: str | None
    progressbar: bool

    def __post_init__(self) -> None:
        if self.workers is not None:
            require_count("workers", self.workers, 1)
            if self.scheduler is not None:
                raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler.strip()):
            raise InputError(f"scheduler must be an address such as tcp://host:8786, not {self.scheduler!r}.")


def execute(study: Study, sampler: str, execution: Execution) -> dict[str, list[Attempt]]:
    """Every task's attempts, in the study's own order whatever order they finished in."""
    tasks = study.tasks()
    folder = None if execution.out is None else Folder(execution.out, study.settings())
    done = {name: kept for name in tasks if folder and (kept := folder.load(name))}
    if done and execution.progressbar:
        say(f"Resuming: {len(done):,} of {len(tasks):,} tasks are already done.")
    if waiting := {name: task for name, task in tasks.items() if name not in done}:
        with (
            closing(_start(study, waiting, sampler, execution)) as finished,
            progress("Fitting", len(tasks), execution.progressbar, at_once=True) as report,
        ):
            report(len(done))
            for name, attempts in finished:
                if folder:
                    folder.keep(name, attempts)
                done[name] = attempts
                report(len(done))
    return {name: done[name] for name in tasks}


def _start(study: Study, tasks: Tasks, sampler: str, execution: Execution) -> Finished:
    if execution.scheduler is not None:
        return run_on_cluster(study, tasks, execution.scheduler)
    _compile(sampler, execution.progressbar)
    return run_locally(study, tasks, min(execution.workers or available_cores(), len(tasks)))


def _compile(sampler: str, progressbar: bool) -> None:
    """Fill the kernels' disk cache with a throwaway fit, or every worker would compile them at once."""
    if sampler == "nuts":
        return
    data = simulate(p=2, sparsity=0, seed=0)
    with gathered_warnings(quiet=True), progress("Setting up the sampler", show=progressbar):
        throwaway = fit(
            data.train, data.binary, data.continuous, sampler=sampler, draws=8, chains=1, progressbar=False
        )
    if throwaway.run.interrupted:
        raise KeyboardInterrupt
