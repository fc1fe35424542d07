"""All that dscen takes from xarray's private parts, each with a fallback for when it has gone."""

import threading
from functools import cache
from importlib import import_module
from typing import Any

_held = threading.local()
_OWN_LOCK = threading.Lock()


def backing_array(variable: Any) -> Any:
    """Return what holds or reads a variable's values, without loading them."""
    if hasattr(variable, "_data"):
        return variable._data
    # A Dask array of one chunk keeps the lazy array in its graph.
    return variable.data if variable.chunks is not None else variable.chunk().data


def is_in_memory(variable: Any) -> bool:
    """Tell whether a variable is known to be loaded. Any other is read a piece at a time."""
    return bool(getattr(variable, "_in_memory", False))


def wrapped_array(wrapper: Any) -> Any:
    """Return the array inside one of xarray's lazy wrappers, or `None`."""
    if hasattr(wrapper, "_array"):
        return wrapper._array
    if type(wrapper).__name__ == "ZarrArrayWrapper" and hasattr(wrapper, "get_array"):
        return wrapper.get_array()
    return getattr(wrapper, "array", None)


class NetcdfLock:
    """Lets one thread at a time into the netCDF library, which crashes otherwise.

    xarray holds its lock while it reads values, but not while it reads a file's metadata, and its
    older versions close a forgotten file without it. This is the same lock, but its holder may take
    it again, so that it can be held around xarray's calls.
    """

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(_held, "depth", 0)
        if not depth and not _acquire_all(blocking):
            return False
        _held.depth = depth + 1
        return True

    def release(self) -> None:
        _held.depth -= 1
        if not _held.depth:
            for part in _lock_parts():
                part.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: Any) -> None:
        self.release()


def locked_store(path: str, group: str | None = None) -> Any:
    """Return a store for a local file, which is opened, read and closed under the lock alone."""
    from xarray.backends import CachingFileManager, NetCDF4DataStore

    lock: Any = NetcdfLock()
    manager = CachingFileManager(import_module("netCDF4").Dataset, path, mode="r", lock=lock)
    return NetCDF4DataStore(manager, group=group, mode="r", lock=lock)


@cache
def _lock_parts() -> tuple[Any, ...]:
    try:
        lock = import_module("xarray.backends.netCDF4_").NETCDF4_PYTHON_LOCK
    except (ImportError, AttributeError):
        return (_OWN_LOCK,)
    return tuple(getattr(lock, "locks", [lock]))


def _acquire_all(blocking: bool) -> bool:
    """Take every part or none. Where it fails, an older xarray keeps the parts that it got."""
    parts = _lock_parts()
    for count, part in enumerate(parts):
        if not part.acquire(blocking):
            for held in parts[:count]:
                held.release()
            return False
    return True
