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

from dscen.arrays import Floats
from dscen.errors import DscenError
from dscen.panel.numbers import REAL_KINDS, is_a, unmasked
from dscen.panel.source import Derived, Source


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


class WeightedSource(Derived):
    """A table with one more column."""

    def __init__(self, table: Source, weights: Any):
        super().__init__(table)
        weights = weight_array(weights)
        require_shape(weights, [(int(table.bounds[-1]),)])
        self.weighted = True
        self._weights = unmasked(np.asanyarray(weights)).astype(np.float64, copy=False)

    def part(self, first: int, last: int) -> "_Weighted | Delayed":
        blocks = self._source.part(first, last)
        weights = self._weights[self.bounds[first] : self.bounds[last]]
        if isinstance(blocks, Delayed):
            return dask.delayed(_Weighted)(blocks, weights)
        return _Weighted(blocks, weights)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self._source.fingerprint().encode())
        digest.update(np.ascontiguousarray(self._weights).data)
        return digest.hexdigest()


@dataclass(frozen=True, repr=False)
class _Weighted:
    blocks: Iterable[NDArray[Any]]
    weights: Floats

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return self._beside(iter(self.blocks))

    def _beside(self, blocks: Iterator[NDArray[Any]]) -> Iterator[NDArray[Any]]:
        start = 0
        for block in blocks:
            yield np.column_stack([block, self.weights[start : start + len(block)]])
            start += len(block)
