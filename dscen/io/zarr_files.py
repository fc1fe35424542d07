"""The files of a Zarr store, whether it has a path or a URL, or is one of Zarr's own objects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dscen.io.location import Location
from dscen.io.redaction import redact
from dscen.io.retries import with_retries


@dataclass(frozen=True, repr=False)
class StoreFiles:
    """One of Zarr's stores that has no path or URL, with the reading methods of a `Location`."""

    store: Any
    key: str = ""

    def __truediv__(self, key: str) -> "StoreFiles":
        return replace(self, key=f"{self.key}/{key}".strip("/"))

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    @property
    def url(self) -> str:
        return f"{self.store}/{self.key}".rstrip("/")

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

        extent: Any = None
        if length is not None:
            extent = (
                SuffixByteRequest(-start) if start < 0 else RangeByteRequest(start, start + length)
            )
        file, prototype = self / key, default_buffer_prototype()
        found = file._run("read", lambda: self.store.get(file.key, prototype, extent))
        return None if found is None else found.to_bytes()

    def children(self) -> list[str]:
        return sorted(self._run("list", lambda: _gathered(self.store.list_dir(self.key))))

    def keys(self) -> Iterator[str]:
        """Yield the keys of all files below, in any order."""
        prefix = f"{self.key}/".lstrip("/")
        for path in self._run("list", lambda: _gathered(self.store.list_prefix(prefix))):
            yield path.lstrip("/").removeprefix(prefix)

    def _run(self, verb: str, request: Any) -> Any:
        # A store's connections belong to Zarr's event loop, which has no public name.
        from zarr.core.sync import sync

        return with_retries(lambda: sync(request()), verb=verb, url=self.url)


Files: TypeAlias = Location | StoreFiles


def files_of(node: Any) -> Files:
    """Return the files of a Zarr store, group or array."""
    from zarr.abc.store import Store
    from zarr.storage import FsspecStore, LocalStore

    store, path = (node, "") if isinstance(node, Store) else (node.store, node.path)
    if type(store) is LocalStore:
        return Location.of(store.root) / path
    # A file system that reads through others, as Kerchunk's does, has no synchronous twin.
    if type(store) is not FsspecStore or hasattr(store.fs, "fs") or hasattr(store.fs, "fss"):
        return StoreFiles(store) / path
    # Its own reads, as through xarray, would take a chunk for absent that came after a listing.
    store.fs.invalidate_cache()
    fs = getattr(store.fs, "sync_fs", None)
    if fs is None:
        options = store.fs.storage_options | {"asynchronous": False}
        fs = type(store.fs)(*store.fs.storage_args, **options)
    return Location(fs.unstrip_protocol(store.path), path, given_fs=fs)


def unwrapped(files: Files) -> Files:
    """Return the files without Zarr's wrappers. Only list them: a wrapper may alter reads."""
    from zarr.storage import WrapperStore

    if isinstance(files, StoreFiles) and isinstance(files.store, WrapperStore):
        return unwrapped(files_of(files.store._store) / files.key)
    return files


def locations_of(files: Files) -> tuple[str, ...]:
    """Return the path or URL of the whole store, if it has one."""
    if isinstance(files := unwrapped(files), Location):
        return (files.root if files.given_fs is None else files.fs.unstrip_protocol(files.root),)
    archive = getattr(files.store, "path", None)
    return (str(archive),) if archive else ()


async def _gathered(names: Any) -> list[str]:
    return [name async for name in names]
