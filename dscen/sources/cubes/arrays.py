"""Arrays without names: NumPy's, Dask's and .npy files."""

import inspect
import io
import math
import pickle
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel.facts import Facts
from dscen.errors import DscenError
from dscen.io import Location, StorageError
from dscen.io.chunks import Grid, Overlap, Selection, covering
from dscen.io.stamps import Unverifiable
from dscen.io.zarr_files import Files, files_of, locations_of
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.fields import (
    Cube,
    Field,
    MemoryField,
    Points,
    Reader,
    from_window,
    in_turn,
)
from dscen.sources.numbers import is_a, unmasked
from dscen.sources.options import PanelOptions

_HIDDEN = "nothing tells whether what the Dask array reads has changed"
_NAMED_BY_CONTENT = re.compile(r"-[0-9a-f]{32}$")
_PURE_MODULES = (
    *("dask.array.chunk", "dask.array.core", "dask.array.utils", "dask.blockwise", "dask.layers"),
    *("dask.highlevelgraph", "dask._task_spec", "dask.utils"),
    *("_operator", "functools", "collections"),
)
"""What is defined in these computes only from its arguments."""

_LONGEST_DETOUR = 2**22
"""The most unwanted bytes in one read of a .npy file."""


def array_field(name: str, dims: Iterable[str], values: Any) -> Field:
    if is_a(values, "dask.array", "Array"):
        return DaskField(name, dims, values, Origin(values))
    return MemoryField(name, dims, values)


def unnamed_dims(count: int) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(count))


def array_cube(values: Any) -> Cube:
    if isinstance(values, np.matrix):
        values = np.asarray(values)
    array = array_field("", unnamed_dims(values.ndim), values)
    if isinstance(array, DaskField):
        return Cube("the Dask array", {"": array}, locations=tuple(array.origin.locations()))
    mapped = getattr(values, "filename", None)
    return Cube("the array", {"": array}, locations=(str(mapped),) if mapped else ())


def npy_contents(location: Location) -> Cube | NDArray[Any]:
    """Open a .npy file as a cube, or return its records, which are a table."""
    array = NpyField(location)
    if array.dtype.names is None:
        return Cube(str(location), {"": array}, locations=(location.url,))
    if location.is_local:
        return np.load(location.path, mmap_mode="r")
    return np.load(io.BytesIO(location.read() or b""))


