"""Refusing a model that is too large, before any of it is allocated."""

from collections.abc import Mapping

from blqq_pymc.errors import InputError
from blqq_pymc.models.design.group_terms import as_groups
from blqq_pymc.models.design.term_algebra import MAX_COLUMNS
from blqq_pymc.system.machine import total_memory


def require_columns(formula: str, widths: dict[str, int], factors: Mapping[str, str] | None = None) -> None:
    """`factors` has the column of each term that is just a factor."""
    total = sum(widths.values())
    if total > MAX_COLUMNS:
        widest = max(widths, key=lambda term: widths[term])
        cause = f" The term {widest} alone needs {widths[widest]:,}." if widths[widest] > 1 else ""
        cause += f" {as_groups(factors[widest])}" if factors and widest in factors else ""
        raise InputError(
            f"The formula {formula!r} needs about {total:,} design columns; "
            f"the limit is {MAX_COLUMNS:,}.{cause}"
        )


def require_memory(what: str, numbers: int, remedy: str) -> None:
    """Refuse `numbers` float64 values if they would not fit in the memory of this machine or container."""
    needed, limit = 8 * numbers, total_memory()
    if needed > limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
