"""The groupings in plain words, without naming any group."""

import numpy as np

from blqq_pymc.errors import counted
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.rows.groups import Grouping
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.report.numbers import estimate


def group_paragraphs(record: Record) -> list[str]:
    """None for independent rows."""
    spec, scalars = record.specification, record.scalars()
    subjects = f"the tendency toward {record.labels['event']}", spec.continuous.name
    paragraphs = [
        " ".join([*_of_intercepts(grouping, scalars, subjects), *_of_slopes(grouping, scalars, subjects)])
        for grouping in spec.groupings
    ]
    effects = "effects" if spec.has_slopes else "intercepts"
    scope = (
        f"The coefficients{', sigma and rho' if spec.options.joint else ' and sigma'} are conditional on the "
        f"group: they compare rows whose groups have the same {effects}. Effects, contrasts and risks are "
        "population-averaged."
    )
    return [*paragraphs, scope] if paragraphs else []


def _of_intercepts(
    grouping: Grouping, scalars: dict[str, np.ndarray], subjects: tuple[str, str]
) -> list[str]:
    name, used = grouping.name, np.flatnonzero(grouping.in_formulas).tolist()
    sentences = [f"The rows fall in {counted(grouping.groups, 'group')} by {name}."]
    shares = [
        f"{estimate(scalars[f'group_icc[{name}, {RESPONSES[j]}]'], j == used[0])} for {subjects[j]}"
        for j in used
    ]
    if shares:
        whose = "the intercepts'" if grouping.slopes else "these groups'"
        sentences.append(
            f"The intraclass correlation, which is {whose} share of what the predictors leave unexplained, "
            f"is {' and '.join(shares)}."
        )
    if (rho := scalars.get(f"group_rho[{name}]")) is not None:
        sentences.append(f"A group's two intercepts have the correlation {estimate(rho, False)}.")
    return sentences


def _of_slopes(grouping: Grouping, scalars: dict[str, np.ndarray], subjects: tuple[str, str]) -> list[str]:
    sentences, name = [], grouping.name
    for slope in grouping.slopes:
        role = RESPONSES[slope.response]
        sentence = (
            f"The slope of {subjects[slope.response]} on {slope.name} varies between groups with the "
            f"standard deviation {estimate(scalars[f'group_slope_sd[{name}, {role}, {slope.name}]'], False)}"
        )
        rho = scalars.get(f"group_slope_rho[{name}, {role}:Intercept, {role}:{slope.name}]")
        sentences.append(
            sentence
            + ("." if rho is None else f", and its correlation with the intercept is {estimate(rho, False)}.")
        )
    return sentences
