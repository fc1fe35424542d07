"""Refusing a place to write that would harm the input, or fail after hours of work."""

import os
import secrets
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dscen.errors import DscenError
from dscen.io import Location, redact
from dscen.io.atomic import ROOT_METADATA


def identity(path: str | Location) -> str:
    """One spelling for each place, free of links and of credentials."""
    location = Location.of(path).container
    if location.is_local:
        return str(Path(location.resolved))
    return redact(location.url.partition("?")[0]).replace("***@", "")


def require_apart(target: Location, sources: Iterable[str]) -> None:
    """The target is none of the sources, lies in none and holds none."""
    written = Location.of(identity(target))
    for read in (Location.of(identity(source)) for source in sources):
        is_inside, is_around = read.holds(written), written.holds(read)
        if is_inside and is_around:
            raise DscenError(
                f"{target} is the source, which is never replaced. Choose another name."
            )
        if is_inside or is_around:
            raise DscenError(
                f"Writing {target} would change the source {read}, as one lies inside the other. "
                "Choose a place outside it."
            )


def require_writable(target: Location) -> None:
    if not target.is_local:
        # Only a write shows whether the bucket exists and the credentials allow one.
        probe = Location(f"{target.url}.{secrets.token_hex(4)}.partial")
        target.attempt("write", probe.make_parent)
        target.attempt("write", lambda: probe.fs.pipe_file(probe.path, b"0"))
        with suppress(DscenError):
            probe.remove()
        return
    path = Path(target.path).resolve()
    for folder in path.parents:
        if any(os.path.isfile(folder / name) for name in ROOT_METADATA):  # noqa: PTH113
            raise DscenError(f"{target} lies inside the Zarr store {folder}. Write beside it.")
    nearest = _nearest_existing(path)
    if not nearest.is_dir():
        raise DscenError(
            f"Cannot write {target}: {nearest} is a file, not a folder. Check the path."
        )
    if not os.access(nearest, os.W_OK | os.X_OK) or (
        path.exists() and not os.access(path, os.W_OK)
    ):
        raise DscenError(f"Cannot write {target}: permission denied. Choose another place.")


def require_room(target: Location, n_bytes: int) -> None:
    if not target.is_local:
        return
    free = shutil.disk_usage(_nearest_existing(Path(target.path).resolve())).free
    if n_bytes > free:
        raise DscenError(
            f"{target} would take about {n_bytes / 1e9:,.1f} GB, but its disk has "
            f"{free / 1e9:,.1f} GB free. Ask for fewer rows or for float32, or write elsewhere."
        )


def _nearest_existing(path: Path) -> Path:
    return next(folder for folder in path.parents if os.path.exists(folder))  # noqa: PTH110
