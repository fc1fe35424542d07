"""What a Parquet or Zarr file of periods holds beside their table, as JSON.

The map is plain, for other tools to read. Long arrays are little-endian bytes, compressed with
zlib and written in Base64.
"""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.numerics.scaling import Spread
from dscen.periods.chronology import Chronology
from dscen.periods.durations import Durations, Histograms
from dscen.periods.reference import Reference
from dscen.periods.timeline import Timeline
from dscen.results.scenarios import Scenarios
from dscen.sources.times.axis import TimeAxis

FORMAT_VERSION = 1


def document_of(members: Mapping[str, Any]) -> dict[str, Any]:
    """Write the members of `Periods` that their table does not hold."""
    timeline, reference = members["_timeline"], members["_reference"]
    histograms, first_steps = reference.curves.histograms, members["_first_steps"]
    plain = ("weights", "positions", "assignment", "durations")
    return {
        "format_version": FORMAT_VERSION,
        **{name: members[name].tolist() for name in plain},
        **{name: members[name] for name in ("variables", "exact", "stats")},
        "first_steps": None if first_steps is None else first_steps.tolist(),
        "label_names": list(map(str, members["_labels"].columns)),
        "timeline": _packed_fields(timeline) | {"axis": _axis_document(timeline.axis)},
        "stresses": _packed(histograms.stresses),
        "spread": _packed(histograms.spread.to_array()),
        "masses": _packed(reference.curves.masses),
        "chronology": reference.chronology and _packed_fields(reference.chronology),
    }


def members_in(table: Scenarios, document: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    """Read the members of `Periods` from the table and the document in the file of this name."""
    if document is None:
        raise DscenError(
            f"{name} holds no map of periods. Only `Periods.save` writes one, to .parquet or "
            ".zarr, and earlier versions did not. Read its table with dscen.load."
        )
    if document["format_version"] != FORMAT_VERSION:
        raise DscenError(
            f"{name} holds periods of format version {document['format_version']}, but this dscen "
            f"reads only up to version {FORMAT_VERSION}. Update dscen."
        )
    durations, first_steps = np.array(document["durations"]), document["first_steps"]
    timeline = _unpacked_fields(document["timeline"])
    timeline |= {"axis": _axis(timeline["axis"]), "columns": tuple(timeline["columns"])}
    spread = Spread.from_array(_unpacked(document["spread"]))
    histograms = Histograms(_unpacked(document["stresses"]), spread)
    chronology = document["chronology"] and Chronology(**_unpacked_fields(document["chronology"]))
    labels, label_names = pd.DataFrame(table.labels), document["label_names"]
    # The panel's labels follow the periods' own.
    labels = labels.iloc[:, labels.shape[1] - len(label_names) :].set_axis(label_names, axis=1)
    return {
        **{key: document[key] for key in ("weights", "positions", "assignment", "exact", "stats")},
        "paths": table.points.reshape(*durations.shape, len(document["variables"])),
        "durations": durations,
        "variables": tuple(document["variables"]),
        "_timeline": Timeline(**timeline),
        "_first_steps": None if first_steps is None else np.array(first_steps),
        "_labels": labels,
        "_reference": Reference(Durations(histograms, _unpacked(document["masses"])), chronology),
        "_sources": (),
    }


def _axis_document(axis: TimeAxis | None) -> dict[str, Any] | None:
    if axis is None:
        return None
    try:
        zone = axis.zone and pa.timestamp("us", axis.zone).tz
    except (pa.ArrowException, TypeError, ValueError):
        zone = None  # It has no name. The offsets still give each time rightly.
    return _packed_fields(axis) | {"zone": zone}


def _axis(document: Mapping[str, Any] | None) -> TimeAxis | None:
    if document is None:
        return None
    zone = document["zone"] and pd.Timestamp(0, tz=document["zone"]).tz
    return TimeAxis(**_unpacked_fields(document) | {"zone": zone})


def _packed_fields(record: Any) -> dict[str, Any]:
    return {field.name: _packed(getattr(record, field.name)) for field in fields(record)}


def _unpacked_fields(document: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _unpacked(value) if isinstance(value, dict) and "zlib" in value else value
        for name, value in document.items()
    }


def _packed(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else value
    array = value.astype(value.dtype.newbyteorder("<"))
    text = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "zlib": text}


def _unpacked(packed: Mapping[str, Any]) -> NDArray[Any]:
    try:
        content = zlib.decompress(base64.b64decode(packed["zlib"]))
    except zlib.error as error:
        raise ValueError(error) from None
    return np.frombuffer(content, packed["dtype"]).reshape(packed["shape"]).copy()
