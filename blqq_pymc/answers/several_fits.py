"""Reading the named fits that a table or a comparison sets side by side."""

from collections.abc import Mapping

from blqq_pymc.errors import InputError
from blqq_pymc.fitted.record import Record, record_of


def named_records(fits: object, least: int) -> dict[str, Record]:
    if not isinstance(fits, Mapping) or len(fits) < least:
        raise InputError(
            f"fits must map names to {least} or more fits, as in {{'Crude': crude, 'Adjusted': adjusted}}."
        )
    records = {str(name): record_of(fit) for name, fit in fits.items()}
    if len(records) < len(fits):
        raise InputError("Two of the fits have the same name.")
    return records
