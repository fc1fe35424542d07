"""NetCDF files, which xarray opens: one, or several that make one cube."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError, import_extra, silenced
from dscen.io import Location
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.cubes.conventions import packing_of, valid_range
from dscen.sources.cubes.fields import Cube, Field, Points, Reader, Selection, in_turn, overlaps
from dscen.sources.cubes.xarrays import UNDECODED_TIMES, LazyField, xarray_cube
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

_LOCKS = cast(Any, NETCDF4_PYTHON_LOCK).locks
_held = threading.local()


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
        dataset = xr.decode_cf(stored, **UNDECODED_TIMES)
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
    cube = xarray_cube(file.with_inherited(dataset, group), options, origin, within)
    data = dict(cube.data)
    for name, field in cube.data.items() if options.masking == "netcdf" else ():
        if isinstance(field, LazyField) and field.is_numeric and stored[name].dtype.kind in "iuf":
            data[name] = _as_stored(field, stored.variables[name], f'"{name}" in {file.name}')
    if location.is_local:
        # xarray opens it again when it reads, and until then others may write to it.
        stored.close()
    return replace(cube, data=data)


def _as_stored(decoded: LazyField, stored: xr.Variable, what: str) -> LazyField:
    """Read a variable's stored numbers, since the default fill and the range are among those."""
    field = LazyField(decoded.name, stored, decoded.origin, decoded.file, decoded.within)
    attributes = {"_FillValue": _DEFAULT_FILLS.get(stored.dtype.str[1:])} | stored.attrs
    packing, bounds = packing_of(attributes, stored.dtype, what), valid_range(attributes)
    field.hold_packed(packing, bounds, what, as_floats=decoded.dtype.kind == "f")
    return field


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
            return xr.open_dataset(location.open(), engine=self._engine, **raw, **options)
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


def _engine(location: Location, signature: bytes | None) -> Any:
    if signature in _CLASSIC and not location.is_local:
        return "scipy"
    modules = ["netCDF4"] if location.is_local else ["h5py", "h5netcdf"]
    for module in modules:
        import_extra(module, extra="netcdf", purpose="Reading NetCDF")
    return modules[-1].lower()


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
    whole, *others = map(_in_sequence, ranges.values())
    for other in others:
        sizes = _sizes(whole)
        for name, field in other.fields.items():
            # A lone value, such as the height of a sensor, labels no row.
            if name in whole.fields and field.dims and not _are_equal(whole.fields[name], field):
                raise _misfit(whole, f'"{name}" differs between them')
        if unlike := [dim for dim, size in _sizes(other).items() if sizes.get(dim, size) != size]:
            raise _misfit(whole, f'the length of "{unlike[0]}" differs between them')
        whole = replace(
            whole, data=whole.data | other.data, coordinates=whole.coordinates | other.coordinates
        )
    return whole


def _in_sequence(cubes: Sequence[Cube]) -> Cube:
    first = cubes[0]
    if len(cubes) == 1:
        return first
    if any(cube.fields.keys() != first.fields.keys() for cube in cubes):
        raise _misfit(first, "they have the same variables, but other coordinates")
    axes = [name for name, field in first.coordinates.items() if field.dims == (name,)]
    varying = [
        dim for dim in axes if not all(_are_equal(first.fields[dim], c.fields[dim]) for c in cubes)
    ]
    if len(varying) != 1:
        raise _misfit(first, "they have the same variables, but follow on along no one coordinate")
    dim = varying[0]
    sequence = [(_values(cube.fields[dim]), cube) for cube in cubes if cube.fields[dim].shape[0]]
    sequence.sort(key=lambda pair: pair[0].min())
    if any(earlier.max() >= later.min() for (earlier, _), (later, _) in pairwise(sequence)):
        raise _misfit(first, f'they overlap along "{dim}"')

    def join(name: str) -> Field:
        members = [cube.fields[name] for _, cube in sequence]
        forms = {
            (p.dims, *(n for d, n in zip(p.dims, p.shape, strict=True) if d != dim))
            for p in members
        }
        if len(forms) == 1 and dim in members[0].dims:
            return JoinedField(members, members[0].dims.index(dim))
        if members[0].dims and not all(_are_equal(members[0], member) for member in members[1:]):
            raise _misfit(first, f'"{name}" differs between them')
        return members[0]

    data, coordinates = (
        {name: join(name) for name in own} for own in (first.data, first.coordinates)
    )
    return replace(first, data=data, coordinates=coordinates)


