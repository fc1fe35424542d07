"""A table's chunks as a source of blocks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed

from dscen.engine.panel import Source, even_bounds
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.keys import Encode, LabelKeys
from dscen.engine.panel.names import require_known
from dscen.engine.panel.source import wrapped
from dscen.errors import DscenError
from dscen.io import ordered_map
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.numbers import require_exact
from dscen.sources.roles import Roles
from dscen.sources.tables.cells import USUAL_MARKS, MissingMarks, as_text, is_text
from dscen.sources.tables.chunks import Chunk, HeldChunk, recut

_HEAD_CELLS = 2**20
_MOST_NOTES = 16


@dataclass(frozen=True, repr=False)
class Batches:
    """The rows of consecutive chunks, as Arrow tables of any length or what is made of those."""

    chunks: Sequence[Chunk]
    ahead: int
    finish: Callable[[Iterator[pa.Table]], Iterator[Any]] = iter

    def __iter__(self) -> Iterator[Any]:
        # This is no generator, so that the first requests for distant chunks are sent now.
        read = _mapped(lambda chunk: chunk.read(), self.chunks, self.ahead)
        return self.finish(chain.from_iterable(read))


def _mapped(function: Any, items: Iterable[Any], ahead: int) -> Iterator[Any]:
    return ordered_map(function, items, ahead) if ahead else map(function, items)


@dataclass
class Table:
    """The chunks and the columns' roles of a table, as each reader returns them."""

    name: str
    chunks: Sequence[Chunk]
    """None is empty."""
    columns: Sequence[str]
    roles: Roles = field(default_factory=lambda: Roles((), ()))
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
    frame_columns: Mapping[str, pd.Series] | None = None
    """A DataFrame's own columns, from which labels are fetched, since Arrow lacks some types."""
    summary_rows: Sequence[int] = ()
    """The rows at the end of a text that are labelled unlike the others, as "Total" is."""

    def __post_init__(self) -> None:
        if not self.chunks:
            raise DscenError(
                f"There are no rows in {self.name}. Check how it was made or filtered."
            )
        self._starts = np.cumsum([0, *(chunk.n_rows for chunk in self.chunks)])

    @property
    def n_rows(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def head(self) -> pa.Table:
        """The first rows with all columns. They are read once, for all the guesses."""
        return self.whole(self.columns, 0, max(10, _HEAD_CELLS // len(self.columns)))

    def whole(self, columns: Sequence[str], start: int, stop: int) -> pa.Table:
        """Return these columns of some rows as one Arrow table."""
        return pa.concat_tables(self.batches(columns, start, stop))

    def batches(self, columns: Sequence[str], start: int = 0, stop: int | None = None) -> Batches:
        """Return what reads these columns of some rows, or of all. It holds no others."""
        stop = self.n_rows if stop is None else min(stop, self.n_rows)
        if (head := vars(self).get("head")) is not None and stop <= len(head):
            return Batches([HeldChunk(head, columns, range(start, stop))], 0)
        chunks = []
        for number in range(self._chunk_at(start), self._chunk_at(stop - 1) + 1):
            chunk, offset = self.chunks[number], int(self._starts[number])
            rows = range(max(0, start - offset), min(chunk.n_rows, stop - offset))
            chunks.append(chunk.narrowed(columns, rows))
        return Batches(chunks, self.ahead)

    def take(self, columns: Sequence[str], rows: Integers) -> pa.Table:
        """Return these columns of the rows at these positions."""
        order = np.argsort(rows, kind="stable")
        groups = np.split(rows[order], np.searchsorted(rows[order], self._starts[1:-1]))
        wanted = [
            (chunk.narrowed(columns, range(chunk.n_rows)), group - start)
            for chunk, group, start in zip(self.chunks, groups, self._starts, strict=False)
            if len(group)
        ]
        taken = _mapped(lambda pair: pair[0].take(pair[1]), wanted, self.ahead)
        joined = pa.concat_tables(dask.compute(*taken, traverse=False))
        return joined if (np.diff(rows) >= 0).all() else joined.take(np.argsort(order))

    def locate(self, row: int) -> str:
        number = self._chunk_at(row)
        return self.chunks[number].locate(row - int(self._starts[number])) or f"row {row}"

    def _chunk_at(self, row: int) -> int:
        return int(np.searchsorted(self._starts, row, side="right")) - 1


class TableSource(Source):
    """Any table as a source, be it a file, a query or a DataFrame."""

    def __init__(self, table: Table, **fields: Any):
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
            **fields,
        )
        vars(table).pop("head", None)  # The guesses are made, so its memory is freed.

    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        finish = partial(_as_blocks, self._step, self.table.missing)
        return self.for_task(self.table.roles.numeric, first, last, finish)

    def for_task(self, names: Sequence[str], first: int, last: int, finish: Any) -> Any:
        """Return what reads some blocks. A Dask DataFrame's partitions are its task's inputs."""
        chunks: Any = self.table.batches(names, *self.bounds[[first, last]]).chunks
        if hasattr(chunks[0], "lazily"):
            chunks = dask.delayed(list)([chunk.lazily() for chunk in chunks])
        return wrapped(Batches, chunks, self.table.ahead, finish)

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
            own = {name: table.frame_columns[name].iloc[rows] for name in names}
            columns = {name: cells.reset_index(drop=True) for name, cells in own.items()}
            for name in numeric:
                if len(rows) and (table.missing.numbers or columns[name].dtype.kind == "O"):
                    columns[name] = self._numbers(table.take([name], rows), name)
            return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
        if not names or not len(rows):
            return pd.DataFrame(index=pd.RangeIndex(len(rows)), columns=names)
        taken = table.take(names, rows)
        frame = _as_frame(taken)
        for name in numeric:
            frame[name] = self._numbers(taken, name)
        return frame

    def facts(self) -> Facts:
        table = self.table
        values = {"blocks": lambda: chain(self.read(0, len(self.bounds) - 1), [self.left_out])}
        if table.frame_columns is not None:
            return dict(kind="frame", variables=self.variables, weighted=self.weighted, **values)
        stored = table.stored_in() if table.stored_in else values
        return table_facts(table.roles.numeric, table.missing, self.left_out) | stored

    def locate(self, row: int) -> str:
        return self.table.locate(row)

    def read_bytes(self) -> int:
        # The chunk as it is stored and as numbers, beside the block that is cut from it.
        return 6 * super().read_bytes() + self.table.ahead_bytes

    def _numbers(self, taken: pa.Table, name: str) -> Floats:
        return self.table.missing.blanked(_as_float64(taken[name], name).to_numpy())


def table_facts(columns: Sequence[str], missing: MissingMarks, left_out: Integers) -> Facts:
    """Return the facts of a table, but for those that stand for its values."""
    return {
        "kind": "table",
        "columns": columns,
        "words": sorted(set(missing.words) - set(USUAL_MARKS.words)),
        "numbers": missing.numbers,
        "reading": {"left_out": left_out},
    }


def _abridged(notes: Sequence[str]) -> tuple[str, ...]:
    # A folder of a thousand like files would otherwise bury the summary.
    distinct = tuple(dict.fromkeys(notes))
    more = len(distinct) - _MOST_NOTES
    return distinct if more < 2 else (*distinct[:-more], f"There are {more:,} more such notes.")


def _as_blocks(step: int, missing: MissingMarks, tables: Iterator[pa.Table]) -> Iterator[Floats]:
    """Cut the rows anew, so that the blocks do not depend on the format."""
    for table in recut(map(_in_floats, tables), step):
        # Arrow turns columns into rows with one copy and without the GIL, where NumPy takes two.
        (batch,) = table.to_batches()
        values = batch.to_tensor(null_to_nan=True).to_numpy()
        yield missing.blanked(values.astype(np.float64, copy=False))


def _in_floats(table: pa.Table) -> pa.Table:
    if set(table.schema.types) <= {pa.float32(), pa.float64()}:
        return table
    names = table.column_names
    return pa.Table.from_arrays(list(map(_as_float64, table.columns, names)), names)


def _as_float64(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    if pa.types.is_float64(column.type):
        return column
    if pa.types.is_integer(column.type):
        require_exact(column.drop_null().to_numpy(), f'Column "{name}"')
    elif pa.types.is_decimal(column.type):
        # Arrow's own cast from decimals is not correctly rounded.
        column = column.cast(pa.string())
    elif is_text(column.type):
        truths = pc.index_in(pc.utf8_lower(cells := as_text(column)), pa.array(["false", "true"]))
        if truths.null_count > USUAL_MARKS.among(cells).sum():
            raise DscenError(f'Column "{name}" holds True and False, and other text. Correct it.')
        column = pa.chunked_array([truths])
    return column.cast(pa.float64(), safe=False)


@dataclass(frozen=True, repr=False)
class _ColumnKeys:
    source: TableSource
    name: str
    encode: Encode

    def blocks(self, first: int, last: int) -> Any:
        return self.source.for_task([self.name], first, last, partial(_as_keys, self.encode))

    def facts(self) -> Facts:
        if self.source.table.stored_in:
            return {"kind": "keys"}
        return {"kind": "keys", "blocks": lambda: self.blocks(0, len(self.source.bounds) - 1)}


def _as_keys(encode: Encode, tables: Iterator[pa.Table]) -> Iterator[Integers]:
    return (encode(_as_frame(table).iloc[:, 0]) for table in tables)


def _as_frame(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            # Floats would round an identifier.
            frame[name] = column.to_pandas(types_mapper=pd.ArrowDtype)
    return frame
