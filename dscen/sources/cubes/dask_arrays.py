"""Dask arrays. Their chunks are computed in the graph that reads the panel."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.sources.cubes.fields import Field, Selection
from dscen.sources.cubes.grids import Cell, assemble, cells_of
from dscen.sources.cubes.origins import Origin
from dscen.sources.numbers import unmasked
from dscen.sources.options import PanelOptions


class DaskField(Field):
    def __init__(self, name: str, dims: Iterable[str], array: Any, origin: Origin | None = None):
        if any(math.isnan(size) for size in array.shape):
            raise DscenError(
                "The Dask array has chunks of unknown size, so its rows have no positions.\n"
                "Call its compute_chunk_sizes() first."
            )
        self.name, self.dims = name, tuple(dims)
        self.shape, self.dtype = array.shape, array.dtype
        self._array = array
        self._origin = origin or Origin(array)
        self._edges = [np.cumsum([0, *lengths], dtype=np.int64) for lengths in array.chunks]

    def edges(self, axis: int) -> Integers:
        return np.unique(self._edges[axis])

    def scratch_bytes(self) -> int:
        return 2 * math.prod(self._array.chunksize) * self.dtype.itemsize

    def validate(self, options: PanelOptions) -> list[str]:
        return self._origin.validate(self.name, options)

    def reader(self, selections: Sequence[Selection]) -> Delayed:
        cells = sorted({cell for part in selections for cell in cells_of(part, self._edges)})
        held = dask.delayed(_Computed(self._edges, cells), traverse=False)
        return dask.delayed(_with_chunks)(held, *(self._chunks[cell] for cell in cells))

    def take(self, points: Mapping[int, Integers]) -> NDArray[Any]:
        array = da.moveaxis(self._array, list(points), list(range(len(points))))
        if np.ma.isMaskedArray(meta_from_array(array)):
            # Dask drops the mask when it picks points.
            array = da.ma.filled(array.astype(np.float64), np.nan)
        if len(points) == 1:
            return unmasked(array[next(iter(points.values()))].compute())
        return unmasked(array.vindex[tuple(points.values())].compute())

    def stamp(self) -> str:
        return f"{self._array.name} {self._origin.stamp()}"

    @cached_property
    def _chunks(self) -> NDArray[Any]:
        return self._array.to_delayed()


@dataclass(frozen=True, repr=False)
class _Computed:
    edges: list[Integers]
    cells: list[Cell]
    chunks: Sequence[NDArray[Any]] = ()

    def read(self, selection: Selection) -> NDArray[Any]:
        chunks = dict(zip(self.cells, self.chunks, strict=True))
        return assemble(selection, self.edges, lambda cells: map(chunks.__getitem__, cells))


def _with_chunks(empty: _Computed, *chunks: Any) -> _Computed:
    values = [unmasked(chunk) for chunk in chunks]
    for cell, chunk in zip(empty.cells, values, strict=True):
        shape = tuple(int(e[i + 1] - e[i]) for e, i in zip(empty.edges, cell, strict=True))
        if chunk.shape != shape:
            raise DscenError(
                f"Chunk {cell} of the Dask array has the shape {chunk.shape}, but the array "
                f"declares {shape}.\nCorrect the `chunks` argument of the step that made it."
            )
    return _Computed(empty.edges, empty.cells, values)
