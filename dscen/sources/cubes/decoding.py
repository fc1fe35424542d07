"""What an array's stored numbers mean, by its CF attributes: packing, missing values and times.

xarray decodes the times, and chooses the precision. The blocks of a pass are masked and scaled
here. With `xarray.decode_cf` for each block, a pass over packed values takes over twice as long. It
also ignores a valid range, and misses a mark that is written in another type than its array's.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError, import_extra, silenced
from dscen.numerics.arrays import Flags
from dscen.sources.numbers import require_exact

TAKE_AS_NUMBERS = 'pass --masking xarray (masking="xarray")'

_MARKS, _FACTORS = ("_FillValue", "missing_value"), ("scale_factor", "add_offset")
_TIME_ATTRIBUTES = ("units", "calendar", "dtype", *_MARKS, *_FACTORS)
_STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


@dataclass(frozen=True)
class Ambiguity:
    """Stored numbers that may or may not be missing. A variable is refused if it holds one."""

    is_among: Callable[[NDArray[Any]], Flags]
    message: str
    only_beside: Callable[[NDArray[Any]], Flags] | None = None
    """Where given, there is no ambiguity unless the array holds such a number too."""

    def require_none(self, stored: NDArray[Any]) -> None:
        if self.is_among(stored).any() and (not self.only_beside or self.only_beside(stored).any()):
            raise DscenError(self.message)


@dataclass(frozen=True)
class Decoder:
    """Turns an array's stored numbers into values, with NaN for a missing one. It pickles."""

    marks: tuple[Any, ...] = ()
    scale: Any = None
    offset: Any = None
    """Their type decides the precision in which they are applied."""
    unsigned: bool | None = None
    least: Any = None
    most: Any = None
    """The valid range, in stored numbers."""
    ambiguity: Ambiguity | None = None
    as_floats: bool = False
    """Whether whole numbers become floats as labels, even where none is missing."""
    convert: Callable[[NDArray[Any]], Any] | None = None
    """Makes labels that are no numbers, such as times, from the stored numbers."""
    is_time: bool = False
    counts_time: bool = False
    """Whether the stored numbers count the same unit from the same date throughout."""

    @property
    def packing(self) -> tuple[Any, ...]:
        """What decides a variable's values, in the order in which checkpoints know it."""
        return self.marks, self.scale, self.offset, self.unsigned, self.least, self.most

    @property
    def is_packed(self) -> bool:
        return self.packing != Decoder().packing

    def variables(self, stored: NDArray[Any], what: str) -> NDArray[Any]:
        """Decode the values of a pass. Ambiguous ones, and integers that would round, are refused.

        `what` names the array in messages.
        """
        if self.ambiguity:
            self.ambiguity.require_none(stored)
        if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
            present = self._signed(stored)[~self.is_missing(stored)] if self.is_packed else stored
            require_exact(present, what)
        return self._unpacked(stored)

    def labels(self, stored: Any) -> Any:
        """Decode the values of single rows, whatever they are."""
        if self.convert is not None:
            return self.convert(stored)
        values = self._unpacked(stored)
        return values.astype(np.float64) if self.as_floats and values.dtype.kind != "f" else values

    def is_marked(self, stored: NDArray[Any]) -> Flags:
        found = np.zeros_like(stored, dtype=bool)
        for mark in self.marks:
            found |= stored == mark
        return found

    def is_missing(self, stored: NDArray[Any]) -> Flags:
        found = self.is_marked(stored)
        if self.least is not None:
            found |= self._signed(stored) < self.least
        if self.most is not None:
            found |= self._signed(stored) > self.most
        return found

    def _unpacked(self, stored: NDArray[Any]) -> NDArray[Any]:
        if not self.is_packed:
            return stored
        is_missing, values = self.is_missing(stored), self._signed(stored)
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
        return stored.astype(_with_sign(stored.dtype, self.unsigned), copy=False)


def decoder_of(attributes: Mapping[str, Any], dtype: Any, what: str) -> Decoder:
    """Read all the attributes but the valid range. `what` names the array in messages."""
    if dtype.kind not in "iuf":
        return Decoder()
    flag = str(attributes.get("_Unsigned")).lower()
    unsigned = {("i", "true"): True, ("u", "false"): False}.get((dtype.kind, flag))
    try:
        given = [attributes.get(name) for name in _MARKS]
        listed = [mark for marks in given if marks is not None for mark in np.ravel(marks).tolist()]
        typed = [_in_type(mark, dtype, may_wrap=unsigned is not None) for mark in listed]
        scale, offset = (_factor(attributes.get(name)) for name in _FACTORS)
    except (TypeError, ValueError):
        raise DscenError(
            f"The attributes scale_factor, add_offset, _FillValue and missing_value of {what} "
            "must be numbers. Correct them."
        ) from None
    marks = tuple(mark for mark in typed if mark is not None)
    decoder = Decoder(marks, scale, offset, unsigned)
    if is_time(attributes):
        times = partial(_times, {name: attributes.get(name) for name in _TIME_ATTRIBUTES})
        return replace(decoder, convert=times, is_time=True, counts_time=True)
    if attributes.get("dtype") == "bool":
        return replace(decoder, convert=partial(np.asarray, dtype=bool))
    return replace(decoder, as_floats=decoder.is_packed)


