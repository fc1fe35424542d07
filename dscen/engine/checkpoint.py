"""Saved work.

Methods are deterministic, so only the passes are saved: a rerun repeats the local work between
them, asks for the same passes in the same order, and finds their running totals here.

Each pass is one `.npz` file of numeric arrays with a JSON header. Beside the total it holds the
job's options, the panel's identity, and the sizes and whitening with which the sums were taken. So
a scan goes on with those, even where this machine would have fitted others.
"""

import io
import json
import os
import sys
import time
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dscen.engine import migration
from dscen.engine.blocks import Tally
from dscen.engine.digest import digests, identity_of, inputs_of, plain_values, with_values
from dscen.engine.panel import Panel
from dscen.engine.statistic import Partial, member, nested
from dscen.engine.tasks import Pass, Subtotal
from dscen.errors import DscenError, warn
from dscen.io import Location, write_atomically
from dscen.io.destination import require_apart

VERSION = 3
"""A change to what a pass computes from the same inputs needs a new version, and a migration."""
SAVING_SHARE = 0.05
"""The share of the running time that saving within a pass may take."""

_HEADER = "header.json"
START_ANEW = "Name another checkpoint folder, or delete this one to start anew."


class Checkpoint:
    """The folder of one job's passes, which must be taken in order.

    An option of the `job` that a saved pass does not name counts as having its value in `defaults`.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        panel: Panel,
        job: Mapping[str, Any],
        defaults: Mapping[str, Any],
    ):
        self._folder = checkpoint_folder(folder, panel)
        self.notes: list[str] = []
        """Sentences for the summary."""
        self._defaults = json.loads(json.dumps(dict(defaults)))
        self._identity = identity_of(panel)
        self._job = {
            "version": VERSION,
            "python": sys.implementation.cache_tag,
            "options": json.loads(json.dumps({**job, "missing": panel.missing})),
            "panel": asdict(self._identity),
        }
        self._migration = migration.Migration(panel)
        self._number, self._saved_rows, self._next_save = -1, 0, 0.0
        self._saver = Saver()
        self._pass: tuple[dict[str, Any], Partial] = {}, {}
        """What describes the pass under way: entries of the header, and arrays."""
        for name in self._folder.children():
            if name.startswith("pass-") and name.endswith(".npz"):
                self._read(self._folder / name)  # Another job's is refused here, before any work.
                break
        if unknown := self._identity.unknown:
            warn(f"The checkpoint {self._folder} will not spare a rerun any work, since {unknown}.")

    def begin(self, work: Pass) -> tuple[Pass, Subtotal | None]:
        """Turn to the next pass. Return it as it must go on, and what was saved of it."""
        self._number, self._saved_rows, total = self._number + 1, 0, None
        if saved := self._read(self._file()):
            header, arrays = saved
            try:
                if header["version"] < VERSION:
                    work, total = self._migration.resumed(work, header, arrays)
                else:
                    work, total = self._resumed(work, header, arrays)
                    self._saved_rows = total.n_rows
            except migration.OtherFunction:
                raise DscenError(
                    f"The checkpoint {self._folder} was made with another `features` function, or "
                    f"with other values in the variables that it uses.\n{START_ANEW}"
                ) from None
            except migration.Outdated as reason:
                self._give_up(work.name, reason)
        values = plain_values(work.statistic) if work.name == migration.SCAN else {}
        self._pass = _description(work), {key: np.asarray(value) for key, value in values.items()}
        return work, total

    def offer(self, total: Subtotal) -> None:
        """Save, unless the last save was too recent for its cost."""
        if time.monotonic() >= self._next_save or not self._saved_rows:
            self.save(total)

    def save(self, total: Subtotal) -> None:
        if total.n_rows <= self._saved_rows:
            return
        started, (description, values) = time.monotonic(), self._pass
        header = self._job | description | {"rows": total.n_rows, "tally": total.tally.to_plain()}
        arrays = nested({"total": total.partial, "values": values})
        self._saver.save(self._file(), header, arrays)
        self._saved_rows = total.n_rows
        self._next_save = started + (time.monotonic() - started) / SAVING_SHARE

    def _file(self, prefix: str = "") -> Location:
        return self._folder / f"{prefix}pass-{self._number:05}.npz"

    def _read(self, file: Location) -> tuple[dict[str, Any], Partial] | None:
        """Return a saved pass, and refuse one that is known to be another job's."""
        if (found := read_saved(file)) is None:
            return None
        header, arrays = found
        saved, wanted = (self._defaults | job["options"] for job in (header, self._job))
        for name in sorted({*saved, *wanted}):
            if saved.get(name) != wanted.get(name):
                raise DscenError(
                    f"The checkpoint {self._folder} was made with other options: {name} was "
                    f"{saved.get(name)!r:.80} and is now {wanted.get(name)!r:.80}.\n{START_ANEW}"
                )
        if header["version"] == VERSION and self._identity.contradicts(header["panel"]):
            raise DscenError(
                f"The checkpoint {self._folder} was made from other data, or the panel has "
                f"changed since, or is opened with other options.\n{START_ANEW}"
            )
        return header, arrays

    def _resumed(
        self, work: Pass, header: Mapping[str, Any], arrays: Partial
    ) -> tuple[Pass, Subtotal]:
        if unknown := self._identity.unknown or header["panel"]["unknown"]:
            raise migration.Outdated(unknown, keeps_file=not header["panel"]["unknown"])
        if header["panel"] != self._job["panel"]:
            raise migration.Outdated("the panel is now read differently")
        if header["pass"] == work.name:
            migration.require_same_function(header, _description(work)["functions"])
            work = _with_saved_values(work, member(arrays, "values"))
            work = _with_saved_tasks(work, header["tasks"])
        if not _description(work).items() <= header.items():
            raise migration.Outdated(migration.OTHER_INPUTS)
        total = Subtotal(member(arrays, "total"), Tally.from_plain(header["tally"]), header["rows"])
        return work, total

    def _give_up(self, name: str, reason: migration.Outdated) -> None:
        if reason.keeps_file:
            write_atomically(self._file("earlier-"), self._file().read() or b"")
        if not self.notes:
            passes = f'From "{name}" on, the passes' if self._number else "The passes"
            self.notes.append(
                f"{passes} in the checkpoint {self._folder} were done again, since {reason}."
            )


