"""One named array of a cube, wherever its values are."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.io.layout import BLOCK_BYTES
from dscen.numerics.arrays import Integers
from dscen.sources.numbers import REAL_KINDS, require_exact, unmasked
from dscen.sources.options import PanelOptions

Selection: TypeAlias = tuple[slice | Integers, ...]
"""For each axis by itself, a range or ascending positions."""


class Reader(Protocol):
    """The part of a field that a task needs to read its selections."""

    def read(self, selection: Selection) -> NDArray[Any]: ...


def read_each(
    reader: Reader, selections: Sequence[Selection], share: float = 1
) -> Iterator[NDArray[Any]]:
    """Read the selections in turn.

    A reader with a `read_each` of its own fetches ahead, within its `share` of the task's memory.
    """
    own = getattr(reader, "read_each", None)
    return map(reader.read, selections) if own is None else own(selections, share)


class Field(ABC):
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    is_time: bool = False
    packing: "Packing | None" = None

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers.

        Complex ones count, so that they are refused and not skipped.
        """
        return self.dtype.kind in REAL_KINDS + "c" and not self.is_time

    @property
    def stamped_packing(self) -> "Packing | None":
        """The part of the packing that the fingerprint covers. The rest is in `masking`."""
        unbounded = self.packing and replace(self.packing, least=None, most=None)
        return None if unbounded == Packing() else unbounded

    @property
    def masking(self) -> str:
        is_stamped = self.packing is None or self.packing == self.stamped_packing
        return "" if is_stamped else repr((self.name, astuple(self.packing or Packing())))

    def edges(self, axis: int) -> Integers | None:
        """Return the chunks' edges along an axis, from 0 to its size; `None` if any cut will do."""
        return None

    @property
    def stacks_chunks(self) -> bool:
        """Whether chunks that follow each other along the first axis decode into one array."""
        return False

    def scratch_bytes(self) -> int:
        """Return the memory that a read takes beyond its result."""
        return 0

    def ahead_bytes(self, share: float) -> int:
        """Return the memory that `read_each` holds between reads."""
        return 0

    def validate(self, options: PanelOptions) -> list[str]:
        """Refuse an array that cannot be matched, and return notes on how it is read."""
        return []

    @abstractmethod
    def reader(self, selections: Sequence[Selection]) -> Reader | Delayed:
        """Return a reader to send to a task, which will read these selections only."""

    @abstractmethod
    def take(self, points: Mapping[int, Integers]) -> Any:
        """Return the decoded values at points along some axes.

        The other axes follow the points' own.
        """

    def encoded_times(self, points: Mapping[int, Integers]) -> NDArray[Any] | None:
        """Return the stored numbers at these points, if dates are decoded from them."""
        return None

    def label_decoder(self) -> Callable[[NDArray[Any]], Any] | None:
        """Return what turns a reader's values into labels in a task; `None` if only `take` can."""
        if self.is_time and self.dtype.kind not in "MO":
            return None
        return np.asarray if self.packing is None else self.packing.unpack

    @abstractmethod
    def stamp(self) -> str:
        """Return text that changes when the values do."""


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values, by the CF conventions."""

    missing: tuple[Any, ...] = ()
    scale: float | None = None
    offset: float | None = None
    unsigned: bool | None = None
    # Fingerprints hash the `repr`, and so must not see these.
    least: Any = field(default=None, repr=False)
    most: Any = field(default=None, repr=False)
    """The valid range, in stored numbers."""
    single: bool = field(default=False, repr=False)
    """Whether the scale and the offset are applied in single precision."""

    def unpack(self, stored: NDArray[Any], what: str | None = None) -> NDArray[Any]:
        """Turn stored numbers into values, with NaN for a missing one.

        With `what`, the name of a variable, integers that would be rounded are refused.
        """
        masks = [stored == mark for mark in self.missing]
        if self.unsigned is not None:
            stored = stored.astype(f"{'u' if self.unsigned else 'i'}{stored.dtype.itemsize}")
        if self.least is not None:
            masks.append(stored < self.least)
        if self.most is not None:
            masks.append(stored > self.most)
        if what and stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
            require_exact(stored[~np.any(masks, axis=0)] if masks else stored, what)
        values: NDArray[Any] = stored.astype(np.float32 if self.single else np.float64)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        for mask in masks:
            values[mask] = np.nan
        return values

    def taken(self, stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
        """Unpack labels to this type, unless one is missing and the type has no NaN."""
        values = self.unpack(stored)
        if dtype.kind == "f":
            return values.astype(dtype)
        is_plain = self.scale is None and self.offset is None and not np.isnan(values).any()
        return stored.astype(dtype) if is_plain else values


@dataclass(frozen=True)
class Cube:
    """Data variables and coordinates, in the source's order."""

    name: str
    data: dict[str, Field]
    coordinates: dict[str, Field] = field(default_factory=dict)
    label_names: dict[str, str] = field(default_factory=dict)
    """Where a coordinate is stored under another name than its label's."""
    locations: tuple[str, ...] = ()
    stacked: tuple[str, ...] = ()
    """The coordinates that only repeat their levels as tuples."""
    notes: tuple[str, ...] = ()
    keep_alive: object = None
    """Whatever must live for as long as the fields are read."""

    @property
    def fields(self) -> dict[str, Field]:
        return self.coordinates | self.data


