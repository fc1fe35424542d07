"""The files of a Zarr store, whether it was given by its place or as one of Zarr's objects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

from dscen.io import filesystems
from dscen.io.location import Location
from dscen.io.read_ahead import ReadAhead
from dscen.io.redaction import redact
from dscen.io.retries import with_retries
from dscen.io.zarr_internals import run_in_zarrs_loop, wrapped_store

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True, repr=False)
class StoreFiles:
    """A `zarr.abc.store.Store`, with the reading methods of a `Location`."""

    store: Any
    key: str = ""

    def __truediv__(self, key: str) -> "StoreFiles":
        return replace(self, key=f"{self.key}/{key}".strip("/"))

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    @property
    def url(self) -> str:
        fs = getattr(self.store, "fs", None)
        root = str(self.store) if fs is None else fs.unstrip_protocol(self.store.path)
        return f"{root}/{self.key}".rstrip("/")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "StoreFiles | None":
        return replace(self, key=self.key.rpartition("/")[0]) if self.key else None

    @property
    def is_distant(self) -> bool:
        from zarr.storage import MemoryStore, ZipStore

        files = unwrapped(self)
        if isinstance(files, Location):
            return files.is_distant
        return not isinstance(files.store, MemoryStore | ZipStore)

    def read(self, key: str = "", start: int = 0, length: int | None = None) -> bytes | None:
        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.buffer import default_buffer_prototype
        from zarr.storage import FsspecStore

        if type(self.store) is FsspecStore:
            return _through_fsspec(self).read(key, start, length)
        span: Any = None
        if length is not None:
            span = (
                SuffixByteRequest(-start) if start < 0 else RangeByteRequest(start, start + length)
            )
        file = self / key
        found = file._run(
            "read", lambda: self.store.get(file.key, default_buffer_prototype(), span)
        )
        return None if found is None else found.to_bytes()

    def children(self) -> list[str]:
        forget_listings(self)
        return sorted(self._run("list", lambda: _gathered(self.store.list_dir(self.key))))

    def keys(self) -> Iterator[str]:
        """Yield the keys of all files below, in any order."""
        prefix = f"{self.key}/".lstrip("/")
        for path in filesystems.pages_of(None, aiter(self.store.list_prefix(prefix))):
            yield path.lstrip("/").removeprefix(prefix)

    def _run(self, verb: str, request: Callable[[], Any]) -> Any:
        return with_retries(lambda: run_in_zarrs_loop(request()), verb=verb, url=self.url)


Files: TypeAlias = Location | StoreFiles


def files_of(node: Any) -> Files:
    """Return the files of a Zarr store, group or array."""
    from zarr.abc.store import Store
    from zarr.storage import LocalStore

    store, path = (node, "") if isinstance(node, Store) else (node.store, node.path)
    return (Location.of(store.root) if type(store) is LocalStore else StoreFiles(store)) / path


def unwrapped(files: Files) -> Files:
    """Return the files without Zarr's wrappers. Only list them: a wrapper may alter reads."""
    if isinstance(files, Location):
        return files
    if (wrapped := wrapped_store(files.store)) is not None:
        return unwrapped(files_of(wrapped) / files.key)
    return _through_fsspec(files) if hasattr(files.store, "fs") else files


def forget_listings(files: Files) -> None:
    """Drop cached listings, by which the library that reads next might take a chunk for absent."""
    files = unwrapped(files)
    if isinstance(files, Location) and not files.is_local:
        filesystems.forget_listings(files.fs)


def keys_of(files: Files) -> Iterator[str]:
    """Yield the keys of all files below, in any order. Its errors are the library's."""
    files = unwrapped(files)
    return files.keys() if isinstance(files, StoreFiles) else (key for key, _ in files.entries())


def locations_of(files: Files) -> tuple[str, ...]:
    """Return the path or URL of the whole store, if it has one."""
    if isinstance(files, Location):
        return (files.root if files.given_fs is None else files.fs.unstrip_protocol(files.root),)
    if (wrapped := wrapped_store(files.store)) is not None:
        return locations_of(files_of(wrapped))
    if hasattr(files.store, "fs"):
        return (StoreFiles(files.store).url,)
    archive = getattr(files.store, "path", None)
    return (str(archive),) if archive else ()


def map_requests(files: Files, request: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Make the requests, several at once where each waits for a network."""
    return list(ReadAhead(request, items) if files.is_distant else map(request, items))


def _through_fsspec(files: StoreFiles) -> Location:
    fs, path = filesystems.mark_as_zarrs(files.store.fs), files.store.path
    url = fs.unstrip_protocol(path)
    root = url if filesystems.path_in(fs, url) == path else path
    return Location(root, files.key, given_fs=fs)


async def _gathered(names: Any) -> list[str]:
    return [name async for name in names]
