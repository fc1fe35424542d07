"""Parquet files. Each worker reads its own row groups, so nothing is copied first."""

import hashlib
import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dscen.errors import DscenError
from dscen.io import Location, ordered_map
from dscen.io.layout import rows_per_block
from dscen.io.parallel import MOST_AHEAD
from dscen.numerics.arrays import Flags, Integers
from dscen.sources.roles import Request
from dscen.sources.tables.files import explained
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.source import Table
from dscen.sources.tables.table_logs import DeltaTable
from dscen.sources.tables.typed import (
    OPTIONS,
    Columns,
    common_schema,
    converted,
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


class _Ranges(io.RawIOBase):
    """A distant file, of which each read is one request, with retries, for exactly those bytes."""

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
    distant_size: int
    """The size of a file that is read by a request for each range, and else 0."""
    version: bytes
    """What shows that the file is still the same."""
    starts: Integers
    """The first row of each row group, and then the number of all rows."""
    rows: range
    schema: pa.Schema
    stored_names: Mapping[str, str]
    """What the file calls each of its columns."""
    made: Mapping[str, pa.Scalar | range]
    """The columns that are not stored: a folder's value, or the range of a pandas index."""
    is_alone: bool

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def group_bytes(self) -> int:
        """About how much the longest row group takes in a distant file."""
        return max(1, self.distant_size * int(np.diff(self.starts).max()) // int(self.starts[-1]))

    def narrowed(self, columns: Sequence[str], rows: range) -> "ParquetChunk":
        return replace(self, rows=rows, schema=pa.schema(map(self.schema.field, columns)))

    def read(self) -> Iterator[pa.Table]:
        start, stop = self.rows.start, self.rows.stop
        batches = self._batches((self.starts[:-1] < stop) & (self.starts[1:] > start), self.rows)
        return (table[max(0, start - first) : stop - first] for first, table in batches)

    def take(self, rows: Integers) -> pa.Table:
        is_wanted, taken = np.diff(np.searchsorted(rows, self.starts)) > 0, []
        for first, table in self._batches(is_wanted, range(rows[0], rows[-1] + 1)):
            begin, end = np.searchsorted(rows, [first, first + table.num_rows])
            taken.append(table.take(rows[begin:end] - first))
        return pa.concat_tables(taken)

    def locate(self, row: int) -> str | None:
        return None if self.is_alone else f"row {row} of {self.location}"

    def _batches(self, is_wanted: Flags, rows: range) -> Iterator[tuple[int, pa.Table]]:
        """Return the row groups' batches that reach into these rows, each with its first row."""
        groups = np.flatnonzero(is_wanted).tolist()
        if not self.distant_size:
            return self._decoded(groups, rows)
        if self.distant_size <= _REQUEST_BYTES and 2 * len(self.schema) > len(self.stored_names):
            # One request serves better than Arrow's own, of which only eight are under way at once.
            return self._decoded(groups, rows, content=self.location.read() or b"")
        with self._opened() as file:
            metadata = file.metadata

        def requested(some: list[int]) -> Iterator[tuple[int, pa.Table]]:
            batches = self._decoded(some, rows, metadata=metadata)
            # Decoding the first batch fetches the bytes of all.
            return chain(list(islice(batches, 1)), batches)

        n_joined = max(1, _REQUEST_BYTES // self.group_bytes)
        joined = [groups[at : at + n_joined] for at in range(0, len(groups), n_joined)]
        ahead = max(1, _AHEAD_BYTES // (self.group_bytes * n_joined))
        return chain.from_iterable(ordered_map(requested, joined, ahead))

    def _decoded(
        self, groups: list[int], rows: range, **how: Any
    ) -> Iterator[tuple[int, pa.Table]]:
        at_once = bool(self.distant_size) and self.group_bytes <= _WHOLE_GROUP_BYTES
        stored = [self.stored_names[name] for name in self.schema.names if name not in self.made]
        step, are_neighbours = (
            rows_per_block(len(self.schema)),
            groups[-1] - groups[0] < len(groups),
        )
        with self._opened(pre_buffer=at_once, **how) as file:
            for some in [groups] if at_once and are_neighbours else [[group] for group in groups]:
                first = int(self.starts[some[0]])
                for batch in file.iter_batches(step, some, stored, use_threads=False):
                    # Arrow cannot start inside a group, so earlier rows are decoded too.
                    if first + batch.num_rows > rows.start:
                        yield first, self._completed(batch, first)
                    first += batch.num_rows
                    if first >= rows.stop:
                        return

    @contextmanager
    def _opened(self, **how: Any) -> Iterator[pq.ParquetFile]:
        with _opened(self.location, self.distant_size, **how) as file:
            if "metadata" not in how and _version(file) != self.version:
                raise _changed(self.location)
            yield file

    def _completed(self, batch: pa.RecordBatch, first: int) -> pa.Table:
        if batch.schema.equals(self.schema):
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
    partitions: Mapping[Location, Mapping[str, pa.Scalar]],
    name: str,
    request: Request,
    options: TableOptions,
    log: DeltaTable | None = None,
) -> Table:
    """Describe Parquet files, each with the labels of its partition, as one table.

    A Delta table's `log` says which columns there are.
    """
    options.refuse_all_but(OPTIONS, f"the Parquet table {name}")
    files = list(partitions)
    described = list(ordered_map(partial(_describe, partitions), files))
    chunks = [chunk for chunk, _ in described if chunk.n_rows]
    if log:
        chunks = _as_logged(chunks, log)
    elif chunks:
        schema = common_schema({str(chunk.location): chunk.schema for chunk in chunks})
        chunks = [replace(chunk, schema=schema) for chunk in chunks]
    table = Table(name, chunks, chunks[0].schema.names if chunks else [])
    if largest := max(chunk.distant_size for chunk in chunks):
        table.ahead = max(1, min(MOST_AHEAD, _AHEAD_BYTES // largest))
        group_bytes = min(_WHOLE_GROUP_BYTES, max(chunk.group_bytes for chunk in chunks))
        # The file that is being read has its requests under way, and so have the next.
        total = sum(chunk.distant_size for chunk in chunks)
        table.ahead_bytes = min(total, 3 * (_AHEAD_BYTES + group_bytes))
    with_typed_roles(table, {c for _, index in described for c in index}, request, options)
    if log and not set(table.roles.numeric).isdisjoint(log.partitions[files[0]]):
        files.append(log.commit)  # These numbers are in the log alone.
    # The paths count too, since a partition's values are in them.
    table.stored_in = partial(dict, files=files, paths=list(map(str, files)))
    return table


def folder_labels(file: Location, roots: Sequence[str]) -> dict[str, pa.Scalar]:
    """Return the labels that folders such as year=2024 give a file below one of these roots."""
    root = max((root for root in roots if file.url.startswith(root)), key=len, default=file.url)
    folders = file.url.removeprefix(root).split("/")[:-1]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return {key: pa.scalar(None if text == _HIVE_NULL else text, "string") for key, text in pairs}


@contextmanager
def _opened(
    location: Location, distant_size: int, content: bytes | None = None, **how: Any
) -> Iterator[pq.ParquetFile]:
    with explained(location):
        if content is not None:
            stream = pa.BufferReader(content)
        elif location.is_local:  # Arrow reads a disk by itself without the GIL.
            stream = pa.OSFile(location.path)
        else:
            stream = _Ranges(location, distant_size) if distant_size else location.open()
        with stream:
            yield pq.ParquetFile(
                stream,
                buffer_size=_DISTANT_BUFFER_BYTES if distant_size else _BUFFER_BYTES,
                page_checksum_verification=True,
                # As nanoseconds, the year 9999 in Parquet's old type would overflow unnoticed.
                coerce_int96_timestamp_unit="us",
                **{"pre_buffer": False} | how,
            )


def _changed(location: Location) -> DscenError:
    return DscenError(f"{location} changed while it was being read.\nOpen it again.")


def _version(file: pq.ParquetFile) -> bytes:
    return hashlib.sha256(pickle.dumps(file.metadata)).digest()


def _describe(
    partitions: Mapping[Location, Mapping[str, pa.Scalar]], location: Location
) -> tuple[ParquetChunk, list[str]]:
    """Return the file, and those of its columns that are an index or come from its folders."""
    size = location.size() if location.is_distant and location.sends_parts() else 0
    with _opened(location, size) as file:
        stored, version = file.schema_arrow, _version(file)
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    if len(set(names := stored.names)) < len(stored):
        raise DscenError(f"{location} has several columns of one name. Rename them.")
    columns, rows, made = Columns.of(stored), range(sum(sizes)), {}
    for level in (stored.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, dict) and level["name"] is not None:
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == len(rows):
                made[str(level["name"])] = values
    made = {k: v for k, v in {**made, **partitions[location]}.items() if k not in columns.places}
    fields = [(k, pa.int64() if isinstance(v, range) else v.type) for k, v in made.items()]
    chunk = ParquetChunk(
        location,
        size,
        version,
        np.cumsum([0, *sizes]),
        rows,
        pa.schema([*fields, *columns.schema]),
        {name: names[place] for name, place in columns.places.items()},
        made,
        is_alone=len(partitions) == 1,
    )
    return chunk, [*partitions[location], *made, *columns.index]


def _as_logged(chunks: Sequence[ParquetChunk], log: DeltaTable) -> list[ParquetChunk]:
    """Give the files the log's columns. Those that one lacks are null, and its others are left out.

    A column that pandas wrote, such as its index, keeps the name that it has in any Parquet file.
    """
    shown = {stored: name for chunk in chunks for name, stored in chunk.stored_names.items()}
    in_order = [*next(iter(log.partitions.values())), *log.schema.names]
    logged = {shown.get(name, name): log.schema.field(name) for name in in_order}
    schema = pa.schema((name, plain_type(column.type)) for name, column in logged.items())

    def as_logged(chunk: ParquetChunk) -> ParquetChunk:
        # Delta's names ignore case.
        own = {stored.lower(): stored for stored in chunk.stored_names.values()}
        found = {name: own.get(column.name.lower(), "") for name, column in logged.items()}
        made = {c.name: pa.scalar(None, c.type) for c in schema if not found[c.name]}
        made |= log.partitions[chunk.location]
        return replace(chunk, stored_names=found, made=made, schema=schema)

    return list(map(as_logged, chunks))
