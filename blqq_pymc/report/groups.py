"""The groupings in plain words, without naming any group."""

from blqq_pymc.errors import counted
from blqq_pymc.fitted.record import Record
from blqq_pymc.report.numbers import estimate


def group_paragraphs(record: Record) -> list[str]:
    """None for independent rows."""
    spec, scalars, paragraphs = record.specification, record.scalars(), []
    subjects = {"binary": f"the tendency toward {record.labels['event']}", "continuous": spec.continuous.name}
    for grouping in spec.groupings:
        name = grouping.name
        used = [role for role, is_used in zip(subjects, grouping.in_formulas, strict=True) if is_used]
        shares = [
            f"{estimate(scalars[f'group_icc[{name}, {role}]'], role == used[0])} for {subjects[role]}"
            for role in used
        ]
        rho = scalars.get(f"group_rho[{name}]")
        paragraphs.append(
            f"The rows fall in {counted(grouping.groups, 'group')} by {name}. The intraclass correlation, "
            f"which is these groups' share of what the predictors leave unexplained, is "
            f"{' and '.join(shares)}."
            + (
                ""
                if rho is None
                else f" A group's two intercepts have the correlation {estimate(rho, False)}."
            )
        )
    scope = (
        f"The coefficients{', sigma and rho' if spec.options.joint else ' and sigma'} are conditional on the "
        "group: they compare rows whose groups have the same intercepts. Effects, contrasts and risks are "
        "population-averaged."
    )
    return [*paragraphs, scope] if paragraphs else []
