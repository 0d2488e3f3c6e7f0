"""From a user's table and formulas to a model, saying what happened to the rows on the way."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from blqq_pymc.errors import gathered_warnings, warn
from blqq_pymc.models.degeneracy import degeneracies
from blqq_pymc.models.design.formulas import INTERCEPT, columns_used, parse_formulas
from blqq_pymc.models.design.uses import column_uses
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import ModelOptions, Specification
from blqq_pymc.models.specifying import specify
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, MissingCodes, ReadOptions, as_table


@dataclass(frozen=True)
class Prepared:
    specification: Specification
    problem: Problem
    rows: pd.DataFrame  # the rows and columns used
    cautions: list[str]


@in_turn()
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
            uses=column_uses(*formulas),
        )
    if any(formula.expressions or formula.cautions for formula in formulas):
        kinds = {name: dtype.kind for name, dtype in frame.dtypes.items()}
        formulas = parse_formulas(binary, continuous, table.columns, kinds)
    with single_threaded_blas():
        spec, problem, rows = specify(frame, *formulas, options, table.checked_codes(missing_codes))
        cautions = degeneracies(spec, problem)
    if len(rows) == len(frame):  # or else leaving rows out has copied them
        rows = table.owned(rows)
    cautions += _formula_cautions(spec)
    for message in (*spec.row_notices(), *cautions):
        warn(message)
    cautions = [*table.cautions, *of_reading, *cautions]
    return Prepared(spec, problem, rows, cautions)


def _formula_cautions(spec: Specification) -> list[str]:
    cautions = [
        f"{code} is constant, always {levels[0]!r}, so it has no effect to estimate."
        for code, levels in (spec.binary.encoding.levels | spec.continuous.encoding.levels).items()
        if len(levels) == 1
    ]
    for side in spec.sides.values():
        cautions += side.formula.cautions
        constant = {code for code, levels in side.encoding.levels.items() if len(levels) == 1}
        for codes in ([factor.code for factor in term] for term in side.formula.terms if term != INTERCEPT):
            if (name := ":".join(codes)) not in side.encoding.term_names and constant.isdisjoint(codes):
                cautions.append(f"The term {name} gives no columns, so it is not in the model.")
    return list(dict.fromkeys(cautions))
