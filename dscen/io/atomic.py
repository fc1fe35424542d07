"""Writes that either complete or leave what was there before.

Whether the destination may be replaced is for the caller to decide.
"""

import os
import re
import secrets
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias

from dscen.errors import DscenError
from dscen.io.location import Location
from dscen.io.retries import explain

Destination: TypeAlias = str | os.PathLike[str] | Location

ROOT_METADATA = (".zarray", ".zgroup", ".zmetadata", "zarr.json")
"""The files whose presence makes a folder a Zarr store."""


def write_atomically(destination: Destination, data: bytes) -> None:
    with atomic_file(destination) as file:
        file.write(data)


@contextmanager
def atomic_file(destination: Destination) -> Iterator[IO[bytes]]:
    """Give a local binary file that becomes `destination` if the block ends without an error."""
    target = _target(destination)
    if target.is_local and target.exists() and not Path(target.path).is_file():
        raise DscenError(f"Cannot write {target}: it is not a regular file. Choose another name.")
    with _explained(target), _scratch(target) as draft:
        with draft.open("wb") as file:
            yield file
        if target.is_local:
            with draft.open("rb+") as file:  # A network disk may report that it is full only now.
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target.path, draft)
            draft.replace(target.path)
        elif target.fs.async_impl:
            # An object store shows an object only once it is whole.
            target.attempt("write", lambda: target.fs.put_file(str(draft), target.path))
        else:
            _upload_and_rename(draft, target)


@contextmanager
def atomic_store(destination: Destination) -> Iterator[Path]:
    """Give an empty local folder that becomes the Zarr store `destination`, for small stores."""
    with staged_store(destination) as stage:
        if stage.is_local:
            yield Path(stage.path)
            return
        with _scratch(stage) as draft:
            draft.mkdir()
            yield draft
            for key in _metadata_last(Location.of(draft).all_keys()):
                (stage / key).write((draft / key).read_bytes())


@contextmanager
def staged_store(destination: Destination) -> Iterator[Location]:
    """Give an empty place for the store `destination`. Write its root metadata there last."""
    target = _target(destination)
    with _explained(target):
        if target.is_local:
            _clear_abandoned(Path(target.path))
            with _scratch(target) as draft:
                draft.mkdir()
                yield Location.of(draft)
                _swap_folders(draft, Path(target.path))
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
def _scratch(target: Location) -> Iterator[Path]:
    """Give a free local path, on the target's disk if that is local, and clear it afterwards."""
    beside = Path(target.path) if target.is_local else Path(tempfile.gettempdir(), "dscen")
    beside.parent.mkdir(parents=True, exist_ok=True)
    draft = beside.with_name(f"{_draft_prefix(beside)}{os.getpid()}.{secrets.token_hex(4)}.partial")
    try:
        yield draft
    finally:
        with suppress(DscenError):
            Location.of(draft).remove()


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


def _swap_folders(draft: Path, target: Path) -> None:
    if not target.exists():
        draft.rename(target)
        return
    earlier = draft.with_suffix(".earlier")
    try:
        target.rename(earlier)
        draft.rename(target)
    finally:
        if not target.exists():
            earlier.rename(target)
    Location.of(earlier).remove()


def _remote_draft(target: Location) -> Location:
    return Location(f"{target.url}.{secrets.token_hex(4)}.partial", given_fs=target.given_fs)


def _upload_and_rename(draft: Path, target: Location) -> None:
    stage = _remote_draft(target)
    try:
        stage.write(draft.read_bytes())
        target.attempt("write", lambda: target.fs.mv(stage.path, target.path))
    finally:
        with suppress(DscenError):
            stage.remove()


def _copy_over(stage: Location, target: Location) -> None:
    """Replace a remote store. In between it has no root metadata, and so is no store."""
    keys = _metadata_last(stage.all_keys())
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


def _metadata_last(keys: list[str]) -> list[str]:
    return sorted(keys, key=lambda key: (key in ROOT_METADATA, key))
