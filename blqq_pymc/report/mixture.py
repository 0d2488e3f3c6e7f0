"""A mixture's two components in plain words, by the figures that the data determine well."""

import numpy as np

from blqq_pymc.answers.estimates import overall_risk, typical_row
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.report.numbers import estimate, estimated_percent, percent

SLIGHT = 0.3  # a shift in σ's, or a log ratio of spreads, that hardly shows


def mixture_paragraphs(record: Record) -> list[str]:
    """None for normal errors."""
    spec, law = record.specification, record.parameters().law
    if not isinstance(law, MixtureLaw):
        return []
    y, event, (main, wider) = spec.continuous.name, record.labels["event"], law.components
    variance = main.share * law.sigma**2 + law.share * (
        law.wider_sigma**2 + main.share * law.continuous_shift**2
    )
    paragraphs = [
        f"The errors are a mixture of two normals: a predominant component, and a wider one with "
        f"{estimated_percent(law.share)} of the rows. Given the predictors, {y} has an overall standard "
        f"deviation of {estimate(np.sqrt(variance), False)}. That is {estimate(law.sigma, False)} in the "
        f"predominant component and {estimate(law.wider_sigma, False)} in the wider, whose mean differs by "
        f"{estimate(law.continuous_shift, False)}."
    ]
    if spec.options.joint:
        index = typical_row(record, law).binary
        chances = [own.law.chance(index + own.binary_shift) for own in (main, wider)]
        paragraphs.append(
            f"At the overall risk of {percent(overall_risk(record))}, the chance of {event} is "
            f"{estimated_percent(chances[0], False)} in the predominant component and "
            f"{estimated_percent(chances[1], False)} in the wider."
        )
    gap = np.maximum(np.abs(law.continuous_shift) / law.sigma, np.log(law.wider_sigma / law.sigma))
    if np.mean(gap < SLIGHT) > 0.25:
        paragraphs.append(
            f"The two hardly differ in {y}, so their shares mean little, and normal errors may do as well. "
            "Compare the two fits by fit.loo()."
        )
    loose = "sigma and the intercept of {y} are the predominant component's."
    if spec.options.joint:
        loose = (
            "sigma, rho and the intercepts are the predominant component's. That rho, the binary intercept "
            "and mixture_shift[binary] trade off against each other, so each alone may say little. "
            "Predictions, risks and effects allow for that."
        )
    return [
        *paragraphs,
        f"The components describe a shape, and need not be two kinds of row. {loose.format(y=y)}",
    ]
