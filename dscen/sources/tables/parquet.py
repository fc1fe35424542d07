"""Parquet files. Each worker reads its own row groups, so nothing is copied first."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.layout import rows_per_block
from dscen.io.planned_file import PlannedFile, changed
from dscen.io.read_ahead import ReadAhead
from dscen.io.stamps import FileStamps
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.roles import Request
from dscen.sources.tables.files import TableFile, damaged
from dscen.sources.tables.options import TableOptions, require_same_columns
from dscen.sources.tables.parquet_ranges import (
    BUFFER_BYTES,
    Footer,
    Wanted,
    ahead_bytes,
    open_in_turn,
)
from dscen.sources.tables.source import Rows, Table
from dscen.sources.tables.table_logs import DeltaTable
from dscen.sources.tables.typed import (
    OPTIONS,
    common_schema,
    converted,
    pandas_names,
    plain_type,
    typed_table,
)

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_DISK_BUFFER_BYTES = 2**14
_TRAVELLING_BYTES, _FOOTERS_BYTES = 2**18, 2**25
"""The most that is kept of one footer, and of all."""


@dataclass(frozen=True, repr=False)
class ParquetPiece:
    """One Parquet file, as a piece of a table."""

    location: Location
    group_sizes: tuple[int, ...]
    stored_names: Mapping[str, str]
    """What the file calls each of its columns."""
    made: Mapping[str, pa.Scalar | range]
    """The columns that are not stored: a folder's value, or the range of a pandas index."""
    schema: pa.Schema
    is_alone: bool = True
    footer: Footer | None = None
    """The footer of a distant file, whose bytes are requested ahead."""
    opened: tuple[PlannedFile, pq.FileMetaData] | None = None
    """The open file, if those requests are under way already."""
    int96_unit: str = "ns"
    """The unit in which Parquet's old type for times is read."""

    @property
    def n_rows(self) -> int:
        return sum(self.group_sizes)

    @cached_property
    def _is_stored_as_shown(self) -> bool:
        return self._stored() == self.schema.names

    def narrowed(self, columns: Sequence[str]) -> "ParquetPiece":
        return replace(self, schema=pa.schema([self.schema.field(name) for name in columns]))

    def read(self, start: int, stop: int) -> Iterator[pa.Table]:
        for first, table in self._batches(range(start, stop)):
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
        with _opened(self.location, opened, self.int96_unit) as file:
            if _group_sizes(file) != self.group_sizes:
                raise changed(self.location)
            for group in self._groups(rows):
                first = int(starts[group])
                for batch in file.iter_batches(step, [group], stored, use_threads=False):
                    # Arrow cannot start inside a group, so earlier rows are decoded too.
                    if first + batch.num_rows > rows[0]:
                        yield first, self._completed(batch, first)
                    first += batch.num_rows

    def _completed(self, batch: pa.RecordBatch, first: int) -> pa.Table:
        if self._is_stored_as_shown and batch.schema.equals(self.schema):
            return pa.Table.from_batches([batch], self.schema)
        columns = []
        for column in self.schema:
            if column.name not in self.made:
                values = batch[self.stored_names[column.name]]
            elif isinstance(made := self.made[column.name], range):
                values = pa.array(made.start + made.step * np.arange(first, first + len(batch)))
            else:
                values = pa.repeat(made, len(batch))
            columns.append(converted(values, column, self.location))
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

    A Delta table's `log` has those labels instead, and says which columns there are.
    """
    options.refuse_all_but(OPTIONS, f"the Parquet table {name}")
    partitions = log.partitions if log else {file: _partitions(file, roots) for file in files}
    described = list(_described(files, partitions))
    pieces = [piece for piece, _ in described if piece.n_rows] or [described[0][0]]
    index = {column for _, columns in described for column in columns}
    if log:
        index.update(log.partition_columns)
        schema, logged = _logged_columns(log, pieces)
        pieces = [_as_logged(piece, log, schema, logged) for piece in pieces]
    else:
        require_same_columns([(str(piece.location), piece.schema.names) for piece in pieces])
        schema = common_schema({str(piece.location): piece.schema for piece in pieces})
        pieces = [replace(piece, schema=schema) for piece in pieces]
    table = typed_table(name, pieces, schema, index, request, options, FileStamps(files))
    if log and _takes_numbers_from_log(table, log, pieces):
        table = replace(table, stamp=FileStamps([*files, log.commit]))
    footers = [piece.footer for piece in pieces if piece.footer]
    if len(footers) == len(pieces):
        return replace(table, in_turn=_requested_ahead, ahead_bytes=ahead_bytes(footers))
    return table


def _requested_ahead(pieces: Sequence[Any], rows: Sequence[Rows]) -> Iterator[ParquetPiece]:
    files = open_in_turn(list(map(ParquetPiece._wanted, pieces, rows)))
    return (replace(piece, opened=file) for piece, file in zip(pieces, files, strict=True))


@contextmanager
def _opened(
    location: Location, planned: tuple[PlannedFile, pq.FileMetaData] | None, int96_unit: str = "ns"
) -> Iterator[pq.ParquetFile]:
    source, metadata = planned or (None, None)
    with nullcontext(source) if planned else TableFile(location, in_parts=True).open() as stream:
        # Arrow reads a disk by itself without the GIL, and a page goes past a small buffer.
        is_on_disk = location.is_local and isinstance(stream, io.BufferedReader)
        try:
            # With a buffer, a row group of any size is read in bounded memory.
            with pa.OSFile(location.path) if is_on_disk else nullcontext(stream) as content:
                yield pq.ParquetFile(
                    content,
                    metadata=metadata,
                    buffer_size=_DISK_BUFFER_BYTES if is_on_disk else BUFFER_BYTES,
                    pre_buffer=False,
                    coerce_int96_timestamp_unit=int96_unit,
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
    files: Sequence[Location], partitions: Mapping[Location, Mapping[str, pa.Scalar]]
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
    location: Location, footer: Footer | None, partitions: Mapping[str, pa.Scalar], is_alone: bool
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
    made: dict[str, pa.Scalar | range] = {}
    for level in described:
        if isinstance(level, dict) and level["name"] is not None:
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == sum(sizes):
                made[str(level["name"])] = values
    made = {k: v for k, v in {**made, **partitions}.items() if k not in names}
    fields = [(k, pa.int64() if isinstance(v, range) else v.type) for k, v in made.items()]
    fields += [(name, plain_type(stored.field(given).type)) for name, given in names.items()]
    piece = ParquetPiece(location, sizes, names, made, pa.schema(fields), is_alone)
    return piece, [*made, *level_names]


def _logged_columns(
    log: DeltaTable, pieces: Sequence[ParquetPiece]
) -> tuple[pa.Schema, dict[str, str]]:
    """Return a Delta table's columns, with the partitions first, and the log's name for each.

    A column that pandas wrote, such as its index, keeps the name that it has in any Parquet file.
    """
    shown = {stored: name for piece in pieces for name, stored in piece.stored_names.items()}
    in_order = dict.fromkeys([*log.partition_columns, *log.schema.names])
    logged = {shown.get(name, name): name for name in in_order}
    types = [plain_type(log.schema.field(name).type) for name in logged.values()]
    return pa.schema(zip(logged, types, strict=True)), logged


def _as_logged(
    piece: ParquetPiece, log: DeltaTable, schema: pa.Schema, logged: Mapping[str, str]
) -> ParquetPiece:
    """Give a file the log's columns. Those that it lacks are null, and its others are left out."""
    # Delta's names ignore case.
    own = {stored.lower(): stored for stored in piece.stored_names.values()}
    partitions = log.partitions[piece.location]
    stored_names, made = {}, {}
    for column in schema:
        name = logged[column.name]
        if name in partitions:
            made[column.name] = partitions[name]
        elif name.lower() in own:
            stored_names[column.name] = own[name.lower()]
        else:
            made[column.name] = pa.scalar(None, column.type)
    # Delta's times are microseconds. As nanoseconds, the year 9999 would overflow unnoticed.
    return replace(piece, stored_names=stored_names, made=made, schema=schema, int96_unit="us")


def _takes_numbers_from_log(table: Table, log: DeltaTable, pieces: Sequence[ParquetPiece]) -> bool:
    """Tell whether the files alone do not settle the numbers, so a checkpoint must know the log."""
    numeric = set(table.roles.numeric)
    respelled = {
        name
        for piece in pieces
        for name, stored in piece.stored_names.items()
        if name != stored and name.lower() == stored.lower()
    }
    return not numeric.isdisjoint([*log.partition_columns, *respelled])


def _partitions(location: Location, roots: Sequence[str]) -> dict[str, pa.Scalar]:
    root = max((root for root in roots if location.url.startswith(root)), key=len, default=None)
    folders = [] if root is None else location.url.removeprefix(root).split("/")[:-1]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return {
        key: pa.scalar(None if value == _HIVE_NULL else value, pa.string()) for key, value in pairs
    }
