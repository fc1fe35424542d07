"""Writes that either complete or leave what was there before.

Whether the destination may be replaced is decided in `destination.py`.
"""

import os
import re
import secrets
import shutil
import socket
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

from dscen.errors import DscenError
from dscen.io.location import Location
from dscen.io.retries import explain

Destination: TypeAlias = str | os.PathLike[str] | Location

ROOT_METADATA = (".zarray", ".zgroup", ".zmetadata", "zarr.json")
"""The files whose presence makes a folder a Zarr store."""


def write_atomically(destination: Destination, data: bytes) -> None:
    """Write a file that appears only once it is whole. A replaced one keeps its permissions."""
    target = _target(destination)
    if not target.is_local:
        _upload(data, target)
        return
    path = Path(target.path)
    with _explained(target), _private_draft(path) as draft:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())  # A network disk may report that it is full only now.
        _copy_permissions(path, draft)
        draft.replace(path)


@contextmanager
def staged_store(destination: Destination) -> Iterator[Location]:
    """Give an empty place for the store `destination`. Write its root metadata there last."""
    target = _target(destination)
    with _explained(target):
        if target.is_local:
            path = Path(target.path)
            _clear_abandoned(path)
            with _private_draft(path) as draft:
                draft.mkdir()
                yield Location.of(draft)
                _swap_folders(draft, path)
            return
        # An object store cannot rename, so a new store is written in place.
        stage = _remote_draft(target) if target.exists() else target
        try:
            yield stage
        except BaseException:
            with suppress(DscenError):
                stage.remove()
            raise
        if stage != target:
            _copy_over(stage, target)


def _target(destination: Destination) -> Location:
    target = Location.of(destination)
    # Write through a link, as a plain `open` would, and do not replace the link itself.
    return Location.of(Path(target.path).resolve()) if target.is_local else target


@contextmanager
def _explained(target: Location) -> Iterator[None]:
    try:
        yield
    except DscenError:
        raise
    except OSError as error:
        raise explain(error, verb="write", url=target.url) from None


@contextmanager
def _private_draft(target: Path) -> Iterator[Path]:
    """Give a free path on the target's disk, in a folder that nobody else can enter."""
    target.parent.mkdir(parents=True, exist_ok=True)
    name = f"{_draft_prefix(target)}{os.getpid()}.{secrets.token_hex(4)}.partial"
    folder = target.with_name(name)
    try:
        folder.mkdir(mode=0o700)
        yield folder / target.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _draft_prefix(target: Path) -> str:
    return f".{target.name[:50]}.{zlib.crc32(socket.gethostname().encode()):08x}."


def _clear_abandoned(target: Path) -> None:
    """Remove the drafts, which may be huge, of writers on this host that were killed."""
    import psutil

    pattern = re.compile(re.escape(_draft_prefix(target)) + r"(\d+)\.[0-9a-f]{8}\.partial")
    folder = Location.of(target.parent)
    with suppress(DscenError):
        for found in filter(None, map(pattern.fullmatch, folder.children())):
            if not psutil.pid_exists(int(found[1])):
                (folder / found[0]).remove()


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


def _swap_folders(draft: Path, target: Path) -> None:
    if not target.exists():
        draft.rename(target)
        return
    if target.is_dir():
        for path in [*draft.rglob("*"), draft]:
            _copy_permissions(target if path.is_dir() else target / "zarr.json", path)
    earlier = draft.parent.with_suffix(".earlier")
    try:
        target.rename(earlier)
        draft.rename(target)
    finally:
        if not target.exists():
            earlier.rename(target)
    Location.of(earlier).remove()


def _remote_draft(target: Location) -> Location:
    return Location(f"{target.url}.{secrets.token_hex(4)}.partial", given_fs=target.given_fs)


def _upload(data: bytes, target: Location) -> None:
    if target.fs.async_impl:  # An object store shows an object only once it is whole.
        target.write(data)
        return
    stage = _remote_draft(target)
    try:
        stage.write(data)
        target.attempt("write", lambda: target.fs.mv(stage.path, target.path))
    finally:
        with suppress(DscenError):
            stage.remove()


def _copy_over(stage: Location, target: Location) -> None:
    """Replace a remote store. In between it has no root metadata, and so is no store."""
    keys = sorted(stage.all_keys(), key=lambda key: key in ROOT_METADATA)
    try:
        for key in ROOT_METADATA:
            (target / key).remove()
        target.remove()
        for key in keys:
            copy = target / key
            copy.attempt("write", copy.make_parent)
            copy.attempt("write", partial(target.fs.cp_file, (stage / key).path, copy.path))
    except DscenError as error:
        raise type(error)(f"{error}\nThe new store is complete at {stage}.") from None
    stage.remove()
