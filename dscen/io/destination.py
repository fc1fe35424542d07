"""The rule on where an output may go, and the seals that prove what it may replace.

A seal is the text `dscen-seal:<kind>:<digest>`. The kind says what was written, such as a sketch.
The digest is that of the whole output, with zeros in the digest's own place. A file holds its seal
near its end, and a store in its root's attributes. A CSV file has no room for one, so its seal
lies in a hidden file beside it.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dscen.errors import DscenError
from dscen.io import Location, ordered_map, redact
from dscen.io.atomic import ROOT, ROOT_METADATA, remote_draft, write_atomically

SEAL_KEY = "dscen_seal"
"""Parquet and Zarr hold the seal under this key."""

_SEAL = re.compile(rb"dscen-seal:([a-z ]+):([0-9a-f]{64})")
_END_OF_FILE = 2**20
_END_OF_CHUNK = 64
_STORE_MARKS = (b'"dscen_scenarios"', b'"dscen_panel"')


@dataclass(frozen=True)
class Output:
    """A file or store that dscen is asked to write.

    Without `overwrite`, it replaces only something empty, or dscen's own unchanged output of the
    same `kind`. Even with it, it replaces no source, and no folder but one of dscen's stores.
    """

    target: Location
    kind: str
    """What is written, in the words of a message, such as "report".

    It is empty for an output that gets no seal, and so always needs `overwrite`.
    """
    overwrite: bool = False
    sources: Iterable[str] = ()
    """The paths and URLs that the run reads."""
    is_expendable: Callable[[Location], bool] = lambda _: False
    """May vouch for something at the target that has no valid seal."""

    def require(self) -> None:
        """Refuse what would do harm, or fail. Call this before the work, and again after it."""
        require_apart(self.target, self.sources)
        if not _is_empty(self.target):
            self._require_replaceable()
        _require_writable(self.target)

    def write(self, content: bytes) -> None:
        """Write a file that holds a blank seal."""
        self.require()
        write_atomically(self.target, _sealed(content))

    @contextmanager
    def csv_written(self, content: bytes) -> Iterator[None]:
        """Write a CSV file and its seal, and put back what was there if the block fails."""
        target, beside = self.target, _seal_beside(self.target)

        def is_the_same(_: Location) -> bool:
            return target.size() == len(content) and target.read() == content

        replace(self, is_expendable=is_the_same).require()
        earlier = {target: target.read(), beside: beside.read()}
        # The seal goes first, and covers the earlier file too, so no crash blocks a rerun.
        kept = [earlier[target] or b""] if _is_unchanged(target, self.kind) else []
        lines = (_detached_seal(self.kind, text) for text in (*kept, content))
        write_atomically(beside, b"".join(lines))
        try:
            write_atomically(target, content)
            yield
        except BaseException:
            with suppress(DscenError):  # The first failure is the one to show.
                for place, held in earlier.items():
                    if held is None:
                        place.remove()
                    elif place.read() != held:
                        write_atomically(place, held)
            raise

    def _require_replaceable(self) -> None:
        target = self.target
        is_foreign_folder = target.is_dir() and not _is_own_store(target)
        if self.overwrite and not is_foreign_folder:
            return
        if _is_unchanged(target, self.kind) or self.is_expendable(target):
            return
        if is_foreign_folder:
            raise DscenError(
                f"{target} is a folder that is no store of dscen, so it is not replaced, even "
                "with --overwrite. Choose another name, or remove it first."
            )
        why = f", and is not an unchanged {self.kind} of dscen" if self.kind else ""
        raise DscenError(
            f"{target} exists already{why}, so it is not replaced.\n"
            "Choose another name, or pass --overwrite (overwrite=True)."
        )


def identity(path: str | Location) -> str:
    """One spelling for each place, free of links and of credentials."""
    location = Location.of(path).container
    if location.is_local:
        return str(Path(location.resolved))
    return redact(location.url.partition("?")[0]).replace("***@", "")


def require_apart(target: Location, sources: Iterable[str], *, around: bool = True) -> None:
    """Refuse a target that is one of the sources, or lies in one.

    With `around`, also refuse one that holds a source, as replacing it would delete that.
    """
    written = Location.of(identity(target))
    for read in (Location.of(identity(source)) for source in sources):
        is_inside, is_around = read.holds(written), written.holds(read)
        if is_inside and is_around:
            raise DscenError(f"{target} is the source, which is never replaced. Choose a new name.")
        if is_inside or (is_around and around):
            raise DscenError(
                f"Writing {target} would change the source {read}, as one lies inside the other. "
                "Choose a place outside it."
            )


def _require_writable(target: Location) -> None:
    """Refuse a place where a write would fail, or would change another Zarr store."""
    if not target.is_local:
        # Only a write shows whether the bucket exists and the credentials allow one.
        probe = remote_draft(target)
        probe.write(b"0")
        with suppress(DscenError):
            probe.remove()
        return
    path = Path(target.path).resolve()
    if target.exists() and not (path.is_file() or path.is_dir()):
        raise DscenError(f"Cannot write {target}: it is not a regular file. Choose another name.")
    for folder in path.parents:
        if any(os.path.isfile(folder / name) for name in ROOT_METADATA):  # noqa: PTH113
            raise DscenError(f"{target} lies inside the Zarr store {folder}. Write beside it.")
    nearest = next(place for place in (path, *path.parents) if os.path.exists(place))  # noqa: PTH110
    if nearest != path and not nearest.is_dir():
        raise DscenError(f"Cannot write {target}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK):
        raise DscenError(f"Cannot write {target}: permission denied. Choose another place.")


def _is_empty(target: Location) -> bool:
    """Tell whether nothing would be lost here, as with what `mktemp` makes."""
    if target.is_dir():
        return target.suffix == ".zarr" and not target.children()
    # A look at a pipe would wait, and not every server tells a size.
    return target.size() == 0 if target.is_local else not target.read(length=1)


def _is_own_store(folder: Location) -> bool:
    root = folder.read(ROOT) or b""
    return folder.suffix == ".zarr" and any(mark in root for mark in _STORE_MARKS)


def blank_seal(kind: str) -> str:
    """Return what an unfinished output holds in the place of its seal."""
    return f"dscen-seal:{kind}:{'0' * 64}"


def _sealed(content: bytes, rest: bytes = b"") -> bytes:
    """Fill in the last seal of this content. Its digest covers the `rest` of the output too."""
    start, end = list(_SEAL.finditer(content))[-1].span(2)
    before, after = content[:start], content[end:]
    return before + _digest(before + b"0" * 64 + after + rest) + after


def sealed_root(root: bytes, store: Location) -> bytes:
    """Fill in the seal in the root metadata of a store whose other files are all written."""

    def entry(key: str) -> bytes:
        # A chunk ends in a checksum of its content, so a huge store need not be read whole.
        if key.endswith(ROOT):
            content = store.read(key)
        else:
            content = store.read(key, -_END_OF_CHUNK, _END_OF_CHUNK)
        return _digest(repr((key, content)).encode())

    keys = sorted(store_keys(store) - {ROOT})
    return _sealed(root, b"".join((ordered_map if store.is_distant else map)(entry, keys)))


def store_keys(store: Location) -> set[str]:
    """Return the keys of a store's files, without those that merely opening a folder leaves."""
    return {key for key in store.all_keys() if not key.endswith(".DS_Store")}


