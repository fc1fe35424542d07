"""Which values count as real numbers, and that float64 holds them."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError

REAL_KINDS = "biuf"
_CONTENTS = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records"}


def not_real(what: str, dtype: Any) -> DscenError:
    """Return the error for a column or an array that cannot be a variable."""
    kind = getattr(dtype, "kind", "O")
    advice = "Convert it to numbers, or choose others with --variables (variables=)."
    if kind == "c":
        advice = "Split it into its real and imaginary parts, or leave it out with --variables."
    contents = _CONTENTS.get(kind, "text or other objects")
    return DscenError(f"{what} holds {contents} ({dtype}), not real numbers.\n{advice}")


def require_exact(values: NDArray[Any], what: str) -> None:
    """Refuse integers that float64 would round: scenarios are the panel's own values."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8 or values.size == 0:
        return
    if values.min() >= -(2**53) and values.max() <= 2**53:
        return
    # The largest integers round up to a float that is out of their range.
    ceiling = np.nextafter(float(np.iinfo(values.dtype).max), 0)
    altered = np.minimum(values.astype(np.float64), ceiling).astype(values.dtype) != values
    if altered.any():
        raise DscenError(
            f"{what} holds the integer {values[altered][0]}, which float64 cannot hold exactly.\n"
            "If it is an identifier or a time stamp, leave it out with --variables (variables=) "
            "or make it a label with --index (index=). Else subtract an offset, or convert it "
            "to float64 to accept the rounding."
        )


def unmasked(values: NDArray[Any]) -> NDArray[Any]:
    """Replace masked values by NaN."""
    if np.ma.is_masked(values):
        require_exact(np.ma.compressed(values), "The masked array")
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.asarray(values)


def is_a(source: Any, module: str, *classes: str) -> bool:
    """Tell whether the source is an instance of one of a module's classes.

    The module is not imported, which would take long. No instance can exist before it is loaded.
    """
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(source, tuple(getattr(loaded, c) for c in classes))
