"""The CF attributes that say what stored numbers mean: packing, missing values and times.

xarray decodes the times, and chooses the precision. The missing values are found here, since it
ignores a valid range, and misses a mark that is written in another type than its array's.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError, import_extra, silenced
from dscen.numerics.arrays import Flags
from dscen.sources.numbers import require_exact

RANGES = ("valid_range", "valid_min", "valid_max")
TAKE_AS_NUMBERS = 'pass --masking xarray (masking="xarray")'

_TIME_ATTRIBUTES = ("units", "calendar", "dtype", "_FillValue", "scale_factor", "add_offset")
_STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values."""

    missing: tuple[Any, ...] = ()
    scale: Any = None
    offset: Any = None
    """Their type decides the precision in which they are applied."""
    unsigned: bool | None = None
    least: Any = None
    most: Any = None
    """The valid range, in stored numbers."""

    @property
    def unbounded(self) -> "Packing":
        return replace(self, least=None, most=None)

    def is_missing(self, stored: NDArray[Any]) -> Flags:
        found = np.zeros_like(stored, dtype=bool)
        for mark in self.missing:
            found |= stored == mark
        if self.least is not None:
            found |= self._signed(stored) < self.least
        if self.most is not None:
            found |= self._signed(stored) > self.most
        return found

    def unpack(self, stored: NDArray[Any], what: str | None = None) -> NDArray[Any]:
        """Turn stored numbers into values, with NaN for a missing one.

        With `what`, the name of a variable, integers that would be rounded are refused.
        """
        if self == Packing():
            if what:
                require_exact(stored, what)
            return stored
        is_missing, values = self.is_missing(stored), self._signed(stored)
        if what and values.dtype.kind in "iu" and values.dtype.itemsize == 8:
            require_exact(values[~is_missing], what)
        if self.scale is None and self.offset is None:
            return np.where(is_missing, np.nan, values) if is_missing.any() else values
        values = values.astype(_scaled_type(values.dtype, self.scale, self.offset))
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        values[is_missing] = np.nan
        return values

    def _signed(self, stored: NDArray[Any]) -> NDArray[Any]:
        if self.unsigned is None:
            return stored
        return stored.astype(f"{'u' if self.unsigned else 'i'}{stored.dtype.itemsize}")


@dataclass(frozen=True)
class Ambiguity:
    """Stored numbers that may or may not be missing. An array is refused if it holds one."""

    is_among: Callable[[NDArray[Any]], Flags]
    message: str

    def require_none(self, stored: NDArray[Any]) -> None:
        if self.is_among(stored).any():
            raise DscenError(self.message)


def packing_of(attributes: Mapping[str, Any], dtype: np.dtype[Any], what: str) -> Packing:
    """Read the marks, the scale and the sign from the attributes, but not the valid range."""
    if dtype.kind not in "iuf":
        return Packing()
    flag = str(attributes.get("_Unsigned")).lower()
    unsigned = {("i", "true"): True, ("u", "false"): False}.get((dtype.kind, flag))
    try:
        given = [attributes.get(name) for name in ("_FillValue", "missing_value")]
        marks = [mark for marks in given if marks is not None for mark in np.ravel(marks).tolist()]
        missing = [_in_type(mark, dtype, may_wrap=unsigned is not None) for mark in marks]
        scale, offset = (_number(attributes.get(name)) for name in ("scale_factor", "add_offset"))
    except (TypeError, ValueError):
        raise DscenError(
            f"The attributes scale_factor, add_offset, _FillValue and missing_value of {what} "
            "must be numbers. Correct them."
        ) from None
    return Packing(tuple(mark for mark in missing if mark is not None), scale, offset, unsigned)


def valid_range(attributes: Mapping[str, Any]) -> list[Any]:
    """Return the least and the greatest valid number, or `None` for one that is not given."""
    pair = [_bound(bound) for bound in np.ravel(attributes.get(RANGES[0], ()))]
    is_pair = len(pair) == 2 and None not in pair
    return pair if is_pair else [_bound(attributes.get(name)) for name in RANGES[1:]]


