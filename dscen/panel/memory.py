"""Rows that are already in memory."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.arrays import Integers
from dscen.panel.source import Source, rows_per_block


class ArraySource(Source):
    """A 2-D NumPy array."""

    def __init__(self, values: NDArray[Any], variables: Sequence[str], *, weighted: bool = False):
        self.name = "the array"
        self.variables = tuple(variables)
        self.weighted = weighted
        self._values = values
        step = rows_per_block(len(variables))
        self.bounds = np.append(np.arange(0, len(values), step), len(values))

    def part(self, first: int, last: int) -> list[NDArray[Any]]:
        return [self._values[self.bounds[i] : self.bounds[i + 1]] for i in range(first, last)]

    def labels(self, rows: Integers) -> pd.DataFrame:
        return pd.DataFrame(index=range(len(rows)))

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        table = pd.DataFrame(self._values[rows, : len(self.variables)], columns=self.variables)
        return table if names is None else table[list(names)]

    def fingerprint(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self._values).data).hexdigest()
