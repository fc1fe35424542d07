"""Saved work.

Methods are deterministic, so only the passes are saved: a rerun repeats the local work between
them, asks for the same passes in the same order, and finds their running totals here. Each pass
is one `.npz` file of numeric arrays with a JSON header.
"""

import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dscen.engine.blocks import Tally
from dscen.engine.digest import digests
from dscen.engine.tasks import Pass, Subtotal
from dscen.errors import DscenError, warn
from dscen.panel import Panel
from dscen.storage import Location, stamps, write_atomically

VERSION = 1
"""A change to what a pass computes from the same inputs needs a new version, and a migration."""
SAVING_SHARE = 0.05
"""The share of the running time that saving within a pass may take."""

_HEADER = "header.json"
_START_ANEW = "Name another checkpoint folder, or delete this one to start anew."


class Checkpoint:
    """The folder of one job's passes, which must be taken in order."""

    def __init__(self, folder: str | os.PathLike[str], panel: Panel, job: Mapping[str, Any]):
        self._folder = Location.of(folder)
        _require_usable(self._folder, panel)
        options = json.loads(json.dumps({**job, "missing": panel.missing}))
        self._panel = panel
        self._header: dict[str, Any] = {
            "version": VERSION,
            "options": options,
            "panel": _digest_of(panel),
            "stamps": 2,
        }
        if panel.source.masking:
            self._header["masking"] = digests(panel.source.masking)[0]
        self._number = -1
        self._saved_tasks = 0
        self._next_save = 0.0
        self._has_saved = False
        self._has_diverged = False
        for name in self._folder.children():
            if name.startswith("pass-") and name.endswith(".npz"):
                self._read(self._folder / name)  # Another job's is refused before any work.
                break

    def begin(self, work: Pass, recount: Callable[[int], Tally]) -> Subtotal | None:
        """Turn to the next pass, and return what was saved of it.

        `recount` tallies the rows of so many of its first tasks, as they are read now.
        """
        self._number += 1
        self._saved_tasks = 0
        data, functions = digests([work.reduction, np.array(work.spans)])
        self._header |= {"pass": work.reduction.name, "inputs": data, "functions": functions}
        header, total = self._read(self._file()) or ({}, None)
        if total is None:
            return None
        if header["pass"] == work.reduction.name and header["functions"] != functions:
            raise DscenError(
                f"The checkpoint {self._folder} was made with another `features` function, or "
                f"with other values in the variables that it uses.\n{_START_ANEW}"
            )
        if (header["pass"], header["inputs"]) != (work.reduction.name, data):
            self._warn_of_divergence(work)
            return None
        if header.get("masking") == self._header.get("masking"):
            self._saved_tasks = total.n_tasks
        # One set of rules masks all that the other does, so equal counts mean equal rows.
        elif recount(total.n_tasks) != total.tally:
            self._warn_of_redoing(
                "other rows are masked now than when it was made. Default fill values and valid "
                "ranges mark missing values, but not under --masking xarray (masking=) or in an "
                "earlier dscen."
            )
            return None
        return total

    def is_next(self, work: Pass) -> bool:
        """Whether some of this pass was saved as the next one."""
        header, _ = self._read(self._folder / f"pass-{self._number + 1:05}.npz") or ({}, None)
        return header.get("inputs") == digests([work.reduction, np.array(work.spans)])[0]

    def offer(self, total: Subtotal) -> None:
        """Save, unless the last save was too recent for its cost."""
        if time.monotonic() >= self._next_save or not self._saved_tasks:
            self.save(total)

    def save(self, total: Subtotal) -> None:
        if total.n_tasks <= self._saved_tasks:
            return
        started = time.monotonic()
        try:
            write_atomically(self._file(), encode(self._header, total))
            self._has_saved = True
        except DscenError as error:
            # A folder that never worked is a mistake; a disk that fills up must not end the job.
            if not self._has_saved:
                raise
            message = f"The job goes on, but its checkpoint stays behind. {error}"
            warn(message)
        self._saved_tasks = total.n_tasks
        self._next_save = started + (time.monotonic() - started) / SAVING_SHARE

    def _file(self) -> Location:
        return self._folder / f"pass-{self._number:05}.npz"

    def _read(self, file: Location) -> tuple[dict[str, Any], Subtotal] | None:
        data = file.read()
        if data is None:
            return None
        header, total = decode(data, str(file))
        saved, wanted = header["options"], self._header["options"]
        for name in sorted({*saved, *wanted}):
            if saved.get(name) != wanted.get(name):
                raise DscenError(
                    f"The checkpoint {self._folder} was made with other options: {name} was "
                    f"{saved.get(name)!r:.80} and is now {wanted.get(name)!r:.80}.\n{_START_ANEW}"
                )
        if not self._is_of_this_panel(header):
            if "stamps" not in header and (revision := self._panel.source.revision):
                self._warn_of_redoing(f"it is from an earlier dscen, and {revision}.")
                return None
            raise DscenError(
                f"The checkpoint {self._folder} was made from other data, or the panel has "
                f"changed since, or is read in another way.\n{_START_ANEW}"
            )
        return header, total

    def _is_of_this_panel(self, header: Mapping[str, Any]) -> bool:
        if header["panel"] == self._header["panel"]:
            return True
        if "stamps" in header or header["panel"] != self._by_first_stamps[0]:
            return False
        if weak := self._by_first_stamps[1]:
            warn(
                f"The checkpoint {self._folder} is from an earlier dscen, which could not tell "
                f"whether the values in {min(weak)} have changed. If they have, the result is "
                "wrong: delete the checkpoint then."
            )
            weak.clear()
        return True

    @cached_property
    def _by_first_stamps(self) -> tuple[str, set[str]]:
        with stamps.first_kind() as weak:
            return _digest_of(self._panel), weak

    def _warn_of_redoing(self, reason: str) -> None:
        if not self._has_diverged:
            warn(f"The passes in the checkpoint {self._folder} are done again, since {reason}")
        self._has_diverged = True

    def _warn_of_divergence(self, work: Pass) -> None:
        if not self._has_diverged:
            warn(
                f'The checkpoint {self._folder} is of no use from the pass "{work.reduction.name}"'
                " on, so that work is done again. It was made with another processor or library, "
                "which rounds differently."
            )
        self._has_diverged = True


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


def _digest_of(panel: Panel) -> str:
    return digests([panel.variables, panel.n_rows, panel.source.fingerprint()])[0]


def _require_usable(folder: Location, panel: Panel) -> None:
    if folder.exists() and not folder.is_dir():
        raise DscenError(f"The checkpoint {folder} is a file. Name a folder, which may be new.")
    for source in map(Location.of, panel.source.locations):
        if source.holds(folder):
            raise DscenError(
                f"The checkpoint {folder} lies inside the panel {source}, which saving would "
                "change.\nName a folder outside it."
            )
