"""Making a factor of a column or an expression."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C


def categorical(data: Any, *args: Any, **kwargs: Any) -> Any:
    """``C``, with whole numbers labelled 2 rather than 2.0 however the column was stored."""
    values = data if isinstance(data, pd.Series) else pd.Series(np.asarray(data))
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        values = values.astype("int64")
    return C(values, *args, **kwargs)
