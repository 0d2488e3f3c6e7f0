"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

Neither is imported until it is needed, since each takes seconds.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr


@cache
def has_arviz_1() -> bool:
    return int(metadata.version("arviz").split(".")[0]) >= 1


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


def sample_with_pymc_nuts(**settings: Any) -> Any:
    """PyMC 6 would otherwise hand over to nutpie wherever that is installed."""
    import pymc as pm

    return pm.sample(nuts_sampler="pymc", **settings)
