"""Data and formulas that would be a sample selection model, but for one fault."""

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted
from blqq_pymc.models.design.formulas import Formula
from blqq_pymc.models.design.responses import ResponseOptions, has_values, learn_responses
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.sample_selection import STRAYS, selected_class
from blqq_pymc.models.rows.weighting import Weighting
from blqq_pymc.models.specification import Specification

COINCIDENCE = 1e-6  # the greatest chance that a class's real values of y look like a placeholder
COLLINEAR = 1e-9  # the share of a column's squares that rounding might leave unexplained


def selection_faults(spec: Specification, problem: Problem) -> list[str]:
    """A plain-language warning for each fault of a selection model."""
    if (selection := spec.sample_selection) is None:
        return []
    found, z = [], spec.binary.name
    if problem.settings.estimates_rho and not len(excluded_columns(spec, problem)):
        fault = (
            f"The predictors of {z} that are absent from the formula of {selection.y} are constant, or only "
            "restate those in it"
            if spec.excluded_predictors
            else f"Every predictor of {z} is also in the formula of {selection.y}"
        )
        found.append(
            f"{fault}, so this selection model has no exclusion restriction. Only the assumption of normal "
            f"errors then identifies rho, and with it the coefficients of {selection.y}. Give {z} a "
            f"predictor that bears on selection but not on {selection.y}."
        )
    if spec.counts.without_z:
        found.append(
            f"{z} is missing in {counted(spec.counts.without_z, 'row')} where {selection.y} is seen. If "
            f"seeing it means that {selection.selected}, fill that in: otherwise such rows are taken as a "
            "mix of both classes, which biases a selection model."
        )
    return found


def excluded_columns(spec: Specification, problem: Problem) -> np.ndarray:
    """The source's coefficients that come from excluded predictors, and add to the target's columns.

    The source is the explaining response, or in a selection model z. Only rows with y are looked at.
    """
    source, target = problem.predictors[:2]
    if spec.structure and spec.structure.explaining == "continuous":
        source, target = target, source
    excluded, terms = set(spec.excluded_predictors), spec.sides[source.name].encoding.column_terms
    places = np.flatnonzero(
        [any(excluded.intersection(factor.columns(excluded)) for factor in term) for term in terms]
    )
    positions = source.columns[places]
    others = np.delete(target.columns, spec.structure.positions if spec.structure else [])
    gram, size = problem.gram_with_y, problem.size_with_y
    means = problem.design.sums(problem.weights * problem.has_y) / size
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    centred = (gram - size * np.outer(means, means)) / np.outer(norms, norms)
    shared = centred[np.ix_(others, positions)]
    ridged = centred[np.ix_(others, others)] + 1e-12 * np.eye(len(others))
    explained = (shared * np.linalg.solve(ridged, shared)).sum(axis=0)
    return places[centred.diagonal()[positions] - explained > COLLINEAR]


def placeholder_fault(spec: Specification, problem: Problem) -> str | None:
    """A warning if y has one value throughout a class of z, as a wage of 0 has for those not working."""
    classes = problem.y_by_class
    for z, (own, rest) in enumerate(zip(classes, classes[::-1], strict=True)):
        if len(own) < 2 or len(rest) < 2:
            continue
        value = np.partition(own, len(own) // 2)[len(own) // 2]
        filled = int(np.sum(own == value))
        elsewhere = (np.sum(rest == value) + 1) / (len(rest) + 1)
        if filled < (1 - STRAYS) * len(own) or elsewhere ** (filled - 1) > COINCIDENCE:
            continue
        if problem.censoring[problem.y == value].any():  # which was not taken for a measurement
            continue
        if np.mean(rest == np.median(rest)) >= 1 - STRAYS:  # y only restates z
            continue
        y, shown = spec.continuous.name, spec.y_in_words(value)
        remedy = "make it missing there"
        if set(spec.binary.formula.response_columns) & set(spec.continuous.formula.response_columns):
            remedy += ", in a column of its own"
        elif spec.continuous.formula.response.method == "lookup" and not (rest == value).any():
            remedy = f"declare it missing, with missing_codes={{{y!r}: [{shown}]}} (--missing-code)"
        return (
            f"{y} is {shown} in {'every' if filled == len(own) else 'nearly every'} row where "
            f"{spec.class_in_words(z)}. It was fitted as a measurement, which makes rho and the "
            f"coefficients meaningless. If it only marks a value that does not exist, {remedy}. "
            "That gives a sample selection model, or with joint=False a two-part model."
        )
    return None


def has_selection(
    binary: Formula, continuous: Formula, table: pd.DataFrame, options: ResponseOptions, weighting: Weighting
) -> bool:
    """Whether y is seen in only one class of z, before any row is left out."""
    if has_values(table, continuous.response_columns).all():
        return False
    try:
        responses, (level, y, _) = learn_responses(binary, continuous, table, options)
    except InputError:  # the rows that will be left out may hold anything
        return False
    without, with_event = (responses.is_event(level) == z for z in (0, 1))
    with_y = weighting.rows(without & ~np.isnan(y)), weighting.rows(with_event & ~np.isnan(y))
    return selected_class((weighting.rows(without), weighting.rows(with_event)), with_y) is not None


def blame_selection(
    error: InputError, binary: Formula, continuous: Formula, table: pd.DataFrame, options: ResponseOptions
) -> InputError:
    """Add the remedy to an error that comes of dropping the rows without y, if they are a whole class."""
    try:
        responses, (z, y, _) = learn_responses(binary, continuous, table, options)
    except InputError:
        return error
    seen = np.unique(z[~np.isnan(z) & ~np.isnan(y)])
    if len(seen) != 1:
        return error
    return InputError(
        f"{error} {continuous.response.code} is seen only where {binary.response.code} = "
        f"{responses.levels[int(seen[0])]}, so the complete rows are all of one class. A "
        "sample selection model needs the other rows too. A fit keeps them unless missing='drop', but the "
        "studies use only complete rows."
    )
