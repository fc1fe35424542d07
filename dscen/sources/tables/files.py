"""Finding the files of a table, and reading the bytes inside them."""

import bz2
import glob
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.atomic import ROOT_METADATA
from dscen.io.retries import explain
from dscen.sources.tables.chunks import scratch_file
from dscen.sources.tables.options import require_small_workbook
from dscen.sources.tables.table_logs import natural_order, refuse_logs

PARQUET = (".parquet", ".pq", ".parq")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls")
ARROW = (".arrow", ".arrows", ".feather", ".ipc")
NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".lz4", ".zip")
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    rb"\x04\x22\x4d\x18": partial(pa.CompressedInputStream, compression="lz4"),
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)
CHUNK_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Sheet:
    """Text that may hold tables: a file, or a member of an archive."""

    chunks: Callable[[], Iterator[bytes]]
    """Each call reads it anew."""
    title: str = ""
    """Its name within the file."""
    labels: tuple[str, ...] = ()
    """The columns that its format makes labels."""


class TableFile:
    """A file that can be read more than once."""

    def __init__(self, location: Location, *, in_ranges: bool = False):
        """A pipe is copied. So is a remote file, unless it is Parquet or to be read `in_ranges`."""
        self.location = self._nearest = location
        self.name = location.name
        if location.is_local and Path(location.path).is_fifo():
            with Path(location.path).open("rb") as pipe:  # fsspec would seek, which a pipe cannot.
                self._nearest = Location.of(scratch_file(self, read_chunks(pipe)))
        elif not (location.is_local or in_ranges or location.suffix in PARQUET):
            self._nearest = Location.of(scratch_file(self))
            location.download(self._nearest.path)

    @cached_property
    def magic(self) -> bytes:
        return self._nearest.read(length=16) or b""

    @property
    def is_parquet(self) -> bool:
        return self.location.suffix in PARQUET or self.magic.startswith(b"PAR1")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._nearest.open() as stream, explained(self.location):
            yield stream

    def chunks(self, member: str = "") -> Iterator[bytes]:
        """Yield the unpacked bytes of the file, or of this member of a zip archive."""
        unpack = next((u for magic, u in _UNPACKERS.items() if re.match(magic, self.magic)), None)
        with self.open() as file:
            if member:
                with zipfile.ZipFile(file) as archive:
                    yield from read_chunks(archive.open(member))
            else:
                yield from read_chunks(unpack(file) if unpack else file)

    @cached_property
    def members(self) -> dict[str, int]:
        """The unpacked size of each file in a zip archive, if this is one."""
        if not self.magic.startswith(b"PK\x03\x04"):
            return {}
        with self.open() as file, zipfile.ZipFile(file) as archive:
            if any(entry.flag_bits & 1 for entry in archive.infolist()):
                raise DscenError(f"{self.name} is locked with a password. Unpack it first.")
            return {entry.filename: entry.file_size for entry in archive.infolist()}

    @property
    def visible_members(self) -> list[str]:
        return [name for name in self.members if is_visible(name) and name[-1] != "/"]

    def packed_workbooks(self) -> "Iterator[TableFile]":
        """Yield an archive's workbooks, unless it holds CSV. A .txt file is a description."""
        names = self.visible_members
        has_csv = any(_suffix(name) in _TEXT and _suffix(name) != ".txt" for name in names)
        for name in names:
            if _suffix(name) in _WORKBOOKS and not has_csv:
                require_small_workbook(self.members[name], self.name)
                book = TableFile(Location.of(scratch_file(self, self.chunks(name))))
                book.location, book.name = self.location, name
                yield book

    def text_sheets(self) -> list[Sheet]:
        if not (names := self.visible_members):
            return [Sheet(self.chunks)]
        others = [name for name in names if _suffix(name) not in _WORKBOOKS]
        names = [name for name in names if _suffix(name) in _TEXT] or others
        return [Sheet(partial(self.chunks, name), name) for name in names]


def netcdf_members(file: TableFile) -> list[str]:
    """List an archive's NetCDF files, unless it holds tables too. A .txt file is a description."""
    names = file.visible_members
    is_table = (has_table_suffix(name) and _suffix(name) != ".txt" for name in names)
    if not names or any(is_table) or not file.members.keys().isdisjoint(ROOT_METADATA):
        return []
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        return [name for name in names if archive.open(name).read(4) in NETCDF_SIGNATURES]


