"""The joint log likelihood of each training row, a block of rows at a time.

What ArviZ is given has the expanded table's rows, since it knows nothing of counts.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from blqq_pymc.answers.group_likelihood import Batch, GroupLikelihood, part, slices
from blqq_pymc.errors import InputError
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.new_rows import designs
from blqq_pymc.stacks import add_group, group_of
from blqq_pymc.system.threads import available_cores, single_threaded_blas
from blqq_pymc.system.turns import in_turn

BLOCK_CELLS = 1 << 16  # rows times draws, so that a block stays in cache
DESIGN_ROWS = 8192  # encoded at once
Work = Callable[[np.ndarray], np.ndarray]  # from a block's log likelihood by (row, draw), to values by row


def add_log_likelihood(record: Record, idata: Any) -> Any:
    offer_log_likelihood(record, idata)
    group_of(idata, "log_likelihood").load()
    return idata


def offer_log_likelihood(record: Record, idata: Any) -> None:
    """Add the group, with values that take no time or memory until they are read."""
    from blqq_pymc.answers.on_demand import on_demand  # importing xarray is slow

    if record.specification.survey:
        raise InputError(
            "Leave-one-out cross-validation and the rows' log likelihoods have no meaning under a survey "
            "design, whose rows are not independent and whose draws are rescaled. To compare fits, use "
            "their intervals and bq.checks."
        )
    if not hasattr(idata, "log_likelihood"):
        sizes = dict(zip(("chain", "draw", "row"), shape_of(record), strict=True))
        joint = on_demand(sizes, partial(_matrix, record))
        joint["draw"] = stride_of(record) * joint["draw"]
        add_group(idata, "log_likelihood", joint.to_dataset(name="joint"))


def shape_of(record: Record) -> tuple[int, int, int]:
    chains, draws = record.posterior.shape
    rows = record.weighting.rows(np.ones(len(record.training_rows("The log likelihood")), bool))
    return chains, -(-draws // stride_of(record)), rows


def stride_of(record: Record) -> int:
    """With groups, only the draws at which their intercepts were kept are used."""
    return record.groups.stride if record.groups else 1


def over_rows(record: Record, work: Work, positions: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the work's results for the training rows at these positions."""
    spec, rows, parameters = (
        record.specification,
        record.training_rows("The log likelihood"),
        record.parameters(),
    )
    with in_turn():
        z, y = spec.responses.z(spec.binary.formula, rows), spec.responses.y(spec.continuous.formula, rows)
    if spec.groupings:
        _over_groups(record, GroupLikelihood(record, z, y), work, positions, out)
        return

    def block(chunk: np.ndarray, x1: np.ndarray, x2: np.ndarray, own: slice) -> np.ndarray:
        indices, at = parameters.indices(x1[own], x2[own]), chunk[own]
        return work(parameters.law.log_likelihood(indices, z[at], y[at], spec.sampling_rates))

    designs_at = _designer(record)
    for chunk in (slice(first, first + DESIGN_ROWS) for first in range(0, len(positions), DESIGN_ROWS)):
        at = positions[chunk]
        fill_in_blocks(out[chunk], partial(block, at, *designs_at(at)), parameters.draws)


def _over_groups(
    record: Record, likelihood: GroupLikelihood, work: Work, positions: np.ndarray, out: np.ndarray
) -> None:
    def fill(batch: Batch, x1: np.ndarray, x2: np.ndarray, own: slice) -> None:
        places = batch.places[own]
        out[firsts[places[places >= 0]]] = work(
            likelihood.of_batch(part(batch, own), x1[own], x2[own])[places >= 0]
        )

    distinct, firsts, back = np.unique(positions, return_index=True, return_inverse=True)
    designs_at, step = _designer(record), max(1, BLOCK_CELLS // likelihood.given.within.draws)
    with single_threaded_blas(), ThreadPoolExecutor(available_cores()) as pool:
        for batch in likelihood.batches(distinct, DESIGN_ROWS):
            list(pool.map(partial(fill, batch, *designs_at(batch.rows)), slices(batch, step)))
    if len(distinct) < len(positions):
        out[:] = out[firsts[back]]


def fill_in_blocks(out: np.ndarray, block: Callable[[slice], np.ndarray], draws: int) -> None:
    step = max(1, BLOCK_CELLS // draws)

    def fill(start: int) -> None:
        out[start : start + step] = block(slice(start, start + step))

    # Once it has freed an array this large, glibc keeps the blocks' memory instead of mapping it for each.
    np.empty(32 * BLOCK_CELLS)
    with single_threaded_blas(), ThreadPoolExecutor(available_cores()) as pool:
        list(pool.map(fill, range(0, len(out), step)))


def _designer(record: Record) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From some training rows' positions to their designs."""
    spec, rows = record.specification, record.training_rows("The log likelihood")
    # A term such as `x - x.mean()` has its fitted values only among all the rows.
    if spec.row_dependent_terms:
        x1, x2 = designs(spec, rows)
        return lambda at: (x1[at], x2[at])
    return lambda at: designs(spec, rows.iloc[at])


def _matrix(record: Record, positions: np.ndarray) -> np.ndarray:
    """By (draw, row), at positions in the expanded table."""
    draws = int(np.prod(shape_of(record)[:2]))
    back: np.ndarray | slice = slice(None)
    if (counts := record.weighting.counts) is not None:
        originals = record.weighting.originals(np.ones(len(counts), bool), positions)
        positions, back = np.unique(originals, return_inverse=True)
    values = np.empty((draws, len(positions)))
    over_rows(record, np.asarray, positions, values.T)
    return values[:, back]