class MemoryField(Field):
    """A NumPy array, masked or memory-mapped too, or a pandas array."""

    def __init__(self, name: str, dims: Iterable[str], values: Any):
        self.name, self.dims = name, tuple(dims)
        self.shape, self.dtype = values.shape, values.dtype
        self._values = values

    def reader(self, selections: Sequence[Selection]) -> Reader:
        along = zip(*map(covering, selections), strict=True)
        cover = tuple(
            slice(min(c.start for c in cuts), max(c.stop for c in cuts)) for cuts in along
        )
        if isinstance(self._values, np.ndarray):
            return _Window(self._values[cover], cover)
        numbers = self._values[cover[0]]
        return _Window(np.ma.array(numbers.fillna(0).to_numpy(), mask=pd.isna(numbers)), cover)

    def take(self, points: Mapping[int, Integers]) -> Any:
        if not isinstance(self._values, np.ndarray):
            return self._values[points[0]]
        return unmasked(take_points(self._values, points))

    def label_decoder(self) -> None:
        return None

    def stamp(self) -> str:
        return hash_by_reading(self)


@dataclass(frozen=True, repr=False)
class _Window:
    """A view, which pickles as its own values only."""

    values: NDArray[Any]
    cover: tuple[slice, ...]

    def read(self, selection: Selection) -> NDArray[Any]:
        shifted = [shift(part, -cut.start) for part, cut in zip(selection, self.cover, strict=True)]
        return unmasked(select(self.values, tuple(shifted)))


def select(values: NDArray[Any], selection: Selection) -> NDArray[Any]:
    values = values[tuple(part if isinstance(part, slice) else slice(None) for part in selection)]
    for axis, part in enumerate(selection):
        if not isinstance(part, slice):
            values = values[(slice(None),) * axis + (part,)]
    return values


def take_points(values: NDArray[Any], points: Mapping[int, Integers]) -> NDArray[Any]:
    return np.moveaxis(values, list(points), range(len(points)))[tuple(points.values())]


def shift(part: slice | Integers, by: int) -> slice | Integers:
    return slice(part.start + by, part.stop + by) if isinstance(part, slice) else part + by


def covering(selection: Selection) -> tuple[slice, ...]:
    return tuple(
        part if isinstance(part, slice) else slice(int(part[0]), int(part[-1]) + 1)
        for part in selection
    )


def hash_by_reading(source: Field) -> str:
    """Hash the values themselves, where their origin says nothing of whether they changed."""
    digest = hashlib.sha256(f"{source.shape} {source.dtype}".encode())
    rest = tuple(slice(0, size) for size in source.shape[1:])
    step = max(1, BLOCK_BYTES // (8 * math.prod(source.shape[1:])))
    for start in range(0, source.shape[0], step):
        selection = (slice(start, min(start + step, source.shape[0])), *rest)
        digest.update(np.ascontiguousarray(source.reader([selection]).read(selection)).tobytes())
    return digest.hexdigest()
