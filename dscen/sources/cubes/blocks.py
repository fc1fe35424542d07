"""From a cube's arrays to blocks of rows.

The sample dimensions are cut into blocks that follow the chunks. A block's *extent* is its start
and its stop along each of them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine.panel import even_bounds
from dscen.engine.panel.keys import Encode
from dscen.engine.panel.source import Scattered
from dscen.io.chunks import Selection
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.conventions import Ambiguity, Packing
from dscen.sources.cubes.fields import Reader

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
    packing: Packing
    ambiguity: Ambiguity | None

    def selections(self, extents: Integers) -> list[Selection]:
        """Return what is read of the array for each of these extents."""
        return [
            tuple(
                slice(*extent[self.axes.index(axis)]) if axis in self.axes else pick
                for axis, pick in enumerate(self.picks)
            )
            for extent in extents.tolist()
        ]

    def rows(self, values: NDArray[Any], extent: Sequence[Sequence[int]]) -> NDArray[Any]:
        """Reshape what was read for an extent into a 2-D array of stored values."""
        present = [axis for axis in self.axes if axis is not None]
        values = values.transpose(present + [i for i in range(values.ndim) if i not in present])
        lengths = [stop - start for start, stop in extent]
        if None in self.axes:
            values = np.expand_dims(values, [i for i, axis in enumerate(self.axes) if axis is None])
            values = np.broadcast_to(values, (*lengths, *values.shape[len(lengths) :]))
        return values.reshape(math.prod(lengths), -1)

    def values(self, rows: NDArray[Any]) -> NDArray[Any]:
        stored = rows[:, self.columns]
        if self.ambiguity:
            self.ambiguity.require_none(stored)
        return self.packing.unpack(stored, self.what)


@dataclass(frozen=True, repr=False)
class CubeBlocks:
    """Some consecutive blocks of a cube, read as they are iterated."""

    arrays: Sequence[ArrayColumns]
    extents: Integers
    width: int
    sizes: tuple[int, ...] | None
    """The sizes of the sample dimensions, if the blocks' rows are not neighbours."""
    readers: Sequence[Reader] = ()

    def __iter__(self) -> Iterator[NDArray[Any] | Scattered]:
        arrays = zip(self.arrays, self.readers, strict=True)
        reads = [read(own.selections(self.extents), 1 / len(self.arrays)) for own, read in arrays]
        # This is no generator, so that the first requests are sent now.
        return chain.from_iterable(self._blocks(extent, reads) for extent in self.extents.tolist())

    def _blocks(
        self, extent: list[list[int]], reads: list[Iterator[NDArray[Any]]]
    ) -> Iterator[NDArray[Any] | Scattered]:
        stored = [a.rows(next(read), extent) for a, read in zip(self.arrays, reads, strict=True)]
        n_rows, step = len(stored[0]), 2 * rows_per_block(self.width)
        for start in range(0, n_rows, step):
            values = self._joined([rows[start : start + step] for rows in stored])
            if n_rows > step and start + step >= n_rows:
                # The caller still holds the last slice when the next block is read, and a view
                # would keep all of this one alive.
                values = values.copy(order="K")
            if self.sizes is None:
                yield values
            else:
                yield Scattered(values, _positions(extent, self.sizes, start, len(values)))

    def _joined(self, stored: list[NDArray[Any]]) -> NDArray[Any]:
        if len(stored) == 1 and isinstance(self.arrays[0].targets, slice):
            return self.arrays[0].values(stored[0])
        values = np.empty((self.width, len(stored[0]))).T
        for array, rows in zip(self.arrays, stored, strict=True):
            values[:, array.targets] = array.values(rows)
        return values


def _positions(extent: list[list[int]], sizes: tuple[int, ...], start: int, count: int) -> Integers:
    inside = np.unravel_index(np.arange(start, start + count), [b - a for a, b in extent])
    points = [along + first for along, (first, _) in zip(inside, extent, strict=True)]
    return np.asarray(np.ravel_multi_index(points, sizes), dtype=np.int64)


@dataclass(frozen=True, repr=False)
class CubeKeys:
    """The keys of one label in some blocks. Without `encode`, its array holds keys already."""

    array: ArrayColumns
    extents: Integers
    decode: Callable[[NDArray[Any]], Any] | None
    encode: Encode | None
    readers: Sequence[Reader] = ()

    def __iter__(self) -> Iterator[Integers]:
        stored = self.readers[0](self.array.selections(self.extents), 0.25)
        return map(self._keys, stored, self.extents.tolist())

    def _keys(self, stored: NDArray[Any], extent: list[list[int]]) -> Integers:
        if self.encode is not None:
            cells = stored.ravel()
            if not cells.dtype.isnative:
                cells = cells.astype(cells.dtype.newbyteorder("="))
            labels = pd.Series(cells if self.decode is None else self.decode(cells))
            stored = self.encode(labels).reshape(stored.shape)
        return self.array.rows(stored, extent)[:, 0]
