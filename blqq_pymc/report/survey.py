"""A survey's design, and what was done about it, in plain words."""

import numpy as np

from blqq_pymc.errors import counted
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.cautions.survey import t_widening
from blqq_pymc.models.rows.survey import Survey, SurveyFacts

LONE_CLUSTERS = {"adjust": "is compared with the mean of all", "certainty": "is taken to add no variance"}


def survey_paragraphs(record: Record) -> list[str]:
    """None without a survey."""
    survey, facts = record.specification.options.survey, record.specification.survey
    if survey is None or facts is None:
        return []
    method = (
        "The results are approximate: they are the weighted posterior, with its draws rescaled to the "
        "design's sandwich covariance."
    )
    if effects := list(record.design_effects.values()):
        method += (
            f" The design effects run from {min(effects):.2f} to {max(effects):.2f}, with a median of "
            f"{np.median(effects):.2f}. Each is a parameter's variance over what as many independent rows of "
            "equal weight would give."
        )
    return [_design(survey, facts), f"{method} {t_widening(facts.degrees_of_freedom)}".rstrip()]


def _design(survey: Survey, facts: SurveyFacts) -> str:
    unit = "row" if survey.clusters is None else "cluster"
    units = counted(facts.clusters, unit) + f" by {survey.clusters}" * (survey.clusters is not None)
    if survey.strata is not None:
        units += f" in {facts.strata:,} {'stratum' if facts.strata == 1 else 'strata'} by {survey.strata}"
    if facts.empty_clusters:
        units += f", with {counted(facts.empty_clusters, unit)} left out of the fit"
    words = (
        f"The estimates speak of the population that the survey's weights, {survey.weights}, stand for. "
        f"Those make the rows worth {facts.effective_rows:,.0f} of equal weight. The design has {units}, "
        f"and so {counted(facts.degrees_of_freedom, 'degree')} of freedom."
    )
    if facts.lone_strata:
        words += (
            f" In {facts.lone_strata:,} of the strata there is only one {unit}, which "
            f"{LONE_CLUSTERS[survey.lone_clusters]}."
        )
    return words