def _seal_beside(target: Location) -> Location:
    """Return the hidden file for the seal of a CSV file."""
    path = Path(target.path).resolve().as_posix() if target.is_local else target.url
    folder, _, name = path.rpartition("/")
    return Location.of(f"{folder}/.{name}.dscen")


def has_detached_seal(target: Location) -> bool:
    """Tell whether dscen once wrote this local CSV file, which may have changed since."""
    return target.is_local and _seal_beside(target).exists()


def _detached_seal(kind: str, content: bytes) -> bytes:
    """Return the line that stands for this content in the file beside it."""
    return b"dscen-seal:%s:%s\n" % (kind.encode(), _digest(content))


def _is_unchanged(target: Location, kind: str) -> bool:
    """Tell whether a seal proves that dscen wrote just this, as an output of this kind."""
    if target.is_dir():
        root = target.read(ROOT) or b""
        return _has_seal(root, kind) and sealed_root(root, target) == root
    if target.suffix == ".csv":
        seals = _seal_beside(target).read() or b""
        return bool(seals) and _detached_seal(kind, target.read() or b"") in seals
    # Somebody else's file may be huge, and is not read whole.
    if not _has_seal(target.read("", -_END_OF_FILE, _END_OF_FILE) or b"", kind):
        return False
    content = target.read() or b""
    return _sealed(content) == content


def _has_seal(content: bytes, kind: str) -> bool:
    seals = _SEAL.findall(content)
    return bool(seals) and seals[-1][0] == kind.encode()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
