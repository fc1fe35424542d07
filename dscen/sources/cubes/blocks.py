"""From a cube's arrays to blocks of rows.

The sample dimensions are cut into blocks that follow the chunks. A block's *extent* is its start
and its stop along each of them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel import even_bounds
from dscen.engine.panel.source import Scattered, wrapped
from dscen.io.chunks import Selection
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.decoding import Decoder
from dscen.sources.cubes.fields import Field, Reader

Extent: TypeAlias = list[list[int]]
Make: TypeAlias = Callable[..., Iterable[Any]]
"""Makes blocks from an extent and what each array holds there. It pickles."""

LARGEST_BLOCK_BYTES = 64 * 2**20
"""Up to this size, as float64, a block takes in further chunks so that its rows are neighbours."""
MOST_CHUNKS_PER_BLOCK = 32
"""This limit holds along each dimension. A chunk costs a read, and tasks cannot share a block."""


@dataclass(frozen=True)
class Cut:
    edges: list[Integers]
    """The blocks' edges along each sample dimension, from 0 to its size."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(edges[-1]) for edges in self.edges)

    @property
    def lengths(self) -> list[int]:
        """The largest block's length along each dimension."""
        return [_longest(edges) for edges in self.edges]

    @property
    def in_row_order(self) -> bool:
        """Whether block after block gives row after row."""
        first = _first_long(self.lengths)
        return all(len(edges) == 2 for edges in self.edges[first + 1 :])

    def bounds(self) -> Integers:
        rows = reduce(np.multiply.outer, [np.diff(edges) for edges in self.edges]).ravel()
        return np.append(0, np.cumsum(rows))

    def extents(self, first: int, last: int) -> Integers:
        """Return the extents of these blocks, in an array of shape (blocks, dimensions, 2)."""
        cells = np.unravel_index(np.arange(first, last), [len(edges) - 1 for edges in self.edges])
        ends = [
            [edges[cell], edges[cell + 1]] for edges, cell in zip(self.edges, cells, strict=True)
        ]
        return np.array(ends).transpose(2, 0, 1)


