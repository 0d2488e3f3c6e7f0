"""From a user's table and formulas to a model, saying what happened to the rows on the way."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from blqq_pymc.errors import gathered_warnings, warn
from blqq_pymc.models.degeneracy import degeneracies
from blqq_pymc.models.formulas import columns_used, parse_formulas
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import ModelOptions, Specification, specify
from blqq_pymc.tables import ReadOptions, Table, open_table
from blqq_pymc.threads import single_threaded_blas

Data: TypeAlias = "pd.DataFrame | str | os.PathLike[str] | Table"
MissingCodes: TypeAlias = Mapping[str, Sequence[float | str]]


@dataclass(frozen=True)
class Prepared:
    specification: Specification
    problem: Problem
    rows: pd.DataFrame  # the rows and columns used
    cautions: list[str]
    missing_codes: dict[str, list[float | str]]


def as_table(data: Data, read: ReadOptions | None) -> Table:
    return data if isinstance(data, Table) else open_table(data, read)


def prepare(
    data: Data,
    binary: str,
    continuous: str,
    options: ModelOptions,
    missing_codes: MissingCodes | None = None,
    read: ReadOptions | None = None,
) -> Prepared:
    table = as_table(data, read)
    formulas = parse_formulas(binary, continuous, table.columns)
    named = {name for formula in formulas for name in formula.predictors if name not in formula.swept}
    with gathered_warnings() as of_reading:
        frame = table.read(
            columns_used(*formulas),
            missing_codes=missing_codes,
            factors={e.factor_column for f in formulas for e in f.expressions if e.factor_column},
            swept={name for formula in formulas for name in formula.swept} - named,
        )
    with single_threaded_blas():
        spec, problem, rows = specify(frame, *formulas, options)
        cautions = degeneracies(spec, problem)
    cautions += _formula_cautions(spec)
    for message in (*spec.row_notices(), *cautions):
        warn(message)
    cautions = [*table.cautions, *of_reading, *cautions]
    return Prepared(spec, problem, rows, cautions, table.checked_codes(missing_codes))


def _formula_cautions(spec: Specification) -> list[str]:
    return [
        f"{code} is constant, always {levels[0]!r}, so it has no effect to estimate."
        for code, levels in (spec.binary.encoding.levels | spec.continuous.encoding.levels).items()
        if len(levels) == 1
    ]
