"""The smooths in plain words."""

from blqq_pymc.fitted.record import Record
from blqq_pymc.report.numbers import estimate


def smooth_paragraphs(record: Record) -> list[str]:
    scalars, sentences = record.scalars(), list[str]()
    for role, side in record.specification.regressions.items():
        subject = side.name if role in record.specification.sides else role
        for smooth in side.encoding.smooths:
            freedom = estimate(scalars[f"smooth_edf[{role}, {smooth.name}]"], not sentences)
            sentences.append(f"For {subject}, {smooth.name} has {freedom} effective degrees of freedom.")
    meaning = (
        "A straight line has 1, and a flat cycle has 0. The coefficient of a smooth's predictor is only the "
        "slope of the line that best fits its curve."
    )
    return [" ".join([*sentences, meaning])] if sentences else []
