"""Selections from an array that is cut into chunks."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Along: TypeAlias = slice | NDArray[np.int64]
"""A range, or ascending positions."""
Selection: TypeAlias = tuple[Along, ...]
"""What is wanted along each axis by itself."""
Grid: TypeAlias = Sequence[Sequence[int]]
"""The chunks' edges along each axis."""
Cell: TypeAlias = tuple[int, ...]
"""A chunk's place in the grid."""


def covering(selection: Selection) -> tuple[slice, ...]:
    return tuple(map(_cover, selection))


def _cover(along: Along) -> slice:
    return along if isinstance(along, slice) else slice(int(along[0]), int(along[-1]) + 1)


class Overlap:
    """The chunks that hold some of a selection, and what is wanted of each."""

    def __init__(self, selection: Selection, grid: Grid):
        self._axes = list(map(overlaps, selection, grid))

    def cells(self) -> Iterator[Cell]:
        return itertools.product(*self._axes)

    def assemble(self, chunks: Iterator[NDArray[Any]], inside: Selection = ()) -> NDArray[Any]:
        """Join the selection from the next chunks, which are those of `cells`.

        A range inside one chunk is a view of it. `inside` is what is wanted along the first axes.
        """
        if (axis := len(inside)) == len(self._axes):
            values = next(chunks)
            for axis, along in enumerate(inside):
                values = values[(slice(None),) * axis + (along,)]
            return values
        slabs = [self.assemble(chunks, (*inside, along)) for along in self._axes[axis].values()]
        if len(slabs) == 1:
            return slabs[0]
        if axis == 1 and len(self._axes) == 2 and slabs[0].shape[1] < 8:
            # Thin columns are copied far faster where each is contiguous.
            return np.vstack([slab.T for slab in slabs]).T
        return np.concatenate(slabs, axis)


def overlaps(along: Along, edges: Sequence[int]) -> dict[int, Along]:
    """Return the number of each chunk that is met along an axis, with what is wanted of it."""
    cover, found = _cover(along), dict[int, Along]()
    for number in range(bisect_right(edges, cover.start) - 1, bisect_left(edges, cover.stop)):
        start, stop = edges[number], edges[number + 1]
        if isinstance(along, slice) and start < stop:
            found[number] = slice(max(along.start, start) - start, min(along.stop, stop) - start)
        elif not isinstance(along, slice):
            first, last = along.searchsorted([start, stop])
            if first < last:
                found[number] = along[first:last] - start
    return found
