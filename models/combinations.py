"""The one table of features that cannot be used together, which `docs/combinations.md` prints."""

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple

from blqq_pymc.errors import InputError
from blqq_pymc.models.problem import Problem


class Feature(Enum):
    """Something that a user can ask for. Its value is its name in messages and in the manual."""

    MIXTURE = 'errors="mixture"'
    GROUPS = "random intercepts"
    COUNTS = "counts="
    SURVEY = "survey="
    PREVALENCE = "prevalence="
    HOLMES_HELD = "the Holmes–Held sampler"
    LOG_LIKELIHOOD = "loo() and add_log_likelihood()"
    STUDIES = "the studies"


class Refusal(NamedTuple):
    """A feature, the others that it cannot be combined with for one reason, and what to do instead."""

    feature: Feature
    others: tuple[Feature, ...]
    reason: str  # it completes "since ..."
    remedy: str

    def message(self, other: Feature) -> str:
        subject = self.feature.value
        if subject.startswith("the "):  # an argument's name keeps its case
            subject = "The " + subject.removeprefix("the ")
        return f"{subject} cannot be combined with {other.value}, since {self.reason}. {self.remedy}"


REFUSALS = (
    Refusal(
        Feature.COUNTS,
        (Feature.SURVEY,),
        "a survey's variance depends on its separate rows",
        "Give each sampled unit a row of its own, and leave the counts out.",
    ),
    Refusal(
        Feature.PREVALENCE,
        (Feature.SURVEY,),
        "the weights already undo any sampling by outcome",
        "Leave out the prevalence.",
    ),
    Refusal(
        Feature.PREVALENCE,
        (Feature.GROUPS,),
        "sampling rows by their outcome also distorts the groups, in a way that one rate cannot undo",
        "Leave out one or the other.",
    ),
    Refusal(
        Feature.SURVEY,
        (Feature.GROUPS,),
        "those would need weights for the groups as well as the rows",
        "Leave them out: the survey's clusters already allow for rows being alike.",
    ),
    Refusal(
        Feature.HOLMES_HELD,
        (Feature.MIXTURE, Feature.GROUPS, Feature.SURVEY),
        "it is the paper's algorithm, for independent rows of equal weight and for normal errors",
        "Use the collapsed sampler or NUTS.",
    ),
    Refusal(
        Feature.HOLMES_HELD,
        (Feature.PREVALENCE,),
        "β then has no Gaussian conditional",
        "Use the collapsed sampler or NUTS.",
    ),
    Refusal(
        Feature.LOG_LIKELIHOOD,
        (Feature.SURVEY,),
        "they have no meaning under a survey design, whose rows are not independent and whose draws are "
        "rescaled",
        "To compare fits, use their intervals and bq.checks.",
    ),
    Refusal(
        Feature.STUDIES,
        (Feature.GROUPS,),
        "their methods and splits take rows to be independent",
        "Leave out terms such as (1 | mother), or compare fits that have them with fit.loo().",
    ),
)


def require_compatible(features: Collection[Feature]) -> None:
    """Raise an `InputError` for the first two of these features that cannot be used together."""
    for refusal in REFUSALS:
        for other in refusal.others:
            if refusal.feature in features and other in features:
                raise InputError(refusal.message(other))


def features_of(problem: Problem) -> set[Feature]:
    """The features of a model, for a sampler that is given only its `Problem`."""
    is_used = {
        Feature.MIXTURE: problem.is_mixture,
        Feature.GROUPS: bool(problem.groupings),
        Feature.COUNTS: problem.weighting.counts is not None,
        Feature.SURVEY: problem.weighting.clusters is not None,
        Feature.PREVALENCE: problem.sampling_rates is not None,
    }
    return {feature for feature in is_used if is_used[feature]}
