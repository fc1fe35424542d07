"""The data of `Periods`, and how pickles, result files and the map's CSV file hold it.

In a result file the map is plain JSON, for other tools to read. Long arrays are little-endian
bytes, compressed with zlib and written in Base64.
"""

import base64
import zlib
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.destination import Output
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Spread
from dscen.periods.chronology import Chronology
from dscen.periods.durations import Durations, Histograms
from dscen.periods.reference import Reference
from dscen.periods.timeline import Layout, Timeline
from dscen.phrases import plain
from dscen.results.members import Stats
from dscen.results.scenarios import Scenarios
from dscen.sources.times.calendars import TimeAxis

FORMAT_VERSION = 1
_OF_THE_MAP = ("weights", "positions", "assignment", "durations")
_MAP_COLUMNS = ("position", "start", "period", "regular")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Members:
    """The data of `Periods`, which adds the methods that need a panel, a file or words."""

    paths: Floats
    durations: Integers
    variables: tuple[str, ...]
    weights: Floats
    positions: Integers
    assignment: Integers
    exact: bool
    stats: Mapping[str, Any]
    _timeline: Timeline
    _first_steps: Integers | None
    """Where each segment starts within its period, or `None` without segments."""
    _labels: pd.DataFrame
    _reference: Reference
    _sources: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in ("paths", "durations", "weights", "positions", "assignment"):
            array = np.array(getattr(self, name))
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "stats", Stats(plain(self.stats)))

    def __getstate__(self) -> dict[str, Any]:
        table = {"paths": self.paths, "labels": self._labels, "sources": self._sources}
        return _plain_values(self) | table

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2.0 pickled the members themselves, without a version.
        if "format_version" in state:
            _require_known_version(state, "This pickle")
            state = _members_of(state)
        elif "durations" not in state:  # It was pickled before there were segments.
            state = state | {"durations": np.ones(state["paths"].shape[:2], np.int64)}
            state |= {"_first_steps": None, "_reference": Reference(state.pop("_durations"), None)}
        vars(self).update(state)
        self.__post_init__()  # Pickling and copying make arrays writable again.

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def starts(self) -> pd.Index:
        """The time of each period's first step; where no label tells the time, its row."""
        return self._timeline.starts(self.positions)

    @property
    def counts(self) -> Integers:
        """How often each period occurs in `assignment`: within 1 of `weights` × P."""
        return np.bincount(self.assignment, minlength=len(self))

    @property
    def _layout(self) -> Layout:
        unmerged = self.durations.cumsum(axis=1) - 1
        first_steps = unmerged if self._first_steps is None else self._first_steps
        return Layout(self._timeline, self.assignment, first_steps)


def _plain_values(members: Members) -> dict[str, Any]:
    """Return what the periods' table does not hold, in values that name no class of dscen."""
    timeline, reference = members._timeline, members._reference
    histograms = reference.curves.histograms
    return {
        "format_version": FORMAT_VERSION,
        **{name: getattr(members, name) for name in (*_OF_THE_MAP, "variables", "exact")},
        "stats": dict(members.stats),
        "first_steps": members._first_steps,
        "label_names": list(map(str, members._labels.columns)),
        "timeline": vars(timeline) | {"axis": timeline.axis and dict(vars(timeline.axis))},
        "stresses": histograms.stresses,
        "spread": histograms.spread.to_array(),
        "masses": reference.curves.masses,
        "chronology": reference.chronology and dict(vars(reference.chronology)),
    }


