"""Learning a specification, and the posterior's arrays, from a table that has been read."""

from dataclasses import replace

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.assembly import assembled
from blqq_pymc.models.cautions.selection import blame_selection, has_selection
from blqq_pymc.models.combinations import Feature, require_compatible
from blqq_pymc.models.design.cells import Cells, find_cells, folded_terms
from blqq_pymc.models.design.censoring import ABOVE, BELOW, uncensored_moments
from blqq_pymc.models.design.encoding import term_widths
from blqq_pymc.models.design.explaining import explaining_role
from blqq_pymc.models.design.formulas import Formula, predictors_used
from blqq_pymc.models.design.responses import (
    blame_gaps,
    learn_responses,
    warn_of_empty_levels,
    without_masks,
)
from blqq_pymc.models.design.scaling import centre_and_scale
from blqq_pymc.models.design.side import Side, learn_errors, learn_side, learn_slopes, with_orders
from blqq_pymc.models.limits import require_columns, require_memory
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.priors.coefficients import named_columns
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.group_limits import require_distinct_groups, require_varying_slopes
from blqq_pymc.models.rows.groups import learn_members
from blqq_pymc.models.rows.survey import SurveyFacts, require_variance, survey_facts
from blqq_pymc.models.rows.weighting import UNWEIGHTED, Weighting
from blqq_pymc.models.specification import RowCounts, Specification
from blqq_pymc.models.usable_rows import usable_rows, warn_of_one_sided_losses
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import column_kinds

DESIGN_COPIES = 3  # the table, the design and the sampler's tiles


@in_turn()
def specify(
    table: pd.DataFrame,
    binary: Formula,
    continuous: Formula,
    options: ModelOptions,
    missing_codes: dict[str, list[float | str]] | None = None,
    ids: pd.DataFrame | None = None,
    weighting: Weighting = UNWEIGHTED,
) -> tuple[Specification, Problem, pd.DataFrame]:
    """Learn the model from a table of numbers, booleans and categories. Also returns the rows used.

    `ids` has the same rows, and the columns that put them in groups. `weighting` is of the same rows too.
    """
    ids, without_weight = table[[]] if ids is None else ids, 0
    if weighting.weights is not None and not (has_weight := weighting.weights > 0).all():
        without_weight = weighting.rows(~has_weight)
        table, ids, weighting = table[has_weight], ids[has_weight], weighting.at(has_weight)
    formulas = binary, continuous
    if explaining_role(*formulas) and has_selection(*formulas, table, options.of_responses, weighting):
        require_compatible({Feature.RECURSIVE, Feature.SELECTION})
    usable, of_table = usable_rows(table, ids, formulas, options, weighting), weighting
    rows, keep = usable.rows, usable.is_kept
    left_out, without_predictors = weighting.rows(~keep), weighting.rows(usable.is_incomplete)
    weighting = weighting.at(keep).normalised()
    try:
        responses, outcomes = learn_responses(
            binary, continuous, rows, options.of_responses, weighting.counts
        )
    except InputError as error:
        blamed = blame_gaps(error, binary, continuous, table, rows, options.of_responses)
        if options.missing == "drop":
            blamed = blame_selection(blamed, binary, continuous, table, options.of_responses)
        raise blamed from None
    z, y = responses.is_event(outcomes.level), outcomes.y
    if options.ordinal:
        codes = (missing_codes or {}).get(binary.response_columns[0], [])
        warn_of_empty_levels(binary, responses, table, codes)
    warn_of_one_sided_losses(usable, table, formulas, responses, of_table)
    has_y, used = ~np.isnan(y), weighting.rows(np.ones(len(rows), bool))
    counts = RowCounts(
        total=used + left_out + without_weight,
        used=used,
        events=weighting.rows(z == 1),
        without_z=weighting.rows(np.isnan(z)),
        without_y=weighting.rows(~has_y),
        missing_predictors=usable.missing_predictors,
        left_out_for_predictors=without_predictors,
        left_out_for_responses=left_out - without_predictors,
        with_y=(weighting.rows(has_y & (z == 0)), weighting.rows(has_y & (z == 1))),
        without_weight=without_weight,
        lines=None if weighting.counts is None else len(rows),
        censored=(weighting.rows(outcomes.beyond == BELOW), weighting.rows(outcomes.beyond == ABOVE)),
        by_level=tuple(weighting.rows(outcomes.level == level) for level in range(len(responses.ordered))),
    )
    survey = _survey_facts(options, weighting, z)
    cells = find_cells(formulas, rows)
    is_shared = continuous.terms == binary.terms and continuous.predictors == binary.predictors
    is_needed = usable.needs_columns[:, keep] | is_shared
    _require_room(rows, formulas, is_needed, cells)
    shared = options.standardize, cells, weighting.weights, weighting.counts
    first, x1, dependent = learn_side(binary, rows, is_needed[0], *shared)
    if is_shared:
        second, x2 = replace(first, formula=continuous), x1
    else:
        second, x2, also_dependent = learn_side(continuous, rows, is_needed[1], *shared)
        dependent += also_dependent
    (first, of_z), (second, of_y) = (
        learn_slopes(side, rows, options.standardize, weighting.counts) for side in (first, second)
    )
    second, of_errors, also_dependent = learn_errors(second, rows, options.standardize, *shared[2:])
    dependent += of_z + of_y + also_dependent
    members = learn_members((first, second), ids[keep], options.joint) if len(ids.columns) else ()
    if binary.slopes or continuous.slopes:
        further = [side.fitted_design(rows)[:, len(side.encoding.names) :] for side in (first, second)]
        members = tuple(own.with_columns(further) for own in members)
    require_distinct_groups(members, (~np.isnan(z), has_y), weighting)
    require_varying_slopes(members, (first, second), (~np.isnan(z), has_y), weighting)
    if options.standardize:
        own_weights = weighting.at(has_y).normalised().weights
        (mean,), (scale,) = centre_and_scale(y[has_y, None], own_weights)
        if outcomes.beyond.any():
            mean, scale = uncensored_moments(y[has_y], outcomes.beyond[has_y], own_weights, mean, scale)
        centre = float(mean) if second.scaling.constant else 0.0
        scaling = replace(second.scaling, response_centre=centre, response_scale=float(scale))
        second = replace(second, scaling=scaling)
    first, second = with_orders(first, second, options.orders or {})
    first = _with_named_terms(options.priors, "binary", first)
    if options.ordinal and 0 in first.scaling.isolated:
        raise InputError("The prior names 'Intercept', but an ordinal response has thresholds in its place.")
    second = _with_named_terms(options.priors, "continuous", second)
    indicators = tuple(name for name in predictors_used(binary, continuous) if _is_indicator(rows[name]))
    specification = Specification(
        first,
        second,
        responses,
        options,
        counts,
        indicators,
        dependent,
        column_kinds(rows),
        missing_codes or {},
        tuple(own.grouping for own in members),
        survey,
    )
    if specification.structure:
        require_compatible({Feature.RECURSIVE, *[Feature.SELECTION] * bool(specification.sample_selection)})
        specification.structure.require_settable(rows)
    if weighting.counts is not None:
        _require_countable(specification, rows)
    return specification, assembled(specification, [x1, x2, *of_errors], outcomes, members, weighting), rows


