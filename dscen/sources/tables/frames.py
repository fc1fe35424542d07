"""pandas and Dask DataFrames as chunks, which turn into Arrow as they are read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import tokenize
from dask.delayed import Delayed

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import as_name, unique_names
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.io.stamps import Unverifiable
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.numbers import REAL_KINDS, not_real, require_exact
from dscen.sources.roles import Request
from dscen.sources.tables.chunks import HeldChunk
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.source import Table
from dscen.sources.tables.typed import (
    OPTIONS,
    common_schema,
    converted,
    plain_type,
    with_typed_roles,
)

_DASK_NAME = "the DataFrame"
_BLOCKS_AT_ONCE = 8
"""Each conversion costs some Python for every column, which a wide frame would feel."""


@dataclass(frozen=True)
class Frame:
    """A DataFrame in memory, with the name and the file of what it was made from."""

    data: pd.DataFrame
    name: str = "the DataFrame"
    locations: Sequence[str] = ()
    is_matrix: bool = False
    """Whether all its columns are meant as variables, unless the user says otherwise."""


@dataclass(frozen=True, repr=False)
class FrameChunk:
    """Numbers as NumPy arrays, which are views of the frame, and other columns as Arrow arrays."""

    columns: Mapping[str, Any]
    n_rows: int

    def narrowed(self, columns: Sequence[str], rows: range) -> "FrameChunk":
        sliced = {name: self.columns[name][rows.start : rows.stop] for name in columns}
        return FrameChunk(sliced, len(rows))

    def read(self) -> Iterator[pa.Table]:
        step = _BLOCKS_AT_ONCE * rows_per_block(len(self.columns))
        for start in range(0, self.n_rows, step):
            yield self._in_arrow([cells[start : start + step] for cells in self.columns.values()])

    def take(self, rows: Integers) -> pa.Table:
        return self._in_arrow([cells.take(rows) for cells in self.columns.values()])

    def locate(self, row: int) -> None:
        return None

    def _in_arrow(self, columns: list[Any]) -> pa.Table:
        arrays = [
            pa.array(cells) if isinstance(cells, np.ndarray) else _decoded(cells)
            for cells in columns
        ]
        return pa.Table.from_arrays(arrays, list(self.columns))


def read_frame(frame: Frame, request: Request, options: TableOptions) -> Table:
    """Describe a DataFrame. Its index labels the rows, unless it only counts them."""
    options.refuse_all_but(OPTIONS, frame.name)
    data, own = frame.data, unique_names(frame.data.columns)
    is_range = data.index.dtype.kind == "i" and data.index.equals(pd.RangeIndex(len(data)))
    # In a long table, whatever is left of a range would pass for the key.
    has_index = _has_labels(data.index) or not (is_range or options.pivot)
    columns = _columns_of(data, has_index)
    request.require_known(list(columns), frame.name)
    meant = [name for name in own if name not in (*(request.index or ()), request.weights)]
    if frame.is_matrix and request.variables is None:
        request = replace(request, variables=meant)
    labels = columns.keys() - own
    for name, dtype in zip(own, data.dtypes, strict=True):
        if dtype.kind == "c" and name in (request.variables or meant):
            raise not_real(f'Column "{name}" of {frame.name}', dtype)
        if not isinstance(dtype, pd.CategoricalDtype):
            columns[name] = _without_words(columns[name], name, options.na_values or ())
        elif name in request.numeric:
            columns[name] = columns[name].astype(object)
        else:
            labels.add(name)
    chunk = FrameChunk({name: _stored(column) for name, column in columns.items()}, len(data))
    chunks = [chunk] if len(data) and columns else []
    table = Table(frame.name, chunks, list(columns), frame_columns=columns)
    with_typed_roles(table, labels, request, options)
    if renamed := [new for new, old in zip(own, data.columns, strict=True) if new != as_name(old)]:
        table.notes.append(f"Repeated column names were numbered: {listing(renamed)}.")
    return table


def _has_labels(index: pd.Index) -> bool:
    return index.name is not None or index.dtype.kind != "i"


def _columns_of(frame: pd.DataFrame, with_index: bool) -> dict[str, pd.Series]:
    """Return the levels of the index, if they are wanted, and the columns, under unique names."""
    own, index = unique_names(frame.columns), frame.index
    columns = {name: column for name, (_, column) in zip(own, frame.items(), strict=True)}
    if not with_index:
        return columns
    unnamed = ["index"] if index.nlevels == 1 else [f"level_{i}" for i in range(index.nlevels)]
    given = [unnamed[i] if name is None else name for i, name in enumerate(index.names)]
    names = unique_names(given, taken=own)
    return {name: pd.Series(index.get_level_values(i)) for i, name in enumerate(names)} | columns


def _without_words(column: pd.Series, name: str, marks: Sequence[str | float]) -> pd.Series:
    """Blank the user's marks in a column that holds only numbers beside them."""
    if not marks or column.dtype != object:
        return column
    blanked = column.mask(column.isin([str(mark).removeprefix(f"{name}=") for mark in marks]))
    return blanked if _holds_numbers(blanked) else column


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype != object:
        is_numeric = pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c"
        return is_numeric or column.dtype.kind in REAL_KINDS
    # Joining a column of booleans with one of floats gives a mix of objects.
    known = column.dropna()
    return len(known) > 0 and all(isinstance(cell, Real | Decimal | np.bool_) for cell in known)