def with_range(decoder: Decoder, attributes: Mapping[str, Any], dtype: Any, what: str) -> Decoder:
    """Add the valid range. A bound that the stored type cannot hold may be one of the values."""
    if not has_valid_range(attributes) or dtype.kind not in "iuf" or decoder.is_time:
        return decoder
    bounds = _valid_range(attributes)
    dtype, may_wrap = _with_sign(dtype, decoder.unsigned), decoder.unsigned is not None
    least, most = (b if b is None else _in_type(b, dtype, may_wrap=may_wrap) for b in bounds)
    decoder = replace(decoder, least=least, most=most)
    if [least, most].count(None) == bounds.count(None):
        return decoder
    scale, offset = float(decoder.scale or 1), float(decoder.offset or 0)
    low, high = sorted((ends_of(*bounds) - offset) / scale)
    rounding = 0 if decoder.scale is None else 1
    unpacked = replace(decoder, least=low - rounding, most=high + rounding)
    ambiguity = Ambiguity(
        partial(_is_missing_only_in, unpacked, decoder),
        f"The valid range of {what} does not fit its stored type, and so may be meant for its "
        "unpacked values, some of which lie outside it.\nCorrect the range, or, if they are all "
        f"numbers, {TAKE_AS_NUMBERS}.",
    )
    return replace(decoder, ambiguity=ambiguity)


def has_valid_range(attributes: Mapping[str, Any]) -> bool:
    return _valid_range(attributes) != [None, None]


def ends_of(least: Any, most: Any) -> NDArray[np.float64]:
    """Return the ends of a range, which are infinite where it has no bound."""
    return np.array([-math.inf if least is None else least, math.inf if most is None else most])


def is_time(attributes: Mapping[str, Any]) -> bool:
    units, dtype = attributes.get("units"), str(attributes.get("dtype"))
    return isinstance(units, str) and (" since " in units or dtype.startswith("timedelta64"))


def auxiliary_names(attribute_sets: Iterable[Mapping[str, Any]]) -> set[str]:
    """Return the arrays that only describe a grid, such as the bounds of its cells."""
    return {
        word
        for attributes in attribute_sets
        for name in ("bounds", "climatology", "grid_mapping", "cell_measures")
        for word in str(attributes.get(name, "")).split()
    }


def _is_missing_only_in(one: Decoder, other: Decoder, stored: NDArray[Any]) -> Flags:
    return one.is_missing(stored) & ~other.is_missing(stored)


def _times(attributes: Mapping[str, Any], stored: NDArray[Any]) -> NDArray[Any]:
    """Where xarray cannot decode the times, as with "months since", they stay numbers."""
    if str(attributes["calendar"] or "standard").lower() not in _STANDARD_CALENDARS:
        import_extra("cftime", extra="netcdf", purpose=f"The {attributes['calendar']} calendar")
    try:
        return _by_xarray(stored, attributes)
    except (ValueError, OverflowError):
        return stored


@lru_cache(typed=True)
def _scaled_type(dtype: np.dtype[Any], scale: Any, offset: Any) -> np.dtype[Any]:
    return _by_xarray(np.empty(0, dtype), {"scale_factor": scale, "add_offset": offset}).dtype


def _by_xarray(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    import xarray as xr

    given = {name: value for name, value in attributes.items() if value is not None}
    with silenced(category=xr.SerializationWarning):
        decoded = xr.decode_cf(xr.Dataset({"stored": ("points", stored.ravel(), given)}))
        return decoded["stored"].to_numpy().reshape(stored.shape)


def _with_sign(dtype: np.dtype[Any], unsigned: bool | None) -> np.dtype[Any]:
    return dtype if unsigned is None else np.dtype(f"{'u' if unsigned else 'i'}{dtype.itemsize}")


def _factor(value: Any) -> Any:
    if value is None:
        return None
    number = float(np.asarray(value).item())
    return np.float32(number) if np.asarray(value).dtype == np.float32 else number


def _valid_range(attributes: Mapping[str, Any]) -> list[Any]:
    """Return the least and the greatest valid number, or `None` for one that is not given."""
    pair = [_number(bound) for bound in np.ravel(attributes.get("valid_range", ()))]
    is_pair = len(pair) == 2 and None not in pair
    return pair if is_pair else [_number(attributes.get(key)) for key in ("valid_min", "valid_max")]


def _number(value: Any) -> Any:
    """Read an attribute, which may be text, as a number. NaN and all else give `None`."""
    try:
        number = np.asarray(value).item()
        number = float(number) if isinstance(number, str | bytes) else number
        return None if math.isnan(number) else number
    except (TypeError, ValueError):
        return None


def _in_type(value: Any, dtype: np.dtype[Any], *, may_wrap: bool) -> Any:
    """Return the number in an array's own type, or `None` if that cannot hold it.

    Where `_Unsigned` changes the type's sign, a number may be written with either sign.
    """
    if (number := _number(value)) is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(number).item()
    if not float(number).is_integer():
        return None
    limits = np.iinfo(dtype)
    if may_wrap and -(2 ** (limits.bits - 1)) <= number < 2**limits.bits:
        return (int(number) - limits.min) % 2**limits.bits + limits.min
    return int(number) if limits.min <= number <= limits.max else None
