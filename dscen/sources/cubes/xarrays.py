"""xarray objects."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import as_name
from dscen.errors import DscenError
from dscen.io import Location, redact
from dscen.io.chunks import Selection, covering
from dscen.io.retries import with_retries
from dscen.sources.cubes.arrays import DaskField, Origin
from dscen.sources.cubes.conventions import (
    TAKE_AS_NUMBERS,
    Ambiguity,
    Packing,
    auxiliary_names,
    is_time,
    packing_of,
    valid_range,
    with_range,
)
from dscen.sources.cubes.fields import Cube, Field, MemoryField, Reader, in_turn
from dscen.sources.numbers import is_a
from dscen.sources.options import PanelOptions

UNDECODED_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
"""Times are decoded for the chosen rows, and an odd unit must not stop the rest."""


def xarray_cube(
    source: xr.Dataset | xr.DataArray,
    options: PanelOptions,
    file: Location | None = None,
    within: str = "",
) -> Cube:
    """Wrap an xarray object as a cube.

    `file` is given where dscen opened it, so that the object is known to be all of it, or all of
    the group or member `within` it.
    """
    name = str(file) if file else f"the {type(source).__name__}"
    if isinstance(source, xr.DataArray):
        lone = "" if source.name is None or source.name in source.coords else source.name
        source = source.to_dataset(name=lone)
    variables = {as_name(key): _unpacked(variable) for key, variable in source.variables.items()}
    # xarray has no public way to tell what holds a variable's values without loading them.
    origins = {
        key: Origin(variable._data, variable.encoding) for key, variable in variables.items()
    }
    fields = {key: _field(key, variables[key], origins[key], file, within) for key in variables}
    auxiliary = auxiliary_names(v.encoding | v.attrs for v in variables.values())
    data = {key: fields[key] for key in map(as_name, source.data_vars) if key not in auxiliary}
    for key, field in data.items() if not file and options.masking == "netcdf" else ():
        field.ambiguity = _masked_zeros(key, origins[key]) or _unapplied_range(key, variables[key])
    coordinates = {key: field for key, field in fields.items() if key not in data}
    stacked = [as_name(dim) for dim, index in source.indexes.items() if _is_stack(dim, index)]
    places = [file.url] if file else [path for key in data for path in origins[key].locations()]
    locations = tuple(dict.fromkeys(places))
    return Cube(name, data, coordinates, stacked=tuple(stacked), locations=locations)


def _is_stack(dim: Any, index: pd.Index) -> bool:
    return isinstance(index, pd.MultiIndex) and dim not in index.names


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """Decode a variable that was opened without decoding, and so still has packing attributes."""
    if packing_of(variable.attrs, variable.dtype, "an array") == Packing():
        return variable
    raw = xr.Dataset({"values": variable.to_base_variable()})
    return xr.decode_cf(raw, decode_coords=False, **UNDECODED_TIMES).variables["values"]


def _field(
    name: str, variable: xr.Variable, origin: Origin, file: Location | None, within: str
) -> Field:
    dims, is_plain = map(as_name, variable.dims), isinstance(variable.dtype, np.dtype)
    field: Field
    if isinstance(variable, xr.IndexVariable):
        index = variable.to_index()
        is_plain = isinstance(index.dtype, np.dtype)
        field = MemoryField(name, dims, variable.to_numpy() if is_plain else index.array)
        field.is_time = isinstance(index, xr.CFTimeIndex)
    elif is_a(origin.lazy, "dask.array", "Array"):
        field = DaskField(name, dims, variable.data, origin)
    elif variable._in_memory or not is_plain:
        field = MemoryField(
            name, dims, variable.to_numpy() if is_plain else pd.array(variable.data)
        )
    else:
        field = LazyField(name, variable, origin, file, within)
    if is_time(variable.attrs) and variable.dtype.kind in "iuf":
        field.hold_times(variable.attrs)
    return field


def _masked_zeros(name: str, origin: Origin) -> Ambiguity | None:
    """In format 2, xarray masks the fill value, which is 0 if nobody chose another."""
    is_old = any(array.metadata.zarr_format == 2 for array in origin.zarr_arrays)
    if not is_old or origin.encoding.get("_FillValue") != 0:
        return None
    return Ambiguity(
        pd.isna,
        f'xarray reads every zero of "{name}" as missing, since the store\'s fill value is 0.\nIf '
        "the zeros are real, give dscen the store's path instead. If they do mean missing, "
        f"{TAKE_AS_NUMBERS}.",
    )


def _unapplied_range(name: str, variable: xr.Variable) -> Ambiguity | None:
    """xarray ignores a valid range, and keeps it when the values are converted to other units."""
    bounds, stored = valid_range(variable.attrs), variable.encoding.get("dtype", variable.dtype)
    if bounds == [None, None] or variable.dtype.kind not in "iuf" or np.dtype(stored).kind == "b":
        return None
    packing = packing_of(variable.encoding, np.dtype(stored), "an array")
    ranged = with_range(packing, bounds, np.dtype(stored))
    ends = np.array([-math.inf if ranged.least is None else ranged.least, math.inf])
    ends[1] = ends[1] if ranged.most is None else ranged.most
    if packing.scale is not None:  # Half a step covers the rounding of the values.
        ends = (ends + np.array([-0.5, 0.5])) * packing.scale
    return Ambiguity(
        partial(_is_outside_among_valid, *sorted(ends + (packing.offset or 0))),
        f'Some values of "{name}" lie outside its valid range, which xarray does not apply.\n'
        "If they are missing, give dscen the file's path, or mask them with `where`. If they are "
        f"numbers, as after a change of units, {TAKE_AS_NUMBERS}.",
    )


def _is_outside_among_valid(least: float, most: float, values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where no value is valid, the range is one of other units."""
    return ((values < least) | (values > most)) & ((least <= values) & (values <= most)).any()


