"""Saved work.

Methods are deterministic, so only the passes are saved: a rerun repeats the local work between
them, asks for the same passes in the same order, and finds their running totals here. Each pass
is one `.npz` file of numeric arrays with a JSON header.

A pass is known by a digest of its statistic's fields. The long first passes have a method `inputs`
instead, which states them as plain values, so that no change to their classes loses saved work.
"""

import io
import json
import os
import sys
import time
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dscen.engine import released_checkpoints as released
from dscen.engine.blocks import Tally
from dscen.engine.digest import digests
from dscen.engine.panel import Panel
from dscen.engine.statistic import Statistic
from dscen.engine.tasks import Pass, Span, Subtotal
from dscen.errors import DscenError, warn
from dscen.io import Location, write_atomically

VERSION = 2
"""A change to what a pass computes from the same inputs needs a new version, and a migration."""
SAVING_SHARE = 0.05
"""The share of the running time that saving within a pass may take."""

_HEADER = "header.json"
_START_ANEW = "Name another checkpoint folder, or delete this one to start anew."


_OTHER_ROUNDING = (
    "it was made with another processor, library or build of dscen, which rounds differently."
)
_OTHER_MASKING = (
    "other rows are masked now than when it was made. Default fill values and valid ranges mark "
    "missing values, but not under --masking xarray (masking=) or in an earlier dscen."
)
_UNKNOWN_FUNCTION = (
    "it knows `features` by code that another version of {} may have changed, and so cannot tell "
    "whether the function is the same."
)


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
        self._folder = Location.of(folder)
        _require_usable(self._folder, panel)
        self.notes: list[str] = []
        """Sentences for the summary."""
        self._defaults = json.loads(json.dumps(dict(defaults)))
        self._header: dict[str, Any] = {
            "version": VERSION,
            "python": sys.implementation.cache_tag,
            "options": json.loads(json.dumps({**job, "missing": panel.missing})),
            "panel": digests([panel.variables, panel.n_rows, panel.source.fingerprint()])[0],
        }
        if panel.source.masking:
            self._header["masking"] = digests(panel.source.masking)[0]
        self._first_release_panel = released.FirstReleasePanel(panel, self._folder)
        self._number = -1
        self._saved_tasks = 0
        self._next_save = 0.0
        self._has_saved = False
        self._has_diverged = False
        self.has_rounded_tasks = True
        """A job keeps the tasks that it began with, or its saved sums could not be continued."""
        for name in self._folder.children():
            if name.startswith("pass-") and name.endswith(".npz"):
                # Another job's is refused here, before any work.
                if saved := self._read(self._folder / name):
                    self.has_rounded_tasks = saved[0].get("rounded_tasks", False)
                break
        self._header["rounded_tasks"] = self.has_rounded_tasks

    def begin(self, work: Pass, recount: Callable[[int], Tally]) -> Subtotal | None:
        """Turn to the next pass, and return what was saved of it.

        `recount` tallies the rows of so many of its first tasks, as they are read now.
        """
        self._number += 1
        self._saved_tasks = 0
        name = work.name
        inputs = _inputs_of(work.statistic)
        data, functions = digests([inputs, np.array(work.spans)])
        self._header |= {"pass": name, "inputs": data, "functions": functions}
        header, total = self._read(self._file(self._number)) or ({}, None)
        if total is None:
            return None
        if released.is_released(header):
            if not self._released_pass_fits(header, inputs, work):
                return None
            total = released.converted(total)
        elif not self._pass_fits(header):
            return None
        if header.get("masking") == self._header.get("masking"):
            self._saved_tasks = total.n_tasks
        # One set of rules masks all that the other does, so equal counts mean equal rows.
        elif recount(total.n_tasks) != total.tally:
            self._warn_of_redoing(_OTHER_MASKING)
            return None
        return total

    def scan_as_saved(self, scan: Statistic, spans: list[Span]) -> Statistic:
        """Return the scan with the sizes that it has in the next file, or else as it is."""
        header, _ = self._read(self._file(self._number + 1)) or ({}, None)
        if not header:
            return scan
        for candidate in (scan, *released.scans_of_releases(scan, header["options"])):
            inputs = _inputs_of(candidate)
            if released.is_released(header):
                digest = released.digest_of_pass("moments", inputs, spans)
            else:
                digest = digests([inputs, np.array(spans)])[0]
            if digest == header["inputs"]:
                return candidate
        return scan

    def offer(self, total: Subtotal) -> None:
        """Save, unless the last save was too recent for its cost."""
        if time.monotonic() >= self._next_save or not self._saved_tasks:
            self.save(total)

    def save(self, total: Subtotal) -> None:
        if total.n_tasks <= self._saved_tasks:
            return
        started = time.monotonic()
        try:
            write_atomically(self._file(self._number), encode(self._header, total))
            self._has_saved = True
        except DscenError as error:
            # A folder that never worked is a mistake; a disk that fills up must not end the job.
            if not self._has_saved:
                raise
            message = f"The job goes on, but its checkpoint stays behind. {error}"
            warn(message)
        self._saved_tasks = total.n_tasks
        self._next_save = started + (time.monotonic() - started) / SAVING_SHARE

    def _file(self, number: int) -> Location:
        return self._folder / f"pass-{number:05}.npz"

    def _read(self, file: Location) -> tuple[dict[str, Any], Subtotal] | None:
        """Return a saved pass of this job, and refuse that of any other."""
        data = file.read()
        if data is None:
            return None
        header, total = decode(data, str(file))
        self._require_same_options(header["options"])
        if header["panel"] == self._header["panel"]:
            return header, total
        if released.is_first_release(header):
            if self._first_release_panel.matches(header):
                return header, total
            if self._first_release_panel.may_be_read_differently():
                # It may also be another job's, so it is not simply overwritten.
                write_atomically(self._folder / f"earlier-{file.name}", data)
                self._warn_of_redoing(released.OTHER_READING)
                return None
        raise DscenError(
            f"The checkpoint {self._folder} was made from other data, or the panel has "
            f"changed since, or is read in another way.\n{_START_ANEW}"
        )

    def _require_same_options(self, saved: dict[str, Any]) -> None:
        saved, wanted = self._defaults | saved, self._defaults | self._header["options"]
        for name in sorted({*saved, *wanted}):
            if saved.get(name) != wanted.get(name):
                raise DscenError(
                    f"The checkpoint {self._folder} was made with other options: {name} was "
                    f"{saved.get(name)!r:.80} and is now {wanted.get(name)!r:.80}.\n{_START_ANEW}"
                )

    def _pass_fits(self, header: Mapping[str, Any]) -> bool:
        wanted = self._header
        if header["pass"] == wanted["pass"] and header["functions"] != wanted["functions"]:
            if header["python"] == wanted["python"]:
                raise self._other_function()
            self._warn_of_redoing(_UNKNOWN_FUNCTION.format("Python"))
            return False
        if (header["pass"], header["inputs"]) != (wanted["pass"], wanted["inputs"]):
            self._warn_of_redoing(_OTHER_ROUNDING)
            return False
        return True

    def _released_pass_fits(self, header: Mapping[str, Any], inputs: Any, work: Pass) -> bool:
        if not released.is_resumable(header):
            if not self._has_diverged:
                self.notes.append(
                    "The checkpoint is from an earlier dscen. Its moments were reused, but its "
                    "sweeps were done again."
                )
            self._has_diverged = True
            return False
        name = work.name
        if header["pass"] != name or header["inputs"] != released.digest_of_pass(
            name, inputs, work.spans
        ):
            self._warn_of_redoing(_OTHER_ROUNDING)
            return False
        is_same = released.has_same_function(header, inputs)
        if is_same is None:
            self._warn_of_redoing(_UNKNOWN_FUNCTION.format("dscen"))
            return False
        if not is_same:
            raise self._other_function()
        return True

    def _other_function(self) -> DscenError:
        return DscenError(
            f"The checkpoint {self._folder} was made with another `features` function, or "
            f"with other values in the variables that it uses.\n{_START_ANEW}"
        )

    def _warn_of_redoing(self, reason: str) -> None:
        if not self._has_diverged:
            passes = "The passes"
            if self._number > 0:
                passes = f'From "{self._header["pass"]}" on, the passes'
            warn(f"{passes} in the checkpoint {self._folder} are done again, since {reason}")
        self._has_diverged = True


