"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

Neither is imported until it is needed, since each takes seconds.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

from blqq_pymc.system.cache_folders import provide_cache_folders
from blqq_pymc.system.interrupts import undisguised_interrupts

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr


@cache
def has_arviz_1() -> bool:
    return int(metadata.version("arviz").split(".")[0]) >= 1


def keeps_traced_variables() -> bool:
    """Whether predictive sampling reuses a variable in the trace even when its parents are drawn afresh."""
    return int(metadata.version("pymc").split(".")[0]) >= 6


@contextmanager
def careful_import() -> Iterator[None]:
    """For importing PyMC or ArviZ, which write in the home folder and take long enough to be interrupted."""
    provide_cache_folders()
    with undisguised_interrupts():
        yield


def seed_step(step: Any, rng: np.random.Generator) -> None:
    """Give one of PyMC's own steps a chain's generator."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune=0, draws=0)  # NUTS makes no use of the lengths
    else:
        step.set_rng(rng)


class ChainHooks:
    """Gives a step method one hook, `begin_chain`, whichever PyMC starts the chain."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.begin_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.begin_chain(rng)


def container_of(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    if has_arviz_1():
        import xarray as xr

        return xr.DataTree.from_dict(dict(groups))
    with careful_import():
        import arviz as az

    return az.InferenceData(**groups)


def group_of(container: Any, name: str) -> xr.Dataset:
    group = container[name]
    return group.to_dataset() if hasattr(group, "children") else group


def add_group(container: Any, name: str, group: xr.Dataset) -> None:
    if has_arviz_1():
        container[name] = group
    else:
        container.add_groups({name: group})
