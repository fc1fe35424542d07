"""Parquet files. Each worker reads its own row groups, so nothing is copied first."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dscen.arrays import Integers
from dscen.errors import DscenError
from dscen.panel import Request
from dscen.phrases import listing
from dscen.readers.tables.files import TableFile, damaged
from dscen.readers.tables.limits import require_same_columns
from dscen.readers.tables.options import TableOptions
from dscen.readers.tables.parquet_ranges import (
    BUFFER_BYTES,
    Footer,
    Wanted,
    ahead_bytes,
    open_in_turn,
)
from dscen.readers.tables.source import Rows, Table
from dscen.readers.tables.table_logs import DeltaTable
from dscen.readers.tables.typed_columns import (
    OPTIONS,
    is_real,
    pandas_names,
    plain_type,
    typed_table,
)
from dscen.storage import Location
from dscen.storage.layout import rows_per_block
from dscen.storage.planned_file import PlannedFile, changed
from dscen.storage.read_ahead import ReadAhead
from dscen.storage.stamps import FileStamps

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TRAVELLING_BYTES, _FOOTERS_BYTES = 2**18, 2**25
"""The most that is kept of one footer, and of all."""


@dataclass(frozen=True, repr=False)
class ParquetPiece:
    """One Parquet file, as a piece of a table."""

    location: Location
    group_sizes: tuple[int, ...]
    stored_names: Mapping[str, str]
    """What the file calls each of its columns."""
    made: Mapping[str, str | range | None]
    """The columns that are not stored: a folder's value, or the range of a pandas index."""
    schema: pa.Schema
    is_alone: bool = True
    footer: Footer | None = None
    """The footer of a distant file, whose bytes are requested ahead."""
    opened: tuple[PlannedFile, pq.FileMetaData] | None = None
    """The open file, if those requests are under way already."""

    @property
    def n_rows(self) -> int:
        return sum(self.group_sizes)

    def narrowed(self, columns: Sequence[str]) -> "ParquetPiece":
        return replace(self, schema=pa.schema([self.schema.field(name) for name in columns]))

    def read(self, start: int, stop: int) -> Iterator[pa.Table]:
        for first, table in self._batches(range(start, stop)):
            if first + table.num_rows > start:
                skipped = max(0, start - first)
                yield table.slice(skipped, stop - first - skipped)
            if first + table.num_rows >= stop:
                return

    def take(self, rows: Integers) -> pa.Table:
        taken = []
        for first, table in self._batches(rows):
            begin, end = np.searchsorted(rows, [first, first + table.num_rows])
            taken.append(table.take(rows[begin:end] - first))
            if end == len(rows):
                break
        return pa.concat_tables(taken)

    def locate(self, row: int) -> str | None:
        return None if self.is_alone else f"row {row} of {self.location}"

    def _groups(self, rows: Rows) -> list[int]:
        bounds = np.cumsum([0, *self.group_sizes])
        if isinstance(rows, range):
            return np.flatnonzero((bounds[:-1] < rows.stop) & (bounds[1:] > rows.start)).tolist()
        return np.unique(np.searchsorted(bounds[1:], rows, side="right")).tolist()

    def _stored(self) -> list[str]:
        return [self.stored_names[name] for name in self.schema.names if name not in self.made]

    def _wanted(self, rows: Rows) -> Wanted:
        assert self.footer is not None
        groups = self._groups(rows)
        before = sum(self.group_sizes[: groups[-1]])
        share = (int(rows[-1]) + 1 - before) / self.group_sizes[groups[-1]]
        return Wanted(self.footer, self._stored(), groups, share)

    def _batches(self, rows: Rows) -> Iterator[tuple[int, pa.Table]]:
        """Yield the batches of these rows' groups, each with its first row's position."""
        if not len(rows):
            return
        stored, opened = self._stored(), self.opened
        if self.footer and not opened:
            opened = next(open_in_turn([self._wanted(rows)]))
        starts, step = np.cumsum([0, *self.group_sizes]), rows_per_block(len(self.schema))
        with _opened(self.location, opened) as file:
            if _group_sizes(file) != self.group_sizes:
                raise changed(self.location)
            for group in self._groups(rows):
                first = int(starts[group])
                for batch in file.iter_batches(step, [group], stored, use_threads=False):
                    yield first, self._completed(batch, first)
                    first += batch.num_rows

    def _completed(self, batch: pa.RecordBatch, first: int) -> pa.Table:
        columns = []
        for column in self.schema:
            if column.name not in self.made:
                values = batch[self.stored_names[column.name]]
            elif isinstance(made := self.made[column.name], range):
                values = pa.array(made.start + made.step * np.arange(first, first + len(batch)))
            elif made is None:
                values = pa.nulls(len(batch), column.type)
            else:
                values = pa.repeat(pa.scalar(made, pa.string()), len(batch))
            columns.append(values.cast(column.type))
        return pa.table(columns, schema=self.schema)


