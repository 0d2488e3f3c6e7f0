"""A fit as ArviZ's and PyMC's own objects."""

from typing import Any

from blqq_pymc.fitted.record import Record
from blqq_pymc.models.specifying import problem_of
from blqq_pymc.stacks import container_of


def inference_data(record: Record) -> Any:
    """A copy, which the user is free to edit."""
    return container_of({name: group.copy(deep=True) for name, group in record.datasets().items()})


def pymc_model(record: Record) -> Any:
    from blqq_pymc.models.graph import build_graph  # importing PyMC takes seconds

    spec, rows = record.specification, record.training_rows("fit.model")
    latent = "u" in record.posterior.variables
    return build_graph(spec, problem_of(spec, rows), latent, store_u=latent, data=rows)
