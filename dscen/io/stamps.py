"""Telling whether files have changed, without reading them.

A stamp is a digest of each file's key, size and version. It takes one listing, in any order, and
holds a page of it at a time.
"""

import hashlib
import time
import zipfile
from collections.abc import Callable, Iterator
from email.utils import mktime_tz, parsedate_tz
from typing import Any

from dscen.io.location import WEB, Location
from dscen.io.parallel import ordered_map
from dscen.io.retries import with_retries
from dscen.io.zarr_files import Files, StoreFiles, unwrapped

_Version = tuple[str, Any]
"""A file's key, and what changes with it; `None` where nothing does."""

_VERSION_FIELDS = (
    *("ETag", "etag", "e_tag", "md5Hash", "Content-MD5", "generation", "CRC", "blob_id", "sha"),
    *("mtime", "LastModified", "Last-Modified", "last_modified", "modify", "modificationTime"),
)


class Unverifiable(Exception):
    """Nothing would show a change in some data. The message is a clause that says why."""


def store_stamp(files: Files) -> str:
    """Return one stamp for all the files below this place."""
    if files.url.startswith(WEB):
        raise Unverifiable(f"a web server does not tell whether the chunks of {files} have changed")
    return _stamp(files, _versions_below)


def file_stamp(file: Location) -> str:
    return _stamp(file, _version_at)


def _stamp(files: Files, versions: Callable[[Any], Iterator[_Version]]) -> str:
    def add_up() -> int:
        total = 0
        for key, version in versions(unwrapped(files)):
            if version is None or None in version:
                return 0
            total += int.from_bytes(hashlib.sha256(repr((key, version)).encode()).digest())
        return total

    if not (total := with_retries(add_up, verb="list", url=files.url)):
        raise Unverifiable(f"nothing tells whether {files} has changed")
    return f"{total:x}"


def _version_at(file: Location) -> Iterator[_Version]:
    if file.is_local or _layer(file.fs, "reference") is not None:
        yield from _versions_below(file)
    elif (info := file.info()) is not None:
        # A web server counts whole seconds, so a later change must fall into another one to show.
        modified = parsedate_tz(info.get("Last-Modified"))
        if modified and 0 < (wait := mktime_tz(modified) + 1.1 - time.time()) < 3:
            time.sleep(wait)
        yield "", (*_version(file.fs, info), *_container_version(file.fs))


def _versions_below(files: Files) -> Iterator[_Version]:
    if isinstance(files, StoreFiles):
        yield from _store_versions(files)
    elif files.is_local:
        yield from ((key, (info["size"], info["mtime"])) for key, info in files.entries())
    elif (references := _layer(files.fs, "reference")) is not None:
        yield from _referenced_versions(references, files.path)
    else:
        container = _container_version(files.fs)
        yield from ((key, (*_version(files.fs, info), *container)) for key, info in files.entries())


def _version(fs: Any, info: dict[str, Any]) -> tuple[Any, ...]:
    # Only in memory is a file made anew whenever it is written.
    is_memory = _layer(fs, "memory") is not None
    names = (*_VERSION_FIELDS, "created") if is_memory else _VERSION_FIELDS
    version = next((info[name] for name in names if info.get(name) not in (None, "")), None)
    return info.get("size") or 0, None if version is None else str(version)


def _container_version(fs: Any) -> tuple[Any, ...]:
    """A tar file has no checksums of its members, and their times are often all set alike."""
    archive = _layer(fs, "zip", "tar", "libarchive")
    if archive is None or archive.protocol == "zip":
        return ()
    file: Any = getattr(archive, "of", None)
    return _version(file.fs, file.fs.info(file.path)) if hasattr(file, "fs") else (None,)


def _layer(fs: Any, *protocols: str) -> Any:
    """Return the file system of one of these protocols that `fs` is or reads through, if any."""
    own = type(fs).protocol
    if (own if isinstance(own, str) else own[0]) in protocols:
        return fs
    # A cache answers `vars` with the attributes of the file system below it.
    fields = object.__getattribute__(fs, "__dict__")
    below = filter(None, [fields.get("fs"), *fields.get("fss", {}).values()])
    return next(filter(None, (_layer(inner, *protocols) for inner in below)), None)


def _referenced_versions(fs: Any, path: str) -> Iterator[_Version]:
    """Kerchunk's references say where the bytes are, and the files there have versions."""
    from fsspec.core import split_protocol

    targets = set()
    for key in fs.references:
        if path and key != path and not key.startswith(f"{path}/"):
            continue
        try:
            place = fs._cat_common(key)
        except FileNotFoundError:  # References in Parquet list absent chunks too.
            continue
        yield key, (repr(place),)
        if isinstance(place[0], str):
            targets.add(place[0])

    def version(url: str) -> _Version:
        holder = fs.fss[split_protocol(url)[0]]
        holder.invalidate_cache()
        return url, _version(holder, holder.info(url))

    yield from ordered_map(version, targets)


def _store_versions(files: StoreFiles) -> Iterator[_Version]:
    from zarr.storage import ObjectStore, ZipStore

    store, prefix = files.store, f"{files.key}/".lstrip("/")
    if isinstance(store, ZipStore):
        with zipfile.ZipFile(store.path) as archive:
            members = {member.filename: member for member in archive.infolist()}
        for name, member in members.items():
            if name.startswith(prefix):
                yield name, (member.file_size, member.CRC)
    elif isinstance(store, ObjectStore):
        import obstore

        for page in obstore.list(store.store, prefix or None, chunk_size=1000):
            yield from ((i["path"], (i["size"], i["e_tag"] or i["last_modified"])) for i in page)
    elif (
        type(store).__module__.startswith("icechunk") and not store.session.has_uncommitted_changes
    ):
        yield prefix, (store.session.snapshot_id,)
        if store.session.config.virtual_chunk_containers:  # Their files are no part of it.
            yield "", None
    else:  # Zarr's interface tells neither times nor versions.
        yield from ((key, (digest,)) for key, digest in content_digests(files))


def content_digests(files: StoreFiles) -> Iterator[tuple[str, str]]:
    return ((key, hashlib.sha256(files.read(key) or b"").hexdigest()) for key in files.keys())  # noqa: SIM118