def _survey_facts(options: ModelOptions, weighting: Weighting, z: np.ndarray) -> SurveyFacts | None:
    if options.survey is None or weighting.clusters is None or weighting.weights is None:
        return None
    require_variance(options.survey, weighting.clusters)
    return survey_facts(weighting.clusters, weighting.weights, z)


def _require_countable(spec: Specification, rows: pd.DataFrame) -> None:
    responses = [
        side.name
        for role, side in spec.sides.items()
        if spec.responses.depends_on_other_rows(role, side.formula, rows)
    ]
    if dependent := [*responses, *spec.row_dependent_terms]:
        raise InputError(
            f"{listing(dependent)} depends on the other rows of the table, and would ignore their counts. "
            "Use center(), scale(), poly() or a spline, which allow for them, or make it a column."
        )


def _with_named_terms(priors: Priors, role: str, side: Side) -> Side:
    """The side, scaled so that a prior in the user's units falls on one coefficient."""
    if not (columns := tuple(named_columns(priors, role, side))):
        return side
    return replace(side, scaling=replace(side.scaling, isolated=columns))


def _is_indicator(values: pd.Series) -> bool:
    if values.dtype.kind != "f":
        return False
    numbers = values.to_numpy()
    if numbers[0] not in (0, 1) and not np.isnan(numbers[0]):
        return False
    return bool(((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all())


def _require_room(
    rows: pd.DataFrame, formulas: tuple[Formula, Formula], is_needed: np.ndarray, cells: Cells | None
) -> None:
    widths: dict[str, int] = {}
    distinct = formulas[:1] if formulas[0].terms == formulas[1].terms else formulas
    of_errors = [(formula, is_needed[1]) for _, formula in formulas[1].of_errors]
    for formula, needed in (*zip(distinct, is_needed, strict=False), *of_errors):
        # An expression may have no value in a row that does not need it.
        own_rows = rows if needed.all() or not formula.expressions else without_masks(rows[needed])
        require_columns(formula.text, own := term_widths(formula, own_rows), formula.lone_columns)
        folded = [term[0].code for term in folded_terms(formula, rows, cells)]
        widths |= {name: width for name, width in own.items() if name not in folded}
    columns = sum(widths.values())
    require_memory(
        f"A design of {len(rows):,} rows and {columns:,} columns",
        DESIGN_COPIES * len(rows) * (columns + 2),
        "Use fewer terms or rows.",
    )
