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


class Piece(Protocol):
    """A run of a table's rows. It pickles, and holds no rows but its own."""

    @property
    def n_rows(self) -> int: ...

    def narrowed(self, columns: Sequence[str]) -> "Piece":
        """Return the same rows, with only these columns."""

    def read(self, start: int, stop: int) -> Iterator[pa.Table]:
        """Yield these rows, in parts of bounded size."""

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

    def load(self) -> pa.Table:
        try:
            with pa.OSFile(self.path) as file:
                file.seek(self.offset)
                return pa.ipc.open_stream(file.read_buffer(self.size)).read_all()
        except FileNotFoundError:
            raise DscenError(
                f"The table is too large to send to the workers, and they cannot see its parsed "
                f"copy in {Path(self.path).parent}.\nRun dscen convert (dscen.convert) to write it "
                "as a Zarr store where they can read it, or set DASK_TEMPORARY_DIRECTORY to a "
                "folder that they share with this machine."
            ) from None


@dataclass(frozen=True, repr=False)
class ParsedPiece:
    content: pa.Table | Stored
    n_rows: int
    place: str = ""
    """Says where a row is, with {} for its cell in the column `marker`."""
    marker: str = LINE
    columns: Sequence[str] | None = None

    def narrowed(self, columns: Sequence[str]) -> "ParsedPiece":
        if isinstance(self.content, Stored):
            return replace(self, columns=list(columns))
        return replace(self, content=self.content.select(list(columns)))

    def read(self, start: int, stop: int) -> Iterator[pa.Table]:
        yield self._table().slice(start, stop - start)

    def take(self, rows: Integers) -> pa.Table:
        if (np.diff(rows) == 1).all():
            return self._table().slice(rows[0], len(rows))
        return self._table().take(rows)

    def locate(self, row: int) -> str | None:
        if not self.place:
            return None
        return self.place.replace("{}", str(self._table()[self.marker][row].as_py()), 1)

    def _table(self) -> pa.Table:
        table = self.content.load() if isinstance(self.content, Stored) else self.content
        return table if self.columns is None else table.select(self.columns)


class Spool:
    """Collects pieces. Its file, if it needs one, lasts as long as this object."""

    def __init__(self) -> None:
        self.pieces: list[ParsedPiece] = []
        self._held = 0
        self._path: str | None = None

    def add(self, table: pa.Table, place: str) -> None:
        self.pieces.append(ParsedPiece(table, table.num_rows, place))
        self._held += table.nbytes
        if self._held <= MEMORY_BYTES:
            return
        first = -1 if self._path else 0
        self._path = self._path or scratch_file(self)
        try:
            self.pieces[first:] = [_stored(piece, self._path) for piece in self.pieces[first:]]
        except OSError as error:
            raise scratch_error(error) from None


def _stored(piece: ParsedPiece, path: str) -> ParsedPiece:
    assert isinstance(piece.content, pa.Table)
    with Path(path).open("ab") as file:
        offset = file.tell()
        with pa.ipc.new_stream(file, piece.content.schema) as stream:
            stream.write_table(piece.content)
        return replace(piece, content=Stored(path, offset, file.tell() - offset))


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