def with_range(packing: Packing, bounds: list[Any], dtype: np.dtype[Any]) -> Packing:
    """Add the bounds to a packing, but for one that the stored type cannot hold."""
    if packing.unsigned is not None:
        dtype = np.dtype(f"{'u' if packing.unsigned else 'i'}{dtype.itemsize}")
    may_wrap = packing.unsigned is not None
    least, most = (b if b is None else _in_type(b, dtype, may_wrap=may_wrap) for b in bounds)
    return replace(packing, least=least, most=most)


def unpacked_range(packing: Packing, bounds: list[Any]) -> Packing:
    """Return a mask of the stored numbers whose values lie outside these bounds."""
    scale, offset = float(packing.scale or 1), float(packing.offset or 0)
    low, high = (
        end if b is None else b for b, end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    least, most = sorted([(low - offset) / scale, (high - offset) / scale])
    rounding = 0 if packing.scale is None else 1
    return Packing(unsigned=packing.unsigned, least=least - rounding, most=most + rounding)


def is_time(attributes: Mapping[str, Any]) -> bool:
    units, dtype = attributes.get("units"), str(attributes.get("dtype"))
    return isinstance(units, str) and (" since " in units or dtype.startswith("timedelta64"))


def decoded_times(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """Decode times as xarray does. Where it cannot, as with "months since", keep the numbers."""
    if str(attributes.get("calendar", "standard")).lower() not in _STANDARD_CALENDARS:
        import_extra("cftime", extra="netcdf", purpose=f"The {attributes['calendar']} calendar")
    try:
        return _decoded(stored, {name: attributes.get(name) for name in _TIME_ATTRIBUTES})
    except (ValueError, OverflowError):
        return stored


def auxiliary_names(attribute_sets: Iterable[Mapping[str, Any]]) -> set[str]:
    """Return the arrays that only describe a grid, such as the bounds of its cells."""
    return {
        word
        for attributes in attribute_sets
        for name in ("bounds", "climatology", "grid_mapping", "cell_measures")
        for word in str(attributes.get(name, "")).split()
    }


@lru_cache(typed=True)
def _scaled_type(dtype: np.dtype[Any], scale: Any, offset: Any) -> np.dtype[Any]:
    """Ask xarray for the precision. To let it scale each block would slow a pass by a third."""
    return _decoded(np.empty(0, dtype), {"scale_factor": scale, "add_offset": offset}).dtype


def _decoded(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    import xarray as xr

    given = {name: value for name, value in attributes.items() if value is not None}
    with silenced(category=xr.SerializationWarning):
        decoded = xr.decode_cf(xr.Dataset({"stored": ("points", stored.ravel(), given)}))
        return decoded["stored"].to_numpy().reshape(stored.shape)


def _number(value: Any) -> Any:
    if value is None:
        return None
    number = float(np.asarray(value).item())
    return np.float32(number) if np.asarray(value).dtype == np.float32 else number


def _bound(value: Any) -> Any:
    try:
        bound = np.asarray(value).item()
        bound = float(bound) if isinstance(bound, str) else bound
        return None if math.isnan(bound) else bound
    except (TypeError, ValueError):
        return None


def _in_type(number: Any, dtype: np.dtype[Any], *, may_wrap: bool) -> Any:
    """Return the number in an array's own type, or `None` if that cannot hold it.

    Where `_Unsigned` changes the type's sign, a number may be written with either sign.
    """
    try:
        number = float(number) if isinstance(number, str) else number
    except ValueError:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return None if np.isnan(number) else dtype.type(number).item()
    if not float(number).is_integer():
        return None
    limits = np.iinfo(dtype)
    if may_wrap and -(2 ** (limits.bits - 1)) <= number < 2**limits.bits:
        return (int(number) - limits.min) % 2**limits.bits + limits.min
    return int(number) if limits.min <= number <= limits.max else None