def checkpoint_folder(folder: str | os.PathLike[str], panel: Panel) -> Location:
    """Refuse a place that cannot hold this panel's checkpoint."""
    location = Location.of(folder)
    if location.exists() and not location.is_dir():
        raise DscenError(f"The checkpoint {location} is a file. Name a folder, which may be new.")
    require_apart(location, panel.source.locations, around=False)
    return location


def _description(work: Pass) -> dict[str, Any]:
    """Name a pass, what it computes, and the bounds of its tasks in rows."""
    data, functions = digests(inputs_of(work.statistic))
    return {"pass": work.name, "inputs": data, "functions": functions, "tasks": work.bounds}


def _with_saved_tasks(work: Pass, saved: list[list[int]]) -> Pass:
    """Give a whole pass the tasks with which it was begun, as far as today's blocks allow."""
    bounds = work.source.bounds
    is_whole = work.n_rows == bounds[-1] == sum(stop - start for start, stop in saved)
    if work.bounds == saved or not is_whole:
        return work
    return replace(work, tasks=[range(*np.searchsorted(bounds, rows)) for rows in saved])


def _with_saved_values(work: Pass, saved: Partial) -> Pass:
    """Give a scan the sizes and the whitening with which it was begun."""
    # A function may read a file, which its digest misses but the fit of its values shows.
    for key, value in plain_values(work.statistic).items():
        if ".features." in f".{key}" and key in saved:
            is_alike = np.shape(value) == saved[key].shape
            if not (is_alike and np.allclose(value, saved[key], rtol=1e-12, atol=0)):
                return work
    return replace(work, statistic=with_values(work.statistic, saved)) if saved else work


class Saver:
    """Writes the files of one checkpoint, each whole or not at all."""

    def __init__(self) -> None:
        self._has_saved = False

    def save(self, file: Location, header: Mapping[str, Any], arrays: Partial) -> None:
        try:
            write_atomically(file, _encoded(header, arrays))
            self._has_saved = True
        except DscenError as error:
            # A folder that never worked is a mistake. But a disk that fills up must not end the
            # job, which would lose the work that only memory holds.
            if not self._has_saved:
                raise
            warn(f"The job goes on, but its checkpoint stays behind. {error}")


def _encoded(header: Mapping[str, Any], arrays: Partial) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_HEADER, json.dumps({**header, "version": VERSION}))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def read_saved(file: Location) -> tuple[dict[str, Any], Partial] | None:
    """Return the header and the arrays of one file of a checkpoint, or `None` if it is absent."""
    if (data := file.read()) is None:
        return None
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            header = json.loads(archive[_HEADER])
            version = int(header["version"])
            arrays = {key: archive[key] for key in archive.files if key != _HEADER}
    except Exception as error:  # Damage surfaces as almost any error of zipfile, json or NumPy.
        raise DscenError(
            f"The checkpoint {file} is damaged, or dscen did not write it.\n"
            "Delete that file to do its pass again, or name another checkpoint folder."
        ) from error
    if version > VERSION:
        raise DscenError(
            f"The checkpoint {file} has format version {version}, but this dscen reads only up to "
            f"{VERSION}.\nUpgrade dscen. Or: {START_ANEW}"
        )
    return header, arrays
