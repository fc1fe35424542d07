"""The CF attributes that say what stored numbers mean: packing, valid ranges and times."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError, import_extra, silenced, warn
from dscen.sources.cubes.fields import Field, Packing

_TIME_ATTRIBUTES = ("units", "calendar", "dtype", "_FillValue", "scale_factor", "add_offset")
_STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
RANGES = ("valid_range", "valid_min", "valid_max")
_WINDOWS, _WINDOW_VALUES = 5, 2**16


def packing_of(attributes: Mapping[str, Any], dtype: np.dtype[Any], what: str) -> Packing | None:
    """Read the packing from the attributes. Return `None` where stored numbers are the values."""
    if dtype.kind not in "iuf":
        return None
    flag = str(attributes.get("_Unsigned")).lower()
    unsigned = None
    if dtype.kind == "i" and flag == "true":
        unsigned = True
    elif dtype.kind == "u" and flag == "false":
        unsigned = False
    try:
        given = [attributes.get(name) for name in ("_FillValue", "missing_value")]
        marks = [mark for marks in given if marks is not None for mark in np.ravel(marks).tolist()]
        missing = [_stored_mark(mark, dtype, unsigned) for mark in marks]
        scale, offset = (_number(attributes.get(name)) for name in ("scale_factor", "add_offset"))
    except (TypeError, ValueError):
        raise DscenError(
            f"The attributes scale_factor, add_offset, _FillValue and missing_value of {what} "
            "must be numbers. Correct them."
        ) from None
    packing = Packing(tuple(mark for mark in missing if mark is not None), scale, offset, unsigned)
    return None if packing == Packing() else packing


def _number(value: Any) -> float | None:
    return None if value is None else float(np.asarray(value).item())


def _stored_mark(mark: Any, dtype: np.dtype[Any], unsigned: bool | None) -> Any:
    """Return the mark in the array's own type; `None` if no stored value can equal it."""
    try:
        mark = float(mark) if isinstance(mark, str) else mark
    except ValueError:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return None if np.isnan(mark) else dtype.type(mark).item()
    if not float(mark).is_integer():
        return None
    limits = np.iinfo(dtype)
    if unsigned is not None:
        return (int(mark) - limits.min) % 2**limits.bits + limits.min
    return int(mark) if limits.min <= mark <= limits.max else None


def is_time(attributes: Mapping[str, Any]) -> bool:
    units, dtype = attributes.get("units"), str(attributes.get("dtype"))
    return isinstance(units, str) and (" since " in units or dtype.startswith("timedelta64"))


def decoded_times(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """Decode times as xarray does. Where it cannot, as with "months since", keep the numbers."""
    import xarray as xr

    if str(attributes.get("calendar", "standard")).lower() not in _STANDARD_CALENDARS:
        import_extra("cftime", extra="netcdf", purpose=f"The {attributes['calendar']} calendar")
    known = {
        name: attributes[name] for name in _TIME_ATTRIBUTES if attributes.get(name) is not None
    }
    with silenced(category=xr.SerializationWarning):
        try:
            decoded = xr.decode_cf(xr.Dataset({"times": ("points", stored.ravel(), known)}))
            return decoded["times"].to_numpy().reshape(stored.shape)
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


def with_valid_range(
    packing: Packing | None, attributes: Mapping[str, Any], dtype: np.dtype[Any]
) -> Packing | None:
    """Add the valid range to a packing. Return `None` where stored numbers are still the values."""
    if dtype.kind not in "iuf":
        return packing
    packing = packing or Packing()
    pair = [
        _stored_bound(bound, dtype, packing) for bound in np.ravel(attributes.get(RANGES[0], ()))
    ]
    if len(pair) != 2 or None in pair:
        pair = [_stored_bound(attributes.get(name), dtype, packing) for name in RANGES[1:]]
    packing = replace(packing, least=pair[0], most=pair[1])
    return None if replace(packing, single=False) == Packing() else packing


def _stored_bound(bound: Any, dtype: np.dtype[Any], packing: Packing) -> Any:
    """Convert a bound to the stored type.

    One that does not fit is meant for other units: `None`.
    """
    try:
        bound = np.asarray(bound).item()
        bound = float(bound) if isinstance(bound, str) else bound
        if math.isnan(bound):
            return None
    except (TypeError, ValueError):
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(bound).item()
    limits = np.iinfo(dtype)
    if packing.unsigned and limits.min <= bound < 2**limits.bits and bound == int(bound):
        return int(bound) % 2**limits.bits
    if packing.unsigned is False and -(limits.max + 1) / 2 <= bound <= limits.max:
        return (int(bound) + 2 ** (limits.bits - 1)) % 2**limits.bits - 2 ** (limits.bits - 1)
    return int(bound) if limits.min <= bound <= limits.max and bound == int(bound) else None


def remarks_on_range(field: Field, attributes: Mapping[str, Any], what: str) -> list[str]:
    """Return notes on the valid range, and warn if a sample lies mostly outside it."""
    packing = field.packing or Packing()
    if packing.least is None and packing.most is None:
        if any(name in attributes for name in RANGES):
            return [f"The valid range of {what} does not fit its type, and is not applied."]
        return []
    unbounded = replace(packing, least=None, most=None)
    windows = [np.empty(0, field.dtype), *_windows(field)]
    stored = np.concatenate([window[~np.isnan(unbounded.unpack(window))] for window in windows])
    outside = stored[np.isnan(packing.unpack(stored))]
    # The range may be there for one or two marks, such as that of the land in a map of the sea.
    are_marks = len(np.unique(outside)) <= 2 and len(outside) < len(stored)
    if 2 * len(outside) <= len(stored) or are_marks:
        return []
    low = -math.inf if packing.least is None else packing.least
    high = math.inf if packing.most is None else packing.most
    doubt = (
        f"The valid range of {what}, {low:g} to {high:g}, masks "
        f"{len(outside) / len(stored):.0%} of a sample of it, whose stored numbers run from "
        f"{stored.min():g} to {stored.max():g}. The range is probably in the wrong units; to "
        "ignore it, pass --masking xarray (masking=)."
    )
    warn(doubt)
    return [doubt]


def _windows(field: Field) -> Iterator[NDArray[Any]]:
    """Yield small boxes along the array's diagonal, each within one chunk."""
    if 0 in field.shape:
        return
    side = max(2, round(_WINDOW_VALUES ** (1 / max(1, len(field.shape)))))
    starts = {tuple(size * step // _WINDOWS for size in field.shape) for step in range(_WINDOWS)}
    for start in sorted(starts):
        selection = []
        for axis, (first, size) in enumerate(zip(start, field.shape, strict=True)):
            edges = field.edges(axis)
            end = size if edges is None else int(edges[np.searchsorted(edges, first, "right")])
            selection.append(
                slice(first, min(first + side, first + math.ceil(size / _WINDOWS), end))
            )
        # A damaged chunk gets its error when the rows are read.
        with suppress(DscenError):
            yield field.reader([tuple(selection)]).read(tuple(selection)).ravel()
