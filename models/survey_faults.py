"""Survey designs for which the rescaling to their covariance is a poor approximation."""

from scipy.special import ndtri, stdtrit

from blqq_pymc.errors import counted
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification

FEW_DEGREES = 20  # with fewer, 95% intervals cover well under 90% of the time
DOMINANT_SHARE, DOMINANT_WEIGHT = 0.1, 20.0  # of all the weight, and over the mean weight


def survey_faults(spec: Specification, problem: Problem) -> list[str]:
    if spec.survey is None:
        return []
    found, heaviest = [], problem.weights.max()
    if (degrees := spec.survey.degrees_of_freedom) < FEW_DEGREES:
        found.append(
            f"The survey's design has only {counted(degrees, 'degree')} of freedom, so its standard errors "
            f"are unsteady, and the intervals are too narrow: Student's t would make a 95% one "
            f"{t_widening(degrees):.0%} wider."
        )
    if heaviest > max(DOMINANT_WEIGHT, DOMINANT_SHARE * problem.size):
        found.append(
            f"One row has {heaviest / problem.size:.0%} of the survey's weight. The estimates lean on it, "
            f"and the intervals cannot allow for that. Check {spec.options.weight_column!r} for a slip."
        )
    return found


def t_widening(degrees: int) -> float:
    """The share by which a 95% interval from Student's t is wider than the normal one."""
    return float(stdtrit(degrees, 0.975) / ndtri(0.975) - 1)
