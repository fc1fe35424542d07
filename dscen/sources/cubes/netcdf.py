"""NetCDF files, which xarray opens: one, or several that make one cube."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError, import_extra, silenced
from dscen.io import Location
from dscen.io.chunks import Selection, overlaps
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.arrays import Origin
from dscen.sources.cubes.decoding import Decoder, decoder_of, with_range
from dscen.sources.cubes.fields import Cube, Field, MemoryField, Reader, in_turn
from dscen.sources.cubes.xarrays import UNDECODED_TIMES, LazyField, choose_a_group, dataset_cube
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

_FILE = "number of the file"

_LOCKS = cast(Any, NETCDF4_PYTHON_LOCK).locks
_held = threading.local()


def netcdf_cube(
    location: Location, options: PanelOptions, archive: Location | None = None, member: str = ""
) -> Cube:
    """Open a file, which may be the temporary copy of a `member` of an `archive`."""
    file = _File(location, f'"{member}" in {archive}' if archive else str(location))
    group, origin = options.group or "", archive or location
    stored = file.group(group)
    with file.explained():
        dataset = xr.decode_cf(stored, **UNDECODED_TIMES)
    has_data = any(variable.dims for variable in dataset.data_vars.values())
    if not has_data and (others := [name for name in file.groups() if name != group]):
        raise choose_a_group(file.name, group, others)
    if not dataset.variables:
        raise DscenError(f"{file.name} has no variables. Check how it was made.")
    cube = dataset_cube(str(origin), file.with_inherited(dataset, group))

    def in_file(name: str, field: Field) -> Field:
        if not isinstance(field, LazyField):
            return field
        variable, decoder = field.variable, field.decoder
        if options.masking == "netcdf" and name in cube.data and field.is_numeric:
            # The default fill value and the valid range are among the stored numbers.
            variable = stored.variables[name]
            decoder = _decoder(variable, f'"{name}" in {file.name}')
            decoder = replace(decoder, as_floats=field.dtype.kind == "f")
        path = "/".join(filter(None, [member, group, name]))
        return _NetcdfField(name, variable, decoder, origin, path)

    if location.is_local:
        # xarray opens it again when it reads, and until then others may write to it.
        stored.close()
    data = {name: in_file(name, field) for name, field in cube.data.items()}
    coordinates = {name: in_file(name, field) for name, field in cube.coordinates.items()}
    return replace(cube, data=data, coordinates=coordinates, locations=(origin.url,))


def _decoder(stored: xr.Variable, what: str) -> Decoder:
    attributes = {"_FillValue": _DEFAULT_FILLS.get(stored.dtype.str[1:])} | stored.attrs
    return with_range(decoder_of(attributes, stored.dtype, what), attributes, stored.dtype, what)


class _NetcdfField(LazyField):
    """A whole variable, at this path in a file."""

    def __init__(self, name: str, values: xr.Variable, decoder: Decoder, file: Location, path: str):
        super().__init__(name, values, Origin(None))
        self.decoder, self.url, self._file, self._path = decoder, file.url, file, path

    def stored_in(self) -> Facts:
        return {"kind": "netcdf", "files": [self._file], "variable": self._path}


class _File:
    def __init__(self, location: Location, name: str):
        self._location, self.name = location, name
        self._signature = location.read(length=4)
        self._remote_engine = "scipy" if self._signature in _CLASSIC else "h5netcdf"
        remote_modules = [] if self._signature in _CLASSIC else ["h5py", "h5netcdf"]
        for module in ["netCDF4"] if location.is_local else remote_modules:
            import_extra(module, extra="netcdf", purpose="Reading NetCDF")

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
        with self.explained(), _NetcdfLock(), self._library_file() as root:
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
                found = xr.decode_cf(parent[shared], **UNDECODED_TIMES)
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
            return xr.open_dataset(location.open(), engine=self._remote_engine, **raw, **options)
        lock: Any = _NetcdfLock()
        with lock:
            opener = import_module("netCDF4").Dataset
            manager = CachingFileManager(opener, location.path, mode="r", lock=lock)
            return xr.open_dataset(NetCDF4DataStore(manager, mode="r", lock=lock, **options), **raw)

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


class _NetcdfLock:
    """Lets one thread at a time into the netCDF library, which crashes otherwise.

    xarray holds its lock while it reads values, but not while it reads a file's metadata, and its
    older versions close a forgotten file without it. This is the same lock, but its holder may take
    it again, so that it can be held around xarray's calls.
    """

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(_held, "depth", 0)
        if not depth and not _acquire_all(blocking):
            return False
        _held.depth = depth + 1
        return True

    def release(self) -> None:
        _held.depth -= 1
        if not _held.depth:
            for lock in _LOCKS:
                lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: Any) -> None:
        self.release()


def _acquire_all(blocking: bool) -> bool:
    """Take all the locks or none. Where it fails, an older xarray keeps those that it got."""
    for count, lock in enumerate(_LOCKS):
        if not lock.acquire(blocking):
            for held in _LOCKS[:count]:
                held.release()
            return False
    return True


def joined(cubes: Sequence[Cube]) -> Cube:
    """Join the cubes of one archive, which hold other variables or later ranges of the same."""
    ranges: dict[frozenset[str], list[Cube]] = {}
    for cube in cubes:
        ranges.setdefault(frozenset(cube.data), []).append(cube)
    try:
        wholes = [own[0] if len(own) == 1 else _in_sequence(own) for own in ranges.values()]
        xr.merge(map(_as_dataset, wholes), compat="equals", join="exact")
    except ValueError as error:
        cause = str(error).partition(". ")[0].rstrip(".")  # The rest is advice on xarray's options.
        raise DscenError(
            f"The files in {cubes[0].name} do not make one cube: {cause}.\n"
            "Unpack it, and name one file; or join them with xarray, and pass the result."
        ) from None
    data = {name: field for cube in wholes for name, field in cube.data.items()}
    coordinates = {name: field for cube in wholes for name, field in cube.coordinates.items()}
    return replace(wholes[0], data=data, coordinates=coordinates)


def _in_sequence(cubes: Sequence[Cube]) -> Cube:
    """Let xarray join the cubes, and with them the files' numbers, which then tell their order."""
    numbered = [_as_dataset(cube).assign({_FILE: number}) for number, cube in enumerate(cubes)]
    whole = xr.combine_by_coords(
        numbered, data_vars="all", coords="minimal", compat="equals", join="exact"
    )
    dim, *others = whole[_FILE].dims
    if others or not whole.indexes[dim].is_unique:
        raise ValueError(f'they overlap along "{dim}", or differ along another dimension too')
    sequence = [cubes[number] for number in dict.fromkeys(whole[_FILE].values.tolist())]

    def join(name: str, first: Field) -> Field:
        if dim not in first.dims:
            return first
        if name in cubes[0].data and first.is_numeric:
            return JoinedField([cube.data[name] for cube in sequence], first.dims.index(str(dim)))
        label = MemoryField(name, first.dims, whole[name].to_numpy())
        label.decoder = Decoder(is_time=first.decoder.is_time)
        return label

    data = {name: join(name, field) for name, field in cubes[0].data.items()}
    coordinates = {name: join(name, field) for name, field in cubes[0].coordinates.items()}
    return replace(cubes[0], data=data, coordinates=coordinates)


