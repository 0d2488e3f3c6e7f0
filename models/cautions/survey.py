"""Survey designs for which the rescaling to their covariance is a poor approximation."""

from scipy.special import ndtri, stdtrit

from blqq_pymc.errors import counted, listing, warn
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification

FEW_DEGREES = 20  # with fewer, 95% intervals cover well under 90% of the time
NOTABLE_WIDENING = 0.02
DOMINANT_SHARE, DOMINANT_WEIGHT = 0.1, 20.0  # of all the weight, and over the mean weight
SLIGHT_WEIGHT = 1e-4  # over the mean weight


def survey_faults(spec: Specification, problem: Problem) -> list[str]:
    if spec.survey is None:
        return []
    found, heaviest = [], problem.weights.max()
    if (degrees := spec.survey.degrees_of_freedom) < FEW_DEGREES:
        found.append(
            f"The survey's design has only {counted(degrees, 'degree')} of freedom, so its standard errors "
            f"are unsteady, and the intervals are too narrow. {t_widening(degrees)}".rstrip()
        )
    if heaviest > max(DOMINANT_WEIGHT, DOMINANT_SHARE * problem.size):
        found.append(
            f"One row has {heaviest / problem.size:.0%} of the survey's weight. The estimates lean on it, "
            f"and the intervals cannot allow for that. Check {spec.options.weight_column!r} for a slip."
        )
    if slight := _slight_columns(spec, problem):
        found.append(
            f"Only rows of next to no weight tell of {listing(slight)}, so the estimates may be wild. "
            "To leave such rows out, give them a weight of exactly 0."
        )
    return found


def _slight_columns(spec: Specification, problem: Problem) -> list[str]:
    """Those whose values are far larger among the rows as they are than among the rows as weighted."""
    if problem.weights.min() > SLIGHT_WEIGHT:
        return []
    is_slight = problem.gram.diagonal() < SLIGHT_WEIGHT * problem.design.gram().diagonal()
    names = dict(enumerate(spec.binary.encoding.names))
    names |= dict(zip(problem.continuous_columns.tolist(), spec.continuous.encoding.names, strict=True))
    return list(dict.fromkeys(name for column, name in names.items() if is_slight[column]))


def warn_if_not_rescaled(spec: Specification) -> None:
    """For whoever is handed the graph."""
    if spec.survey is not None:
        warn(
            "This model is the survey's weighted posterior, whose spread ignores the design, so intervals "
            "from pm.sample will be wrong. bq.fit rescales the draws to the design's covariance."
        )


def t_widening(degrees: int) -> str:
    """A sentence, or nothing if Student's t is close to the normal, or has no degrees of freedom."""
    if not degrees or (share := stdtrit(degrees, 0.975) / ndtri(0.975) - 1) <= NOTABLE_WIDENING:
        return ""
    return f"Student's t, on the design's degrees of freedom, would make a 95% interval {share:.0%} wider."
