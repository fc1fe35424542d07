"""Array types, and arrays from arguments."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


def real_array(name: str, value: Any, ndim: int) -> Floats:
    """The value as a float64 array, if it is a finite real one with at most `ndim` dimensions."""
    try:
        array = np.array(value, ndmin=ndim)
    except ValueError as error:
        raise DscenError(f"`{name}` has rows of different lengths.") from error
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise DscenError(f"`{name}` must hold finite real numbers, with none missing.")
    if array.ndim != ndim:
        raise DscenError(f"`{name}` has shape {array.shape}, but must have {ndim} dimensions.")
    return array.astype(np.float64)