def _inputs_of(statistic: Any) -> Any:
    return statistic.inputs() if hasattr(statistic, "inputs") else statistic


def encode(header: Mapping[str, Any], total: Subtotal) -> bytes:
    counts = {"tasks": total.n_tasks, "rows": total.n_rows}
    text = json.dumps({**header, **counts, "tally": total.tally.to_plain()})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_HEADER, text)
        for name, array in total.partial.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def decode(data: bytes, name: str) -> tuple[dict[str, Any], Subtotal]:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            header = json.loads(archive[_HEADER])
            if header["version"] > VERSION:
                raise DscenError(
                    f"The checkpoint {name} has format version {header['version']}, but this "
                    f"dscen reads only up to {VERSION}.\nUpgrade dscen. Or: {_START_ANEW}"
                )
            partial = {key: archive[key] for key in archive.files if key != _HEADER}
        tally = Tally.from_plain(header["tally"])
        return header, Subtotal(partial, tally, header["tasks"], header["rows"])
    except DscenError:
        raise
    except Exception as error:  # Damage surfaces as almost any error of zipfile, json or NumPy.
        raise DscenError(
            f"The checkpoint {name} is damaged, or dscen did not write it.\n"
            "Delete that file to do its pass again, or name another checkpoint folder."
        ) from error


def _require_usable(folder: Location, panel: Panel) -> None:
    if folder.exists() and not folder.is_dir():
        raise DscenError(f"The checkpoint {folder} is a file. Name a folder, which may be new.")
    for source in map(Location.of, panel.source.locations):
        if source.holds(folder):
            raise DscenError(
                f"The checkpoint {folder} lies inside the panel {source}, which saving would "
                "change.\nName a folder outside it."
            )
