"""The patterns of numbers under each decimal mark, and which mark some cells show."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

OTHER_MARK = {".": ",", ",": "."}


def matching(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


@lru_cache
def number_pattern(decimal: str, thousands: str | None = None) -> str:
    point, group = f"[{decimal}]", f"[{thousands or OTHER_MARK[decimal] + ' ' + chr(39)}]"
    # Groups of three, or the Indian 12,34,567.
    grouped = rf"|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    whole = rf"(\d+{'' if thousands == '' else grouped})"
    return rf"^[-+]?(({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


def decimal_shown_by(cells: Sequence[str]) -> str | None:
    """The decimal mark, if some of these cells can be read in only one way and none in only the other."""
    texts = pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
    point, comma = matching(texts, number_pattern(".")), matching(texts, number_pattern(","))
    shown = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
    return shown[0] if len(shown) == 1 else None
