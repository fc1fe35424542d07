"""Writes that either complete or leave what was there before.

Whether the destination may be replaced is decided in `destination.py`.
"""

import os
import re
import secrets
import socket
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil

from dscen.errors import DscenError
from dscen.io.location import Location
from dscen.io.retries import explain

ROOT = "zarr.json"
"""The file that holds the metadata of a Zarr group or array of format 3."""
ROOT_METADATA = (".zarray", ".zgroup", ".zmetadata", ROOT)
"""The files whose presence makes a folder a Zarr store."""


def write_atomically(destination: str | os.PathLike[str] | Location, data: bytes) -> None:
    """Write a file that appears only once it is whole. A replaced one keeps its permissions."""
    target = Location.of(destination)
    if target.is_local:
        with _local_draft(target) as draft, draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())  # A network disk may report that it is full only now.
    elif target.fs.async_impl:  # An object store shows an object only once it is whole.
        target.write(data)
    else:
        with _removed_on_failure(remote_draft(target)) as stage:
            stage.write(data)
            target.attempt("write", lambda: target.fs.mv(stage.path, target.path))


@contextmanager
def staged_store(target: Location) -> Iterator[Location]:
    """Give an empty place for the store `target`. Write its root metadata there last."""
    if target.is_local:
        with _local_draft(target) as draft:
            yield Location.of(draft)
        return
    # An object store cannot rename, so a new store is written in place.
    with _removed_on_failure(remote_draft(target) if target.exists() else target) as stage:
        yield stage
    if stage != target:
        _copy_over(stage, target)


def remote_draft(target: Location) -> Location:
    """Return a free place beside a remote one."""
    return Location(f"{target.url}.{secrets.token_hex(4)}.partial")


@contextmanager
def _removed_on_failure(stage: Location) -> Iterator[Location]:
    try:
        yield stage
    except BaseException:
        with suppress(DscenError):  # The first failure is the one to show.
            stage.remove()
        raise


@contextmanager
def _local_draft(target: Location) -> Iterator[Path]:
    """Give a path in a folder that nobody else can enter, and then move it to the target."""
    path = Path(target.path).resolve()  # Write through a link, as a plain `open` would.
    prefix = f".{path.name[:50]}.{zlib.crc32(socket.gethostname().encode()):08x}."
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(Location.of(path.parent), prefix)
        with tempfile.TemporaryDirectory(".partial", f"{prefix}{os.getpid()}.", path.parent) as own:
            draft = Path(own, path.name)
            yield draft
            _put_in_place(draft, path)
    except DscenError:
        raise
    except OSError as error:
        raise explain(error, verb="write", url=target.url) from None


def _clear_abandoned(folder: Location, prefix: str) -> None:
    """Remove the drafts, which may be huge, of writers on this host that were killed."""
    pattern = re.compile(re.escape(prefix) + r"(\d+)\.\w+\.partial")
    with suppress(DscenError):
        for found in filter(None, map(pattern.fullmatch, folder.children())):
            if not psutil.pid_exists(int(found[1])):
                (folder / found[0]).remove()


def _put_in_place(draft: Path, target: Path) -> None:
    if draft.is_dir() == target.is_dir():
        for path in [*draft.rglob("*"), draft]:
            _copy_permissions(target if path == draft or path.is_dir() else target / ROOT, path)
    if draft.is_file() or not target.exists():
        draft.replace(target)
        return
    # A folder cannot be renamed over what is there.
    earlier = draft.parent.with_suffix(".earlier")
    try:
        target.rename(earlier)
        draft.rename(target)
    finally:
        if not target.exists():
            earlier.rename(target)
    Location.of(earlier).remove()


def _copy_permissions(earlier: Path, draft: Path) -> None:
    """Let just those read the draft who could read what it replaces, if there is any such."""
    if not earlier.exists():
        return
    status = earlier.stat()
    mode = stat.S_IMODE(status.st_mode)
    if draft.stat().st_gid != status.st_gid:
        try:
            os.chown(draft, -1, status.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG  # These rights were meant for another group.
    draft.chmod(mode)


def _copy_over(stage: Location, target: Location) -> None:
    """Replace a remote store. In between it has no root metadata, and so is no store."""
    keys = sorted(stage.all_keys(), key=lambda key: key == ROOT)
    try:
        (target / ROOT).remove()
        target.remove()
        for key in keys:
            copy = target / key
            copy.attempt("write", copy.make_parent)
            copy.attempt("write", partial(target.fs.cp_file, (stage / key).path, copy.path))
    except DscenError as error:
        raise type(error)(f"{error}\nThe new store is complete at {stage}.") from None
    stage.remove()
