"""Refuse a table that cannot fit in memory, before allocating it."""

from blqq_pymc.errors import InputError, counted
from blqq_pymc.system.machine import free_memory

# A cell as read, and the float64 that it becomes.
_BYTES_PER_CELL = 20
_ALWAYS_FITS = 2**24


def require_memory(needed: int, task: str, remedy: str) -> None:
    if needed <= _ALWAYS_FITS:
        return
    free = free_memory()
    if needed > free:
        raise InputError(
            f"{task} needs about {needed / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB is free. {remedy}"
        )


def require_room_for_cells(rows: int, columns: int, file: str) -> None:
    require_memory(
        rows * columns * _BYTES_PER_CELL,
        f"Reading {counted(rows, 'row')} of {counted(columns, 'column')} from {file}",
        "Use fewer columns or a sample of the rows.",
    )
