"""Making a factor of a column or an expression."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.values import Values, plain
from blqq_pymc.tables.codebook import Codebook, codebook_of
from blqq_pymc.tables.precision import LONG


def categorical(
    data: Any, contrasts: Any = None, *, levels: Iterable[Any] | None = None, **kwargs: Any
) -> Any:
    """``C``, with whole numbers labelled 2 rather than 2.0, and levels named by any value they stand for."""
    if isinstance(data, Values) and data.factor is None and data.digits is not None:
        values = pd.Series(data.digits.tolist(), data.index)
    else:
        values = plain(data) if isinstance(data, pd.Series) else pd.Series(np.asarray(data))
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < LONG)).all():
        values = values.astype("int64")
    codebook = codebook_of(values)
    if isinstance(contrasts, TreatmentContrasts):
        contrasts = dataclasses.replace(contrasts, base=_level(contrasts.base, codebook))
    if levels is not None:
        levels = [_level(level, codebook) for level in levels]
        require_known_levels("it", values, levels)
        values = without_other_levels(values, levels)
    return C(values, contrasts, levels=levels, **kwargs)


def require_known_levels(subject: str, values: Any, levels: list[Any] | None) -> None:
    """Formulaic would give a row with any other level zeros, as if it had the reference level."""
    present = pd.Series(values).drop_duplicates()
    levels = present.dropna().tolist() if levels is None else levels
    known = set(levels)
    if unseen := [level for level in present.tolist() if level not in known]:
        raise InputError(f"{subject} has the level {listing(unseen)}, which is not among {listing(levels)}.")
    if hidden := [level for level in levels if isinstance(level, str) and level.startswith("__")]:
        raise InputError(f"{subject} has the level {listing(hidden)}; a level cannot start with '__'.")
    if present.dtype.kind == "f" and isinstance(levels[0], int) and (present.abs() >= LONG).any():
        raise InputError(f"{subject} has long integers as floats, which lose digits. Store them as integers.")


def without_other_levels(values: pd.Series, levels: list[Any]) -> pd.Series:
    """Less the categories that no row has and the design lacks, which pandas will refuse formulaic."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    others = values.cat.categories.difference(levels, sort=False)
    return values.cat.remove_categories(others) if len(others) else values


def _level(value: Any, codebook: Codebook | None) -> Any:
    found = codebook.find(value) if codebook else []
    return found[0] if len(found) == 1 else value
