"""A table's chunks as a source of blocks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel import Source, even_bounds
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.keys import Encode, LabelKeys
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.io import ordered_map
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.numbers import require_exact
from dscen.sources.roles import Roles
from dscen.sources.tables.cells import USUAL_MARKS, MissingMarks
from dscen.sources.tables.chunks import Chunk

_FLOAT64 = pa.float64()
_HEAD_CELLS = 2**20
_MOST_NOTES = 16


@dataclass(frozen=True, repr=False)
class Batches:
    """The rows of consecutive chunks, as Arrow tables of any length."""

    chunks: Sequence[Chunk]
    left_out: Integers
    """The rows to skip, counted from the first chunk's first."""
    ahead: int

    def __iter__(self) -> Iterator[pa.Table]:
        # This is no generator, so that the first requests for distant chunks are sent now.
        tables = chain.from_iterable(_mapped(lambda chunk: chunk.read(), self.chunks, self.ahead))
        return self._kept(tables) if len(self.left_out) else tables

    def _kept(self, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        start = 0
        for table in tables:
            yield table.filter(~np.isin(np.arange(start, start + len(table)), self.left_out))
            start += len(table)


def _mapped(function: Any, items: Iterable[Any], ahead: int) -> Iterator[Any]:
    return ordered_map(function, items, ahead) if ahead else map(function, items)


@dataclass
class Table:
    """The chunks and the columns' roles of a table, as each reader returns them."""

    name: str
    chunks: Sequence[Chunk]
    """None is empty."""
    columns: Sequence[str]
    roles: Roles
    notes: list[str] = field(default_factory=list)
    missing: MissingMarks = USUAL_MARKS
    """The marks that are still to be blanked."""
    stored_in: Callable[[], Facts] | None = None
    """Returns facts that change with the data. Without it, the values themselves are hashed."""
    keep_alive: object = None
    """Whatever must live for as long as the chunks are read."""
    ahead: int = 0
    """How many chunks are requested at once, if they are distant."""
    ahead_bytes: int = 0
    """The memory that those requests take."""
    origins: Mapping[str, str] = field(default_factory=dict)
    frame_columns: Mapping[str, pd.Series] | None = None
    """A DataFrame's own columns, from which labels are fetched, since Arrow lacks some types."""
    summary_rows: Sequence[int] = ()
    """The rows at the ends of a text that are labelled unlike the others, as "Total" is."""
    left_out: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    """The ascending places, among the chunks' rows, of those that are no rows of the table."""

    def __post_init__(self) -> None:
        if not self.chunks:
            raise DscenError(
                f"There are no rows in {self.name}. Check how it was made or filtered."
            )
        self._starts = np.cumsum([0, *(chunk.n_rows for chunk in self.chunks)])

    @property
    def n_rows(self) -> int:
        return int(self._starts[-1]) - len(self.left_out)

    @cached_property
    def head(self) -> pa.Table:
        """The first rows with all columns, as they were before any row was left out."""
        return self.whole(self.columns, 0, max(10, _HEAD_CELLS // len(self.columns)))

    def whole(self, columns: Sequence[str], start: int = 0, stop: int | None = None) -> pa.Table:
        """Return these columns of some rows, or of all, as one Arrow table."""
        return pa.concat_tables(self.batches(columns, start, stop), promote_options="permissive")

    def batches(self, columns: Sequence[str], start: int = 0, stop: int | None = None) -> Batches:
        """Return what reads these columns of some rows, or of all. It holds no others."""
        stop = self.n_rows if stop is None else min(stop, self.n_rows)
        start, stop = (self._stored(np.array([start, stop - 1])) + np.array([0, 1])).tolist()
        first = int(np.searchsorted(self._starts, start, side="right")) - 1
        chunks = []
        for number in range(first, int(np.searchsorted(self._starts, stop))):
            chunk, offset = self.chunks[number], int(self._starts[number])
            rows = range(max(0, start - offset), min(chunk.n_rows, stop - offset))
            chunks.append(chunk.narrowed(columns, rows))
        left_out = self.left_out[(start <= self.left_out) & (self.left_out < stop)]
        return Batches(chunks, left_out - start, self.ahead)

    def take(self, columns: Sequence[str], rows: Integers) -> pa.Table:
        """Return these columns of the rows at these ascending positions."""
        stored = self._stored(rows)
        groups = np.split(stored, np.searchsorted(stored, self._starts[1:-1]))
        wanted = [
            (chunk.narrowed(columns, range(chunk.n_rows)), group - start)
            for chunk, group, start in zip(self.chunks, groups, self._starts, strict=False)
            if len(group)
        ]
        taken = list(_mapped(lambda pair: pair[0].take(pair[1]), wanted, self.ahead))
        if isinstance(taken[0], Delayed):
            taken = dask.compute(*taken)
        return pa.concat_tables(taken, promote_options="permissive")

    def from_frame(self, name: str, rows: Integers) -> pd.Series:
        assert self.frame_columns is not None
        return self.frame_columns[name].iloc[self._stored(rows)].reset_index(drop=True)

    def locate(self, row: int) -> str:
        stored = int(self._stored(np.array([row]))[0])
        number = int(np.searchsorted(self._starts, stored, side="right")) - 1
        return self.chunks[number].locate(stored - int(self._starts[number])) or f"row {stored}"

    def _stored(self, rows: Integers) -> Integers:
        """Turn positions in the table into places among the chunks' rows."""
        kept_before = self.left_out - np.arange(len(self.left_out))
        return rows + np.searchsorted(kept_before, rows, side="right")


@dataclass(frozen=True, repr=False)
class Blocks:
    """Batches that are cut anew, so that the blocks do not depend on the format."""

    batches: Batches
    step: int
    missing: MissingMarks

    def __iter__(self) -> Iterator[Floats]:
        return self._cut(iter(self.batches))

    def _cut(self, tables: Iterator[pa.Table]) -> Iterator[Floats]:
        held: list[pa.Table] = []
        count = 0
        for table in map(_in_float64, tables):
            while count + len(table) >= self.step:
                yield self._joined([*held, table.slice(0, self.step - count)])
                held, table, count = [], table.slice(self.step - count), 0
            if len(table):
                held, count = [*held, table], count + len(table)
        if count:
            yield self._joined(held)

    def _joined(self, tables: list[pa.Table]) -> Floats:
        # Arrow turns columns into rows with one copy and without the GIL, where NumPy takes two.
        (batch,) = pa.concat_tables(tables).combine_chunks().to_batches()
        return self.missing.blanked(batch.to_tensor(null_to_nan=True).to_numpy())


def numbers_of(table: pa.Table) -> Floats:
    """Return the table as float64, transposed, with NaN for null."""
    numbers = np.empty((table.num_columns, table.num_rows))
    for line, column in zip(numbers, _in_float64(table).columns, strict=True):
        line[:] = column.to_numpy()
    return numbers


def _in_float64(table: pa.Table) -> pa.Table:
    names = table.column_names
    return pa.Table.from_arrays(list(map(_as_float64, table.columns, names)), names)


def _as_float64(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    if column.type == _FLOAT64:
        return column
    if pa.types.is_integer(column.type):
        require_exact(column.drop_null().to_numpy(), f'Column "{name}"')
    elif pa.types.is_decimal(column.type):
        # Arrow's own cast from decimals is not correctly rounded.
        column = column.cast(pa.string())
    elif pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column = _booleans(column, name)
    return column.cast(_FLOAT64, safe=False)


def _booleans(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    cells = pc.utf8_trim_whitespace(column.cast(pa.string())).combine_chunks()
    absent = pa.array(USUAL_MARKS.among(cells))
    try:
        return pa.chunked_array([pc.if_else(absent, None, cells).cast(pa.bool_())])
    except pa.ArrowInvalid as error:
        raise DscenError(
            f'Column "{name}" holds True and False, but other text too ({error}).\nCorrect it.'
        ) from None


class TableSource(Source):
    """Any table as a source, be it a file, a query or a DataFrame."""

    def __init__(self, table: Table, locations: Sequence[str] = ()):
        self.table = table
        self._step = rows_per_block(len(table.roles.variables))
        super().__init__(
            name=table.name,
            variables=table.roles.variables,
            bounds=even_bounds(table.n_rows, self._step),
            weighted=table.roles.weights is not None,
            label_names=table.roles.labels,
            column_names=tuple(table.columns),
            notes=_abridged(table.notes),
            locations=tuple(locations),
            origins=table.origins,
        )
        vars(table).pop("head", None)  # The guesses are made, so its memory is freed.

    def blocks(self, first: int, last: int) -> Iterable[NDArray[Any]] | Delayed:
        batches = self.table.batches(self.table.roles.numeric, *self.bounds[[first, last]])
        return _for_task(Blocks(batches, self._step, self.table.missing))

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        if self.table.frame_columns is not None:
            return super().label_keys(name, encode)
        return _ColumnKeys(self, name, encode)

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        table, rows = self.table, np.asarray(rows, dtype=np.int64)
        names = list(table.columns if names is None else names)
        require_known(names, table.columns, option="The request", owner=self.name)
        numeric = set(table.roles.numeric).intersection(names)
        if table.frame_columns is not None:
            columns = {name: table.from_frame(name, rows) for name in names}
            for name in numeric:
                if len(rows) and (table.missing.numbers or columns[name].dtype.kind == "O"):
                    columns[name] = self._numbers(self._taken([name], rows))
            return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
        if not names or not len(rows):
            return pd.DataFrame(index=pd.RangeIndex(len(rows)), columns=names)
        taken = self._taken(names, rows)
        frame = _as_frame(taken)
        for name in numeric:
            frame[name] = self._numbers(taken.select([name]))
        return frame

    def facts(self) -> Facts:
        table, values = self.table, {"blocks": lambda: self.read(0, len(self.bounds) - 1)}
        if table.frame_columns is not None:
            return {
                "kind": "frame",
                "variables": self.variables,
                "weighted": self.weighted,
            } | values
        return {
            "kind": "table",
            "columns": table.roles.numeric,
            "words": sorted(set(table.missing.words) - set(USUAL_MARKS.words)),
            "numbers": table.missing.numbers,
            "reading": {"left_out": table.left_out},
            **(table.stored_in() if table.stored_in else values),
        }

    def locate(self, row: int) -> str:
        return self.table.locate(row)

    def read_bytes(self) -> int:
        # The chunk as it is stored and as numbers, beside the block that is cut from it.
        return 6 * super().read_bytes() + self.table.ahead_bytes

    def _taken(self, names: Sequence[str], rows: Integers) -> pa.Table:
        order = np.argsort(rows, kind="stable")
        taken = self.table.take(names, rows[order])
        return taken if (np.diff(rows) >= 0).all() else taken.take(np.argsort(order))

    def _numbers(self, column: pa.Table) -> Floats:
        return self.table.missing.blanked(numbers_of(column)[0])


def _abridged(notes: Sequence[str]) -> tuple[str, ...]:
    # A folder of a thousand like files would otherwise bury the summary.
    distinct = tuple(dict.fromkeys(notes))
    more = len(distinct) - _MOST_NOTES
    return distinct if more < 2 else (*distinct[:-more], f"There are {more:,} more such notes.")


@dataclass(frozen=True, repr=False)
class _ColumnKeys:
    source: TableSource
    name: str
    encode: Encode

    def blocks(self, first: int, last: int) -> "_Encoded | Delayed":
        batches = self.source.table.batches([self.name], *self.source.bounds[[first, last]])
        return _for_task(_Encoded(batches, self.encode))

    def facts(self) -> Facts:
        if self.source.table.stored_in:
            return {"kind": "keys"}
        return {"kind": "keys", "blocks": lambda: self.blocks(0, len(self.source.bounds) - 1)}


@dataclass(frozen=True, repr=False)
class _Encoded:
    batches: Batches
    encode: Encode

    def __iter__(self) -> Iterator[Integers]:
        return (self.encode(_as_frame(table).iloc[:, 0]) for table in self.batches)


def _for_task(reader: Blocks | _Encoded) -> Any:
    """Return the reader. The partitions of a Dask DataFrame become inputs of its task."""
    chunks: Sequence[Any] = reader.batches.chunks
    if not hasattr(chunks[0], "lazily"):
        return reader
    hollow = replace(reader, batches=replace(reader.batches, chunks=()))
    computed = [chunk.lazily() for chunk in chunks]
    return dask.delayed(_with_chunks)(dask.delayed(hollow, traverse=False), computed)


def _with_chunks(reader: Blocks | _Encoded, chunks: list[Chunk]) -> Blocks | _Encoded:
    return replace(reader, batches=replace(reader.batches, chunks=chunks))


def _as_frame(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            # Floats would round an identifier.
            frame[name] = column.to_pandas(types_mapper=pd.ArrowDtype)
    return frame
