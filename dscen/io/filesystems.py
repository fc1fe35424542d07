"""What dscen must know of fsspec's file systems to read them safely and with few requests.

The private names of fsspec and s3fs are used only here, each with a fallback.
"""

import errno
import os
import re
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeAlias

from dscen.io import web
from dscen.io.read_ahead import MOST_REQUESTS
from dscen.io.zarr_internals import run_in_zarrs_loop

Entry: TypeAlias = tuple[str, dict[str, Any]]
"""A file's key below some place, and what the listing says of it."""

ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

_ARCHIVES = ("zip", "tar", "libarchive")
_PAGE = 1000


def connect(url: str) -> tuple[Any, str]:
    """Return the file system for a URL, and what it calls that place."""
    from fsspec.config import conf
    from fsspec.core import url_to_fs

    if url.startswith(web.PREFIXES):
        return url_to_fs(url, **web.settings())
    if chain := re.fullmatch(r"(.*?::)((https?)://.*)", url):
        links, address, protocol = chain.groups()
        options = {protocol: web.settings()}
        if "cache" not in links and not _can_seek(*connect(address)):
            # An archive is read at many places. An earlier connection's copy may be stale.
            url = f"{links}simplecache::{address}"
            options["simplecache"] = {"skip_instance_cache": True}
        return url_to_fs(url, **options)
    if not url.startswith(("s3://", "s3a://")):
        return url_to_fs(url)
    # botocore opens only ten connections unless it is told otherwise.
    chosen = {**conf.get("s3", {}), **conf.get("s3a", {})}.get("config_kwargs") or {}
    settings = {"max_pool_connections": MOST_REQUESTS, **chosen}
    return _connector(os.getpid()).submit(url_to_fs, url, config_kwargs=settings).result()


def _can_seek(fs: Any, url: str) -> bool:
    """Tell whether fsspec can move about in a file that it opens on a web server."""
    return size_for_ranges(fs, url) is not None and bool(fs.info(url)["size"])


@cache
def _connector(process: int) -> ThreadPoolExecutor:
    """Return the one thread that connects: an older fsspec slowly builds a client for each."""
    return ThreadPoolExecutor(1, "dscen-connector")


def path_in(fs: Any, url: str) -> str:
    """Return what a file system calls the place at a URL."""
    if hasattr(fs, "_strip_protocol"):
        return fs._strip_protocol(url)
    from fsspec.core import strip_protocol

    return strip_protocol(url) if "://" in url else url


def referenced_bytes(fs: Any, key: str) -> tuple[Any, int | None, int | None]:
    """Return a Kerchunk reference's URL, start and end. Inline bytes stand in place of the URL."""
    if hasattr(fs, "_cat_common"):
        return fs._cat_common(key)
    try:
        reference = fs.references[key]
    except KeyError:
        raise FileNotFoundError(key) from None
    if isinstance(reference, str | bytes):
        return reference.encode() if isinstance(reference, str) else reference, None, None
    url = reference[0] or fs.target
    if len(reference) == 1:
        return url, None, None
    return url, reference[1], reference[1] + reference[2]


def has_protocol(fs: Any, *protocols: str) -> bool:
    own = type(fs).protocol
    return (own if isinstance(own, str) else own[0]) in protocols


def layers(fs: Any) -> Iterator[Any]:
    """Yield the file system, and all that it reads through, as a cache does."""
    yield fs
    fields = _fields(fs)
    for inner in (fields.get("fs"), fields.get("sync_fs"), *fields.get("fss", {}).values()):
        if inner is not None:
            yield from layers(inner)


def archive_in(fs: Any) -> Any:
    """Return the zip or tar file that it reads through, if any."""
    return next((layer for layer in layers(fs) if has_protocol(layer, *_ARCHIVES)), None)


def is_distant(fs: Any) -> bool:
    """Tell whether requests may overlap. Behind a cache, two could download into one file."""
    own = _fields(fs).get("sync_fs", fs)
    near = ("file", "memory", "ftp", "simplecache", "filecache", "blockcache")
    return archive_in(fs) is None and not has_protocol(own, *near)


def exclusive(fs: Any) -> AbstractContextManager[Any]:
    """Return a lock where reads share a file position or a connection, as in archives and FTP."""
    shared = next((layer for layer in layers(fs) if has_protocol(layer, "ftp", *_ARCHIVES)), None)
    if shared is None:
        return nullcontext()
    return _fields(shared).setdefault("_dscen_lock", threading.RLock())


