"""The CF attributes that say what stored numbers mean."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError, import_extra, silenced
from dscen.readers.cubes.fields import Packing

_TIME_ATTRIBUTES = ("units", "calendar", "dtype", "_FillValue", "scale_factor", "add_offset")
_STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def packing_of(attributes: Mapping[str, Any], dtype: np.dtype[Any], what: str) -> Packing | None:
    """`None` where the stored numbers are the values."""
    if dtype.kind not in "iuf":
        return None
    flag = str(attributes.get("_Unsigned")).lower()
    unsigned = {("i", "true"): True, ("u", "false"): False}.get((dtype.kind, flag))
    try:
        given = [attributes.get(name) for name in ("_FillValue", "missing_value")]
        marks = [mark for marks in given if marks is not None for mark in np.ravel(marks).tolist()]
        missing = [_as_stored(mark, dtype, unsigned) for mark in marks]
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


def _as_stored(mark: Any, dtype: np.dtype[Any], unsigned: bool | None) -> Any:
    """The mark in the array's own type; `None` if no stored value can equal it."""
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
    """As xarray decodes them; as they are stored where it cannot, as with "months since"."""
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
    """The arrays that describe a grid, such as the bounds of its cells, and are no variables."""
    return {
        word
        for attributes in attribute_sets
        for name in ("bounds", "climatology", "grid_mapping", "cell_measures")
        for word in str(attributes.get(name, "")).split()
    }
