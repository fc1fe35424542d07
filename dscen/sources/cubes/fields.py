"""A cube's named arrays, wherever their values are, and selections from them."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel import even_bounds
from dscen.engine.panel.facts import Facts, digest_of_arrays
from dscen.errors import DscenError
from dscen.io.layout import BLOCK_BYTES
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.conventions import (
    TAKE_AS_NUMBERS,
    Ambiguity,
    Packing,
    decoded_times,
    unpacked_range,
    with_range,
)
from dscen.sources.numbers import REAL_KINDS, unmasked
from dscen.sources.options import PanelOptions

Selection: TypeAlias = tuple[slice | Integers, ...]
"""For each axis by itself, a range or ascending positions."""
Points: TypeAlias = Mapping[int, Integers]
"""The positions of some points along each of some axes."""
Reader: TypeAlias = Callable[[Sequence[Selection], float], Iterator[NDArray[Any]]]
"""Reads selections in turn, and may fetch ahead within a share of a task's memory. It pickles."""
Cuts: TypeAlias = int | Integers
"""Along one axis: the chunks' common length, or their edges."""

_WINDOWS, _WINDOW_VALUES = 5, 2**16


class Field(ABC):
    """An array as it is stored, and what its stored numbers mean."""

    packing = Packing()
    ambiguity: Ambiguity | None = None
    decode: Callable[[NDArray[Any]], Any] | None = None
    """Turns stored labels into their values, where the two differ. It pickles."""
    is_time = False
    has_encoded_times = False
    """Whether the stored numbers count the same unit from the same date throughout."""
    is_read_by_tasks = True
    """Whether `reader` and `decode` give the labels that `take` does."""

    def __init__(
        self,
        name: str,
        dims: Iterable[str],
        shape: tuple[int, ...],
        dtype: Any,
        steps: Iterable[int | None] = (),
    ):
        self.name, self.dims, self.shape, self.dtype = name, tuple(dims), shape, dtype
        self.steps: list[int | None] = list(steps) or [None] * len(self.shape)
        """The length of a chunk along each axis, if there are chunks."""

    @abstractmethod
    def reader(self, selections: Sequence[Selection]) -> Reader | Delayed:
        """Return a reader to send to a task, which will read these selections only."""

    @abstractmethod
    def stored_in(self) -> Facts:
        """Say what holds the values, in facts that change when they do."""

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers. Complex ones count, so as to be refused and not skipped."""
        return self.dtype.kind in REAL_KINDS + "c" and not self.is_time

    def facts(self) -> Facts:
        facts = self.stored_in()
        reading = {"name": self.name, "packing": astuple(self.packing)} | facts.get("reading", {})
        return facts | {"shape": list(self.shape), "reading": reading}

    def edges(self, axis: int) -> Integers | None:
        """Return the chunks' edges along an axis, from 0 to its size; `None` if any cut will do."""
        step = self.steps[axis]
        return even_bounds(self.shape[axis], step) if step else None

    def read_bytes(self, share: float) -> tuple[int, int]:
        """Return the memory of one read beyond its result, and that of what is fetched ahead."""
        return 0, 0

    def validate(self, options: PanelOptions) -> list[str]:
        """Refuse an array that cannot be matched, and return notes on how it is read."""
        if self.packing != self.packing.unbounded:
            self._require_plausible_range()
        return []

    def read(self, selections: Sequence[Selection]) -> Iterator[NDArray[Any]]:
        """Read the stored values in this process."""
        reader = self.reader(selections)
        return (reader.compute() if isinstance(reader, Delayed) else reader)(selections, 1)

    def take(self, points: Points) -> Any:
        """Return the decoded values at these points. The other axes follow the points' own."""
        stored = self.stored_at(points)
        return stored if self.decode is None else self.decode(stored)

    def stored_at(self, points: Points) -> Any:
        """Return the stored values at these points, reading only their chunks, and each once."""
        cells = [positions // (self.steps[axis] or 1) for axis, positions in points.items()]
        groups = np.ravel_multi_index(cells, [self.shape[axis] for axis in points])
        order = np.argsort(groups, kind="stable")
        selections, insides = [], []
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            selection, inside = [slice(0, size) for size in self.shape], {}
            for axis, positions in points.items():
                first, last = int(positions[members].min()), int(positions[members].max())
                selection[axis], inside[axis] = slice(first, last + 1), positions[members] - first
            selections.append(tuple(selection))
            insides.append(inside)
        taken = list(map(_take_points, self.read(selections), insides))
        return np.concatenate(taken)[np.argsort(order, kind="stable")]

    def hold_times(self, attributes: Mapping[str, Any]) -> None:
        """Take the stored numbers for times, such as "hours since 1850"."""
        self.is_time = self.has_encoded_times = True
        self.decode = partial(decoded_times, attributes=attributes)

    def hold_packed(
        self, packing: Packing, bounds: list[Any], what: str, *, as_floats: bool
    ) -> None:
        """Take the stored numbers as packed, and as missing outside the bounds of a valid range.

        As labels they stay whole numbers unless `as_floats`. `what` names the array in messages.
        """
        if self.dtype.kind not in "iuf":
            return
        self.packing, self._what = with_range(packing, bounds, self.dtype), what
        if self.packing != Packing():
            self.decode = partial(_as_floats, self.packing) if as_floats else self.packing.unpack
        applied = [self.packing.least, self.packing.most]
        if applied.count(None) > bounds.count(None):
            self.ambiguity = Ambiguity(
                partial(_is_outside, unpacked_range(packing, bounds), self.packing),
                f"The valid range of {what} does not fit its stored type, and so may be meant for "
                "its unpacked values, some of which lie outside it.\nCorrect the range, or, if "
                f"they are all numbers, {TAKE_AS_NUMBERS}.",
            )

    def _require_plausible_range(self) -> None:
        """Refuse a valid range that masks most of a sample, as one in other units does."""
        stored = np.concatenate([np.empty(0, self.dtype), *self._windows()])
        stored = stored[~self.packing.unbounded.is_missing(stored) & ~np.isnan(stored)]
        outside = stored[self.packing.is_missing(stored)]
        # The range may be there for one or two marks, such as that of the land in a map of the sea.
        are_marks = len(np.unique(outside)) <= 2 and len(outside) < len(stored)
        if 2 * len(outside) > len(stored) and not are_marks:
            raise DscenError(
                f"The valid range of {self._what} masks {len(outside) / len(stored):.0%} of a "
                f"sample of it, whose stored numbers run from {stored.min():g} to "
                f"{stored.max():g}. The range is probably in the wrong units.\nTo ignore it, "
                f"{TAKE_AS_NUMBERS}. If it is right, mask the values with xarray, and pass that."
            )

    def _windows(self) -> Iterator[NDArray[Any]]:
        """Yield small windows along the array's diagonal, each within one chunk."""
        side = max(2, round(_WINDOW_VALUES ** (1 / max(1, len(self.shape)))))
        starts = {tuple(size * step // _WINDOWS for size in self.shape) for step in range(_WINDOWS)}
        for start in sorted(starts) if all(self.shape) else ():
            selection = []
            for axis, (first, size) in enumerate(zip(start, self.shape, strict=True)):
                edges = self.edges(axis)
                end = size if edges is None else int(edges[np.searchsorted(edges, first, "right")])
                length = min(side, math.ceil(size / _WINDOWS))
                selection.append(slice(first, min(first + length, end)))
            # A damaged chunk gets its error when the rows are read.
            with suppress(DscenError):
                yield next(self.read([tuple(selection)])).ravel()

    def hashed_values(self) -> Facts:
        """Hash the values themselves, where their origin says nothing of whether they changed."""
        rest = tuple(slice(0, size) for size in self.shape[1:])
        edges = even_bounds(self.shape[0], max(1, BLOCK_BYTES // (8 * math.prod(self.shape[1:]))))
        slabs = ((slice(*rows), *rest) for rows in itertools.pairwise(edges.tolist()))
        values = (np.asarray(next(self.read([slab]))) for slab in slabs)
        return {"kind": "values", "digest": digest_of_arrays(values, f"{self.shape} {self.dtype}")}


def _as_floats(packing: Packing, stored: NDArray[Any]) -> NDArray[Any]:
    values = packing.unpack(stored)
    return values if values.dtype.kind == "f" else values.astype(np.float64)


def _is_outside(mask: Packing, marks: Packing, stored: NDArray[Any]) -> NDArray[np.bool_]:
    return mask.is_missing(stored) & ~marks.is_missing(stored)


@dataclass(frozen=True)
class Cube:
    """Data variables and coordinates, in the source's order.

    It is an xarray Dataset without the rule that arrays agree in length, and without its indexes,
    for which every date of a billion rows would be read.
    """

    name: str
    data: dict[str, Field]
    coordinates: dict[str, Field] = field(default_factory=dict)
    label_names: dict[str, str] = field(default_factory=dict)
    """Where a coordinate is stored under another name than its label's."""
    locations: tuple[str, ...] = ()
    stacked: tuple[str, ...] = ()
    """The coordinates that only repeat their levels as tuples."""
    keep_alive: object = None
    """Whatever must live for as long as the fields are read."""

    @property
    def fields(self) -> dict[str, Field]:
        return self.coordinates | self.data


class MemoryField(Field):
    """A NumPy array, masked or memory-mapped too, or a pandas array."""

    is_read_by_tasks = False

    def __init__(self, name: str, dims: Iterable[str], values: Any):
        super().__init__(name, dims, values.shape, values.dtype)
        self.values = values

    def reader(self, selections: Sequence[Selection]) -> Reader:
        axes = zip(*map(covering, selections), strict=True)
        cover = tuple(slice(min(c.start for c in cs), max(c.stop for c in cs)) for cs in axes)
        if isinstance(self.values, np.ndarray):
            window = self.values[cover]  # A view pickles as its own values only.
        else:
            numbers = self.values[cover[0]]
            window = np.ma.array(numbers.fillna(0).to_numpy(), mask=pd.isna(numbers))
        return partial(in_turn, partial(select_within, window, cover))

    def stored_at(self, points: Points) -> Any:
        if not isinstance(self.values, np.ndarray):
            return self.values[points[0]]
        return unmasked(_take_points(self.values, points))

    def stored_in(self) -> Facts:
        return self.hashed_values()


def in_turn(
    read: Callable[[Selection], NDArray[Any]], selections: Sequence[Selection], share: float
) -> Iterator[NDArray[Any]]:
    """Read one selection after the other. Bound to `read`, this is a `Reader`."""
    return map(read, selections)


def covering(selection: Selection) -> tuple[slice, ...]:
    return tuple(
        along if isinstance(along, slice) else slice(int(along[0]), int(along[-1]) + 1)
        for along in selection
    )


def select_within(
    window: NDArray[Any], cover: Sequence[slice], selection: Selection
) -> NDArray[Any]:
    """Select from an array of which only this window, at `cover`, is at hand."""
    inside = [_shifted(along, -cut.start) for along, cut in zip(selection, cover, strict=True)]
    return unmasked(_select(window, tuple(inside)))


def cells_of(selection: Selection, cuts: Sequence[Cuts]) -> list[tuple[int, ...]]:
    """Return the chunks that hold some of the selection, by their places in the grid of chunks."""
    axes = map(overlaps, selection, cuts)
    return list(itertools.product(*([cell for cell, _, _ in axis] for axis in axes)))


def assemble(
    selection: Selection, cuts: Sequence[Cuts], chunks: Iterator[NDArray[Any]]
) -> NDArray[Any]:
    """Join a selection from the next chunks, which are those of `cells_of`.

    The values inside one chunk are a view of it.
    """
    axes = list(map(overlaps, selection, cuts))
    met = [tuple(zip(*chunk, strict=True)) for chunk in itertools.product(*axes)]
    if len(met) == 1:
        return _select(next(chunks), met[0][1])
    result = None
    for _, inside, place in met:
        values = _select(next(chunks), inside)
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


def overlaps(along: slice | Integers, cuts: Cuts) -> list[tuple[int, Any, slice]]:
    """List the chunks met along an axis: the number, what is wanted of it, and where that goes."""
    if not isinstance(along, slice):
        numbers, firsts = np.unique(_chunk_at(along, cuts), return_index=True)
        places = map(slice, firsts.tolist(), [*firsts[1:].tolist(), len(along)])
        return [
            (number, along[place] - _start_of(number, cuts), place)
            for number, place in zip(numbers.tolist(), places, strict=True)
        ]
    found = []
    for number in range(_chunk_at(along.start, cuts), _chunk_at(along.stop - 1, cuts) + 1):
        start = _start_of(number, cuts)
        met = slice(max(along.start, start), min(along.stop, _start_of(number + 1, cuts)))
        if met.stop > met.start:
            place = slice(met.start - along.start, met.stop - along.start)
            found.append((number, _shifted(met, -start), place))
    return found


def _chunk_at(position: Any, cuts: Cuts) -> Any:
    if isinstance(cuts, int):
        return position // cuts
    return np.searchsorted(cuts, position, "right") - 1


def _start_of(number: int, cuts: Cuts) -> int:
    return number * cuts if isinstance(cuts, int) else int(cuts[number])


def _select(values: NDArray[Any], selection: Selection) -> NDArray[Any]:
    values = values[
        tuple(along if isinstance(along, slice) else slice(None) for along in selection)
    ]
    for axis, along in enumerate(selection):
        if not isinstance(along, slice):
            values = values[(slice(None),) * axis + (along,)]
    return values


def _take_points(values: NDArray[Any], points: Points) -> NDArray[Any]:
    return np.moveaxis(values, list(points), range(len(points)))[tuple(points.values())]


def _shifted(along: slice | Integers, by: int) -> slice | Integers:
    return slice(along.start + by, along.stop + by) if isinstance(along, slice) else along + by
