"""Rows that are held as their entries alone, and made dense a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from dscen.engine.panel import Source, even_bounds
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.keys import Encode, LabelKeys
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.numbers import REAL_KINDS, not_real, require_exact
from dscen.sources.roles import Request, Roles, assign_roles
from dscen.sources.tables.cells import USUAL_MARKS
from dscen.sources.tables.source import table_facts


@dataclass(frozen=True, repr=False)
class Entries:
    """A matrix that yields its rows as dense blocks."""

    matrix: csr_array
    fill: float
    """The value of each cell without an entry."""

    def __iter__(self) -> Iterator[Floats]:
        step = rows_per_block(self.matrix.shape[1])
        for start in range(0, self.matrix.shape[0], step):
            yield self.dense(self.matrix[start : start + step])

    def dense(self, some: csr_array) -> Floats:
        entries, values = some.tocoo(), np.full(some.shape, self.fill)
        values[entries.row, entries.col] = entries.data
        return values


class SparseSource(Source):
    """A SciPy sparse array, a pivoted table, or a table's sums for each outcome."""

    def __init__(
        self,
        entries: Entries,
        names: Sequence[str],
        keys: pd.DataFrame,
        roles: Roles,
        **fields: Any,
    ):
        """`names` are those of the entries' columns. `keys` label the rows, or the first ones."""
        self._entries, self._keys, self._numeric = entries, keys, roles.numeric
        self._places = {name: place for place, name in enumerate(names)}
        super().__init__(
            variables=roles.variables,
            bounds=even_bounds(entries.matrix.shape[0], rows_per_block(len(roles.numeric))),
            weighted=roles.weights is not None,
            label_names=roles.labels,
            column_names=(*keys.columns, *names),
            **fields,
        )

    def blocks(self, first: int, last: int) -> Entries:
        rows = slice(*self.bounds[[first, last]].tolist())
        return Entries(self._some(rows, self._numeric), self._entries.fill)

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        names = list(self.column_names if names is None else names)
        require_known(names, self.column_names, option="The request", owner=self.name)
        numbers = [name for name in names if name in self._places]
        values = pd.DataFrame(self._entries.dense(self._some(rows, numbers)), columns=numbers)
        return pd.concat([self._keys.reindex(rows).reset_index(drop=True), values], axis=1)[names]

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        if name in self._keys and len(self._keys) < self.bounds[-1]:
            raise DscenError(
                f'The outcomes that {self.name} leaves out have no "{name}", so their groups are '
                "not known.\nOpen each group's rows apart, with its own --n-outcomes (n_outcomes=)."
            )
        return super().label_keys(name, encode)

    def facts(self) -> Facts:
        if np.isnan(self._entries.fill):  # A pivoted table is known by its blocks, as any other.
            facts = table_facts(self._numeric, USUAL_MARKS, self.left_out)
            return facts | {"blocks": lambda: self.read(0, len(self.bounds) - 1)}
        matrix, places = self._entries.matrix, [self._places[name] for name in self._numeric]
        arrays = [matrix.indptr, matrix.indices, matrix.data]
        return {"kind": "entries", "columns": self._numeric, "places": places, "arrays": arrays}

    def locate(self, row: int) -> str:
        is_labelled = row < len(self._keys) and not self._keys.empty
        return f"the row of {self._keys.iloc[row, 0]}" if is_labelled else super().locate(row)

    def _some(self, rows: slice | Integers, names: Sequence[str]) -> csr_array:
        places = np.array([self._places[name] for name in names], dtype=np.int64)
        some = self._entries.matrix[rows]
        return some if np.array_equal(places, np.arange(some.shape[1])) else some[:, places]


def sparse_array_source(array: Any, request: Request) -> SparseSource:
    """Open a SciPy sparse array or matrix. Its columns are named as those of a dense array."""
    name = "the sparse array"
    if array.dtype.kind not in REAL_KINDS:
        raise not_real("The sparse array", array.dtype)
    if array.ndim > 2 or 0 in array.shape:
        raise DscenError(f"The sparse array has the shape {array.shape}. Give rows by variables.")
    # The copy keeps the user's array as it is while repeated entries are added up.
    matrix = csr_array(array.reshape((array.shape[0], -1)), copy=True)
    matrix.sum_duplicates()
    require_exact(matrix.data, "The sparse array")
    names = [f"x{place}" for place in range(matrix.shape[1])]
    request.require_known(names, name)
    advice = "Leave at least one of them as a variable."
    roles = assign_roles(names, names, (), request, index="adds", owner=name, advice=advice)
    entries = Entries(matrix.astype(np.float64, copy=False), 0.0)
    return SparseSource(entries, names, pd.DataFrame(), roles, name=name, is_cube=True)
