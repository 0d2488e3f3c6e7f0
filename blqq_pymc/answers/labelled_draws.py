"""An answer's draws, labelled by chain and draw as the posterior's are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from blqq_pymc.answers.request import Request
from blqq_pymc.errors import InputError, require_count
from blqq_pymc.fitted.posterior import evenly_spaced
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.limits import require_memory

if TYPE_CHECKING:
    import xarray as xr

SAMPLE = ("chain", "draw")
Dimensioned = tuple[tuple[str, ...], np.ndarray]  # the names of its axes before the last, which is the draws


def with_whole_chains(record: Record, request: Request) -> Request:
    """If the draws are wanted, each chain must give the same number."""
    if request.summary or request.draws is None:
        return request
    require_count("draws", request.draws, 1)
    chains = record.posterior.shape[0]
    if request.draws < chains:
        raise InputError(f"With summary=False, draws must be at least the number of chains, {chains}.")
    return replace(request, draws=request.draws - request.draws % chains)


def require_room(what: str, values: int, draws: int) -> None:
    remedy = "Ask for fewer draws with draws=, or for fewer at a time."
    require_memory(f"{draws:,} draws for {what}", 2 * values * draws, remedy)  # ArviZ makes a copy


def draw_numbers(record: Record, most: int | None, stride: int = 1) -> np.ndarray:
    """Within each chain, the draws that are used when at most so many are taken from every `stride`th."""
    chains, draws = record.posterior.shape
    available = np.arange(0, draws, stride)
    return available[evenly_spaced(len(available), None if most is None else most // chains)]


def dataset_of(
    record: Record,
    numbers: np.ndarray,
    variables: Mapping[str, Dimensioned],
    coordinates: Mapping[str, Any],
) -> xr.Dataset:
    """From arrays whose last axis has the draws with these `numbers`, with the chains end to end."""
    import xarray as xr

    chains, found = record.posterior.shape[0], {}
    for name, (dims, values) in variables.items():
        by_draw = np.moveaxis(values, -1, 0)
        found[name] = (*SAMPLE, *dims), by_draw.reshape(chains, len(numbers), *by_draw.shape[1:])
    return xr.Dataset(found, {"chain": np.arange(chains), "draw": numbers, **coordinates}, record.labels)
