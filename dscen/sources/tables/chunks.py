"""The chunks of a table's rows, and the temporary files for those that do not stay in memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import dask
import numpy as np
import pyarrow as pa

from dscen.errors import DscenError
from dscen.io.retries import explain
from dscen.numerics.arrays import Integers

MEMORY_BYTES = 256 * 2**20
"""A parsed table that outgrows this moves to a temporary file."""
LINE = "\0line"
"""The column that holds each row's line. No text table can have this name."""

_default: ContextVar[Path | None] = ContextVar("default", default=None)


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


@dataclass(frozen=True)
class Stored:
    """Where a table lies in a temporary file."""

    path: str
    offset: int
    size: int
    rows: range
    columns: Sequence[str]

    def load(self) -> pa.Table:
        try:
            with pa.OSFile(self.path) as file:
                file.seek(self.offset)
                table = pa.ipc.open_stream(file.read_buffer(self.size)).read_all()
                return table.select(self.columns)[self.rows.start : self.rows.stop]
        except FileNotFoundError:
            raise DscenError(
                f"The table is too large to send to the workers, and they cannot see its parsed "
                f"copy in {Path(self.path).parent}.\nRun dscen convert (dscen.convert) to write it "
                "as a Zarr store where they can read it, or set DASK_TEMPORARY_DIRECTORY to a "
                "folder that they share with this machine."
            ) from None


@dataclass(frozen=True, repr=False)
class HeldChunk:
    """Rows in memory or in a temporary file."""

    content: pa.Table | Stored
    place: str = ""
    """Says where a row is, with {} for its cell in the column `marker`."""
    marker: str = LINE

    @property
    def n_rows(self) -> int:
        return len(self.content.rows if isinstance(self.content, Stored) else self.content)

    def narrowed(self, columns: Sequence[str], rows: range) -> "HeldChunk":
        if isinstance(self.content, Stored):
            return replace(self, content=replace(self.content, rows=rows, columns=list(columns)))
        return replace(self, content=self.content.select(list(columns))[rows.start : rows.stop])

    def read(self) -> Iterator[pa.Table]:
        yield self._table()

    def take(self, rows: Integers) -> pa.Table:
        if (np.diff(rows) == 1).all():
            return self._table().slice(rows[0], len(rows))
        return self._table().take(rows)

    def locate(self, row: int) -> str | None:
        if not self.place:
            return None
        return self.place.replace("{}", str(self._table()[self.marker][row].as_py()), 1)

    def _table(self) -> pa.Table:
        return self.content.load() if isinstance(self.content, Stored) else self.content


class Spool:
    """Collects chunks. Its file, if it needs one, lasts as long as this object."""

    def __init__(self) -> None:
        self.chunks: list[HeldChunk] = []
        self._held = 0
        self._path: str | None = None

    def add(self, table: pa.Table, place: str) -> None:
        self.chunks.append(HeldChunk(table, place))
        self._held += table.nbytes
        if self._held <= MEMORY_BYTES:
            return
        first = -1 if self._path else 0
        self._path = self._path or scratch_file(self)
        try:
            self.chunks[first:] = [_stored(chunk, self._path) for chunk in self.chunks[first:]]
        except OSError as error:
            raise scratch_error(error) from None


def _stored(chunk: HeldChunk, path: str) -> HeldChunk:
    assert isinstance(chunk.content, pa.Table)
    with Path(path).open("ab") as file:
        offset = file.tell()
        with pa.ipc.new_stream(file, chunk.content.schema) as stream:
            stream.write_table(chunk.content)
        size, table = file.tell() - offset, chunk.content
    return replace(chunk, content=Stored(path, offset, size, range(len(table)), table.column_names))


@contextmanager
def scratch_in(folder: Path | None) -> Iterator[None]:
    """Keep this thread's temporary files in a folder, unless the user has configured one."""
    token = _default.set(folder)
    try:
        yield
    finally:
        _default.reset(token)


def scratch_file(owner: object) -> str:
    """Create an empty file that lasts as long as `owner`, and return its path."""
    try:
        _folder().mkdir(parents=True, exist_ok=True)
        handle, path = tempfile.mkstemp(".tmp", ".dscen-", _folder())
    except OSError as error:
        raise scratch_error(error) from None
    os.close(handle)
    weakref.finalize(owner, Path(path).unlink, missing_ok=True)
    return path


def scratch_error(error: OSError) -> DscenError:
    failure = explain(error, verb="keep a copy of the table in", url=str(_folder()))
    return type(failure)(f"{failure} DASK_TEMPORARY_DIRECTORY names another folder for it.")


def _folder() -> Path:
    configured = dask.config.get("temporary-directory", None)
    return Path(configured or _default.get() or tempfile.gettempdir()).absolute()
