"""Array types, and arrays from arguments."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


def require_unmasked(values: Any, name: str) -> None:
    """Refuse masked entries, whose hidden values `numpy.asarray` would silently bring back."""
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        raise DscenError(
            f"There are masked entries in {name}. Say what they stand for, as with `.filled(0)`."
        )


def real_array(name: str, value: Any, ndim: int) -> Floats:
    """The value as a float64 array, if it is a finite real one with at most `ndim` dimensions."""
    require_unmasked(value, f"`{name}`")
    try:
        array = np.array(value, ndmin=ndim)
    except ValueError as error:
        raise DscenError(f"`{name}` has rows of different lengths.") from error
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise DscenError(f"`{name}` must hold finite real numbers, with none missing.")
    if array.ndim != ndim:
        raise DscenError(f"`{name}` has shape {array.shape}, but must have {ndim} dimensions.")
    return array.astype(np.float64)
