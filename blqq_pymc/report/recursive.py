"""The effect of one response on the other, and what must hold for it to be causal, in plain words."""

import numpy as np

from blqq_pymc.answers.leading_effects import PROB, leading_effects
from blqq_pymc.errors import listing
from blqq_pymc.fitted.record import LeadingEffect, Record
from blqq_pymc.fitted.rounding import format_interval
from blqq_pymc.fitted.unshrunk import USE_WEAK
from blqq_pymc.models.design.structure import Structure
from blqq_pymc.report.numbers import estimate


def effect_paragraphs(record: Record) -> list[str]:
    """There are none unless one response explains the other."""
    if (structure := record.specification.structure) is None:
        return []
    found = [_estimate(record, structure, effect) for effect in leading_effects(record)]
    if found and (slopes := record.specification.options.priors.slopes) != "weak":
        found[-1] += f" The {slopes} prior can shrink an effect. {USE_WEAK}"
    return [*found, _assumptions(record, structure)]


def confounding_paragraph(record: Record, structure: Structure) -> str:
    spec, source, target = record.specification, structure.source.name, structure.target.name
    if not spec.options.joint:
        return f"ρ was fixed at 0, so only its effect links {source} with {target}, given the predictors."
    where = "In the main component, " if spec.options.errors == "mixture" else ""
    where = "In the average row, " if spec.has_varying_errors else where
    return (
        f"{where}ρ is {estimate(record.scalars()['rho'].ravel())}. It is the correlation between what the "
        f"formulas leave unexplained in {source} and in {target}, apart from the effect of {source}. The "
        "further it is from 0, the more the naive estimate is biased."
    )


def _estimate(record: Record, structure: Structure, effect: LeadingEffect) -> str:
    spec, target = record.specification, structure.target.name
    if structure.explaining == "binary":
        change = f"{spec.class_in_words(1)} against {spec.class_in_words(0)}"
        subject, method = f"The average effect of {change} on {target}", "Least squares"
    else:
        change = effect.predictor if effect.label == "per unit" else f"{effect.predictor}, {effect.label},"
        unit = ", for each unit," * (effect.label == "per unit")
        subject = f"The average effect of {change} on the chance of {spec.class_in_words(1)}{unit}"
        method = "A probit regression"
    if np.isnan(effect.mean):
        return f"{subject} cannot be averaged, since its slope is infinite in some rows."
    mean, lower, upper, naive = format_interval(
        (effect.upper - effect.lower) / 4, effect.mean, effect.lower, effect.upper, effect.naive
    )
    ignored = "rho and the groups" if spec.groupings else "rho"
    return (
        f"{subject} is {mean} ({PROB:.0%} interval {lower} to {upper}). The naive estimate is {naive}. "
        f"{method} on the same terms gives that, by ignoring {ignored}."
    )


def _assumptions(record: Record, structure: Structure) -> str:
    spec, source, target = record.specification, structure.source.name, structure.target.name
    start = f"To call this effect causal, one must assume that {target} does not cause {source}, and "
    errors = f"the errors are {'normal' if spec.options.errors == 'normal' else 'a mixture of two normals'}"
    if not spec.options.joint or spec.options.fixed_rho == 0:
        return (
            f"{start}that nothing outside the formulas moves both. The data cannot confirm that. To see how "
            "much it matters, hold rho fixed at each of several values."
        )
    if spec.options.fixed_rho is not None:
        return (
            f"{start}that whatever moves both from outside the formulas gives their errors a correlation of "
            f"{spec.options.fixed_rho:g}. That value was assumed, and not estimated."
        )
    if not (instruments := spec.excluded_predictors):
        return (
            f"{start}that the formulas are exactly right and {errors}. There is no instrument, so nothing "
            f"else tells the effect from whatever moves both responses."
        )
    named, verb = listing(instruments), "are instruments" if len(instruments) > 1 else "is an instrument"
    return (
        f"{start}that {named} {verb}: moving {source}, reaching {target} in no other way, and unrelated to "
        f"what the formulas leave out. That is what identifies the effect, and the data cannot confirm it. "
        f"The estimate also assumes that {errors}, and that the effect varies only as the formula says."
    )
