"""Matching row weights that carry labels of their own to the rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Integers
from dscen.errors import DscenError


def in_row_order(
    weights: Any,
    n_rows: int,
    labels: Callable[[Integers], pd.DataFrame],
    index: pd.Index | None = None,
) -> Any:
    """Labelled weights in the order of the rows; others as they are.

    `index` is the source's own, which decides as it would in pandas.
    """
    series = _as_series(weights)
    if series is None or len(series) != n_rows:
        return weights
    if index is not None and (order := _order(series.index, index)) is not None:
        return series.iloc[order]
    if series.index.equals(pd.RangeIndex(n_rows)):
        return series
    keys = _keys(labels(np.arange(n_rows)), series.index)
    orders = [order for key in keys if (order := _order(series.index, key)) is not None]
    if not orders or any((order != orders[0]).any() for order in orders):
        raise DscenError(
            "row_weights is a Series whose index differs from the rows' labels, or fits them in "
            "more than one way.\nAlign it first, or pass its .to_numpy() to take the weights by "
            "position."
        )
    return series.iloc[orders[0]]


def _as_series(weights: Any) -> pd.Series | None:
    if isinstance(weights, pd.Series):
        return weights
    if hasattr(weights, "dims") and weights.ndim == 1 and weights.indexes:
        return weights.to_series()
    if hasattr(weights, "npartitions") and hasattr(weights, "index") and weights.ndim == 1:
        series = weights.compute()
        # As in a Dask DataFrame, such an index only counts, often anew in each partition.
        counts = series.index.name is None and series.index.dtype.kind == "i"
        return series.reset_index(drop=True) if counts else series
    return None


def _order(own: pd.Index, rows: pd.Index) -> Integers | None:
    """Where each row is in the weights' index, if the two hold the same labels."""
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
    """The labels that the weights' index may stand for: those of its names, or else any."""
    levels = [own.get_level_values(level) for level in range(own.nlevels)]
    if all(name in labels.columns for name in own.names):
        choices = [list(own.names)]
    elif own.nlevels == 1:
        choices = [[name] for name in labels.columns]
    else:
        choices = [list(labels.columns)] if labels.shape[1] == own.nlevels else []
    for names in choices:
        keys = [_like(level, labels[name]) for level, name in zip(levels, names, strict=True)]
        yield pd.MultiIndex.from_arrays(keys) if isinstance(own, pd.MultiIndex) else keys[0]


def _like(own: pd.Index, column: pd.Series) -> pd.Index:
    """A text table's labels are text. Only ISO dates are parsed: 1/2/2020 is two dates."""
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
