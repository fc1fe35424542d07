"""All that dscen takes from Zarr's private parts, each with a fallback for when it has gone."""

import asyncio
import os
from collections.abc import Coroutine
from contextlib import suppress
from functools import cache
from typing import Any
from zipfile import ZipInfo


def run_in_zarrs_loop(request: Coroutine[Any, Any, Any]) -> Any:
    """Wait for a request in Zarr's event loop, to which its stores' connections belong."""
    try:
        from zarr.core.sync import sync
    except ImportError:
        return asyncio.run_coroutine_threadsafe(request, _find_loop(os.getpid())).result()
    return sync(request)


@cache
def _find_loop(process: int) -> asyncio.AbstractEventLoop:
    """Have Zarr read from a store that notes the loop. A forked process has a loop of its own."""
    import zarr
    from zarr.storage import MemoryStore

    loops = []

    class NotingStore(MemoryStore):
        async def get(self, *_: Any, **__: Any) -> None:
            loops.append(asyncio.get_running_loop())

    with suppress(FileNotFoundError):
        zarr.open_group(NotingStore(read_only=True), mode="r")
    return loops[0]


def wrapped_store(store: Any) -> Any:
    """Return the store inside one of Zarr's wrappers, or `None`."""
    from zarr.storage import WrapperStore

    return getattr(store, "_store", None) if isinstance(store, WrapperStore) else None


def zip_members(store: Any) -> dict[str, ZipInfo] | None:
    """Return the members of an open `ZipStore` by name, or `None` where they cannot be told."""
    from zarr.storage import ZipStore

    if not isinstance(store, ZipStore) or not getattr(store, "_is_open", False):
        return None
    archive = getattr(store, "_zf", None)
    return None if archive is None else {member.filename: member for member in archive.infolist()}