def _as_dataset(cube: Cube) -> xr.Dataset:
    """Give xarray the labels, and the numbers as Dask arrays, which it reads only to compare them.

    A lone value, such as the height of a sensor, labels no row and may differ.
    """

    def values(field: Field) -> Any:
        if field.name in cube.data and field.is_numeric:
            return da.from_delayed(dask.delayed(field.load)(), field.shape, np.float64)
        return field.load()

    fields = [field for field in cube.fields.values() if field.dims]
    return xr.Dataset(coords={field.name: (field.dims, values(field)) for field in fields})


class JoinedField(Field):
    """Numbers in several files. Each has its own packing, so the reader gives unpacked values.

    Joined by xarray, they would be a Dask array, of which a task holds every chunk that it meets.
    """

    def __init__(self, members: Sequence[Field], axis: int):
        first = members[0]
        if len({(m.dims, m.shape[:axis], m.shape[axis + 1 :]) for m in members}) > 1:
            raise ValueError(f'the dimensions of "{first.name}" differ between them')
        self.members, self._axis = members, axis
        self._bounds = np.cumsum([0, *(member.shape[axis] for member in members)]).tolist()
        shape = (*first.shape[:axis], self._bounds[-1], *first.shape[axis + 1 :])
        super().__init__(first.name, first.dims, shape, np.dtype(np.float64), first.steps)

    def edges(self, axis: int) -> Integers | None:
        own: list[Any] = [member.edges(axis) for member in self.members]
        if axis != self._axis:
            return own[0]
        if any(edges is None for edges in own):
            return None
        return np.unique(np.concatenate(list(map(np.add, own, self._bounds))))

    def read_bytes(self, share: float) -> tuple[int, int]:
        return max(member.read_bytes(share) for member in self.members)

    def validate(self, options: PanelOptions, what: str) -> list[str]:
        return [note for member in self.members for note in member.validate(options, what)]

    def reader(self, selections: Sequence[Selection]) -> Reader:
        return partial(in_turn, self._read)

    def _read(self, selection: Selection) -> NDArray[Any]:
        before, after = selection[: self._axis], selection[self._axis + 1 :]
        values = []
        for number, inside in overlaps(selection[self._axis], self._bounds).items():
            member = self.members[number]
            stored = next(member.read([(*before, inside, *after)]))
            values.append(member.decoder.variables(stored, f'"{self.name}"'))
        return np.concatenate(values, axis=self._axis, dtype=np.float64)

    def stored_in(self) -> Facts:
        return {"kind": "joined", "parts": [member.facts() for member in self.members]}