def read_parquet(
    files: Sequence[Location],
    roots: Sequence[str],
    name: str,
    request: Request,
    options: TableOptions,
    log: DeltaTable | None = None,
) -> Table:
    """Describe Parquet files as one table. A folder such as year=2024 below a root gives a label.

    A Delta table's `log` has those labels instead, and the columns that older files lack.
    """
    options.refuse_all_but(OPTIONS, f"the Parquet table {name}")
    partitions = log.partitions if log else {file: _partitions(file, roots) for file in files}
    described = list(_described(files, partitions))
    pieces = [piece for piece, _ in described if piece.n_rows] or [described[0][0]]
    if log:
        pieces = [_with_later_columns(piece, log.schema) for piece in pieces]
    require_same_columns([(str(piece.location), piece.schema.names) for piece in pieces])
    schema = pa.schema([_common_field(column, pieces) for column in pieces[0].schema.names])
    pieces = [replace(piece, schema=schema) for piece in pieces]
    index = {column for _, columns in described for column in columns}
    table = typed_table(name, pieces, schema, index, request, options, FileStamps(files))
    footers = [piece.footer for piece in pieces if piece.footer]
    if len(footers) == len(pieces):
        return replace(table, in_turn=_requested_ahead, ahead_bytes=ahead_bytes(footers))
    return table


def _requested_ahead(pieces: Sequence[Any], rows: Sequence[Rows]) -> Iterator[ParquetPiece]:
    files = open_in_turn(list(map(ParquetPiece._wanted, pieces, rows)))
    return (replace(piece, opened=file) for piece, file in zip(pieces, files, strict=True))


@contextmanager
def _opened(
    location: Location, planned: tuple[PlannedFile, pq.FileMetaData] | None = None
) -> Iterator[pq.ParquetFile]:
    source, metadata = planned or (None, None)
    with nullcontext(source) if planned else TableFile(location, in_parts=True).open() as stream:
        try:
            # With a buffer, a row group of any size is read in bounded memory.
            yield pq.ParquetFile(
                stream,
                metadata=metadata,
                buffer_size=BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )
        except DscenError:
            raise
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, OSError) and not planned:  # Perhaps the disk's; the file tells.
                raise
            raise damaged(location.name, error) from None


def _group_sizes(file: pq.ParquetFile) -> tuple[int, ...]:
    return tuple(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))


def _described(
    files: Sequence[Location], partitions: Mapping[Location, Mapping[str, str | None]]
) -> Iterator[tuple[ParquetPiece, list[str]]]:
    def footer_of(location: Location) -> Footer | None:
        in_ranges = location.is_distant and not TableFile(location, in_parts=True).is_held
        return Footer.of(location) if in_ranges else None

    footers = ReadAhead(footer_of, files) if files[0].is_distant else repeat(None)
    for location, footer in zip(files, footers, strict=False):
        piece, index = _describe(location, footer, partitions[location], len(files) == 1)
        if footer and footer.length > min(_TRAVELLING_BYTES, _FOOTERS_BYTES // len(files)):
            footer = replace(footer, content=None)
        yield replace(piece, footer=footer), index


def _describe(
    location: Location, footer: Footer | None, partitions: Mapping[str, str | None], is_alone: bool
) -> tuple[ParquetPiece, list[str]]:
    """Return the file, and those of its columns that are an index or come from its folders."""
    planned = None
    if footer:
        planned = PlannedFile(location, footer.file_size, [], iter([])), footer.metadata()
    with _opened(location, planned) as file:
        stored, sizes = file.schema_arrow, _group_sizes(file)
    if len(set(stored.names)) < len(stored):
        repeated = {name for name in stored.names if stored.names.count(name) > 1}
        raise DscenError(f"{location} has several columns named {listing(repeated)}. Rename them.")
    described: list[Any] = (stored.pandas_metadata or {}).get("index_columns", [])
    names, level_names = pandas_names(stored)
    made: dict[str, str | range | None] = {}
    for level in described:
        if isinstance(level, dict) and level["name"] is not None:
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == sum(sizes):
                made[str(level["name"])] = values
    made = {k: v for k, v in {**made, **partitions}.items() if k not in names}
    fields = [(k, pa.int64() if isinstance(v, range) else pa.string()) for k, v in made.items()]
    fields += [(name, plain_type(stored.field(given).type)) for name, given in names.items()]
    piece = ParquetPiece(location, sizes, names, made, pa.schema(fields), is_alone)
    return piece, [*made, *level_names]


def _with_later_columns(piece: ParquetPiece, schema: pa.Schema) -> ParquetPiece:
    own = {*piece.schema.names, *piece.stored_names.values()}
    later = [column for column in schema if column.name not in own]
    fields = [*piece.schema, *((column.name, plain_type(column.type)) for column in later)]
    made = {**piece.made, **dict.fromkeys(column.name for column in later)}
    return replace(piece, made=made, schema=pa.schema(fields))


def _partitions(location: Location, roots: Sequence[str]) -> dict[str, str | None]:
    root = max((root for root in roots if location.url.startswith(root)), key=len, default=None)
    folders = [] if root is None else location.url.removeprefix(root).split("/")[:-1]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return {key: None if value == _HIVE_NULL else value for key, value in pairs}


def _common_field(name: str, pieces: Sequence[ParquetPiece]) -> pa.Field:
    kinds = {piece.schema.field(name).type: piece for piece in pieces}
    if len(kinds) > 1 and all(map(is_real, kinds)) and not all(map(pa.types.is_integer, kinds)):
        return pa.field(name, pa.float64())
    try:
        schemas = [pa.schema([(name, kind)]) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0)
    except pa.ArrowException:
        found = " but ".join(f"{kind} in {piece.location}" for kind, piece in kinds.items())
        raise DscenError(f'Column "{name}" is {found}.\nGive it one type in all files.') from None
