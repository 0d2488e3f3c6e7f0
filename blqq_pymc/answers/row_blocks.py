"""Answering for each of many rows, a block at a time and on all the cores."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.answers.passes import RowPass
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.new_rows import open_designs
from blqq_pymc.models.specification import Specification
from blqq_pymc.system.progress import progress
from blqq_pymc.system.threads import available_cores, single_threaded_blas, thread_pool

DESIGN_ROWS = 8192  # encoded at once


class Job(NamedTuple):
    """Some of the rows, and how to answer for them."""

    positions: np.ndarray
    row_pass: RowPass
    groups: np.ndarray | None = None  # of all the rows, if the pass needs them


def answer_rows(
    spec: Specification,
    rows: pd.DataFrame,
    known: np.ndarray,
    jobs: list[Job],
    width: int,
    progressbar: bool,
    given: str | None = None,
) -> np.ndarray:
    """By (row, column), and NaN in any row that no job has. `known` is the `given` response, or limits."""
    out, total, done = np.full((len(rows), width), np.nan), sum(len(job.positions) for job in jobs), 0

    def fill(
        job: Job,
        positions: np.ndarray,
        x1: np.ndarray,
        x2: np.ndarray,
        dependence: Dependence | None,
        start: int,
    ) -> None:
        at = positions[own := slice(start, start + job.row_pass.step)]
        further: list[object] = [] if job.groups is None else [job.groups[at]]
        further += [] if dependence is None else [dependence.at(own)]
        out[at] = job.row_pass.summarise(x1[own], x2[own], known[at], *further)

    with (
        single_threaded_blas(),
        thread_pool(available_cores()) as pool,
        progress("Predicting", total, progressbar) as report,
    ):
        for job in jobs:
            for first in range(0, len(job.positions), DESIGN_ROWS):
                positions = job.positions[first : first + DESIGN_ROWS]
                x1, x2, dependence = open_designs(spec, rows.iloc[positions], given)
                of_block = partial(fill, job, positions, x1, x2, dependence)
                starts = range(0, len(positions), job.row_pass.step)
                is_threaded = dependence is None or dependence.is_linear
                for start, _ in zip(
                    starts, (pool.map if is_threaded else map)(of_block, starts), strict=True
                ):
                    report(done + start)
                done += len(positions)
                report(done)
    return out
