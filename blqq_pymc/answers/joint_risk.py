"""Which joint risk is asked for."""

import math
import numbers
from typing import NamedTuple

from blqq_pymc.errors import InputError, require_choice


class JointRisk(NamedTuple):
    """The arguments of a law's `chance_between`."""

    limits: tuple[float, float]
    sign: float | None


def joint_risk(below: float | None, above: float | None, event: bool | None) -> JointRisk | None:
    """None if there is no limit on y."""
    require_choice("event", event, (True, False, None))
    if below is None and above is None:
        return None
    lowest, highest = -math.inf if above is None else above, math.inf if below is None else below
    for name, limit in (("above", lowest), ("below", highest)):
        if not isinstance(limit, numbers.Real) or math.isnan(limit):
            raise InputError(f"{name} must be one number, not {limit!r}.")
    if lowest >= highest:
        raise InputError(f"No value is both above {lowest!r} and below {highest!r}.")
    return JointRisk((lowest, highest), None if event is None else 2.0 * event - 1)
