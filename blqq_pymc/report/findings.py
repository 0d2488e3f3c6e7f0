"""What a fit found, in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from blqq_pymc.errors import counted
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.models.laws.normal import mean_error_given_z
from blqq_pymc.models.specification import Side
from blqq_pymc.report.text import format_interval

if TYPE_CHECKING:
    from blqq_pymc.result import Fit

PROB = 0.95
MOST_NAMED = 12


class Finding(NamedTuple):
    topic: str
    paragraphs: list[str]
    is_concern: bool = False


def heading(fit: Fit) -> str:
    spec = fit._spec
    kind = "Joint model" if spec.options.joint else "Separate models"
    return f"{kind} of {spec.binary.name} and {spec.continuous.name}"


def findings(fit: Fit) -> list[Finding]:
    return [_link(fit), _selection(fit), _rows(fit), *_population(fit), _convergence(fit)]


def percent(share: float) -> str:
    """Enough digits that a rare event does not read as 0%."""
    return f"{100 * share:.1f}%" if share == 0 or share >= 0.001 else f"{100 * share:.2g}%"


def _link(fit: Fit) -> Finding:
    spec, event = fit._spec, fit._labels["event"]
    y, topic = spec.continuous.name, "Link between the outcomes"
    if not spec.options.joint:
        return Finding(
            topic,
            [
                f"ρ was fixed at 0, so this fit assumes that {y} says nothing about {event} beyond what "
                "the predictors say. A joint fit would test that."
            ],
        )
    draws = fit._posterior.parameters()
    lower, upper = np.quantile(draws.rho, interval_levels(PROB))
    alike = "Among rows with the same predictors, those" if spec.predictors else "Rows"
    if lower <= 0 <= upper:
        meaning = f"{alike} with {event} may have higher or lower {y}: the data do not settle which."
    else:
        share = spec.options.prevalence or spec.counts.events / (spec.counts.used - spec.counts.without_z)
        index = ndtri(share)
        gap = draws.sigma * draws.rho * (mean_error_given_z(index, 1) - mean_error_given_z(index, -1))
        meaning = (
            f"{alike} with {event} tend to have {'higher' if lower > 0 else 'lower'} {y} than those with "
            f"{spec.binary.name} = {spec.responses.other}. At the overall risk of {percent(share)}, "
            f"the model puts the gap at {_estimate(np.sign(lower) * gap)}."
        )
    definition = (
        f"ρ is the correlation between what the predictors leave unexplained in {y} and in the underlying "
        f"tendency toward {event}. It describes an association, not a cause."
    )
    return Finding(topic, [f"ρ is {_estimate(draws.rho)}. {meaning}", definition])


def _estimate(draws: np.ndarray) -> str:
    mean, lower, upper = format_interval(
        draws.std(), draws.mean(), *np.quantile(draws, interval_levels(PROB))
    )
    return f"{mean} ({PROB:.0%} interval {lower} to {upper})"


def _selection(fit: Fit) -> Finding:
    table, spec = fit.select(PROB), fit._spec
    subjects = {"binary": f"the chance of {fit._labels['event']}", "continuous": spec.continuous.name}
    paragraphs = [
        _selected_terms(subjects[role], side, table[table["response"] == role])
        for role, side in spec.sides.items()
    ]
    if spec.predictors:
        paragraphs.append(
            f"A term is selected if its {PROB:.0%} interval excludes zero. One that is not may still matter."
        )
    return Finding("Selected terms", paragraphs)


def _selected_terms(subject: str, side: Side, terms: pd.DataFrame) -> str:
    slopes = terms.iloc[int(side.encoding.has_intercept) :]
    if slopes.empty:
        return f"For {subject}, the formula has only an intercept."
    chosen = slopes[slopes["selected"]]
    sentences = [f"For {subject}, {len(chosen) or 'none'} of {counted(len(slopes), 'term')}."]
    for sign, own in (("Positive", chosen["lower"] > 0), ("Negative", chosen["upper"] < 0)):
        if names := list(chosen["term"][own]):
            rest = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
            sentences.append(f"{sign}: {', '.join(names[:MOST_NAMED])}{rest}.")
    return " ".join(sentences)


def _rows(fit: Fit) -> Finding:
    counts = fit._spec.counts
    used = (
        f"Used {counts.used:,} of {counted(counts.total, 'row')}. The event is {fit._labels['event']}, in "
        f"{counted(counts.events, 'row')} ({percent(counts.events / (counts.used - counts.without_z))}"
        f"{' of those where it is known' if counts.without_z else ''})."
    )
    return Finding("Rows", [" ".join([used, *fit._spec.row_notices()])])


def _population(fit: Fit) -> list[Finding]:
    if (prevalence := fit._spec.options.prevalence) is None:
        return []
    scope = (
        "Rows were sampled by outcome. The estimates, effects and predictions speak of a population in which "
        f"{100 * prevalence:g}% have {fit._labels['event']}. The checks speak of the sample."
    )
    return [Finding("Population", [scope])]


def _convergence(fit: Fit) -> Finding:
    (chains, draws), mixing = fit._posterior.shape, fit._mixing
    doubtful = fit._convergence_warning is not None
    sentences = [
        "Convergence is in doubt; see the warning above." if doubtful else "There is no sign of trouble.",
        f"The {fit.run.sampler} sampler made {counted(chains, 'chain')} of {counted(draws, 'draw')}"
        f"{' before it was interrupted' if fit.run.interrupted else ''}.",
    ]
    if mixing.notna().all(axis=None):
        rhat = np.ceil(1000 * mixing["r_hat"].max()) / 1000  # upward, as the warning has it
        sentences.append(
            f"The largest R-hat is {rhat:.3f}, and the smallest effective sample size is "
            f"{int(mixing[['ess_bulk', 'ess_tail']].min(axis=None)):,}."
        )
    if chains == 1:
        sentences.append("With one chain, R-hat can only compare its two halves, which is a weaker test.")
    return Finding("Convergence", [" ".join(sentences)], doubtful)