class LazyField(Field):
    """A variable that xarray reads from its file when it is indexed."""

    def __init__(
        self, name: str, variable: xr.Variable, origin: Origin, file: Location | None, within: str
    ):
        stored = variable.encoding.get("preferred_chunks") or {}
        steps = [n if isinstance(n := stored.get(dim), int) else None for dim in variable.dims]
        super().__init__(name, map(as_name, variable.dims), variable.shape, variable.dtype, steps)
        self.variable, self.origin, self.file, self.within = variable, origin, file, within

    def read_bytes(self, share: float) -> tuple[int, int]:
        # Decoding copies the values a few times, and HDF5 keeps a cache of chunks.
        return 3 * 8 * math.prod(step or 1 for step in self.steps) + 64 * 2**20, 0

    def validate(self, options: PanelOptions) -> list[str]:
        self.origin.require_every_chunk(options)
        return super().validate(options)

    def reader(self, selections: Sequence[Selection]) -> Reader:
        url = self.file.url if self.file else "an xarray object"
        return partial(in_turn, partial(_read, self.name, self.variable, url))

    def stored_in(self) -> Facts:
        if self.file is None:  # A user's object may be any part of its file.
            return self.hashed_values()
        name = f"{self.within}/{self.name}" if self.within else self.name
        return {"kind": "netcdf", "files": [self.file], "variable": name}


def _read(name: str, variable: xr.Variable, url: str, selection: Selection) -> NDArray[Any]:
    def read() -> NDArray[Any]:
        try:
            return variable[selection].to_numpy()
        except RuntimeError as error:
            extents = ", ".join(f"{cut.start}:{cut.stop}" for cut in covering(selection))
            raise DscenError(
                f'The elements [{extents}] of "{name}" in {redact(url)} cannot be decoded: '
                f"{redact(error)}.\nThe file is corrupt. Copy it again."
            ) from None

    return with_retries(read, verb="read", url=url)