def _sizes(cube: Cube) -> dict[str, int]:
    return {d: n for f in cube.fields.values() for d, n in zip(f.dims, f.shape, strict=True)}


def _values(field: Field) -> NDArray[Any]:
    return np.asarray(field.take({0: np.arange(field.shape[0])}))


def _are_equal(one: Field, other: Field) -> bool:
    if (one.dims, one.shape) != (other.dims, other.shape):
        return False
    if one is other or 0 in one.shape:
        return True
    ours, theirs = _values(one), _values(other)
    return bool(((ours == theirs) | ((ours != ours) & (theirs != theirs))).all())


def _misfit(cube: Cube, cause: str) -> DscenError:
    return DscenError(
        f"The files in {cube.name} do not make one cube: {cause}.\nUnpack it, and name one file; "
        "or join them with xarray, and pass the result."
    )


class JoinedField(Field):
    """An array in several files. Each has its own packing, so the reader gives unpacked values."""

    def __init__(self, members: Sequence[Field], axis: int):
        first = members[0]
        self.members, self._axis = members, axis
        self._bounds = np.cumsum([0, *(member.shape[axis] for member in members)])
        shape = (*first.shape[:axis], int(self._bounds[-1]), *first.shape[axis + 1 :])
        dtype = np.dtype(np.float64) if first.dtype.kind in "iuf" else first.dtype
        super().__init__(first.name, first.dims, shape, dtype)
        self.is_time, self.is_read_by_tasks = first.is_time, first.is_numeric

    def edges(self, axis: int) -> Integers | None:
        own: list[Any] = [member.edges(axis) for member in self.members]
        if axis != self._axis:
            return own[0]
        if any(edges is None for edges in own):
            return None
        return np.unique(np.concatenate(list(map(np.add, own, self._bounds))))

    def read_bytes(self, share: float) -> tuple[int, int]:
        return max(member.read_bytes(share) for member in self.members)

    def validate(self, options: PanelOptions) -> list[str]:
        return [note for member in self.members for note in member.validate(options)]

    def reader(self, selections: Sequence[Selection]) -> Reader:
        return partial(in_turn, self._read)

    def _read(self, selection: Selection) -> NDArray[Any]:
        before, after = selection[: self._axis], selection[self._axis + 1 :]
        values = []
        for number, inside, _ in overlaps(selection[self._axis], self._bounds):
            member = self.members[number]
            stored = next(member.read([(*before, inside, *after)]))
            if member.ambiguity:
                member.ambiguity.require_none(stored)
            values.append(member.packing.unpack(stored, f'"{self.name}"'))
        return np.concatenate(values, axis=self._axis, dtype=np.float64)

    def take(self, points: Points) -> Any:
        if self._axis not in points:
            others = [axis for axis in range(len(self.dims)) if axis not in points]
            taken = [member.take(points) for member in self.members]
            return np.concatenate(taken, axis=1 + others.index(self._axis))
        owners = np.searchsorted(self._bounds, points[self._axis], side="right") - 1
        taken = []
        for number in np.unique(owners):
            own = {axis: positions[owners == number] for axis, positions in points.items()}
            own[self._axis] = own[self._axis] - self._bounds[number]
            taken.append(np.asarray(self.members[number].take(own)))
        return np.concatenate(taken)[np.argsort(np.argsort(owners, kind="stable"))]

    def stored_in(self) -> Facts:
        return {"kind": "joined", "parts": [member.facts() for member in self.members]}
