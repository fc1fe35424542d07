"""Reading a selection, or single points, from an array that is stored in chunks."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.numerics.arrays import Integers
from dscen.sources.cubes.fields import Reader, Selection, read_each, select, shift, take_points

Cell = tuple[int, ...]
Cuts = int | Integers
"""Along one axis: the chunks' common length, or their edges."""


def cells_of(selection: Selection, cuts: Sequence[Cuts]) -> list[Cell]:
    """Return the chunks that hold some of the selection."""
    overlaps = map(_overlaps, selection, cuts)
    return list(itertools.product(*([cell for cell, _, _ in axis] for axis in overlaps)))


def lone_cell(selection: Selection, steps: Sequence[int]) -> tuple[Cell, Selection] | None:
    """Return the one chunk that holds all these ranges, if any, and the ranges inside it."""
    cell, inside = [], []
    for part, step in zip(selection, steps, strict=True):
        if not isinstance(part, slice):
            return None
        number, first = divmod(part.start, step)
        stop = part.stop - number * step
        if not first < stop <= step:
            return None
        cell.append(number)
        inside.append(slice(first, stop))
    return tuple(cell), tuple(inside)


def assemble(
    selection: Selection,
    cuts: Sequence[Cuts],
    chunks_at: Callable[[list[Cell]], Iterable[NDArray[Any]]],
) -> NDArray[Any]:
    """Return the selection's values. Those inside one chunk are a view of it."""
    axes = list(map(_overlaps, selection, cuts))
    pieces = [tuple(zip(*piece, strict=True)) for piece in itertools.product(*axes)]
    chunks = iter(chunks_at([cell for cell, _, _ in pieces]))
    if len(pieces) == 1:
        return select(next(chunks), pieces[0][1])
    result = None
    for _, inside, place in pieces:
        values = select(next(chunks), inside)
        if result is None:
            # Thin columns are copied in far faster where each is contiguous.
            by_column = len(axes) == 2 and len(axes[1]) > 1 and values.shape[1] < 8
            shape = [axis[-1][2].stop for axis in axes]
            result = np.empty(shape, values.dtype, order="F" if by_column else "C")
        # A Dask array's chunks can differ in type, as when only some had masked values.
        if values.dtype != result.dtype:
            result = result.astype(np.result_type(result, values), copy=False)
        result[place] = values
        # Else two chunks, which may be huge, are held while the next is decoded.
        del values
    assert result is not None
    return result


def take_by_chunk(
    reader: Reader, shape: Sequence[int], steps: Sequence[int], points: Mapping[int, Integers]
) -> NDArray[Any]:
    """Take points as `Field.take` does, reading only their chunks, and each once."""
    cells = [positions // steps[axis] for axis, positions in points.items()]
    groups = np.ravel_multi_index(cells, [shape[axis] for axis in points])
    order = np.argsort(groups, kind="stable")
    selections, insides = [], []
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        selection, inside = [slice(0, size) for size in shape], {}
        for axis, positions in points.items():
            first, last = int(positions[members].min()), int(positions[members].max())
            selection[axis], inside[axis] = slice(first, last + 1), positions[members] - first
        selections.append(tuple(selection))
        insides.append(inside)
    taken = list(map(take_points, read_each(reader, selections), insides))
    return np.concatenate(taken)[np.argsort(order, kind="stable")]


def _overlaps(part: slice | Integers, cuts: Cuts) -> list[tuple[int, Any, slice]]:
    """List the chunks met along an axis: the number, what is wanted of it, and where that goes."""
    if not isinstance(part, slice):
        numbers, firsts = np.unique(_chunk_at(part, cuts), return_index=True)
        places = map(slice, firsts.tolist(), [*firsts[1:].tolist(), len(part)])
        return [
            (number, part[place] - _start_of(number, cuts), place)
            for number, place in zip(numbers.tolist(), places, strict=True)
        ]
    found = []
    for number in range(_chunk_at(part.start, cuts), _chunk_at(part.stop - 1, cuts) + 1):
        start = _start_of(number, cuts)
        met = slice(max(part.start, start), min(part.stop, _start_of(number + 1, cuts)))
        if met.stop > met.start:
            place = slice(met.start - part.start, met.stop - part.start)
            found.append((number, shift(met, -start), place))
    return found


def _chunk_at(position: Any, cuts: Cuts) -> Any:
    return (
        position // cuts if isinstance(cuts, int) else np.searchsorted(cuts, position, "right") - 1
    )


def _start_of(number: int, cuts: Cuts) -> int:
    return number * cuts if isinstance(cuts, int) else int(cuts[number])
