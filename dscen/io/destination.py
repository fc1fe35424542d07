"""The rule on where an output may go, and what it may replace. Every writer follows it."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dscen.errors import DscenError
from dscen.io import Location, redact, seals
from dscen.io.atomic import ROOT, ROOT_METADATA, remote_draft, write_atomically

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
        write_atomically(self.target, seals.sealed(content))

    @contextmanager
    def csv_written(self, content: bytes) -> Iterator[None]:
        """Write a CSV file and its seal, and put back what was there if the block fails."""
        target, beside = self.target, seals.seal_beside(self.target)

        def is_the_same(_: Location) -> bool:
            return target.size() == len(content) and target.read() == content

        replace(self, is_expendable=is_the_same).require()
        earlier = {target: target.read(), beside: beside.read()}
        # The seal goes first, and covers the earlier file too, so no crash blocks a rerun.
        kept = [earlier[target] or b""] if seals.is_unchanged(target, self.kind) else []
        lines = (seals.detached_seal(self.kind, text) for text in (*kept, content))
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
        if seals.is_unchanged(target, self.kind) or self.is_expendable(target):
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
