"""From a user's table and formulas to a model, saying what happened to the rows on the way."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from blqq_pymc.errors import InputError, gathered_warnings, unknown_name, warn
from blqq_pymc.models.cautions.censoring import censoring_faults
from blqq_pymc.models.cautions.degeneracy import degeneracies
from blqq_pymc.models.cautions.instruments import structure_faults
from blqq_pymc.models.combinations import Feature, features_in, require_compatible
from blqq_pymc.models.design.explaining import is_nested, require_one_direction
from blqq_pymc.models.design.formulas import INTERCEPT, Formula, columns_used, parse_formulas, with_intercept
from blqq_pymc.models.design.uses import column_uses
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import id_columns
from blqq_pymc.models.specification import Specification
from blqq_pymc.models.specifying import specify
from blqq_pymc.models.weight_columns import read_weighting, without_totals
from blqq_pymc.system.progress import progress
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, MissingCodes, ReadOptions, Table, as_table


@dataclass(frozen=True)
class Prepared:
    specification: Specification
    problem: Problem
    rows: pd.DataFrame  # the rows and columns used
    cautions: list[str]


def prepare(
    data: Data,
    binary: str,
    continuous: str,
    options: ModelOptions,
    missing_codes: MissingCodes | None = None,
    read: ReadOptions | None = None,
    progressbar: bool = False,
) -> Prepared:
    with in_turn(), progress("Preparing the model", show=progressbar):
        table = as_table(data, read)
        with gathered_warnings() as heard:
            spec, problem, rows = _specified(table, binary, continuous, options, missing_codes)
        with single_threaded_blas():
            cautions = degeneracies(spec, problem) + _formula_cautions(spec) + censoring_faults(spec, rows)
            cautions += structure_faults(spec, problem, rows)
    for message in (*spec.row_notices(), *cautions):
        warn(message)
    return Prepared(spec, problem, rows, [*table.cautions, *heard, *cautions])


def _specified(
    table: Table, binary: str, continuous: str, options: ModelOptions, missing_codes: MissingCodes | None
) -> tuple[Specification, Problem, pd.DataFrame]:
    set_aside = [*options.design_columns, *options.limit_columns]  # which `.` leaves out
    if absent := [name for name in set_aside if name not in table.columns]:
        raise unknown_name("column", absent[0], table.columns)

    def parsed(kinds: dict[str, str]) -> tuple[Formula, Formula]:
        of_z, of_y = parse_formulas(
            binary, continuous, table.columns, kinds, set_aside, options.error_formulas
        )
        return with_intercept(of_z) if options.ordinal else of_z, of_y

    formulas = parsed({})
    used = [*columns_used(*formulas), *options.limit_columns]
    _require_options_suit_formulas(formulas, options)
    named = {name for formula in formulas for name in formula.predictors if name not in formula.swept}
    table = without_totals(table, options, [*used, *id_columns(*formulas)], missing_codes)
    weighting = read_weighting(table, options, missing_codes)
    frame = table.read(
        used,
        missing_codes=missing_codes,
        factors={e.factor_column for f in formulas for e in f.expressions if e.factor_column},
        swept={name for formula in formulas for name in formula.swept} - named,
        uses=column_uses(*formulas, options.censoring),
        copies=weighting.copies,
    )
    if any(formula.expressions or formula.cautions for formula in formulas):
        formulas = parsed({name: dtype.kind for name, dtype in frame.dtypes.items()})
    ids = table.read_ids(names, missing_codes) if (names := id_columns(*formulas)) else None
    with single_threaded_blas():
        codes = table.checked_codes(missing_codes)
        spec, problem, rows = specify(frame, *formulas, options, codes, ids, weighting)
    # Leaving rows out has copied them.
    return spec, problem, table.owned(rows) if len(rows) == len(frame) else rows


def _require_options_suit_formulas(formulas: tuple[Formula, Formula], options: ModelOptions) -> None:
    has_groups = bool(id_columns(*formulas))
    if any(options.weight_column in formula.response_columns for formula in formulas):
        role = "counts" if options.survey is None else "weights"
        raise InputError(f"The response {options.weight_column!r} cannot also be the {role}.")
    require_one_direction(*formulas)
    for source, target in (formulas, formulas[::-1]):
        if is_nested(source, target):
            require_compatible(
                {Feature.RECURSIVE, Feature.NESTED}, f"{source.response.code!r} is a response."
            )
    require_compatible({*features_in(formulas), *options.features})
    if not has_groups and options.priors.group_scale != Priors.group_scale:
        raise InputError(
            "The prior's group_scale plays no part without a term such as (1 | g); leave it out."
        )


def _formula_cautions(spec: Specification) -> list[str]:
    cautions = [
        f"{code} is constant, always {levels[0]!r}, so it has no effect to estimate."
        for side in spec.regressions.values()
        for code, levels in side.encoding.levels.items()
        if len(levels) == 1
    ]
    for side in spec.regressions.values():
        cautions += side.formula.cautions
        if side.needs_response:
            cautions.append(
                f"The terms of {side.name} cannot be computed in some rows that lack it. The fit does not "
                f"need them there, but its averages of {side.name} cover only the rows that have it."
            )
        constant = {code for code, levels in side.encoding.levels.items() if len(levels) == 1}
        for codes in ([factor.code for factor in term] for term in side.formula.terms if term != INTERCEPT):
            if (name := ":".join(codes)) not in side.encoding.term_names and constant.isdisjoint(codes):
                cautions.append(f"The term {name} gives no columns, so it is not in the model.")
    return list(dict.fromkeys(cautions))
