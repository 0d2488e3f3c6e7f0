"""A response that explains the other with nothing to identify its effect, or that hides as a predictor."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from blqq_pymc.models.cautions.selection import excluded_columns
from blqq_pymc.models.design.structure import Structure, YExplainsZ
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification

FIRST_ROWS, LEAST_ROWS = 200, 30  # by which most columns are seen to be no copy; and below which none is
LEAST_DISTINCT = 10  # values of y, for an equal order to be more than chance
OUTSIDE = 1e-3  # the share of y's law that may lie where z's terms cannot be computed


def structure_faults(spec: Specification, problem: Problem, rows: pd.DataFrame) -> list[str]:
    """A plain-language warning for each."""
    found = _copies(spec, problem, rows)
    if spec.structure:
        found += _no_instrument(spec, spec.structure, problem)
    if isinstance(spec.structure, YExplainsZ) and not spec.structure.is_linear:
        found += _outside_domain(spec.structure, problem)
    return found


def _no_instrument(spec: Specification, structure: Structure, problem: Problem) -> list[str]:
    if not problem.settings.estimates_rho or len(excluded_columns(spec, problem)):
        return []
    source, target = structure.source.name, structure.target.name
    fault = (
        f"The predictors of {source} that are absent from the formula of {target} are constant, or only "
        "restate those in it"
        if spec.excluded_predictors
        else f"Every predictor of {source} is also in the formula of {target}"
    )
    basis = (
        "only the prior tells"
        if structure.explaining == "continuous" and structure.is_linear and not problem.is_mixture
        else "only the assumed shape of the errors tells"
    )
    return [
        f"{fault}, so there is no instrument. Then {basis} the effect of {source} from rho, and the estimate "
        f"can be far wrong even if its interval is narrow. Give {source} a predictor that bears on {target} "
        "only through it, or hold rho fixed at each of several values (rho=, --rho)."
    ]


def _outside_domain(structure: YExplainsZ, problem: Problem) -> list[str]:
    scaling, residuals = structure.source.scaling, problem.least_squares[1]
    ends = (np.array(structure.domain) - scaling.response_centre) / scaling.response_scale
    scores = (ends[:, None] - (problem.y - residuals)) / (residuals.std() or 1)
    shares = np.average(ndtr(scores * [[1], [-1]]), axis=1, weights=problem.weights)
    if shares.sum() < OUTSIDE:
        return []
    y, end = structure.source.name, int(shares.argmax())
    return [
        f"The model puts about {shares[end]:.1%} of {y} {('below', 'above')[end]} "
        f"{round(structure.domain[end], 6):zg}, where the terms of {structure.target.name} cannot be "
        f"computed. Answers that average over {y} hold it at that limit there. To avoid this, transform the "
        "response as those terms do."
    ]


def _copies(spec: Specification, problem: Problem, rows: pd.DataFrame) -> list[str]:
    found = []
    for own, other, values in (
        (spec.binary, spec.continuous, problem.z),
        (spec.continuous, spec.binary, problem.y),
    ):
        for name in other.formula.predictors:
            if name in spec.explaining_columns or name in own.formula.predictors:  # which has its own warning
                continue
            if _is_copy(rows[name], values, own is spec.binary):
                found.append(
                    f"The predictor {name!r} is a copy of the response {own.name}. The fit takes it to be "
                    "fixed beforehand, so its predictions and effects are wrong, and nothing checks what "
                    f"identifies its coefficient. Write {own.name} itself in the formula of {other.name}."
                )
    return found


def _is_copy(column: pd.Series, response: np.ndarray, is_binary: bool) -> bool:
    """Whether it is the response under other labels, or for y in any units that keep or reverse its order."""
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if is_factor and not is_binary:
        return False
    for rows in (slice(None, None, 1 + len(column) // FIRST_ROWS), slice(None)):
        own = column.array[rows]
        values = (
            np.where(own.codes < 0, np.nan, own.codes) if is_factor else own.to_numpy(float, na_value=np.nan)
        )
        both = np.array([response[rows], values])
        both = both[:, ~np.isnan(both).any(axis=0)]
        of_response, of_column = np.sign(np.diff(both[:, both[0].argsort()], axis=1))
        if not (np.array_equal(of_response, of_column) or np.array_equal(of_response, -of_column)):
            return False
    return len(of_response) >= LEAST_ROWS and of_response.sum() >= (1 if is_binary else LEAST_DISTINCT)
