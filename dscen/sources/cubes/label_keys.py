"""The keys of a cube's label: made once if the label is small, and else by the tasks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel.keys import Encode
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.boxes import Cut
from dscen.sources.cubes.fields import Field, MemoryField, Reader, read_each
from dscen.sources.cubes.stacking import ArrayColumns

MOST_HELD = 2**18
"""A label of up to this many values, such as a coordinate along one dimension, is read at once."""


def is_held(field: Field) -> bool:
    """Tell whether the client makes the keys of all the field's values."""
    return math.prod(field.shape) <= MOST_HELD or field.label_decoder() is None


def held_keys(name: str, sizes: dict[str, int], keys_at: Callable[[Any], Integers]) -> Field:
    """Make a field over these dimensions. `keys_at` gives its values at points along them."""
    count, shape = math.prod(sizes.values()), tuple(sizes.values())
    keys = np.empty(count, dtype=np.int64)
    for start in range(0, count, 4 * MOST_HELD):
        places = np.arange(start, min(start + 4 * MOST_HELD, count))
        keys[places] = keys_at(dict(zip(sizes, np.unravel_index(places, shape), strict=True)))
    return MemoryField(name, sizes, keys.reshape(shape))


@dataclass(frozen=True, repr=False)
class FieldKeys:
    """The keys in one column of a field. Without `encode`, the field holds keys already."""

    field: Field
    array: ArrayColumns
    cut: Cut
    encode: Encode | None

    def part(self, first: int, last: int) -> "_BoxKeys | Delayed":
        boxes = self.cut.boxes(first, last).tolist()
        reader = self.field.reader([self.array.selection(box) for box in boxes])
        keys = _BoxKeys(self.array, boxes, self.field.label_decoder(), self.encode)
        if isinstance(reader, Delayed):
            return dask.delayed(_with_reader)(dask.delayed(keys, traverse=False), reader)
        return _with_reader(keys, reader)

    def stamp(self) -> str:
        return self.field.stamp()


@dataclass(frozen=True, repr=False)
class _BoxKeys:
    array: ArrayColumns
    boxes: list[list[list[int]]]
    decode: Callable[[NDArray[Any]], Any] | None
    encode: Encode | None
    reader: Any = None

    def __iter__(self) -> Iterator[Integers]:
        selections = [self.array.selection(box) for box in self.boxes]
        return map(self._keys, read_each(self.reader, selections, 0.25), self.boxes)

    def _keys(self, stored: NDArray[Any], box: list[list[int]]) -> Integers:
        if self.encode is not None and self.decode is not None:
            cells = stored.ravel()
            if not cells.dtype.isnative:
                cells = cells.astype(cells.dtype.newbyteorder("="))
            stored = self.encode(pd.Series(self.decode(cells))).reshape(stored.shape)
        return self.array.rows(stored, box)[:, 0]


def _with_reader(keys: _BoxKeys, reader: Reader) -> _BoxKeys:
    return replace(keys, reader=reader)
