"""Cutting the sample dimensions into boxes that follow the chunks. Each box is one block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dscen.engine.panel import even_bounds
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers

LARGEST_BOX_BYTES = 64 * 2**20
"""Up to this size, as float64, a box spans further chunks so that its rows are neighbours."""
MOST_CHUNKS_PER_BOX = 32
"""This limit holds along each dimension. A chunk costs a read, and tasks cannot share a box."""


@dataclass(frozen=True)
class Cut:
    edges: list[Integers]
    """The boxes' edges along each sample dimension, from 0 to its size."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(edges[-1]) for edges in self.edges)

    @property
    def lengths(self) -> list[int]:
        """The largest box's length along each dimension."""
        return [_longest(edges) for edges in self.edges]

    @property
    def in_row_order(self) -> bool:
        """Whether box after box gives row after row."""
        first = _first_long(self.lengths)
        return all(len(edges) == 2 for edges in self.edges[first + 1 :])

    def bounds(self) -> Integers:
        rows = reduce(np.multiply.outer, [np.diff(edges) for edges in self.edges]).ravel()
        return np.append(0, np.cumsum(rows))

    def boxes(self, first: int, last: int) -> Integers:
        """Return the start and the stop of these boxes along each dimension, as (box, dimension,
        2).
        """
        cells = np.unravel_index(np.arange(first, last), [len(edges) - 1 for edges in self.edges])
        spans = [
            [edges[cell], edges[cell + 1]] for edges, cell in zip(self.edges, cells, strict=True)
        ]
        return np.array(spans).transpose(2, 0, 1)


def cut_boxes(sizes: Sequence[int], chunkings: Sequence[Sequence[Integers]], width: int) -> Cut:
    """Cut the sample dimensions into boxes of about one block, along the edges of chunks.

    `chunkings` has, for each dimension, the chunks' edges in every array that has any.
    """
    most_rows = LARGEST_BOX_BYTES // (8 * width)
    units = [_shared_edges(edges) for edges in chunkings]
    if _rows(units) > most_rows:
        # Arrays whose chunks seldom meet: a chunk across two boxes is read for both.
        units = [min(edges, key=len, default=None) for edges in chunkings]
    first = _first_long([_longest(edges) for edges in units])
    if _longest(units[first]) * math.prod(sizes[first + 1 :]) <= most_rows:
        units[first + 1 :] = [np.array([0, size]) for size in sizes[first + 1 :]]
    room = rows_per_block(width)
    for axis in reversed(range(len(sizes))):
        factor, edges = max(1, room // _rows(units)), units[axis]
        factor = factor if edges is None else min(factor, MOST_CHUNKS_PER_BOX)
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
