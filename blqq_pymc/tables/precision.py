"""Numbers that a double would misstate: those stored with fewer digits, and integers with more."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

LONG = 2**53  # from here on, neighbouring integers share a double


def is_long(values: np.ndarray) -> bool:
    return values.size > 0 and bool(np.fmax.reduce(values) >= LONG or np.fmin.reduce(values) <= -LONG)


def as_shown(values: np.ndarray) -> np.ndarray:
    """Single or half precision as the doubles that print the same: 0.1, not 0.10000000149."""
    import pyarrow as pa

    if values.dtype == np.float16:
        distinct, entries = np.unique(values, return_inverse=True)
        shown = distinct.astype(str).astype(np.float64)[entries]
    else:
        shown = pa.array(values).cast(pa.string()).cast(pa.float64()).to_numpy()
    return np.where(values == np.floor(values), values, shown)


def long_integers(numbers: Sequence[int | None]) -> pd.arrays.IntegerArray | None:
    """The integers with all their digits, or None if 64 bits cannot hold them."""
    filled, is_missing = [number or 0 for number in numbers], np.array([n is None for n in numbers], bool)
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(filled) and max(filled) <= np.iinfo(dtype).max:
            return pd.arrays.IntegerArray(np.array(filled, dtype), is_missing)
    return None
