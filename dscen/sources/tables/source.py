"""A table's pieces as a source of blocks."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel import Source, even_bounds
from dscen.engine.panel.keys import Encode, LabelKeys
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.numbers import require_exact
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Roles
from dscen.sources.tables.cells import MissingMarks
from dscen.sources.tables.chunks import Piece

Rows: TypeAlias = range | Integers
InTurn: TypeAlias = Callable[[Sequence[Piece], Sequence[Rows]], Iterable[Piece]]
"""Given pieces and the rows that will be read of each, the pieces to read them from, in turn."""

_FLOAT64 = pa.float64()


def _as_they_are(pieces: Sequence[Piece], rows: Sequence[Rows]) -> Iterable[Piece]:
    return pieces


@dataclass
class Table:
    """The pieces and the columns' roles of a table, as each reader returns them."""

    name: str
    pieces: Sequence[Piece]
    columns: Sequence[str]
    roles: Roles
    remarks: Remarks = field(default_factory=Remarks)
    missing: MissingMarks = field(default_factory=lambda: MissingMarks.including(None))
    """NumberStyles that are still to be blanked."""
    stamp: object = None
    """Its text changes with the data. Without one, the values themselves are hashed."""
    keep_alive: object = None
    """Whatever must live for as long as the pieces are read."""
    in_turn: InTurn = _as_they_are
    ahead_bytes: int = 0
    """The memory that `in_turn` takes to fetch ahead."""
    origins: Mapping[str, str] = field(default_factory=dict)

    def parts(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        pieces = [piece.narrowed(columns) for piece in self.pieces if piece.n_rows]
        for piece in self.in_turn(pieces, [range(piece.n_rows) for piece in pieces]):
            yield from piece.read(0, piece.n_rows)

    def locate(self, row: int) -> str:
        within = row
        for piece in self.pieces:
            if within < piece.n_rows:
                break
            within -= piece.n_rows
        return piece.locate(within) or f"row {row}"


@dataclass(frozen=True, repr=False)
class Blocks:
    """Rows of consecutive pieces, cut anew so that the blocks do not depend on the format."""

    pieces: Sequence[Piece]
    start: int
    """Counted from the first piece's first row, like `stop`."""
    stop: int
    step: int
    missing: MissingMarks
    in_turn: InTurn = _as_they_are

    def __iter__(self) -> Iterator[Floats]:
        # This is no generator, so that the first requests are sent now.
        return self._cut(self.tables())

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

    def tables(self) -> Iterator[pa.Table]:
        """Return the same rows as they are stored, in parts of any length."""
        offset, spans = 0, []
        for piece in self.pieces:
            spans.append(range(max(0, self.start - offset), min(piece.n_rows, self.stop - offset)))
            offset += piece.n_rows
        ready = zip(self.in_turn(self.pieces, spans), spans, strict=False)
        return (table for piece, span in ready for table in piece.read(span.start, span.stop))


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
    absent = pa.array(MissingMarks.including(None).among(cells))
    try:
        return pa.chunked_array([pc.if_else(absent, None, cells).cast(pa.bool_())])
    except pa.ArrowInvalid as error:
        raise DscenError(
            f'Column "{name}" holds True and False, but other text too ({error}).\nCorrect it.'
        ) from None


class TableSource(Source):
    def __init__(self, table: Table, locations: Sequence[str] = ()):
        self._table = table
        self._pieces = [piece for piece in table.pieces if piece.n_rows]
        if not self._pieces:
            raise DscenError(f"There are no rows in {table.name}. Check how it was made.")
        self._starts = np.cumsum([0, *(piece.n_rows for piece in self._pieces)])
        self._step = rows_per_block(len(table.roles.variables))
        super().__init__(
            name=table.name,
            variables=table.roles.variables,
            bounds=even_bounds(int(self._starts[-1]), self._step),
            weighted=table.roles.weights is not None,
            label_names=table.roles.labels,
            column_names=tuple(table.columns),
            notes=table.remarks.issue(),
            locations=tuple(locations),
            origins=table.origins,
        )

    def part(self, first: int, last: int) -> Iterable[NDArray[Any]] | Delayed:
        return self.columns_part(first, last, self._table.roles.numeric)

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        return _ColumnKeys(self, name, encode, is_stamped=self._table.stamp is not None)

    def columns_part(self, first: int, last: int, names: Sequence[str]) -> Blocks | Delayed:
        """Return what reads these columns of some blocks."""
        start, stop = int(self.bounds[first]), int(self.bounds[last])
        begin = int(np.searchsorted(self._starts, start, side="right")) - 1
        end = int(np.searchsorted(self._starts, stop))
        pieces = [piece.narrowed(names) for piece in self._pieces[begin:end]]
        offset = int(self._starts[begin])
        return self._blocks(pieces, start - offset, stop - offset)

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        names = list(self._table.columns if names is None else names)
        require_known(names, self._table.columns, option="The request", owner=self.name)
        if not names or not len(rows):
            return pd.DataFrame(index=pd.RangeIndex(len(rows)), columns=names)
        order = np.argsort(rows, kind="stable")
        ascending = np.asarray(rows)[order]
        groups = np.split(ascending, np.searchsorted(ascending, self._starts[1:-1]))
        wanted = [
            (piece.narrowed(names), group - start)
            for piece, group, start in zip(self._pieces, groups, self._starts, strict=False)
            if len(group)
        ]
        table = pa.concat_tables(self._take(wanted), promote_options="permissive")
        table = table if (ascending == rows).all() else table.take(np.argsort(order))
        frame = _as_frame(table)
        for name in set(names).intersection(self._table.roles.numeric):
            frame[name] = self._table.missing.blanked(numbers_of(table.select([name]))[0])
        return frame

    def fingerprint(self) -> str:
        table = self._table
        stamp = None if table.stamp is None else str(table.stamp)
        digest = hashlib.sha256(repr((table.roles.numeric, table.missing, stamp)).encode())
        if table.stamp is None:
            pieces = [piece.narrowed(table.roles.numeric) for piece in self._pieces]
            for block in Blocks(pieces, 0, int(self.bounds[-1]), self._step, table.missing):
                digest.update(block.tobytes())
        return digest.hexdigest()

    def locate(self, row: int) -> str:
        return self._table.locate(row)

    def read_bytes(self) -> int:
        # The piece as it is stored and as numbers, beside the block that is cut from it.
        return 6 * super().read_bytes() + self._table.ahead_bytes

    def _blocks(self, pieces: list[Any], start: int, stop: int) -> Blocks | Delayed:
        return Blocks(pieces, start, stop, self._step, self._table.missing, self._table.in_turn)

    def _take(self, wanted: list[tuple[Any, Integers]]) -> list[pa.Table]:
        pieces, rows = zip(*wanted, strict=True)
        ready = self._table.in_turn(pieces, rows)
        return [piece.take(some) for piece, some in zip(ready, rows, strict=True)]


@dataclass(frozen=True, repr=False)
class _ColumnKeys:
    source: TableSource
    name: str
    encode: Encode
    is_stamped: bool

    def part(self, first: int, last: int) -> "_Encoded | Delayed":
        blocks = self.source.columns_part(first, last, [self.name])
        if isinstance(blocks, Delayed):
            return dask.delayed(_Encoded)(blocks, dask.delayed(self.encode, traverse=False))
        return _Encoded(blocks, self.encode)

    def stamp(self) -> str:
        digest = hashlib.sha256()
        if not self.is_stamped:
            for keys in self.part(0, len(self.source.bounds) - 1):
                digest.update(keys.data)
        return digest.hexdigest()


@dataclass(frozen=True, repr=False)
class _Encoded:
    blocks: Blocks
    encode: Encode

    def __iter__(self) -> Iterator[Integers]:
        return (self.encode(_as_frame(table).iloc[:, 0]) for table in self.blocks.tables())


def _as_frame(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            # Floats would round an identifier.
            frame[name] = column.to_pandas(types_mapper=pd.ArrowDtype)
    return frame
