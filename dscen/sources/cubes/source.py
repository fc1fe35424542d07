"""A cube as a source of rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel import Source
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.keys import Encode, LabelKeys
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.cubes.arrays import array_field
from dscen.sources.cubes.blocks import ArrayColumns, Cut, Extent, blocks_of, cut_blocks, read_lazily
from dscen.sources.cubes.dimensions import Column, choose_stacking, expanded
from dscen.sources.cubes.fields import Cube, Field, MemoryField
from dscen.sources.options import PanelOptions
from dscen.sources.weighting import in_row_order, require_shape, weight_array

_WEIGHTS_NAME = "row_weights"
MOST_HELD = 2**18
"""A label of up to this many values, such as a coordinate along one dimension, is read at once."""


class CubeSource(Source):
    """The sample dimensions are stacked into rows, in C order. All others give columns."""

    def __init__(self, cube: Cube, options: PanelOptions):
        self._cube = cube
        self._stacking = stacking = choose_stacking(cube, options)
        self._columns = columns = [stacking.columns[name] for name in stacking.variables]
        if stacking.weights is not None:
            columns.append(stacking.weights)
        elif options.row_weights is not None:
            labels = partial(self.fetch, names=stacking.labels)
            given = _weights_field(options.row_weights, stacking.sizes, cube, labels)
            columns.append(Column(given))
        fields = dict.fromkeys(column.field for column in columns)
        found = (note for field in fields for note in field.validate(options, cube.describe(field)))
        notes = (*stacking.notes, *dict.fromkeys(found))
        self._arrays = self._plan(columns)
        chunkings = [self._chunk_edges(dim) for dim in stacking.sizes]
        self._cut = cut_blocks(list(stacking.sizes.values()), chunkings, len(stacking.variables))
        super().__init__(
            name=cube.name,
            variables=stacking.variables,
            bounds=(bounds := self._cut.bounds()),
            weighted=len(columns) > len(stacking.variables),
            label_names=stacking.labels,
            column_names=tuple(dict.fromkeys([*stacking.labels, *stacking.columns])),
            notes=notes,
            locations=cube.locations,
            origins={key: c.field.name for key, c in stacking.columns.items() if c.field.name},
            is_cube=True,
            block_bytes=8 * sum(math.prod(field.shape) for field in fields) / (len(bounds) - 1),
        )

    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        sizes = None if self._cut.in_row_order else self._cut.sizes
        make = partial(blocks_of, list(self._arrays.values()), len(self._columns), sizes)
        return read_lazily(make, self._arrays, self._cut.extents(first, last))

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        columns, groups = self._stacking.columns, self._stacking.groups
        names = self.column_names if names is None else names
        require_known(names, [*groups, *columns], option="The request", owner=self._cube.name)
        wanted = {name: columns[name] for name in expanded(names, groups)}
        if len(rows) == 0:
            return pd.DataFrame(columns=list(wanted))
        points = self._points(rows)
        fields = dict.fromkeys(column.field for column in wanted.values())
        taken = {field: _take(field, points) for field in fields}
        table = {name: _for_pandas(taken[c.field], c.number) for name, c in wanted.items()}
        return pd.DataFrame(table, index=pd.RangeIndex(len(rows)))

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        """Let the tasks make the keys of a large label, and make those of any other at once."""
        column, sizes = self._stacking.columns[name], self._stacking.sizes
        field, number = column.field, column.number
        if math.prod(field.shape) > MOST_HELD and not isinstance(field, MemoryField):
            return FieldKeys(field, self._plan([column])[field], self._cut, encode)
        dims = [dim for dim in sizes if dim in field.dims]
        keys = np.empty([sizes[dim] for dim in dims], dtype=np.int64)
        for start in range(0, keys.size, 4 * MOST_HELD):
            places = np.arange(start, min(start + 4 * MOST_HELD, keys.size))
            along = dict(zip(dims, np.unravel_index(places, keys.shape), strict=True))
            keys.flat[places] = encode(pd.Series(_for_pandas(_take(field, along), number)))
        held = MemoryField(name, dims, keys)
        return FieldKeys(held, self._plan([Column(held)])[held], self._cut, None)

    def encoded_times(self, rows: Integers, name: str) -> np.ndarray | None:
        column = self._stacking.columns.get(name)
        if column is None or not column.field.decoder.counts_time or len(column.field.dims) != 1:
            return None
        stored = column.field.stored_at({0: self._points(rows)[column.field.dims[0]]})
        is_missing = column.field.decoder.is_marked(stored)
        return np.where(is_missing, np.nan, stored) if is_missing.any() else stored

    def facts(self) -> Facts:
        places = {field: place for place, field in enumerate(self._arrays)}
        return {
            "kind": "cube",
            "variables": list(self.variables),
            "sizes": [[dim, size] for dim, size in self._stacking.sizes.items()],
            "arrays": [field.facts() | {"axes": own.axes} for field, own in self._arrays.items()],
            # Each column's array, and its number among that array's columns.
            "columns": [[places[column.field], int(column.number)] for column in self._columns],
        }

    def locate(self, row: int) -> str:
        labels = self.labels(np.array([row]))
        place = ", ".join(f"{name} {labels[name].iloc[0]}" for name in self.label_names[:6])
        return f"row {row} ({place})" if place else f"row {row}"

    @property
    def n_chunks(self) -> int:
        def count(field: Field) -> int:
            cuts = (field.edges(axis) for axis in range(len(field.dims)))
            return math.prod(len(edges) - 1 for edges in cuts if edges is not None)

        return max(super().n_chunks, sum(map(count, self._arrays)))

    def read_bytes(self) -> int:
        n_rows = math.prod(self._cut.lengths)
        # A slice as it is unpacked, as it is joined, and the one before; and their positions.
        slice_rows = min(n_rows, 2 * rows_per_block(len(self._columns)))
        total = 8 * slice_rows * (3 * len(self._columns) + 2 * len(self._cut.edges))
        reads = [field.read_bytes(1 / len(self._arrays)) for field in self._arrays]
        scratch, ahead = zip(*reads, strict=True)
        for field, array in self._arrays.items():
            others = [pick for axis, pick in enumerate(array.picks) if axis not in array.axes]
            width = math.prod(p.stop - p.start if isinstance(p, slice) else len(p) for p in others)
            is_joined = n_rows * width > math.prod(step or math.inf for step in field.steps)
            is_transposed = array.axes != tuple(range(len(array.axes)))
            copies = 1 + is_joined + is_transposed
            total += copies * n_rows * width * getattr(field.dtype, "itemsize", 8)
        return total + max(scratch) + sum(ahead)

    def _points(self, rows: Integers) -> dict[str, Integers]:
        sizes = self._stacking.sizes
        along = np.unravel_index(np.asarray(rows, dtype=np.int64), tuple(sizes.values()))
        return dict(zip(sizes, along, strict=True))

    def _chunk_edges(self, dim: str) -> list[Integers]:
        fields = [field for field in self._arrays if dim in field.dims]
        chunkings = (field.edges(field.dims.index(dim)) for field in fields)
        return [edges for edges in chunkings if edges is not None]

    def _plan(self, columns: list[Column]) -> dict[Field, ArrayColumns]:
        """Group the columns by array, so that each array is read once."""
        targets: dict[Field, list[int]] = {}
        for target, column in enumerate(columns):
            targets.setdefault(column.field, []).append(target)
        arrays = {}
        for field, places in targets.items():
            what, numbers = self._cube.describe(field), [columns[i].number for i in places]
            arrays[field] = ArrayColumns.of(field, what, self._stacking.sizes, numbers, places)
        return arrays


@dataclass(frozen=True, repr=False)
class FieldKeys:
    """The keys in one column of a field. Without `encode`, the field holds keys already."""

    field: Field
    array: ArrayColumns
    cut: Cut
    encode: Encode | None

    def blocks(self, first: int, last: int) -> Iterable[Integers] | Delayed:
        make = partial(_keys_of, self.array, self.encode)
        return read_lazily(make, {self.field: self.array}, self.cut.extents(first, last), 0.25)

    def facts(self) -> Facts:
        return self.field.facts()


def _keys_of(
    array: ArrayColumns, encode: Encode | None, extent: Extent, stored: NDArray[Any]
) -> Iterator[Integers]:
    if encode is not None:
        labels = _for_pandas(array.decoder.labels(stored.ravel()), 0)
        stored = encode(pd.Series(labels)).reshape(stored.shape)
    yield array.rows(stored, extent)[:, 0]


def _take(field: Field, points: dict[str, Integers]) -> Any:
    return field.take({axis: points[dim] for axis, dim in enumerate(field.dims) if dim in points})


def _for_pandas(taken: Any, number: int) -> Any:
    """Return one column of the values at some points, in a type that pandas takes."""
    if not isinstance(taken, np.ndarray):
        return taken
    column = taken.reshape(len(taken), -1)[:, number]
    if column.dtype.kind in "ST":
        return [
            text.decode(errors="replace") if isinstance(text, bytes) else text for text in column
        ]
    return column if column.dtype.isnative else column.astype(column.dtype.newbyteorder("="))


def _weights_field(
    weights: Any, sizes: dict[str, int], cube: Cube, labels: Callable[[Integers], pd.DataFrame]
) -> Field:
    """Turn the user's row weights into an array of the cube.

    A DataArray is matched by its dimensions, a Series by its index, an array by its shape.
    """
    if hasattr(weights, "dims") and set(weights.dims) & set(sizes):
        return _weights_by_dimension(weights, sizes, cube)
    shape, coordinate = tuple(sizes.values()), cube.coordinates.get(next(iter(sizes)))
    index = None
    if isinstance(weights, pd.Series) and len(sizes) == 1 and coordinate:
        index = pd.Index(coordinate.load())
    values = weight_array(in_row_order(weights, math.prod(shape), labels, index))
    require_shape(values, [(math.prod(shape),), shape])
    return array_field(_WEIGHTS_NAME, sizes, values.reshape(shape))


def _weights_by_dimension(weights: Any, sizes: dict[str, int], cube: Cube) -> Field:
    if foreign := [dim for dim, size in weights.sizes.items() if sizes.get(dim) != size]:
        raise DscenError(
            f"row_weights does not fit the rows along {listing(foreign)}: it has the sizes "
            f"{dict(weights.sizes)}, and the sample dimensions have {sizes}."
        )
    for dim in set(weights.indexes) & set(sizes) & set(cube.coordinates):
        if not np.array_equal(cube.coordinates[dim].load(), weights.indexes[dim]):
            raise DscenError(
                f'row_weights has other "{dim}" coordinates than {cube.name}, or has them in '
                "another order.\nAlign it first, for instance with reindex_like."
            )
    return array_field(_WEIGHTS_NAME, weights.dims, weight_array(weights))