def forget_listings(fs: Any) -> bool:
    """Drop cached listings, which another writer may have outdated. Tell if there were any."""
    holders = [layer for layer in layers(fs) if not has_protocol(layer, "reference")]
    remembered = any(len(_fields(layer).get("dircache", ())) for layer in holders)
    for layer in holders:
        layer.invalidate_cache()
    return remembered


def mark_as_zarrs(fs: Any) -> Any:
    """Note that a Zarr store uses it, so that its connections belong to Zarr's event loop."""
    _fields(fs)["_dscen_in_zarr"] = True
    return fs


def call(fs: Any, method: str, *arguments: Any, **options: Any) -> Any:
    """Call a method by its synchronous name, also where only the asynchronous one works."""
    fs = _fields(fs).get("sync_fs", fs)
    if not _is_in_zarr(fs):
        return getattr(fs, method)(*arguments, **options)
    return _awaited(fs, getattr(fs, f"_{method}"), *arguments, **options)


def fetch(fs: Any, path: str, start: int, length: int | None) -> bytes:
    """Read a file, or `length` bytes of it from `start`, which counts from the end if negative."""
    end = None if length is None or start < 0 else start + length
    if has_protocol(fs, "s3"):
        return _fetch_from_s3(fs, path, start, end)
    if length and is_web(fs):
        part = _awaited(fs, web.read_range, fs, path, start, length)
        return fetch(fs, path, 0, None)[start:][:length] if part is None else part
    with exclusive(fs):
        try:
            data = bytes(call(fs, "cat_file", path, start=start or None, end=end))
        except ABSENT:
            if not forget_listings(fs):
                raise
            data = bytes(call(fs, "cat_file", path, start=start or None, end=end))
    # A web server behind another file system may ignore a range, and send everything.
    return data if length is None or len(data) <= length else data[start:end]


def is_web(fs: Any) -> bool:
    return has_protocol(fs, "http", "https")


def size_for_ranges(fs: Any, url: str) -> int | None:
    """Return the size of a file on a web server that sends parts of it, and else `None`."""
    return _awaited(fs, web.size_for_ranges, fs, url)


def entries(fs: Any, path: str) -> Iterator[Entry]:
    """Yield the files at or below a path, in any order. A lone file's key is ""."""
    forget_listings(fs)
    if has_protocol(fs, "s3") and hasattr(fs, "_iterdir"):
        found = _s3_objects(fs, path)
    else:
        found = call(fs, "find", path, detail=True).items()
    for name, info in found:
        yield name.removeprefix(path).lstrip("/"), info


def pages_of(fs: Any, items: AsyncIterator[Any]) -> Iterator[Any]:
    """Yield an asynchronous listing by pages. Without `fs`, it runs in Zarr's event loop."""

    async def page() -> list[Any]:
        taken: list[Any] = []
        async for item in items:
            taken.append(item)
            if len(taken) == _PAGE:
                break
        return taken

    while len(taken := _awaited(fs, page)) == _PAGE:
        yield from taken
    yield from taken


def _fields(fs: Any) -> dict[str, Any]:
    """Return its own attributes. A cache answers `vars` with those of the file system below it."""
    return object.__getattribute__(fs, "__dict__")


def _is_in_zarr(fs: Any) -> bool:
    return bool(fs.async_impl and (fs.asynchronous or "_dscen_in_zarr" in _fields(fs)))


def _awaited(fs: Any, function: Any, *arguments: Any, **options: Any) -> Any:
    if fs is None or _is_in_zarr(fs):
        return run_in_zarrs_loop(function(*arguments, **options))
    import fsspec.asyn

    return fsspec.asyn.sync(fs.loop, function, *arguments, **options)


def _fetch_from_s3(fs: Any, path: str, start: int, end: int | None) -> bytes:
    """Read an object, always as a range.

    For a whole object, s3fs first asks for the size. That is a second request, or else an answer
    from a listing that may be stale.
    """
    try:
        return bytes(call(fs, "cat_file", path, start=start, end=end))
    except OSError as error:
        if error.errno == errno.EINVAL and "not satisfiable" in str(error):
            return b""
        raise


def _s3_objects(fs: Any, path: str) -> Iterator[Entry]:
    """List objects directly: s3fs's `find` takes time that grows with the square of the folders."""
    from botocore.exceptions import ClientError
    from s3fs.errors import translate_boto_error

    bucket, key, _ = fs.split_path(path)
    is_empty = True
    try:
        for info in pages_of(fs, fs._iterdir(bucket, delimiter="", prefix=key and f"{key}/")):
            is_empty = False
            yield info["name"], info
    except ClientError as error:
        raise translate_boto_error(error) from None
    if is_empty and key:
        try:
            yield path, call(fs, "info", path)
        except FileNotFoundError:
            return
