"""Parquet files. Each worker reads its own row groups, so nothing is copied first."""

import hashlib
import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dscen.engine.panel.facts import Facts
from dscen.errors import DscenError
from dscen.io import Location, ordered_map
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.roles import Request, Roles
from dscen.sources.tables.files import TableFile, damaged
from dscen.sources.tables.options import TableOptions, require_same_columns
from dscen.sources.tables.source import Table
from dscen.sources.tables.table_logs import DeltaTable
from dscen.sources.tables.typed import (
    OPTIONS,
    common_schema,
    converted,
    pandas_names,
    plain_type,
    with_typed_roles,
)

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_BUFFER_BYTES, _DISTANT_BUFFER_BYTES = 2**14, 2**20
"""What Arrow reads of a column at a time. A larger page goes past the buffer."""
_REQUEST_BYTES, _AHEAD_BYTES = 2**22, 2**25
"""Of distant files, small row groups are requested together, and several requests at once."""
_WHOLE_GROUP_BYTES = 2**27
"""A larger row group is not fetched at once, but page by page, so that memory stays bounded."""
_MOST_AHEAD = 32
_FOOTER_BYTES, _ALL_FOOTERS_BYTES = 2**18, 2**25


class _Ranges(io.RawIOBase):
    """A distant file, of which each read is one request for exactly those bytes."""

    def __init__(self, location: Location, size: int):
        self._location, self._size, self._place = location, size, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def read(self, size: int = -1) -> bytes:
        length = min(size, self._size - self._place)
        data = self._location.read(start=self._place, length=length) if length > 0 else b""
        if data is None or len(data) < length:
            raise _changed(self._location)
        self._place += len(data)
        return data


