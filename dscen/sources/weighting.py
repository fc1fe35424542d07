"""Row weights that are given as an array, or as a series with labels of its own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.source import Derived, Source, wrapped
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.numbers import REAL_KINDS, is_a, unmasked
from dscen.sources.subsets import Changed


def weight_array(weights: Any) -> Any:
    """Return a NumPy or Dask array of real numbers, which are judged when the rows are read."""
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
    """A table with its rows' weights as one more column."""

    def __init__(self, table: Source, weights: Any):
        super().__init__(table, weighted=True)
        weights = weight_array(weights)
        require_shape(weights, [(int(table.bounds[-1]),)])
        self._weights = unmasked(np.asanyarray(weights)).astype(np.float64, copy=False)

    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        weights = self._weights[self.bounds[first] : self.bounds[last]]
        return wrapped(Changed, partial(_with_weights, weights), self._source.blocks(first, last))

    def facts(self) -> Facts:
        return {"kind": "weights", "of": self._source.facts(), "weights": self._weights}


def _with_weights(weights: Floats, blocks: Iterator[Any]) -> Iterator[Any]:
    start = 0
    for block in blocks:
        yield np.column_stack([block, weights[start : start + len(block)]])
        start += len(block)


def in_row_order(
    values: Any,
    n_rows: int,
    labels: Callable[[Integers], pd.DataFrame],
    index: pd.Index | None = None,
    subject: str = "row_weights",
) -> Any:
    """Put labelled values in the order of the rows, and return others as they are.

    `index` is the rows' own, which decides as it would in pandas.
    """
    if is_a(values, "xarray", "DataArray") and values.ndim == 1 and values.indexes:
        values = values.to_series()
    elif is_a(values, "dask.dataframe", "Series"):
        values = values.compute()
        if values.index.name is None and values.index.dtype.kind == "i":
            return values.to_numpy()  # Such an index only counts, often anew in each partition.
    if not isinstance(values, pd.Series | pd.DataFrame) or len(values) != n_rows:
        return values
    if index is not None and (order := _order(values.index, index)) is not None:
        return values.iloc[order]
    if values.index.equals(pd.RangeIndex(n_rows)):
        return values
    keys = _keys(labels(np.arange(n_rows)), values.index)
    orders = [order for key in keys if (order := _order(values.index, key)) is not None]
    if not orders or any((order != orders[0]).any() for order in orders):
        raise DscenError(
            f"{subject} cannot be aligned: its index differs from the rows' labels, or fits them "
            "in more than one way.\nAlign it first, or pass its .to_numpy() to go by position."
        )
    return values.iloc[orders[0]]


def _order(own: pd.Index, rows: pd.Index) -> Integers | None:
    """Find each row in the values' own index, if the two hold the same labels."""
    # pandas would parse text as dates by itself, and guess the order of day and month.
    if _text_levels(own) != _text_levels(rows):
        return None
    if own.equals(rows):
        return np.arange(len(rows))
    if not (own.is_unique and rows.is_unique):
        return None
    order = np.asarray(own.get_indexer(rows), dtype=np.int64)
    return order if (order >= 0).all() else None


def _text_levels(index: pd.Index) -> list[bool]:
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [level.dropna()[:100].astype(object).inferred_type == "string" for level in levels]


def _keys(labels: pd.DataFrame, own: pd.Index) -> Iterator[pd.Index]:
    """Yield the labels that this index may stand for: those of its names, or else any."""
    is_named = set(own.names) <= set(labels.columns)
    for names in [own.names] if is_named else combinations(labels.columns, own.nlevels):
        keys = [_parsed_like(own.get_level_values(i), labels[name]) for i, name in enumerate(names)]
        yield pd.MultiIndex.from_arrays(keys) if isinstance(own, pd.MultiIndex) else keys[0]


def _parsed_like(own: pd.Index, column: pd.Series) -> pd.Index:
    """Parse text labels to the index's type. Only ISO dates are parsed: 1/2/2020 is ambiguous."""
    if pd.api.types.is_string_dtype(column.dtype):
        with suppress(ValueError, TypeError):
            if isinstance(own, pd.DatetimeIndex):
                moments = pd.to_datetime(column, format="ISO8601", utc=own.tz is not None)
                has_zone = column.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d*)$").all()
                # A time without a zone is not known to be UTC.
                return pd.Index(moments if has_zone or own.tz is None else column)
            if own.dtype.kind in "iuf":
                return pd.Index(pd.to_numeric(column))
    return pd.Index(column)