class NpyField(Field):
    """A .npy file, read by byte ranges. A memory map would count against a worker's memory."""

    def __init__(self, location: Location):
        head = io.BytesIO(location.read(length=2**16) or b"")
        form = np.lib.format
        try:
            old = form.read_magic(head) == (1, 0)
            read_header = form.read_array_header_1_0 if old else form.read_array_header_2_0
            shape, self._is_transposed, dtype = read_header(head)
        except ValueError:
            raise DscenError(f"{location} is not a .npy file. Write it with numpy.save.") from None
        if dtype.hasobject:
            raise DscenError(f"{location} holds pickled objects. Save it as an array of numbers.")
        if location.size() < (end := head.tell() + math.prod(shape) * dtype.itemsize):
            raise DscenError(
                f"{location} is cut short: it should have {end:,} bytes. Copy it again."
            )
        super().__init__("", unnamed_dims(len(shape)), shape, dtype)
        self.location, self._offset = location, head.tell()

    def reader(self, selections: Sequence[Selection]) -> Reader:
        return partial(in_turn, self._read)

    def read_bytes(self, share: float) -> tuple[int, int]:
        return 2 * _LONGEST_DETOUR, 0

    def stored_in(self) -> Facts:
        return {"kind": "npy", "files": [self.location]}

    def _read(self, selection: Selection) -> NDArray[Any]:
        cover = covering(selection)
        order = slice(None, None, -1 if self._is_transposed else 1)
        window = self._read_window(cover[order], self.shape[order], self._offset)
        return from_window(window.T if self._is_transposed else window, cover, selection)

    def _read_window(self, cover: tuple[slice, ...], shape: Sequence[int], start: int) -> Any:
        """Read whole slabs at once if that wastes little, and else each half by itself."""
        first, count, inside = cover[0].start, cover[0].stop - cover[0].start, cover[1:]
        slab = math.prod(shape[1:]) * self.dtype.itemsize
        wanted = math.prod(cut.stop - cut.start for cut in inside) * self.dtype.itemsize
        if count == 1 and slab > wanted:
            return self._read_window(inside, shape[1:], start + first * slab)[np.newaxis]
        if count * (slab - wanted) > _LONGEST_DETOUR:
            halves = slice(first, first + count // 2), slice(first + count // 2, first + count)
            return np.concatenate([self._read_window((h, *inside), shape, start) for h in halves])
        data = self.location.read(start=start + first * slab, length=count * slab) or b""
        if len(data) < count * slab:
            raise StorageError(f"{self.location} changed while it was read. Run the job again.")
        slabs = np.frombuffer(data, self.dtype).reshape(count, *shape[1:])
        return np.ascontiguousarray(slabs[(slice(None), *inside)])


@dataclass(frozen=True, eq=False)
class Origin:
    """The files behind an array that xarray or Dask reads, as far as they can be told."""

    lazy: Any
    """A Dask array, or one of xarray's lazy wrappers."""
    encoding: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def zarr_arrays(self) -> list[Any]:
        return list(_zarr_arrays(self.lazy))

    @cached_property
    def files(self) -> list[Files]:
        """Those of the Zarr arrays, or else the local file that xarray opened."""
        if self.zarr_arrays:
            return list(map(files_of, self.zarr_arrays))
        path = self.encoding.get("source")
        location = Location.of(path) if isinstance(path, str) and path else None
        return [location] if location and location.is_local else []

    def locations(self) -> list[str]:
        return [path for files in self.files for path in locations_of(files)]

    def require_every_chunk(self, options: PanelOptions) -> None:
        """Refuse the absent chunks that those libraries would fill in without a word."""
        for files in self.files if self.zarr_arrays else ():
            from dscen.io.zarr_array import ZarrArray
            from dscen.io.zarr_nodes import open_node

            if options.absent_chunks == "error" and (array := open_node(files)) is not None:
                ZarrArray(array).require_every_chunk()


def _zarr_arrays(lazy: Any) -> Iterator[Any]:
    """Unwrap the array. A Dask graph keeps what it reads in a layer of one entry."""
    if "zarr" not in sys.modules:
        return
    if is_a(lazy, "zarr", "Array"):
        yield lazy
    elif hasattr(lazy, "__dask_layers__"):
        for name, layer in getattr(lazy.dask, "layers", {}).items():
            for value in layer.values() if str(name).startswith("original-") else ():
                yield from _zarr_arrays(getattr(value, "value", value))
    elif is_a(lazy, "xarray.backends.zarr", "ZarrArrayWrapper"):
        yield lazy.get_array()
    elif type(lazy).__module__.startswith("xarray."):
        yield from _zarr_arrays(getattr(lazy, "array", None))


class DaskField(Field):
    """A Dask array. Its chunks are computed in the graph that reads the panel."""

    def __init__(self, name: str, dims: Iterable[str], array: Any, origin: Origin):
        if any(math.isnan(size) for size in array.shape):
            raise DscenError(
                "The Dask array has chunks of unknown size, so its rows have no positions.\n"
                "Call its compute_chunk_sizes() first."
            )
        super().__init__(name, dims, array.shape, array.dtype)
        self.array, self.origin = array, origin
        self._edges = [np.cumsum([0, *lengths]).tolist() for lengths in array.chunks]

    def edges(self, axis: int) -> Integers:
        return np.unique(self._edges[axis])

    def read_bytes(self, share: float) -> tuple[int, int]:
        return 2 * math.prod(self.array.chunksize) * self.dtype.itemsize, 0

    def validate(self, options: PanelOptions, what: str) -> list[str]:
        self.origin.require_every_chunk(options)
        return super().validate(options, what)

    def reader(self, selections: Sequence[Selection]) -> Delayed:
        cells = sorted({cell for own in selections for cell in Overlap(own, self._edges).cells()})
        # Dask would search plain arguments for its own objects, entry by entry.
        make = dask.delayed(partial(_reader_of_chunks, self._edges, cells), traverse=False)
        return make(*(self._chunks[cell] for cell in cells))

    def stored_at(self, points: Points) -> NDArray[Any]:
        import dask.array as da

        array = da.moveaxis(self.array, list(points), list(range(len(points))))
        if np.ma.isMaskedArray(da.utils.meta_from_array(array)):
            # Dask drops the mask when it picks points.
            array = da.ma.filled(array.astype(np.float64), np.nan)
        if len(points) == 1:
            return unmasked(array[next(iter(points.values()))].compute())
        return unmasked(array.vindex[tuple(points.values())].compute())

    def stored_in(self) -> Facts:
        """The array's name covers its steps, but not what they read."""
        graph, contents = self.array.dask, _GraphContents()
        contents.inspect(graph)
        n_read, files = len(contents.readers), self.origin.files
        # Each reader must be one of the Zarr arrays that were found, or of the one file.
        if n_read > len(files) or not all(map(_NAMED_BY_CONTENT.search, graph.layers)):
            raise Unverifiable(_HIDDEN)
        return {
            "kind": "dask",
            "name": self.array.name,
            "stores": files,
            "blocks": lambda: contents.arrays,
            "roots": sorted(name for name, below in graph.dependencies.items() if not below),
        }

    @cached_property
    def _chunks(self) -> NDArray[Any]:
        return self.array.to_delayed()


class _GraphContents(pickle.Pickler):
    """Finds all that a Dask graph refers to, and refuses code that may read something unseen."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.arrays: list[NDArray[Any]] = []
        self.readers: dict[int, Any] = {}
        """Zarr's arrays and xarray's lazy ones."""

    def inspect(self, graph: Any) -> None:
        try:
            self.dump(list(graph.layers.values()))
        except (TypeError, pickle.PicklingError):
            raise Unverifiable(_HIDDEN) from None

    def persistent_id(self, value: Any) -> bool | None:
        """Pickle calls this with every object, and looks inside those that get `None`."""
        is_code = isinstance(value, type) or inspect.isroutine(value) or type(value) is np.ufunc
        module = str(getattr(value if is_code else type(value), "__module__", "numpy"))
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
        elif is_a(value, "zarr", "Array") or (module.startswith("xarray.") and not is_code):
            self.readers[id(value)] = value
        elif is_code and module.startswith("numpy"):
            if not _is_pure_numpy(value):
                raise Unverifiable(_HIDDEN)
        elif not isinstance(value, np.dtype | np.generic):
            is_builtin = module == "builtins" and not inspect.isroutine(value)
            if not (is_builtin or module.startswith(_PURE_MODULES)):
                raise Unverifiable(_HIDDEN)
            if not is_code:
                return None
            if getattr(value, "__closure__", None):
                raise Unverifiable(_HIDDEN)
        return True


def _is_pure_numpy(code: Any) -> bool:
    if isinstance(code, type):
        return code is np.ndarray or issubclass(code, np.generic | np.dtype)
    is_own_ufunc = type(code) is np.ufunc and getattr(np, code.__name__, None) is code
    return is_own_ufunc or code in (np.transpose, np.concatenate, np.stack, np.where, np.reshape)


def _reader_of_chunks(edges: Grid, cells: list[tuple[int, ...]], *chunks: Any) -> Reader:
    computed = dict(zip(cells, map(unmasked, chunks), strict=True))
    for cell, chunk in computed.items():
        shape = tuple(along[i + 1] - along[i] for along, i in zip(edges, cell, strict=True))
        if chunk.shape != shape:
            raise DscenError(
                f"Chunk {cell} of the Dask array has the shape {chunk.shape}, but the array "
                f"declares {shape}.\nCorrect the `chunks` argument of the step that made it."
            )
    return partial(in_turn, partial(_from_chunks, edges, computed))


def _from_chunks(edges: Grid, chunks: dict[Any, Any], selection: Selection) -> NDArray[Any]:
    overlap = Overlap(selection, edges)
    return overlap.assemble(chunks[cell] for cell in overlap.cells())
