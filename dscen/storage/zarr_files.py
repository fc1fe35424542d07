"""The files of a Zarr store, whether it was given by its place or as one of Zarr's objects."""

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

from dscen.errors import DscenError
from dscen.storage.location import Location
from dscen.storage.redaction import redact
from dscen.storage.retries import with_retries

T = TypeVar("T")
R = TypeVar("R")

_CONCURRENT_REQUESTS = 8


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

    def read(self, key: str = "", start: int = 0, length: int | None = None) -> bytes | None:
        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.buffer import default_buffer_prototype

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
        return sorted(self._run("list", lambda: _gathered(self.store.list_dir(self.key))))

    def keys(self) -> list[str]:
        prefix = f"{self.key}/".lstrip("/")
        paths = self._run("list", lambda: _gathered(self.store.list_prefix(prefix)))
        return sorted(path.lstrip("/").removeprefix(prefix) for path in paths)

    def stamps(self) -> dict[str, str]:
        fs = getattr(self.store, "fs", None)
        if fs is not None:
            fs.invalidate_cache()
            path = f"{self.store.path}/{self.key}".rstrip("/")
            found = self._run("list", lambda: fs._find(path, detail=True))
            return Location.stamps_of(found, path)
        if (wrapped := _wrapped(self.store)) is not None:
            return (files_of(wrapped) / self.key).stamps()
        # Zarr's interface tells neither times nor versions.
        return {key: hashlib.sha256(self.read(key) or b"").hexdigest() for key in self.keys()}

    def _run(self, verb: str, request: Callable[[], Any]) -> Any:
        from zarr.core.sync import sync

        return with_retries(lambda: sync(request()), verb=verb, url=self.url)


Files: TypeAlias = Location | StoreFiles


def files_of(node: Any) -> Files:
    """The files of a Zarr store, group or array."""
    from zarr.abc.store import Store
    from zarr.storage import LocalStore

    store, path = (node, "") if isinstance(node, Store) else (node.store, node.path)
    return (Location.of(store.root) if type(store) is LocalStore else StoreFiles(store)) / path


def keys_of(files: Files) -> set[str]:
    """Those of all files below; none where listing is not possible."""
    if files.url.startswith(("http://", "https://")):
        return set()
    try:
        return set(files.stamps() if isinstance(files, Location) else files.keys())
    except DscenError:
        return set()


def locations_of(files: Files) -> tuple[str, ...]:
    """The path or URL of the whole store, if it has one."""
    if isinstance(files, Location):
        return (files.root if files.given_fs is None else files.fs.unstrip_protocol(files.root),)
    if (wrapped := _wrapped(files.store)) is not None:
        return locations_of(files_of(wrapped))
    if hasattr(files.store, "fs"):
        return (StoreFiles(files.store).url,)
    archive = getattr(files.store, "path", None)
    return (str(archive),) if archive else ()


def map_requests(files: Files, request: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Several requests at once, where each waits for a network."""
    if len(items) < 2 or (isinstance(files, Location) and files.is_local):
        return [request(item) for item in items]
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(request, items))


def _wrapped(store: Any) -> Any:
    from zarr.storage import WrapperStore

    return store._store if isinstance(store, WrapperStore) else None


async def _gathered(names: Any) -> list[str]:
    return [name async for name in names]