@dataclass(frozen=True, repr=False)
class ParquetChunk:
    """Consecutive rows of one Parquet file."""

    location: Location
    rows: range
    group_sizes: tuple[int, ...]
    stored_names: Mapping[str, str]
    """What the file calls each of its columns."""
    made: Mapping[str, pa.Scalar | range]
    """The columns that are not stored: a folder's value, or the range of a pandas index."""
    schema: pa.Schema
    is_alone: bool
    distant_size: int
    """The size of a file that is read by a request for each range, and else 0."""
    version: object
    """What shows that the file is still the same."""
    metadata: pq.FileMetaData | None
    """The footer of a distant file, if it is small enough to go with each task and save a wait."""
    int96_unit: str = "ns"
    """The unit in which Parquet's old type for times is read."""

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @cached_property
    def _stored(self) -> list[str]:
        return [self.stored_names[name] for name in self.schema.names if name not in self.made]

    @cached_property
    def _starts(self) -> Integers:
        return np.cumsum([0, *self.group_sizes])

    def narrowed(self, columns: Sequence[str], rows: range) -> "ParquetChunk":
        return replace(self, rows=rows, schema=pa.schema(map(self.schema.field, columns)))

    def read(self) -> Iterator[pa.Table]:
        start, stop = self.rows.start, self.rows.stop
        groups = np.flatnonzero((self._starts[:-1] < stop) & (self._starts[1:] > start))
        batches = self._batches(groups.tolist(), start, stop)
        return (table[max(0, start - first) : stop - first] for first, table in batches)

    def take(self, rows: Integers) -> pa.Table:
        if (np.diff(rows) == 1).all():
            return pa.concat_tables(replace(self, rows=range(rows[0], rows[-1] + 1)).read())
        groups = np.flatnonzero(np.diff(np.searchsorted(rows, self._starts)))
        taken = []
        for first, table in self._batches(groups.tolist(), rows[0], rows[-1] + 1):
            begin, end = np.searchsorted(rows, [first, first + table.num_rows])
            taken.append(table.take(rows[begin:end] - first))
        return pa.concat_tables(taken)

    def locate(self, row: int) -> str | None:
        return None if self.is_alone else f"row {row} of {self.location}"

    def _batches(self, groups: list[int], start: int, stop: int) -> Iterator[tuple[int, pa.Table]]:
        """Return the groups' batches that reach into these rows, each with its first row."""
        if not self.distant_size:
            return self._decoded(groups, start, stop)
        if self.distant_size <= _REQUEST_BYTES and 2 * len(self._stored) > len(self.stored_names):
            # One request serves better than Arrow's own, of which only eight are under way at once.
            content = self.location.read() or b""
            return self._decoded(groups, start, stop, content=content)
        metadata = self.metadata or self._current_metadata()

        def requested(some: list[int]) -> Iterator[tuple[int, pa.Table]]:
            if not some:
                self._current_metadata()
                return iter(())
            batches = self._decoded(some, start, stop, metadata)
            # Decoding the first batch fetches the bytes of all.
            return chain(list(islice(batches, 1)), batches)

        size = self.group_bytes
        n_joined = max(1, _REQUEST_BYTES // size)
        joined = [groups[at : at + n_joined] for at in range(0, len(groups), n_joined)]
        # A footer that was kept is checked first, beside the first requests, by one for no groups.
        checks: list[list[int]] = [[]] if self.metadata else []
        ahead = len(checks) + max(1, _AHEAD_BYTES // (size * n_joined))
        return chain.from_iterable(ordered_map(requested, checks + joined, ahead))

    def _current_metadata(self) -> pq.FileMetaData:
        with _opened(self.location, self.distant_size) as file:
            self._require_unchanged(file)
            return file.metadata

    @property
    def group_bytes(self) -> int:
        """About how much the longest row group takes in a distant file."""
        return max(1, self.distant_size * max(self.group_sizes) // sum(self.group_sizes))

    def _decoded(
        self,
        groups: list[int],
        start: int,
        stop: int,
        metadata: pq.FileMetaData | None = None,
        content: bytes | None = None,
    ) -> Iterator[tuple[int, pa.Table]]:
        at_once = bool(self.distant_size) and self.group_bytes <= _WHOLE_GROUP_BYTES
        step = rows_per_block(len(self.schema))
        options = {"metadata": metadata, "coerce_int96_timestamp_unit": self.int96_unit}
        with _opened(self.location, self.distant_size, at_once, content, **options) as file:
            if metadata is None:
                self._require_unchanged(file)
            are_neighbours = at_once and groups[-1] - groups[0] < len(groups)
            for some in [groups] if are_neighbours else [[group] for group in groups]:
                first = int(self._starts[some[0]])
                for batch in file.iter_batches(step, some, self._stored, use_threads=False):
                    # Arrow cannot start inside a group, so earlier rows are decoded too.
                    if first + batch.num_rows > start:
                        yield first, self._completed(batch, first)
                    first += batch.num_rows
                    if first >= stop:
                        return

    def _require_unchanged(self, file: pq.ParquetFile) -> None:
        if _version(file, self.distant_size) != self.version:
            raise _changed(self.location)

    def _completed(self, batch: pa.RecordBatch, first: int) -> pa.Table:
        if self._stored == self.schema.names and batch.schema.equals(self.schema):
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
    described = list(
        ordered_map(
            lambda file: _describe(file, partitions[file], len(files)),
            files,
            _MOST_AHEAD if files[0].is_distant else 1,
        )
    )
    chunks = [chunk for chunk, _ in described if chunk.n_rows]
    index = {column for _, columns in described for column in columns}
    if log:
        index.update(log.partition_columns)
        schema, logged = _logged_columns(log, chunks)
        chunks = [_as_logged(chunk, log, schema, logged) for chunk in chunks]
    elif chunks:
        require_same_columns([(str(chunk.location), chunk.schema.names) for chunk in chunks])
        schema = common_schema({str(chunk.location): chunk.schema for chunk in chunks})
        chunks = [replace(chunk, schema=schema) for chunk in chunks]
    columns = chunks[0].schema.names if chunks else []
    table = Table(name, chunks, columns, Roles((), ()), stored_in=partial(_stored_in, files))
    if largest := max(chunk.distant_size for chunk in chunks):
        table.ahead = max(1, min(_MOST_AHEAD, _AHEAD_BYTES // largest))
        group_bytes = min(_WHOLE_GROUP_BYTES, max(chunk.group_bytes for chunk in chunks))
        # The file that is being read has its requests under way, and so have the next.
        total = sum(chunk.distant_size for chunk in chunks)
        table.ahead_bytes = min(total, 3 * (_AHEAD_BYTES + group_bytes))
    with_typed_roles(table, index, request, options)
    if log and _takes_numbers_from_log(table, log, chunks):
        table.stored_in = partial(_stored_in, [*files, log.commit])
    return table


@contextmanager
def _opened(
    location: Location,
    distant_size: int,
    pre_buffer: bool = False,
    content: bytes | None = None,
    **options: Any,
) -> Iterator[pq.ParquetFile]:
    with ExitStack() as stack:
        stream = _Ranges(location, distant_size) if content is None else pa.BufferReader(content)
        if not distant_size:
            stream = stack.enter_context(TableFile(location, in_parts=True).open())
        if location.is_local and isinstance(stream, io.BufferedReader):
            # Arrow reads a disk by itself without the GIL.
            stream = stack.enter_context(pa.OSFile(location.path))
        try:
            yield pq.ParquetFile(
                stream,
                buffer_size=_DISTANT_BUFFER_BYTES if distant_size else _BUFFER_BYTES,
                pre_buffer=pre_buffer,
                page_checksum_verification=True,
                **options,
            )
        except DscenError:
            raise
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, OSError) and not distant_size:  # The file tells if it is the disk.
                raise
            raise damaged(location.name, error) from None


def _changed(location: Location) -> DscenError:
    return DscenError(f"{location} changed while it was being read.\nOpen it again.")


def _version(file: pq.ParquetFile, distant_size: int) -> object:
    """A distant file is read by offsets that were fetched earlier, so all its footer counts."""
    if distant_size:
        return hashlib.sha256(pickle.dumps(file.metadata)).digest()
    return _group_sizes(file)


def _group_sizes(file: pq.ParquetFile) -> tuple[int, ...]:
    return tuple(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))


def _describe(
    location: Location, partitions: Mapping[str, pa.Scalar], n_files: int
) -> tuple[ParquetChunk, list[str]]:
    """Return the file, and those of its columns that are an index or come from its folders."""
    size = location.size() if location.is_distant and location.sends_parts() else 0
    with _opened(location, size) as file:
        stored, sizes, version = file.schema_arrow, _group_sizes(file), _version(file, size)
        room = min(_FOOTER_BYTES, _ALL_FOOTERS_BYTES // n_files)
        footer = file.metadata if size and file.metadata.serialized_size <= room else None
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
    rows, schema = range(sum(sizes)), pa.schema(fields)
    chunk = ParquetChunk(
        location, rows, sizes, names, made, schema, n_files == 1, size, version, footer
    )
    return chunk, [*made, *level_names]


def _logged_columns(
    log: DeltaTable, chunks: Sequence[ParquetChunk]
) -> tuple[pa.Schema, dict[str, str]]:
    """Return a Delta table's columns, with the partitions first, and the log's name for each.

    A column that pandas wrote, such as its index, keeps the name that it has in any Parquet file.
    """
    shown = {stored: name for chunk in chunks for name, stored in chunk.stored_names.items()}
    in_order = dict.fromkeys([*log.partition_columns, *log.schema.names])
    logged = {shown.get(name, name): name for name in in_order}
    types = [plain_type(log.schema.field(name).type) for name in logged.values()]
    return pa.schema(zip(logged, types, strict=True)), logged


def _as_logged(
    chunk: ParquetChunk, log: DeltaTable, schema: pa.Schema, logged: Mapping[str, str]
) -> ParquetChunk:
    """Give a file the log's columns. Those that it lacks are null, and its others are left out."""
    # Delta's names ignore case.
    own = {stored.lower(): stored for stored in chunk.stored_names.values()}
    partitions = log.partitions[chunk.location]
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
    return replace(chunk, stored_names=stored_names, made=made, schema=schema, int96_unit="us")


def _takes_numbers_from_log(table: Table, log: DeltaTable, chunks: Sequence[ParquetChunk]) -> bool:
    """Tell whether the files alone do not settle the numbers, so a checkpoint must know the log."""
    numeric = set(table.roles.numeric)
    respelled = {
        name
        for chunk in chunks
        for name, stored in chunk.stored_names.items()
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


def _stored_in(files: Sequence[Location]) -> Facts:
    """The paths count too, since a partition's values are in them."""
    return {"files": files, "paths": list(map(str, files))}