def _stored(column: pd.Series) -> Any:
    """Return a column in a form whose slices Arrow takes at little cost."""
    dtype = column.dtype
    if (
        isinstance(dtype, np.dtype)
        and dtype.kind in "biuf"
        and dtype.isnative
        and dtype.char != "g"
    ):
        return column.to_numpy()
    if not _holds_numbers(column):
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, UnicodeError, TypeError, OverflowError):
            return _as_strings(column)
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
        column = column.convert_dtypes()
        dtype = column.dtype
    if dtype.kind in "iu":
        return np.ma.array(
            column.fillna(0).to_numpy(f"{dtype.kind}8"), mask=column.isna().to_numpy()
        )
    if pd.api.types.is_object_dtype(dtype):
        whole = [cell for cell in column if isinstance(cell, int | np.integer)]
        require_exact(np.array(whole), f'Column "{column.name}"')
    return column.to_numpy(np.float64, na_value=np.nan)


def _as_strings(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column.astype("string"), from_pandas=True)
    except UnicodeError:  # Raw bytes, or half a character
        return pa.array(list(map(ascii, column)))


def _decoded(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return cells.dictionary.take(cells.indices) if isinstance(cells, pa.DictionaryArray) else cells


@dataclass(frozen=True, repr=False)
class Partition:
    """Some rows of a partition of a Dask DataFrame, which is computed wherever they are needed."""

    frame: Delayed
    length: int
    has_index: bool
    schema: pa.Schema
    rows: range

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    def narrowed(self, columns: Sequence[str], rows: range) -> "Partition":
        return replace(self, schema=pa.schema(map(self.schema.field, columns)), rows=rows)

    def lazily(self) -> Delayed:
        facts = dask.delayed(replace(self, frame=None), traverse=False)  # type: ignore[arg-type]
        return dask.delayed(Partition._computed)(facts, self.frame)

    def read(self) -> Iterator[pa.Table]:
        yield self.lazily().content.compute()

    def take(self, rows: Integers) -> Delayed:
        return self.lazily().take(rows)

    def locate(self, row: int) -> None:
        return None

    def _computed(self, frame: pd.DataFrame) -> HeldChunk:
        if len(frame) != self.length:
            raise DscenError(
                f"A partition of {_DASK_NAME} had {self.length:,} rows, and now has {len(frame):,}."
                "\ndscen reads it several times: seed whatever is random in it, or call persist()."
            )
        columns = _columns_of(frame.iloc[self.rows.start : self.rows.stop], self.has_index)
        arrays = [
            converted(_in_arrow(columns[column.name]), column, _DASK_NAME) for column in self.schema
        ]
        return HeldChunk.of(pa.table(arrays, schema=self.schema))


def read_dask_frame(frame: Any, request: Request, options: TableOptions) -> Table:
    """Describe the frame, which computes it once: Dask does not know its partitions' lengths."""
    from dask.dataframe.utils import make_meta

    options.refuse_all_but(OPTIONS, _DASK_NAME)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    # An unnamed integer index only counts the rows, and often anew in each partition.
    has_index = _has_labels(make_meta(frame).index)
    partitions = frame.to_delayed()
    facts = dask.compute(*(dask.delayed(_describe)(each, has_index) for each in partitions))
    schemas = {f"partition {i}": schema for i, (length, schema) in enumerate(facts) if length}
    schema = common_schema(schemas or {"": facts[0][1]})
    chunks = [
        Partition(each, length, has_index, schema, range(length))
        for each, (length, _) in zip(partitions, facts, strict=True)
        if length
    ]
    table = Table(_DASK_NAME, chunks, schema.names, stored_in=partial(_stored_in, frame))
    return with_typed_roles(table, schema.names[: -frame.shape[1]], request, options)


def _stored_in(frame: Any) -> Facts:
    """Only the token of a frame from memory covers its values; other steps may read anything."""
    if any(type(step).__name__ not in ("FromPandas", "Projection") for step in frame.expr.walk()):
        raise Unverifiable("nothing tells whether what the Dask DataFrame reads has changed")
    return {"token": tokenize(frame)}


def _describe(frame: pd.DataFrame, has_index: bool) -> tuple[int, pa.Schema]:
    columns = _columns_of(frame, has_index).items()
    return len(frame), pa.schema((name, plain_type(_in_arrow(c).type)) for name, c in columns)


def _in_arrow(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _as_strings(column)
    if column.dtype.kind == "c":
        raise not_real(f'Column "{column.name}" of {_DASK_NAME}', column.dtype)
    cells = _stored(column)
    return pa.array(cells) if isinstance(cells, np.ndarray) else cells
