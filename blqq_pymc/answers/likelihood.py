"""The joint log likelihood of each training row, a block of rows at a time.

What ArviZ is given has the expanded table's rows, since it knows nothing of counts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from blqq_pymc.answers.effect_integrals import MOST_DRAWS
from blqq_pymc.answers.group_likelihood import Batch, GroupLikelihood, part, slices
from blqq_pymc.errors import InputError, listing, warn
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.combinations import Feature, require_compatible
from blqq_pymc.models.laws.extended import ExtendedLaw
from blqq_pymc.models.new_rows import fitted_designs
from blqq_pymc.stacks import group_of, set_group
from blqq_pymc.system.progress import Report, progress
from blqq_pymc.system.threads import available_cores, single_threaded_blas, thread_pool
from blqq_pymc.system.turns import in_turn

BLOCK_CELLS = 1 << 16  # rows times draws, so that a block stays in cache
DESIGN_ROWS = 8192  # encoded at once
Work = Callable[[np.ndarray], np.ndarray]  # from a block's log likelihood by (row, draw), to values by row


def add_log_likelihood(record: Record, idata: Any, progressbar: bool) -> Any:
    joint = offer_log_likelihood(record, idata)
    if "joint" not in (group := group_of(idata, "log_likelihood")):
        set_group(idata, "log_likelihood", _with_joint(group, joint))
    with progress("Computing the log likelihood", show=progressbar):
        group_of(idata, "log_likelihood").load()
    return idata


def offer_log_likelihood(record: Record, idata: Any) -> Any:
    """The variable `joint`, whose values take no time or memory until they are read.

    It is put in `idata` only if that has no log likelihood yet. PyMC may have added one of z or y alone.
    """
    from blqq_pymc.answers.on_demand import on_demand  # importing xarray is slow

    require_compatible({Feature.LOG_LIKELIHOOD, *record.specification.options.features})
    if hasattr(idata, "log_likelihood") and "joint" in (group := group_of(idata, "log_likelihood")):
        return group["joint"]
    sizes = dict(zip(("chain", "draw", "row"), shape_of(record), strict=True))
    joint = on_demand(sizes, partial(_matrix, record)).rename("joint")
    joint["draw"] = stride_of(record) * joint["draw"]
    if hasattr(idata, "log_likelihood"):
        return joint
    set_group(idata, "log_likelihood", joint.to_dataset())
    return group_of(idata, "log_likelihood")["joint"]  # which keeps its values once they are read


def _with_joint(group: Any, joint: Any) -> Any:
    """Another log likelihood's group, with ours beside it."""
    import xarray as xr

    try:
        xr.align(group, joint, join="exact", copy=False)
    except ValueError:
        raise InputError(
            f"fit.idata already has a log likelihood, of {listing(group)}, over other rows or draws. "
            "Delete that group first, or use fit.loo(), which does not need it."
        ) from None
    warn(
        f"fit.idata already has a log likelihood, of {listing(group)}. To score both responses, "
        "give ArviZ var_name='joint', or use fit.loo()."
    )
    return group.assign(joint=joint)


def shape_of(record: Record) -> tuple[int, int, int]:
    chains, draws = record.posterior.shape
    rows = record.weighting.rows(np.ones(len(record.training_rows("The log likelihood")), bool))
    return chains, -(-draws // stride_of(record)), rows


def stride_of(record: Record) -> int:
    """With groups, only the draws at which their effects were kept are used.

    Fewer still are used where the effects are integrated out by sampling.
    """
    if record.groups is None:
        return 1
    kept = math.prod(record.groups.effects.shape[:2])
    is_sampled = record.specification.has_slopes or record.specification.law is ExtendedLaw
    return record.groups.stride * (-(-kept // MOST_DRAWS) if is_sampled else 1)


def _group_draws(record: Record) -> np.ndarray:
    """The draws that are used, among those at which the groups' effects were kept."""
    groups = record.fitted_groups("The log likelihood")
    every = np.arange(math.prod(groups.effects.shape[:2])).reshape(groups.effects.shape[:2])
    return every[:, :: stride_of(record) // groups.stride].ravel()


def over_rows(
    record: Record, work: Work, positions: np.ndarray, out: np.ndarray, report: Report = lambda done: None
) -> None:
    """Fill `out` with the work's results for the training rows at these positions."""
    spec = record.specification
    rows = record.training_rows("The log likelihood")
    parameters = record.parameters()
    with in_turn():
        outcomes = spec.outcomes(rows)
    if spec.groupings:
        _over_groups(
            record, GroupLikelihood(record, outcomes, _group_draws(record)), work, positions, out, report
        )
        return

    def block(chunk: np.ndarray, x1: np.ndarray, x2: np.ndarray, own: slice) -> np.ndarray:
        law, indices = parameters.of_rows(x1[own], x2[own])
        return work(law.log_likelihood(indices, outcomes.at(chunk[own]), spec.sampling_rates))

    designs_at = designer(record)
    for chunk in (slice(first, first + DESIGN_ROWS) for first in range(0, len(positions), DESIGN_ROWS)):
        at = positions[chunk]
        fill_in_blocks(out[chunk], partial(block, at, *designs_at(at)), parameters.draws)
        report(chunk.start + len(at))


def _over_groups(
    record: Record,
    likelihood: GroupLikelihood,
    work: Work,
    positions: np.ndarray,
    out: np.ndarray,
    report: Report,
) -> None:
    def fill(batch: Batch, x1: np.ndarray, x2: np.ndarray, own: slice) -> int:
        """It returns the number of rows filled."""
        places = batch.places[own]
        out[firsts[places[places >= 0]]] = work(
            likelihood.of_batch(part(batch, own), x1[own], x2[own])[places >= 0]
        )
        return int(np.count_nonzero(places >= 0))

    distinct, firsts, back = np.unique(positions, return_index=True, return_inverse=True)
    designs_at, step = designer(record), max(1, BLOCK_CELLS // likelihood.given.within.draws)
    done = 0
    with single_threaded_blas(), thread_pool(available_cores()) as pool:
        for batch in likelihood.batches(distinct, DESIGN_ROWS):
            for filled in pool.map(partial(fill, batch, *designs_at(batch.rows)), slices(batch, step)):
                done += filled
                report(done)
    if len(distinct) < len(positions):
        out[:] = out[firsts[back]]


def fill_in_blocks(out: np.ndarray, block: Callable[[slice], np.ndarray], draws: int) -> None:
    step = max(1, BLOCK_CELLS // draws)

    def fill(start: int) -> None:
        out[start : start + step] = block(slice(start, start + step))

    # Once it has freed an array this large, glibc keeps the blocks' memory instead of mapping it for each.
    np.empty(32 * BLOCK_CELLS)
    with single_threaded_blas(), thread_pool(available_cores()) as pool:
        list(pool.map(fill, range(0, len(out), step)))


def designer(record: Record) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From some training rows' positions to their designs."""
    spec, rows = record.specification, record.training_rows("The log likelihood")
    # A term such as `x - x.mean()` has its fitted values only among all the rows.
    if spec.row_dependent_terms:
        x1, x2 = fitted_designs(spec, rows)
        return lambda at: (x1[at], x2[at])
    return lambda at: fitted_designs(spec, rows.iloc[at])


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
