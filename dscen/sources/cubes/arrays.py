"""NumPy and Dask arrays, and .npy files."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.io import Location, StorageError
from dscen.io.stamps import file_stamp
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.fields import Cube, Field, MemoryField, Selection, covering, select, shift
from dscen.sources.cubes.grids import take_by_chunk
from dscen.sources.numbers import is_a

_WIDEST_GAP = 2**16
"""Unwanted bytes between two wanted runs that cost less to read than a second request."""
_LONGEST_DETOUR = 2**22
"""The most unwanted bytes in one read."""


def array_field(name: str, dims: Iterable[str], values: Any) -> Field:
    if is_a(values, "dask.array", "Array"):
        from dscen.sources.cubes.dask_arrays import DaskField

        return DaskField(name, dims, values)
    return MemoryField(name, dims, values)


def unnamed_dims(count: int) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(count))


def array_cube(values: Any) -> Cube:
    name = "the Dask array" if is_a(values, "dask.array", "Array") else "the array"
    mapped = getattr(values, "filename", None)
    if isinstance(values, np.matrix):
        values = np.asarray(values)
    field = array_field("", unnamed_dims(values.ndim), values)
    return Cube(name, {"": field}, locations=(str(mapped),) if mapped else ())


def npy_cube(location: Location) -> Cube:
    return Cube(str(location), {"": _NpyField.at(location)}, locations=(location.url,))


def npy_records(location: Location) -> NDArray[Any] | None:
    """Return the records of a structured .npy file, which is a table and not a cube."""
    if _NpyField.at(location).dtype.names is None:
        return None
    if location.is_local:
        return np.load(location.path, mmap_mode="r")
    return np.load(io.BytesIO(location.read() or b""))


@dataclass(eq=False, repr=False)
class _NpyField(Field):
    """A .npy file, read by byte ranges. A memory map would count against a worker's memory."""

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    transposed: bool
    offset: int
    name: str = ""

    def __post_init__(self) -> None:
        self.dims = unnamed_dims(len(self.shape))

    @classmethod
    def at(cls, location: Location) -> "_NpyField":
        head = io.BytesIO(location.read(length=2**16) or b"")
        form = np.lib.format
        try:
            old = form.read_magic(head) == (1, 0)
            read_header = form.read_array_header_1_0 if old else form.read_array_header_2_0
            shape, transposed, dtype = read_header(head)
        except ValueError:
            raise DscenError(f"{location} is not a .npy file. Write it with numpy.save.") from None
        end = head.tell() + math.prod(shape) * dtype.itemsize
        if dtype.hasobject:
            raise DscenError(f"{location} holds pickled objects. Save it as an array of numbers.")
        if location.size() < end:
            raise DscenError(
                f"{location} is cut short: it should have {end:,} bytes. Copy it again."
            )
        return cls(location, shape, dtype, transposed, head.tell())

    def reader(self, selections: Sequence[Selection]) -> "_NpyField":
        return self

    def read(self, selection: Selection) -> NDArray[Any]:
        cover = covering(selection)
        order = slice(None, None, -1 if self.transposed else 1)
        box = self._read_box(cover[order], self.shape[order], self.offset)
        inside = tuple(shift(part, -cut.start) for part, cut in zip(selection, cover, strict=True))
        return select(box.T if self.transposed else box, inside)

    def take(self, points: Mapping[int, Integers]) -> NDArray[Any]:
        return take_by_chunk(self, self.shape, [1] * len(self.shape), points)

    def scratch_bytes(self) -> int:
        return 2 * _LONGEST_DETOUR

    def stamp(self) -> str:
        return str(file_stamp(self.location))

    def _read_box(self, box: tuple[slice, ...], shape: tuple[int, ...], start: int) -> NDArray[Any]:
        """Read whole slabs at once if that wastes little, and else each half or slab by itself."""
        first, count = box[0].start, box[0].stop - box[0].start
        slab = math.prod(shape[1:]) * self.dtype.itemsize
        wanted = math.prod(cut.stop - cut.start for cut in box[1:]) * self.dtype.itemsize
        if slab - wanted > _WIDEST_GAP:
            starts = range(start + first * slab, start + (first + count) * slab, slab)
            return np.stack([self._read_box(box[1:], shape[1:], begin) for begin in starts])
        if count * (slab - wanted) > _LONGEST_DETOUR:
            halves = slice(first, first + count // 2), slice(first + count // 2, first + count)
            return np.concatenate([self._read_box((h, *box[1:]), shape, start) for h in halves])
        data = self.location.read(start=start + first * slab, length=count * slab) or b""
        if len(data) < count * slab:
            raise StorageError(f"{self.location} changed while it was read. Run the job again.")
        slabs = np.frombuffer(data, self.dtype).reshape(count, *shape[1:])
        return np.ascontiguousarray(slabs[(slice(None), *box[1:])])
