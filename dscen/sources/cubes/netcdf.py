"""NetCDF files. xarray opens them, and their numbers are decoded as a Zarr store's are."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from dscen.engine.panel.names import require_known
from dscen.errors import DscenError, import_extra, silenced
from dscen.io import Location
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.cubes.conventions import packing_of, remarks_on_range, with_valid_range
from dscen.sources.cubes.fields import Cube, Packing
from dscen.sources.cubes.xarray_internals import NetcdfLock, locked_store
from dscen.sources.cubes.xarrays import LazyField, xarray_cube
from dscen.sources.options import PanelOptions

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What a cell holds that was never written. Bytes have too few values to spare one."""
# Times are decoded for the chosen rows, and an odd unit must not stop the rest.
_UNDECODED_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


@dataclass(frozen=True)
class Member:
    """The member of an archive from which a temporary copy was unpacked."""

    archive: Location
    name: str


def netcdf_cube(location: Location, options: PanelOptions, member: Member | None = None) -> Cube:
    file = _File(location, f'"{member.name}" in {member.archive}' if member else str(location))
    group = options.group or ""
    stored = file.group(group)
    with file.explained():
        dataset = xr.decode_cf(stored, **_UNDECODED_TIMES)
        has_data = any(variable.dims for variable in dataset.data_vars.values())
    if not has_data and (others := [name for name in file.groups() if name != group]):
        raise DscenError(
            f"{file.name} has no variables {f'in {group}' if group else 'at its top level'}, but "
            f"it has the groups {listing(others, 30)}.\nChoose one with --group (group=)."
        )
    if not dataset.variables:
        raise DscenError(f"{file.name} has no variables. Check how it was made.")
    origin = member.archive if member else location
    within = "/".join(filter(None, [member.name if member else "", group]))
    cube = xarray_cube(file.with_inherited(dataset, group), origin, within)
    data = dict(cube.data)
    if options.masking == "netcdf":
        for name, field in cube.data.items():
            if (
                isinstance(field, LazyField)
                and field.is_numeric
                and stored[name].dtype.kind in "iuf"
            ):
                data[name] = _StoredField(field, stored.variables[name], file.name)
    if location.is_local:
        # xarray opens it again when it reads, and until then others may write to it.
        stored.close()
    return replace(cube, data=data)


class _File:
    def __init__(self, location: Location, name: str):
        self._location, self.name = location, name
        self._signature = location.read(length=4)
        self._engine = _engine(location, self._signature)

    def group(self, path: str) -> xr.Dataset:
        """Open a group as it is stored, without decoding it."""
        location = self._location
        try:
            with self.explained():
                if self._signature in _CLASSIC and location.is_local:
                    # The netCDF library reads a classic file's missing end as zeros; SciPy refuses.
                    from scipy.io import netcdf_file

                    netcdf_file(location.path, mmap=True).close()
                stored = self._opened(**({"group": path} if path else {}))
        except DscenError:
            if path:
                require_known([path], self.groups(), option="group", owner=self.name)
            raise
        size = sum(variable.nbytes for variable in stored.variables.values())
        if self._signature == b"CDF\x05" and size > location.size():
            raise self._damaged()
        return stored

    def groups(self) -> list[str]:
        """List the groups that hold variables."""
        if not (self._signature or b"").startswith(b"\x89HDF"):
            return []
        # Not by xarray's open_groups, which ignores the lock that it is given.
        with self.explained(), NetcdfLock(), self._library_file() as root:
            return list(_groups_with_data(root))

    def _library_file(self) -> Any:
        if self._location.is_local:
            return import_module("netCDF4").Dataset(self._location.path)
        return import_module("h5netcdf").File(self._location.open(), "r", phony_dims="access")

    def with_inherited(self, dataset: xr.Dataset, group: str) -> xr.Dataset:
        """Add the coordinates that a group inherits from those above it."""
        for above in PurePosixPath("/", group).parents:
            lacking = {dim: n for dim, n in dataset.sizes.items() if dim not in dataset.variables}
            if not lacking:
                break
            with self.group(str(above).strip("/")) as parent, self.explained():
                shared = [d for d in parent.indexes if parent.sizes[d] == lacking.get(d)]
                found = xr.decode_cf(parent[shared], **_UNDECODED_TIMES)
                dataset = dataset.assign_coords({dim: found.variables[dim] for dim in shared})
        return dataset

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            # Many packed files declare NaN as the fill value of integers, to no effect.
            with silenced(category=xr.SerializationWarning):
                yield
        except DscenError:
            raise
        except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError):
            raise self._damaged() from None

    def _opened(self, **options: Any) -> xr.Dataset:
        location = self._location
        raw: dict[str, Any] = {"cache": False, "decode_cf": False}
        if not location.is_local:
            return xr.open_dataset(location.open(), engine=self._engine, **raw, **options)
        with NetcdfLock():
            return xr.open_dataset(locked_store(location.path, **options), **raw)

    def _damaged(self) -> DscenError:
        return DscenError(
            f"{self.name} cannot be read as NetCDF: it is cut short, corrupt or of another "
            "format.\nCopy it again."
        )


def _groups_with_data(parent: Any, above: str = "") -> Iterator[str]:
    for name, group in parent.groups.items():
        if set(group.variables) - set(group.dimensions):
            yield above + name
        yield from _groups_with_data(group, f"{above}{name}/")


def _engine(location: Location, signature: bytes | None) -> Any:
    if signature in _CLASSIC and not location.is_local:
        return "scipy"
    modules = ["netCDF4"] if location.is_local else ["h5py", "h5netcdf"]
    for module in modules:
        import_extra(module, extra="netcdf", purpose="Reading NetCDF")
    return modules[-1].lower()


class _StoredField(LazyField):
    """A variable that xarray reads as it is stored, and that `Packing` decodes."""

    def __init__(self, decoded: LazyField, stored: xr.Variable, file: str):
        super().__init__(decoded.name, stored, decoded.origin, decoded.file, decoded.within)
        self._attributes, self._decoded_type = stored.attrs, decoded.dtype
        self._what = f'"{self.name}" in {file}'
        fill = {"_FillValue": _DEFAULT_FILLS.get(self.dtype.str[1:])}
        packing = packing_of(fill | stored.attrs, self.dtype, self._what) or Packing()
        # Unpacked in the precision that its attributes have, as xarray and netCDF4 do.
        packing = replace(packing, single=decoded.dtype == np.float32)
        self.packing = with_valid_range(packing, stored.attrs, self.dtype)

    @property
    def stamped_packing(self) -> None:
        return None

    def validate(self, options: PanelOptions) -> list[str]:
        return remarks_on_range(self, self._attributes, self._what)

    def take(self, points: Mapping[int, Integers]) -> Any:
        stored = super().take(points)
        return stored if self.packing is None else self.packing.taken(stored, self._decoded_type)
