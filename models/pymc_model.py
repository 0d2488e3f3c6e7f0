"""The PyMC model that users get, whose data nodes read a new table just as predictions do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blqq_pymc.errors import InputError
from blqq_pymc.models.design.encoding import row_label
from blqq_pymc.models.graph import JointModel, build_graph
from blqq_pymc.models.graph_rows import UserData
from blqq_pymc.models.new_rows import designs, read_new_rows
from blqq_pymc.models.preparation import Data, Prepared
from blqq_pymc.models.specification import Specification
from blqq_pymc.tables import ColumnKind, column_kinds


def model_with_data(prepared: Prepared, latent: bool, store_u: bool) -> JointModel:
    spec, rows = prepared.specification, prepared.rows
    reader = _Reader(spec, column_kinds(rows), prepared.missing_codes)
    data = UserData(designs(spec, rows), spec.responses.y(spec.continuous.formula, rows), reader.designs_of)
    return build_graph(spec, prepared.problem, latent, store_u, data=data)


@dataclass(frozen=True)
class _Reader:
    """The part of a fit that reading new rows needs, which a model has before any draws."""

    _spec: Specification
    _kinds: dict[str, ColumnKind]
    _missing_codes: dict[str, list[float | str]]

    def designs_of(self: Any, new: Data) -> tuple[np.ndarray, np.ndarray]:
        rows, complete = read_new_rows(self, new, None)
        if len(complete) < len(rows):
            first = int(np.setdiff1d(np.arange(len(rows)), complete)[0])
            raise InputError(f"A predictor is missing in {row_label(rows, first)}. Leave such rows out.")
        return designs(self._spec, rows)
