"""A cube's named arrays, wherever their values are, and selections from them."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel import even_bounds
from dscen.engine.panel.facts import Facts, digest_of_arrays
from dscen.errors import DscenError
from dscen.io.chunks import Overlap, Selection, covering
from dscen.io.layout import BLOCK_BYTES
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.decoding import TAKE_AS_NUMBERS, Decoder
from dscen.sources.numbers import REAL_KINDS, unmasked
from dscen.sources.options import PanelOptions

Points: TypeAlias = Mapping[int, Integers]
"""The positions of some points along each of some axes."""
Reader: TypeAlias = Callable[[Sequence[Selection], float], Iterator[NDArray[Any]]]
"""Reads selections in turn, and may fetch ahead within a share of a task's memory. It pickles."""

_WINDOWS, _WINDOW_VALUES = 5, 2**16


class Field(ABC):
    """An array as it is stored, and what its stored numbers mean."""

    decoder = Decoder()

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
        return self.dtype.kind in REAL_KINDS + "c" and not self.decoder.is_time

    def facts(self) -> Facts:
        facts = self.stored_in()
        reading = {"name": self.name, "packing": self.decoder.packing} | facts.get("reading", {})
        return facts | {"shape": list(self.shape), "reading": reading}

    def edges(self, axis: int) -> Integers | None:
        """Return the chunks' edges along an axis, from 0 to its size; `None` if any cut will do."""
        step = self.steps[axis]
        return even_bounds(self.shape[axis], step) if step else None

    def read_bytes(self, share: float) -> tuple[int, int]:
        """Return the memory of one read beyond its result, and that of what is fetched ahead."""
        return 0, 0

    def validate(self, options: PanelOptions, what: str) -> list[str]:
        """Refuse an array that cannot be matched, and return notes on how it is read."""
        if self.decoder.least is not None or self.decoder.most is not None:
            self._require_plausible_range(what)
        ambiguity = self.decoder.ambiguity
        # One block cannot tell what the others hold.
        if ambiguity and ambiguity.only_beside and ambiguity.only_beside(self._sample()).any():
            self.decoder = replace(self.decoder, ambiguity=replace(ambiguity, only_beside=None))
        return []

    def read(self, selections: Sequence[Selection]) -> Iterator[NDArray[Any]]:
        """Read the stored values in this process."""
        reader = self.reader(selections)
        return (reader.compute() if isinstance(reader, Delayed) else reader)(selections, 1)

    def take(self, points: Points) -> Any:
        """Return the decoded values at these points. The other axes follow the points' own."""
        return self.decoder.labels(self.stored_at(points))

    def load(self) -> Any:
        """Return all the decoded values."""
        return self.take({0: np.arange(self.shape[0])})

    def stored_at(self, points: Points) -> Any:
        """Return the stored values at these points, reading only their chunks, and each once.

        From a file, xarray's `isel` would read every combination of the points' positions.
        """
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

    def _require_plausible_range(self, what: str) -> None:
        """Refuse a valid range that masks most of a sample, as one in other units does."""
        stored = self._sample()
        stored = stored[~self.decoder.is_marked(stored) & ~np.isnan(stored)]
        outside = stored[self.decoder.is_missing(stored)]
        # The range may be there for one or two marks, such as that of the land in a map of the sea.
        are_marks = len(np.unique(outside)) <= 2 and len(outside) < len(stored)
        if 2 * len(outside) > len(stored) and not are_marks:
            raise DscenError(
                f"The valid range of {what} masks {len(outside) / len(stored):.0%} of a "
                f"sample of it, whose stored numbers run from {stored.min():g} to "
                f"{stored.max():g}. The range is probably in the wrong units.\nTo ignore it, "
                f"{TAKE_AS_NUMBERS}. If it is right, mask the values with xarray, and pass that."
            )

    def _sample(self) -> NDArray[Any]:
        """Read small windows along the array's diagonal, each within one chunk."""
        windows = []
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
                windows.append(next(self.read([tuple(selection)])).ravel())
        return np.concatenate(windows) if windows else np.empty(0)

    def hashed_values(self) -> Facts:
        """Hash the values themselves, where their origin says nothing of whether they changed."""
        rest = tuple(slice(0, size) for size in self.shape[1:])
        edges = even_bounds(self.shape[0], max(1, BLOCK_BYTES // (8 * math.prod(self.shape[1:]))))
        slabs = ((slice(*rows), *rest) for rows in itertools.pairwise(edges.tolist()))
        values = (np.asarray(next(self.read([slab]))) for slab in slabs)
        return {"kind": "values", "digest": digest_of_arrays(values, f"{self.shape} {self.dtype}")}


@dataclass(frozen=True)
class Cube:
    """Data variables and coordinates, in the source's order.

    It stands where an xarray Dataset might. But to import xarray would add a quarter of a second
    to opening a Zarr store or a NumPy array, and its lazy arrays cannot request chunks ahead.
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

    def describe(self, field: Field) -> str:
        """Name an array for a message."""
        return f'"{field.name}" in {self.name}' if field.name else f"The input ({self.name})"


class MemoryField(Field):
    """A NumPy array, masked or memory-mapped too, or a pandas array."""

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
        return partial(in_turn, partial(from_window, window, cover))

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


def from_window(window: NDArray[Any], cover: Sequence[slice], selection: Selection) -> NDArray[Any]:
    """Select from an array of which only this window, at `cover`, is at hand."""
    grid = [(along.start, along.stop) for along in cover]
    return unmasked(Overlap(selection, grid).assemble(iter([window])))


def _take_points(values: NDArray[Any], points: Points) -> NDArray[Any]:
    return np.moveaxis(values, list(points), range(len(points)))[tuple(points.values())]
