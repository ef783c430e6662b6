"""The array type used throughout, and the way from CasADi's numbers to it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def flat(values: Any) -> Array:
    """Any numbers, CasADi's among them, as a one-dimensional array (column by column)."""
    dense = values.full() if hasattr(values, "full") else values
    return np.asarray(dense, dtype=float).ravel(order="F")
