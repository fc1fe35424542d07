"""The chunks of a table's rows, and the temporary files for those that do not stay in memory."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import dask
import pyarrow as pa

from dscen.errors import DscenError
from dscen.io.retries import explain
from dscen.numerics.arrays import Integers

MEMORY_BYTES = 256 * 2**20
"""A parsed table that outgrows this moves to a temporary file."""
LINE = "\0line"
"""The column that holds each row's line. No text table can have this name."""

_scratch: ContextVar[Path | None] = ContextVar("scratch", default=None)


class Chunk(Protocol):
    """Consecutive rows of a table. A chunk pickles, and holds no rows but its own."""

    @property
    def n_rows(self) -> int: ...

    def narrowed(self, columns: Sequence[str], rows: range) -> "Chunk":
        """Return a chunk with only these columns and rows, of one that has all its own."""

    def read(self) -> Iterator[pa.Table]:
        """Return the rows, in tables of bounded size."""

    def take(self, rows: Integers) -> pa.Table:
        """Return these rows, whose positions ascend."""

    def locate(self, row: int) -> str | None:
        """Say where a user finds the row, if there is more to say than its position."""


@dataclass(frozen=True, repr=False)
class HeldChunk:
    """Rows in memory, or in a temporary file."""

    content: pa.Table | tuple[str, int, int]
    """The rows, or the path, offset and size of the Arrow stream that holds them."""
    columns: Sequence[str]
    rows: range
    place: str = ""
    """Says where a row of a text is, with {} for its line."""

    @classmethod
    def of(cls, table: pa.Table, place: str = "") -> "HeldChunk":
        return cls(table, table.column_names, range(len(table)), place)

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    def narrowed(self, columns: Sequence[str], rows: range) -> "HeldChunk":
        narrower = replace(self, columns=list(columns), rows=rows)
        return narrower if isinstance(self.content, tuple) else self.of(narrower.load())

    def read(self) -> Iterator[pa.Table]:
        yield self.load()

    def take(self, rows: Integers) -> pa.Table:
        return self.load().take(rows)

    def locate(self, row: int) -> str | None:
        return self.place and self.place.replace("{}", str(self.load()[LINE][row]), 1)

    def load(self) -> pa.Table:
        table = _loaded(*self.content) if isinstance(self.content, tuple) else self.content
        return table.select(self.columns)[self.rows.start : self.rows.stop]


def _loaded(path: str, offset: int, size: int) -> pa.Table:
    try:
        with pa.OSFile(path) as file:
            file.seek(offset)
            return pa.ipc.open_stream(file.read_buffer(size)).read_all()
    except FileNotFoundError:
        raise DscenError(
            f"The table is too large to send to the workers, and they cannot see its parsed "
            f"copy in {Path(path).parent}.\nRun dscen convert (dscen.convert) to write it "
            "as a Zarr store where they can read it, or set DASK_TEMPORARY_DIRECTORY to a "
            "folder that they share with this machine."
        ) from None


def recut(tables: Iterable[pa.Table], step: int) -> Iterator[pa.Table]:
    """Yield the rows in contiguous tables of `step` rows; the last may be shorter."""
    held: list[pa.Table] = []
    count = 0
    for table in tables:
        while count + len(table) >= step:
            yield pa.concat_tables([*held, table.slice(0, step - count)]).combine_chunks()
            held, table, count = [], table.slice(step - count), 0
        if len(table):
            held, count = [*held, table], count + len(table)
    if count:
        yield pa.concat_tables(held).combine_chunks()


class Spool:
    """Collects chunks. Its file, if it needs one, lasts as long as this object."""

    def __init__(self) -> None:
        self.chunks: list[HeldChunk] = []
        self._n_bytes = 0
        self._path = ""

    def add(self, table: pa.Table, place: str = "") -> None:
        self.chunks += [HeldChunk.of(table, place)] if len(table) else []
        self._n_bytes += table.nbytes
        if self._n_bytes > MEMORY_BYTES and len(table):
            first = -1 if self._path else 0
            self._path = self._path or scratch_file(self)
            with _explained():
                self.chunks[first:] = map(self._stored, self.chunks[first:])

    def _stored(self, chunk: HeldChunk) -> HeldChunk:
        table = chunk.load()
        with Path(self._path).open("ab") as file:
            offset = file.tell()
            with pa.ipc.new_stream(file, table.schema) as stream:
                stream.write_table(table)
            return replace(chunk, content=(self._path, offset, file.tell() - offset))


@contextmanager
def scratch_in(folder: Path | None) -> Iterator[None]:
    """Keep this thread's temporary files in a folder, unless the user has named one."""
    token = _scratch.set(folder)
    try:
        yield
    finally:
        _scratch.reset(token)


def scratch_file(owner: object, content: Iterable[bytes] = ()) -> str:
    """Create a file that lasts as long as `owner`, and return its path."""
    with _explained():
        _folder().mkdir(parents=True, exist_ok=True)
        handle, path = tempfile.mkstemp(".tmp", ".dscen-", _folder())
        weakref.finalize(owner, Path(path).unlink, missing_ok=True)
        with os.fdopen(handle, "wb") as file:
            file.writelines(content)
    return path


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        failure = explain(error, verb="keep a copy of the table in", url=str(_folder()))
        raise type(failure)(f"{failure} DASK_TEMPORARY_DIRECTORY names another folder.") from None


def _folder() -> Path:
    chosen = dask.config.get("temporary-directory", None) or _scratch.get()
    return Path(chosen or tempfile.gettempdir()).absolute()
