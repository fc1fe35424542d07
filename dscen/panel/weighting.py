"""Row weights that are given as an array."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError
from dscen.panel.numbers import REAL_KINDS, is_a, unmasked
from dscen.panel.source import Source


def weight_array(weights: Any) -> Any:
    """A NumPy or Dask array of real numbers. The values are judged when the rows are read."""
    values = weights.data if hasattr(weights, "dims") else weights
    if isinstance(values, pd.Series | pd.Index) and values.dtype.kind in REAL_KINDS:
        values = values.to_numpy(np.float64, na_value=np.nan)
    try:
        values = values if is_a(values, "dask.array", "Array") else np.asanyarray(values)
        if values.dtype == object and not any(isinstance(cell, str) for cell in values.flat):
            values = values.astype(np.float64)
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind not in REAL_KINDS:
        raise DscenError(
            "row_weights must be the name of a column or variable, or an array of real numbers."
        )
    return values


def require_shape(weights: Any, shapes: Sequence[tuple[int, ...]]) -> None:
    if weights.shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise DscenError(
            f"row_weights has the shape {weights.shape}, but the panel has {shapes[0][0]:,} rows.\n"
            f"Give one weight for each row, in the shape {wanted}."
        )


class WeightedSource(Source):
    """A table with one more column."""

    weighted = True

    def __init__(self, table: Source, weights: Any):
        weights = weight_array(weights)
        require_shape(weights, [(int(table.bounds[-1]),)])
        self._table = table
        self._weights = unmasked(np.asanyarray(weights)).astype(np.float64, copy=False)
        self.name, self.variables, self.bounds = table.name, table.variables, table.bounds
        self.label_names, self.notes = table.label_names, table.notes
        self.locations, self.column_names = table.locations, table.column_names

    def part(self, first: int, last: int) -> "_Weighted | Delayed":
        blocks = self._table.part(first, last)
        weights = self._weights[self.bounds[first] : self.bounds[last]]
        if isinstance(blocks, Delayed):
            return dask.delayed(_Weighted)(blocks, weights)
        return _Weighted(blocks, weights)

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        return self._table.fetch(rows, names)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self._table.fingerprint().encode())
        digest.update(np.ascontiguousarray(self._weights).data)
        return digest.hexdigest()

    def locate(self, row: int) -> str:
        return self._table.locate(row)

    @property
    def n_chunks(self) -> int:
        return self._table.n_chunks

    def read_bytes(self) -> int:
        return self._table.read_bytes() + super().read_bytes()


@dataclass(frozen=True, repr=False)
class _Weighted:
    blocks: Iterable[NDArray[Any]]
    weights: Floats

    def __iter__(self) -> Iterator[NDArray[Any]]:
        start = 0
        for block in self.blocks:
            yield np.column_stack([block, self.weights[start : start + len(block)]])
            start += len(block)