def _members_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """Rebuild the members from `_plain_values`, with "paths", "labels" and "sources" added."""
    axis, first_steps = values["timeline"]["axis"], values["first_steps"]
    own = {"axis": axis and TimeAxis(**axis), "columns": tuple(values["timeline"]["columns"])}
    histograms = Histograms(values["stresses"], Spread.from_array(values["spread"]))
    chronology = values["chronology"] and Chronology(**values["chronology"])
    return {
        **{name: values[name] for name in (*_OF_THE_MAP, "paths", "exact", "stats")},
        "variables": tuple(values["variables"]),
        "_timeline": Timeline(**values["timeline"] | own),
        "_first_steps": None if first_steps is None else np.array(first_steps),
        "_labels": values["labels"],
        "_reference": Reference(Durations(histograms, values["masses"]), chronology),
        "_sources": values["sources"],
    }


def _require_known_version(values: Mapping[str, Any], name: str) -> None:
    if values["format_version"] != FORMAT_VERSION:
        raise DscenError(
            f"{name} holds periods of format version {values['format_version']}, but this dscen "
            f"reads only up to version {FORMAT_VERSION}. Update dscen."
        )


def document_of(members: Members) -> dict[str, Any]:
    """Return the JSON that a Parquet or Zarr file holds beside the periods' table."""
    values = _plain_values(members)
    for name in (*_OF_THE_MAP, "first_steps"):
        values[name] = None if values[name] is None else values[name].tolist()
    if axis := values["timeline"]["axis"]:
        try:
            axis["zone"] = axis["zone"] and pa.timestamp("us", axis["zone"]).tz
        except (pa.ArrowException, TypeError, ValueError):
            axis["zone"] = None  # It has no name. The offsets still give each time rightly.
    return _packed(values)


def members_in(table: Scenarios, document: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    """Read the members of `Periods` from the table and the document in the file of this name."""
    if document is None:
        raise DscenError(
            f"{name} holds no map of periods. Only `Periods.save` writes one, to .parquet or "
            ".zarr, and earlier versions did not. Read its table with dscen.load."
        )
    _require_known_version(document, name)
    values = _unpacked(document)
    if axis := values["timeline"]["axis"]:
        axis["zone"] = axis["zone"] and pd.Timestamp(0, tz=axis["zone"]).tz
    labels, label_names = pd.DataFrame(table.labels), values["label_names"]
    # The panel's labels follow the periods' own.
    labels = labels.iloc[:, labels.shape[1] - len(label_names) :].set_axis(label_names, axis=1)
    paths = table.points.reshape(*np.shape(values["durations"]), len(values["variables"]))
    return _members_of(values | {"paths": paths, "labels": labels, "sources": ()})


def _packed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _packed(entry) for key, entry in value.items()}
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else value
    array = value.astype(value.dtype.newbyteorder("<"))
    text = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "zlib": text}


def _unpacked(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "zlib" not in value:
        return {key: _unpacked(entry) for key, entry in value.items()}
    try:
        content = zlib.decompress(base64.b64decode(value["zlib"]))
    except zlib.error as error:
        raise ValueError(error) from None
    return np.frombuffer(content, value["dtype"]).reshape(value["shape"]).copy()


def require_map_destination(path: str, sources: Iterable[str], *, overwrite: bool) -> Output:
    """Refuse now what would fail, or do harm, after the work."""
    target, header = Location.of(path), f"{','.join(_MAP_COLUMNS)}\n".encode()
    if target.suffix != ".csv":
        raise DscenError(f"The map is a CSV file, but {target} does not end in .csv. Rename it.")

    def may_be_the_new_map(_: Location) -> bool:
        return not target.is_dir() and target.read(length=len(header)) == header

    output = Output(target, "map", overwrite, sources, may_be_the_new_map)
    output.require()
    return output


def map_written(layout: Layout, output: Output) -> AbstractContextManager[None]:
    """Write a line for each real period, and undo that if the `with` block then fails."""
    timeline = layout.timeline
    positions = np.arange(len(timeline))
    columns = (positions, timeline.starts(positions), layout.assignment, timeline.regular)
    table = pd.DataFrame(dict(zip(_MAP_COLUMNS, columns, strict=True)))
    return output.csv_written(table.to_csv(index=False, lineterminator="\n").encode())
