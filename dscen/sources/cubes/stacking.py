"""What a task runs: from boxes of a cube's arrays to blocks of rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.engine.panel.source import Run, Scattered
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.fields import Packing, Reader, Selection, read_each
from dscen.sources.numbers import require_exact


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
    packing: Packing | None

    def selection(self, box: Sequence[Sequence[int]]) -> Selection:
        selection = list(self.picks)
        for axis, span in zip(self.axes, box, strict=True):
            if axis is not None:
                selection[axis] = slice(*span)
        return tuple(selection)

    def rows(self, values: NDArray[Any], box: Sequence[Sequence[int]]) -> NDArray[Any]:
        """Reshape what was read for a box into a 2-D array of stored values."""
        present = [axis for axis in self.axes if axis is not None]
        values = values.transpose(present + [i for i in range(values.ndim) if i not in present])
        lengths = [stop - start for start, stop in box]
        if None in self.axes:
            values = np.expand_dims(values, [i for i, axis in enumerate(self.axes) if axis is None])
            values = np.broadcast_to(values, (*lengths, *values.shape[len(lengths) :]))
        return values.reshape(math.prod(lengths), -1)

    def values(self, rows: NDArray[Any]) -> NDArray[Any]:
        stored = rows[:, self.columns]
        if self.packing is None:
            require_exact(stored, self.what)
            return stored
        return self.packing.unpack(stored, self.what)


@dataclass(frozen=True, repr=False)
class BoxBlocks:
    """Some consecutive blocks of a cube, read as they are iterated."""

    arrays: Sequence[ArrayColumns]
    boxes: Integers
    width: int
    sizes: tuple[int, ...] | None
    """The sizes of the sample dimensions, if the boxes' rows are not neighbours."""
    block_rows: int | None = None
    """The length of a block, if each box is a run of several."""
    readers: Sequence[Reader] = ()

    def __iter__(self) -> Iterator[NDArray[Any] | Scattered | Run]:
        boxes, share = self.boxes.tolist(), 1 / len(self.arrays)
        reads = [
            read_each(reader, [array.selection(box) for box in boxes], share)
            for array, reader in zip(self.arrays, self.readers, strict=True)
        ]
        # This is no generator, so that the first requests are sent now.
        return chain.from_iterable(self._blocks(box, reads) for box in boxes)

    def _blocks(
        self, box: list[list[int]], reads: list[Iterator[NDArray[Any]]]
    ) -> Iterator[NDArray[Any] | Scattered | Run]:
        parts = [s.rows(next(read), box) for s, read in zip(self.arrays, reads, strict=True)]
        if self.block_rows:
            yield Run(self._joined(parts), self.block_rows)
            return
        n_rows, step = len(parts[0]), 2 * rows_per_block(self.width)
        for start in range(0, n_rows, step):
            values = self._joined([part[start : start + step] for part in parts])
            if n_rows > step and start + step >= n_rows:
                # The caller still holds the last piece when the next box is read, and a view
                # would keep all of this one alive.
                values = values.copy(order="K")
            if self.sizes is None:
                yield values
            else:
                yield Scattered(values, _positions(box, self.sizes, start, len(values)))

    def _joined(self, pieces: list[NDArray[Any]]) -> NDArray[Any]:
        if len(pieces) == 1 and isinstance(self.arrays[0].targets, slice):
            return self.arrays[0].values(pieces[0])
        values = np.empty((self.width, len(pieces[0]))).T
        for array, piece in zip(self.arrays, pieces, strict=True):
            values[:, array.targets] = array.values(piece)
        return values


def _positions(box: list[list[int]], sizes: tuple[int, ...], start: int, count: int) -> Integers:
    inside = np.unravel_index(np.arange(start, start + count), [b - a for a, b in box])
    points = [along + first for along, (first, _) in zip(inside, box, strict=True)]
    return np.asarray(np.ravel_multi_index(points, sizes), dtype=np.int64)
