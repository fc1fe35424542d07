"""xarray objects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dscen.engine.panel import even_bounds
from dscen.engine.panel.names import as_name
from dscen.errors import DscenError
from dscen.io import Location, redact
from dscen.io.retries import with_retries
from dscen.io.stamps import file_stamp
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.cubes.conventions import (
    RANGES,
    auxiliary_names,
    decoded_times,
    is_time,
    packing_of,
)
from dscen.sources.cubes.fields import (
    Cube,
    Field,
    MemoryField,
    Selection,
    covering,
    hash_by_reading,
)
from dscen.sources.cubes.grids import take_by_chunk
from dscen.sources.cubes.origins import Origin
from dscen.sources.cubes.xarray_internals import backing_array, is_in_memory
from dscen.sources.numbers import is_a
from dscen.sources.options import PanelOptions

_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


def xarray_cube(
    source: xr.Dataset | xr.DataArray, file: Location | None = None, within: str = ""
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
    origins = {
        key: Origin(backing_array(variable), variable.encoding)
        for key, variable in variables.items()
    }
    fields = {key: _field(key, variables[key], origins[key], file, within) for key in variables}
    auxiliary = auxiliary_names(v.encoding | v.attrs for v in variables.values())
    data = {key: fields[key] for key in map(as_name, source.data_vars) if key not in auxiliary}
    coordinates = {key: field for key, field in fields.items() if key not in data}
    stacked = [as_name(dim) for dim, index in source.indexes.items() if _is_stack(dim, index)]
    places = [file.url] if file else [path for key in data for path in origins[key].locations()]
    # Its values may have been converted since the range was written, so that is not applied.
    ranged = [key for key in data if not file and set(RANGES) & set(variables[key].attrs)]
    note = (
        f"The valid range of {listing(ranged, 4)} is not applied to an xarray object. To mask "
        "what lies outside it, give dscen the file's path."
    )
    notes = (note,) if ranged else ()
    locations = tuple(dict.fromkeys(places))
    return Cube(name, data, coordinates, stacked=tuple(stacked), locations=locations, notes=notes)


def _is_stack(dim: Any, index: pd.Index) -> bool:
    return isinstance(index, pd.MultiIndex) and dim not in index.names


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """Decode a variable that was opened without decoding, and so still has packing attributes."""
    if (
        not _PACKING & set(variable.attrs)
        or packing_of(variable.attrs, variable.dtype, "an array") is None
    ):
        return variable
    raw = xr.Dataset({"values": variable.to_base_variable()})
    return xr.decode_cf(
        raw, decode_times=False, decode_timedelta=False, decode_coords=False
    ).variables["values"]


def _field(
    name: str, variable: xr.Variable, origin: Origin, file: Location | None, within: str
) -> Field:
    dims = [as_name(dim) for dim in variable.dims]
    field: Field
    if isinstance(variable, xr.IndexVariable):
        index = variable.to_index()
        plain = isinstance(index.dtype, np.dtype)
        field = MemoryField(name, dims, variable.to_numpy() if plain else index.array)
        field.is_time = isinstance(index, xr.CFTimeIndex)
    elif variable.chunks is not None and is_a(origin.lazy, "dask.array", "Array"):
        from dscen.sources.cubes.dask_arrays import DaskField

        field = DaskField(name, dims, variable.data, origin)
    elif is_in_memory(variable) or not isinstance(variable.dtype, np.dtype):
        plain = isinstance(variable.dtype, np.dtype)
        field = MemoryField(name, dims, variable.to_numpy() if plain else pd.array(variable.data))
    else:
        field = LazyField(name, variable, origin, file, within)
    if is_time(variable.attrs) and variable.dtype.kind in "iuf":
        return _EncodedTimes(field, variable.attrs)
    return field


class _EncodedTimes(Field):
    is_time = True

    def __init__(self, stored: Field, attributes: Mapping[str, Any]):
        self.name, self.dims = stored.name, stored.dims
        self.shape, self.dtype = stored.shape, stored.dtype
        self._stored, self._attributes = stored, attributes

    def reader(self, selections: Sequence[Selection]) -> Any:
        return self._stored.reader(selections)

    def take(self, points: Mapping[int, Integers]) -> NDArray[Any]:
        return decoded_times(self._stored.take(points), self._attributes)

    def encoded_times(self, points: Mapping[int, Integers]) -> NDArray[Any]:
        return self._stored.take(points)

    def stamp(self) -> str:
        return self._stored.stamp()


class LazyField(Field):
    """A variable that xarray reads from its file when it is indexed."""

    def __init__(
        self, name: str, variable: xr.Variable, origin: Origin, file: Location | None, within: str
    ):
        self.name, self.dims = name, tuple(as_name(dim) for dim in variable.dims)
        self.shape, self.dtype = variable.shape, variable.dtype
        self.origin, self.file, self.within = origin, file, within
        self._reader = _LazyReader(name, variable, file.url if file else "an xarray object")
        stored = variable.encoding.get("preferred_chunks") or {}
        self._steps = [
            n if isinstance(n := stored.get(dim), int) else None for dim in variable.dims
        ]

    def edges(self, axis: int) -> Integers | None:
        step = self._steps[axis]
        return even_bounds(self.shape[axis], step) if step else None

    def scratch_bytes(self) -> int:
        # Decoding copies the values a few times, and HDF5 keeps a cache of chunks.
        return 3 * 8 * math.prod(step or 1 for step in self._steps) + 64 * 2**20

    def validate(self, options: PanelOptions) -> list[str]:
        return self.origin.validate(self.name, options)

    def reader(self, selections: Sequence[Selection]) -> "_LazyReader":
        return self._reader

    def take(self, points: Mapping[int, Integers]) -> NDArray[Any]:
        return take_by_chunk(self._reader, self.shape, [step or 1 for step in self._steps], points)

    def stamp(self) -> str:
        # A user's object may be any part of its file, so the file alone does not identify it.
        name = f"{self.within}/{self.name}" if self.within else self.name
        return str((name, file_stamp(self.file))) if self.file else hash_by_reading(self)


@dataclass(frozen=True, repr=False)
class _LazyReader:
    name: str
    variable: xr.Variable
    place: str

    def read(self, selection: Selection) -> NDArray[Any]:
        return with_retries(partial(self._read, selection), verb="read", url=self.place)

    def _read(self, selection: Selection) -> NDArray[Any]:
        try:
            return self.variable[selection].to_numpy()
        except RuntimeError as error:
            spans = ", ".join(f"{cut.start}:{cut.stop}" for cut in covering(selection))
            raise DscenError(
                f'The elements [{spans}] of "{self.name}" in {redact(self.place)} cannot be '
                f"decoded: {redact(error)}.\nThe file is corrupt. Copy it again."
            ) from None
