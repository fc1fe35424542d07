"""One thread at a time in the netCDF library, which crashes otherwise.

xarray holds its lock while it reads values, but not while it reads a file's metadata. Its older
versions also close a forgotten file without it.
"""

import threading
from importlib import import_module
from typing import Any, cast

from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.locks import CombinedLock
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

_held = threading.local()


class NetcdfLock:
    """xarray's lock, which its holder may take again, so that it can be held around xarray."""

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(_held, "depth", 0)
        if not depth and not _acquire_all(blocking):
            return False
        _held.depth = depth + 1
        return True

    def release(self) -> None:
        _held.depth -= 1
        if not _held.depth:
            NETCDF4_PYTHON_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: Any) -> None:
        self.release()


def locked_store(path: str, group: str | None = None) -> NetCDF4DataStore:
    """A local file that is opened, read and closed under the lock alone."""
    lock: Any = NetcdfLock()
    manager = CachingFileManager(import_module("netCDF4").Dataset, path, mode="r", lock=lock)
    return NetCDF4DataStore(manager, group=group, mode="r", lock=lock)


def _acquire_all(blocking: bool) -> bool:
    """Where it fails, an older xarray's own `acquire` keeps the parts that it got, for good."""
    parts = cast(CombinedLock, NETCDF4_PYTHON_LOCK).locks
    for count, part in enumerate(parts):
        if not part.acquire(blocking):
            for held in parts[:count]:
                held.release()
            return False
    return True
