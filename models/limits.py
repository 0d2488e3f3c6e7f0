"""Refusing a model that is too large, before any of it is allocated."""

from pathlib import Path

import psutil

from blqq_pymc.errors import InputError

MAX_COLUMNS = 2_000  # a response
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def require_columns(formula: str, widths: dict[str, int]) -> None:
    total = sum(widths.values())
    if total > MAX_COLUMNS:
        widest = max(widths, key=lambda term: widths[term])
        cause = f" The term {widest} alone needs {widths[widest]:,}." if widths[widest] > 1 else ""
        raise InputError(
            f"The formula {formula!r} needs about {total:,} design columns; "
            f"the limit is {MAX_COLUMNS:,}.{cause}"
        )


def require_memory(what: str, numbers: int, remedy: str) -> None:
    """Refuse `numbers` float64 values if they would not fit in this machine's memory."""
    needed, limit = 8 * numbers, _memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def _memory_limit() -> int:
    physical = psutil.virtual_memory().total
    try:
        return min(physical, int(CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical
