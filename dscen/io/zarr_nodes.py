"""Arrays and groups, which Zarr opens through a store that raises where it would fill in."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeAlias

import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.errors import NodeNotFoundError, ZarrUserWarning
from zarr.storage import MemoryStore, WrapperStore

from dscen.errors import DscenError, silenced
from dscen.io.parallel import ordered_map
from dscen.io.redaction import redact
from dscen.io.retries import AccessError
from dscen.io.zarr_files import Files

Node: TypeAlias = Any
"""One of Zarr's arrays or groups, on a `StrictStore` of its own files."""

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zmetadata", ".zattrs")
_NO_MEMBERS = (*_DOCUMENTS, "", "..")


class AbsentChunkError(DscenError):
    """A chunk is absent, and the user has not said that the store is sparse."""


class StrictStore(WrapperStore[MemoryStore]):
    """Gives Zarr some files, and raises for a chunk that is absent, empty or cut short."""

    ends_in_blosc = False

    def __init__(self, files: Files):
        super().__init__(MemoryStore(read_only=True))  # Reading calls `get` alone.
        self.files = files
        self.documents: dict[str, bytes | AccessError | None] = {}
        """The answers to Zarr's requests for metadata, which it repeats as it opens a node."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start, length = 0, None
        if isinstance(byte_range, RangeByteRequest):
            start, length = byte_range.start, byte_range.end - byte_range.start
        elif isinstance(byte_range, SuffixByteRequest):
            start, length = -byte_range.suffix, byte_range.suffix
        # The loop's own few threads would limit the requests that are under way.
        with ThreadPoolExecutor(1) as thread:
            data = await asyncio.wrap_future(thread.submit(self._read, key, start, length))
        return None if data is None else prototype.buffer.from_bytes(data)

    def _read(self, key: str, start: int, length: int | None) -> bytes | None:
        if key in _DOCUMENTS:
            return self._document(key)
        if (data := self.files.read(key, start, length)) is None:
            raise AbsentChunkError
        if len(data) < (blosc_length(data) if self.ends_in_blosc else length or 1):
            raise ValueError("it is cut short")
        return data

    def _document(self, key: str) -> bytes | None:
        if key not in self.documents:
            try:
                self.documents[key] = self.files.read(key)
            except AccessError as error:
                # A bucket that may not be listed answers so for a key that is merely absent.
                self.documents[key] = error
        return found if isinstance(found := self.documents[key], bytes) else None


def blosc_length(head: bytes | memoryview) -> int:
    """Return the length in a chunk's header. Blosc trusts it, and would read beyond a cut chunk."""
    return max(16, int.from_bytes(head[12:16], "little"))


def open_node(files: Files) -> Node | None:
    """Open the array or group that is here, if any."""
    store, node = StrictStore(files), None
    try:
        # One format after the other, since most stores then take a single request.
        for version in (3, 2):
            with silenced(category=ZarrUserWarning), suppress(NodeNotFoundError):
                node = zarr.open(store, mode="r", zarr_format=version)
                break
    except DscenError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DscenError(
            f"The metadata of {files} is corrupt, or needs an extension that Zarr lacks "
            f"({redact(repr(error))}).\nCopy or write the store again."
        ) from None
    for key, answer in store.documents.items():
        # Without its attributes, a packed array would be read as its stored numbers.
        if isinstance(answer, AccessError) and (node is None or key == ".zattrs"):
            raise answer
    store.documents.clear()
    return node


def members_of(group: Node) -> dict[str, Node | None]:
    """Open each member from its own metadata, since the consolidated one can be stale.

    A member that only the consolidated metadata still has is `None`.
    """
    files, consolidated = group.store.files, group.metadata.consolidated_metadata
    known = [n for n in consolidated.metadata if n not in _NO_MEMBERS] if consolidated else []
    mapped: Any = ordered_map if files.is_distant else map
    # The requests for the known members are under way while the group is listed.
    opened = mapped(open_node, [files / name for name in known])
    try:
        listed = files.children()
    except DscenError:
        # A web server, or a bucket that allows reading only.
        if not known:
            raise
        listed = []
    new = [name for name in dict.fromkeys(listed) if name not in (*known, *_NO_MEMBERS)]
    nodes = [*opened, *mapped(open_node, [files / name for name in new])]
    members = dict(zip(known + new, nodes, strict=True))
    # Chunks without metadata: leaving the variable out would hide a broken copy.
    if bare := [name for name in known if members[name] is None and name in listed]:
        raise DscenError(f"{files / bare[0]} has lost its metadata. Copy the store again.")
    return {name: node for name, node in members.items() if node is not None or name in known}
