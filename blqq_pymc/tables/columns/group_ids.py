"""Columns that only say which rows belong together. Their values are never merged, ordered or rounded."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.tables.columns.codes import numeric_codes
from blqq_pymc.tables.columns.request import Request
from blqq_pymc.tables.spellings import MISSING, as_text

if TYPE_CHECKING:
    import pyarrow as pa

_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"


def id_column(column: "pd.Series | pa.ChunkedArray", request: Request) -> pd.Categorical:
    """The categories are sorted. They are numbers if the column holds numbers, and otherwise text."""
    try:
        entries, found = pd.factorize(column if isinstance(column, pd.Series) else column.to_pandas())
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {request.name!r} holds lists, not one id in each row.") from None
    values = pd.Index(np.asarray(found)).infer_objects()
    if values.dtype.kind in "iuf":
        is_missing = values.isin(numeric_codes(request.codes))
        is_whole = values.dtype.kind == "f" and ((values % 1 == 0) & (abs(values) < 2**63)).all()
        values = values.astype(np.int64) if is_whole else values
    else:
        values = id_texts(values)
        whole = values.str.removesuffix(".0")  # software writes 12 so, where a column has gaps
        spelled = [*({""} if request.source.is_typed else MISSING), *id_texts(request.codes)]
        is_missing = values.isin(spelled) | whole.isin(spelled)
        if not request.source.is_typed:
            whole = whole.where(~is_missing, "0")
            values = whole.astype(np.int64) if whole.str.fullmatch(_PLAIN_INTEGER).all() else values
    merged, ids = pd.factorize(values[~is_missing], sort=True)
    lookup = np.full(len(values) + 1, -1)
    lookup[:-1][~is_missing] = merged
    return pd.Categorical.from_codes(lookup[entries], ids, validate=False)


def id_texts(ids: Any) -> pd.Index:
    return pd.Index([as_text(value).rstrip("\0").strip() for value in pd.Index(ids).tolist()], dtype=object)


def matching_ids(known: pd.Index, new: pd.Index) -> np.ndarray:
    """Each new id's position among the known, or −1. One table may have as text what another has as 7."""
    are_numbers = [ids.dtype.kind in "iuf" for ids in (known, new)]
    if known.dtype == new.dtype or not any(are_numbers):
        return known.get_indexer(new)
    known, new = (id_texts(ids).str.replace(r"^0*(\d+)(\.0+)?$", r"\1", regex=True) for ids in (known, new))
    (sure,) = np.nonzero(~known.duplicated(keep=False))  # 7 could be either of "07" and "007"
    return np.append(sure, -1)[known[sure].get_indexer(new)]
