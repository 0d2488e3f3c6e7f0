"""A mixture's two components in plain words, by the figures that the data determine well."""

import numpy as np

from blqq_pymc.answers.estimates import overall_risk, typical_row
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.report.numbers import PROB, estimate, estimated_percent, percent

SLIGHT = 0.05  # a skewness or an excess kurtosis


def mixture_paragraphs(record: Record) -> list[str]:
    """None for normal errors."""
    spec = record.specification
    if spec.law is not MixtureLaw or not isinstance(law := record.within_groups().law, MixtureLaw):
        return []
    y, event, (main, wider) = spec.continuous.name, record.labels["event"], law.components
    variance, skewness, excess_kurtosis = _moments(law)
    paragraphs = [
        f"The errors are a mixture of two normals: a predominant component, and a wider one with "
        f"{estimated_percent(law.share)} of the rows. "
        f"Given the predictors{' and groups' * bool(spec.groupings)}, {y} has an overall standard deviation "
        f"of {estimate(np.sqrt(variance), False)}. "
        f"That is {estimate(law.sigma, False)} in the predominant component and "
        f"{estimate(law.wider_sigma, False)} in the wider, whose mean differs by "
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
    least, most = np.quantile([skewness, excess_kurtosis], interval_levels(PROB), axis=1)
    if least.max() < SLIGHT and most.min() > -SLIGHT:
        paragraphs.append(
            f"{y} shows no clear skew or heavy tail, so the components mean little, and normal errors may do "
            f"as well.{' Compare the two fits by fit.loo().' * (spec.survey is None)}"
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


def _moments(law: MixtureLaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of y's errors, by draw: the variance, the skewness and the excess kurtosis."""
    share, _, shift, sigma, _ = law.normal_components()
    mean, own = shift - (share * shift).sum(axis=0), sigma**2
    about_mean = mean**2 + own, mean**3 + 3 * mean * own, mean**4 + 6 * mean**2 * own + 3 * own**2
    second, third, fourth = ((share * moment).sum(axis=0) for moment in about_mean)
    return second, third / second**1.5, fourth / second**2 - 3