def cut_blocks(sizes: Sequence[int], chunkings: Sequence[Sequence[Integers]], width: int) -> Cut:
    """Cut the sample dimensions into blocks, along the edges of chunks.

    `chunkings` has, for each dimension, the chunks' edges in every array that has any.
    """
    most_rows = LARGEST_BLOCK_BYTES // (8 * width)
    units = [_shared_edges(edges) for edges in chunkings]
    if _rows(units) > most_rows:
        # Arrays whose chunks seldom meet: a chunk across two blocks is read for both.
        units = [min(edges, key=len, default=None) for edges in chunkings]
    first = _first_long([_longest(edges) for edges in units])
    if _longest(units[first]) * math.prod(sizes[first + 1 :]) <= most_rows:
        units[first + 1 :] = [np.array([0, size]) for size in sizes[first + 1 :]]
    room = rows_per_block(width)
    for axis in reversed(range(len(sizes))):
        factor, edges = max(1, room // _rows(units)), units[axis]
        factor = factor if edges is None else min(factor, MOST_CHUNKS_PER_BLOCK)
        grown = even_bounds(sizes[axis], factor) if edges is None else _every(factor, edges)
        units[axis] = grown
        if len(grown) > 2:
            room = 0
    return Cut([edges for edges in units if edges is not None])


def _shared_edges(chunkings: Sequence[Integers]) -> Integers | None:
    def shared(left: Integers, right: Integers) -> Integers:
        return left if np.array_equal(left, right) else np.intersect1d(left, right)

    return reduce(shared, chunkings) if chunkings else None


def _every(factor: int, edges: Integers) -> Integers:
    return np.append(edges[:-1:factor], edges[-1])


def _longest(edges: Integers | None) -> int:
    return 1 if edges is None else int(np.diff(edges).max())


def _rows(units: Sequence[Integers | None]) -> int:
    return math.prod(map(_longest, units))


def _first_long(lengths: Sequence[int]) -> int:
    return next((axis for axis, length in enumerate(lengths) if length > 1), len(lengths) - 1)


@dataclass(frozen=True)
class ArrayColumns:
    """The columns that one array gives to the panel."""

    what: str
    """The array's name in messages."""
    axes: tuple[int | None, ...]
    """The array's axis for each sample dimension; `None` where it is repeated along one."""
    picks: Selection
    """What is read along the other axes."""
    columns: slice | Integers
    """The wanted columns among those that are read."""
    targets: slice | Integers
    """Their places in the panel."""
    decoder: Decoder

    @classmethod
    def of(
        cls, field: Field, what: str, dims: Iterable[str], numbers: list[int], targets: list[int]
    ) -> "ArrayColumns":
        """Plan to read the field's columns of these numbers, with the sample dimensions `dims`."""
        axes = tuple(field.dims.index(dim) if dim in field.dims else None for dim in dims)
        others = [axis for axis in range(len(field.dims)) if axis not in axes]
        picks: list[slice | Integers] = [slice(0, size) for size in field.shape]
        columns = np.zeros(len(numbers), dtype=np.int64)
        if others:
            wanted = np.unravel_index(numbers, [field.shape[axis] for axis in others])
            for axis, along in zip(others, wanted, strict=True):
                read, among = np.unique(along, return_inverse=True)
                picks[axis], columns = _compact(read), columns * len(read) + among
        places = _compact(columns), _compact(np.array(targets))
        return cls(what, axes, tuple(picks), *places, field.decoder)

    def selections(self, extents: Integers) -> list[Selection]:
        """Return what is read of the array for each of these extents."""
        return [
            tuple(
                slice(*extent[self.axes.index(axis)]) if axis in self.axes else pick
                for axis, pick in enumerate(self.picks)
            )
            for extent in extents.tolist()
        ]

    def rows(self, values: NDArray[Any], extent: Extent) -> NDArray[Any]:
        """Reshape what was read for an extent into a 2-D array of stored values."""
        present = [axis for axis in self.axes if axis is not None]
        values = values.transpose(present + [i for i in range(values.ndim) if i not in present])
        lengths = [stop - start for start, stop in extent]
        if None in self.axes:
            values = np.expand_dims(values, [i for i, axis in enumerate(self.axes) if axis is None])
            values = np.broadcast_to(values, (*lengths, *values.shape[len(lengths) :]))
        return values.reshape(math.prod(lengths), -1)

    def values(self, rows: NDArray[Any]) -> NDArray[Any]:
        return self.decoder.variables(rows[:, self.columns], self.what)


def _compact(positions: Integers) -> slice | Integers:
    """Return a slice where there is one, since indexing with it copies nothing."""
    is_range = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_range else positions


def read_lazily(
    make: Make, arrays: Mapping[Field, ArrayColumns], extents: Integers, share: float = 1
) -> Iterable[Any] | Delayed:
    """Return what `make` yields for each extent in turn, as `Source.blocks` does.

    The arrays divide this share of the memory in which a task fetches ahead.
    """
    readers = [field.reader(own.selections(extents)) for field, own in arrays.items()]
    # Dask would search plain arguments for its own objects.
    return wrapped(partial(_Reads, make, list(arrays.values()), extents, share), *readers)


class _Reads:
    def __init__(
        self, make: Make, arrays: list[ArrayColumns], extents: Integers, share: float, *read: Reader
    ):
        self._make, self._extents, self._share = make, extents, share / len(arrays)
        self._readers = list(zip(arrays, read, strict=True))

    def __iter__(self) -> Iterator[Any]:
        reads = [read(own.selections(self._extents), self._share) for own, read in self._readers]
        # This is no generator, so that the first requests are sent now.
        return chain.from_iterable(map(self._make, self._extents.tolist(), *reads))


def blocks_of(
    arrays: list[ArrayColumns],
    width: int,
    sizes: tuple[int, ...] | None,
    extent: Extent,
    *read: NDArray[Any],
) -> Iterator[NDArray[Any] | Scattered]:
    """Yield the rows of one extent, in slices if they are many.

    `sizes` are those of the sample dimensions, if the rows are not neighbours.
    """
    stored = [array.rows(values, extent) for array, values in zip(arrays, read, strict=True)]
    del read  # To reshape may have copied it.
    n_rows, step = len(stored[0]), 2 * rows_per_block(width)
    for start in range(0, n_rows, step):
        values = _side_by_side(arrays, width, [rows[start : start + step] for rows in stored])
        if n_rows > step and start + step >= n_rows:
            # The caller still holds the last slice when the next block is read, and a view would
            # keep all of this one alive.
            values = values.copy(order="K")
        if sizes is None:
            yield values
        else:
            yield Scattered(values, _positions(extent, sizes, start, len(values)))


def _side_by_side(arrays: list[ArrayColumns], width: int, stored: list[Any]) -> NDArray[Any]:
    if len(stored) == 1 and isinstance(arrays[0].targets, slice):
        return arrays[0].values(stored[0])
    values = np.empty((width, len(stored[0]))).T
    for array, rows in zip(arrays, stored, strict=True):
        values[:, array.targets] = array.values(rows)
    return values


def _positions(extent: Extent, sizes: tuple[int, ...], start: int, count: int) -> Integers:
    inside = np.unravel_index(np.arange(start, start + count), [b - a for a, b in extent])
    points = [along + first for along, (first, _) in zip(inside, extent, strict=True)]
    return np.asarray(np.ravel_multi_index(points, sizes), dtype=np.int64)