def read_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, CHUNK_BYTES), b"")


@contextmanager
def explained(location: Location) -> Iterator[None]:
    """Turn the errors of reading and decoding a file into dscen's own."""
    try:
        yield
    except DscenError:
        raise
    except pa.ArrowNotImplementedError as error:
        raise DscenError(
            f"{location.name} holds something that PyArrow cannot read: {error}.\nWrite it "
            "again with plainer types, such as Int64 for Polars' Int128, or pass the result of "
            "polars.scan_parquet or polars.scan_ipc to dscen in Python."
        ) from None
    except _DAMAGE as error:
        # The errors of a disk or a network have a number, and those of a decoder have none.
        if getattr(error, "errno", None) or isinstance(error, ConnectionError | TimeoutError):
            raise explain(error, verb="read", url=location.url) from None
        raise damaged(location.name, error) from None


def damaged(name: str, cause: object) -> DscenError:
    """Return the error for a file that cannot be decoded."""
    return DscenError(
        f"{name} is truncated or damaged: {str(cause).rstrip('.')}.\nDownload or export it again."
    )


def find_files(paths: Sequence[Any]) -> list[Location]:
    """Return the files that these paths, URLs, folders and globs stand for, each once."""
    found = []
    for location in map(Location.of, paths):
        if location.is_dir():
            files = tables_in(location)
            if not files:
                raise DscenError(f"The folder {location} holds no tables. Name a file in it.")
            found += files
        elif is_glob(location):
            found += find_files(matches_of(location))
        else:
            found.append(location)
    distinct: dict[str, Location] = {}
    for file in found:
        distinct.setdefault(file.resolved, file)
    return list(distinct.values())


def tables_in(folder: Location) -> list[Location]:
    """Return a folder's Parquet files at any depth, or failing those its other tables."""
    keys = folder.all_keys()
    refuse_logs(folder, keys)
    keys = sorted(filter(is_visible, keys), key=natural_order)
    parquet = [key for key in keys if _suffix(key) in PARQUET]
    others = [key for key in keys if has_table_suffix(key) and "/" not in key]
    # Beside CSV files, a .txt file is their description.
    proper = [key for key in others if _suffix(key) != ".txt"]
    rarer = [key for key in keys if _suffix(key) in (*ARROW, ".epw") and "/" not in key]
    return [folder / key for key in parquet or proper or rarer or others]


def has_table_suffix(path: str) -> bool:
    return _suffix(path) in PARQUET + _TEXT + _WORKBOOKS + _PACKED


def is_glob(location: Location) -> bool:
    # A question mark starts a URL's query, and brackets are common in the names of real files.
    marks = "*?[" if location.is_local else "*["
    path = location.url if location.is_local else location.url.partition("?")[0]
    return any(mark in path for mark in marks) and not location.exists()


def matches_of(pattern: Location) -> list[str]:
    if pattern.is_local:
        # The working folder's name is no pattern, whatever brackets it holds.
        path, here = Path(pattern.path), Path.cwd()
        if path.is_relative_to(here):
            path = Path(glob.escape(str(here))) / path.relative_to(here)
        found = glob.glob(str(path), recursive=True)  # noqa: PTH207
        paths = [Path(match).as_posix() for match in found]
    else:
        found = pattern.attempt("list", lambda: pattern.fs.glob(pattern.path))
        # The URL's start may hold a host and credentials, which the listed paths lack.
        start = pattern.url.removesuffix(pattern.path)
        paths = [
            pattern.fs.unstrip_protocol(p) if start == pattern.url else start + p for p in found
        ]
    paths = [path for path in paths if is_visible(PurePosixPath(path).name)]
    if not paths:
        raise DscenError(f"No file matches {pattern}. Check the path or the pattern.")
    return sorted(paths, key=natural_order)


def _suffix(path: str) -> str:
    return PurePosixPath(path).suffix.lower()


def is_visible(key: str) -> bool:
    return not any(part.startswith((".", "_", "~$")) for part in key.split("/"))
