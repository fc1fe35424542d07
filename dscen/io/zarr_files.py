"""The files of a Zarr store, and the documents that describe its arrays and groups.

Zarr's own way of opening a store believes consolidated metadata, which can be stale, and fails in a
bucket that refuses the request for an absent key. So each document is fetched here.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dscen.errors import DscenError
from dscen.io.location import Location
from dscen.io.parallel import ordered_map
from dscen.io.redaction import redact
from dscen.io.retries import AccessError, with_retries

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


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

        span: Any = None
        if length is not None:
            span = (
                SuffixByteRequest(-start) if start < 0 else RangeByteRequest(start, start + length)
            )
        file, prototype = self / key, default_buffer_prototype()
        found = file._run("read", lambda: self.store.get(file.key, prototype, span))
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


@dataclass(frozen=True)
class Node:
    """An array or a group, of format 2 or 3."""

    files: Files
    metadata: dict[str, Any]
    attributes: dict[str, Any]

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    def members(self) -> dict[str, "Node | None"]:
        """Read a group's members. One that only the consolidated metadata still has is `None`."""
        if self.metadata["zarr_format"] == 2:
            keys = (_document(self.files, ".zmetadata") or {}).get("metadata", {})
        else:
            keys = (self.metadata.get("consolidated_metadata") or {}).get("metadata", {})
        consolidated = [key.partition("/")[0] for key in keys]
        try:
            listed = self.files.children()
        except DscenError:
            # A web server, or a bucket that allows reading only.
            if not consolidated:
                raise
            listed = []
        names = [
            n for n in dict.fromkeys(consolidated + listed) if n not in (*_DOCUMENTS, "", "..")
        ]
        places = [self.files / name for name in names]
        nodes = (ordered_map if self.files.is_distant else map)(read_node, places)
        members = dict(zip(names, nodes, strict=True))
        # Chunks without metadata: leaving the variable out would hide a broken copy.
        if bare := [n for n in names if not members[n] and n in consolidated and n in listed]:
            raise DscenError(f"{self.files / bare[0]} has lost its metadata. Copy the store again.")
        return {name: node for name, node in members.items() if node or name in consolidated}


def read_node(files: Files) -> Node | None:
    """Read the array or group that is here, if any."""
    metadata, refusals = None, []
    for key in ("zarr.json", ".zarray", ".zgroup"):
        try:
            metadata = metadata or _document(files, key)
        except AccessError as error:
            # A bucket that may not be listed answers so for a key that is merely absent.
            refusals.append(error)
    if metadata is None:
        if refusals:
            raise refusals[0]
        return None
    if metadata.get("zarr_format") not in (2, 3):
        raise DscenError(
            f"{files} has Zarr format {metadata.get('zarr_format')}, but dscen reads formats 2 "
            "and 3.\nWrite it again in one of those."
        )
    old = metadata["zarr_format"] == 2
    attributes = _document(files, ".zattrs") if old else metadata.get("attributes")
    return Node(files, metadata, attributes or {})


def corrupt(what: str, files: Files, cause: object) -> DscenError:
    return DscenError(
        f"{what} of {files} cannot be decoded: {redact(cause)}.\nIt is corrupt, or its codec is "
        "not installed. Copy or write the store again."
    )


def _document(files: Files, key: str) -> dict[str, Any] | None:
    text = files.read(key)
    if text is None:
        return None
    try:
        document = json.loads(text)
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise DscenError(f"The metadata {files / key} is corrupt. Copy or write the store again.")
    return document


async def _gathered(names: Any) -> list[str]:
    return [name async for name in names]
