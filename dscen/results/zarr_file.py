"""Scenarios as a Zarr group of format 3, which xarray opens as `Scenarios.to_xarray` gives it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.atomic import ROOT
from dscen.io.destination import Output, store_keys
from dscen.io.layout import LabelCodec
from dscen.io.stores import add_array, array_keys, written_store
from dscen.results.label_text import label_cells, label_type, restored_labels
from dscen.results.members import METADATA_KEY, Members, label_table
from dscen.results.table import DATASET_NAMES, POINTS, PROBABILITY, ROW, SCENARIO, VARIABLE
from dscen.sources.times.calendars import load_cftime

_CALENDAR_UNITS = "microseconds since 1970-01-01"


def write(scenarios: Members, output: Output, metadata: Mapping[str, Any]) -> None:
    """Write the store. The metadata gains `labels`, which says how each label is stored."""
    labels, notes = label_table(scenarios), []
    coordinates: dict[str, Any] = {} if scenarios.rows is None else {ROW: (scenarios.rows, {})}
    for name, key in array_keys(labels.columns, DATASET_NAMES).items():
        values, attributes, noted = _stored_label(labels[name])
        coordinates[key] = values, attributes
        notes.append({"name": name, "array": key, **noted})
    attached = {"coordinates": " ".join(coordinates)} if coordinates else {}
    arrays = coordinates | {
        POINTS: (scenarios.points, attached),
        PROBABILITY: (scenarios.weights, attached),
        VARIABLE: (np.array(scenarios.variables, dtype=object), {}),
    }
    with written_store(output) as group:
        for key, (values, attributes) in arrays.items():
            dims = {POINTS: (SCENARIO, VARIABLE), VARIABLE: (VARIABLE,)}.get(key, (SCENARIO,))
            sizes = dict(zip(dims, values.shape, strict=True))
            add_array(group, key, sizes, values.dtype, attributes)[...] = values
        group.attrs[METADATA_KEY] = {**metadata, "labels": notes, "has_rows": ROW in arrays}


def read(source: Location, metadata: Mapping[str, Any] | None) -> dict[str, Any]:
    """Read the members that the arrays hold."""
    if metadata is None:
        raise DscenError(
            f"{source} is not a store of scenarios that dscen finished writing. If it is a panel, "
            "extract scenarios from it first."
        )
    labels = {noted["name"]: _read_label(source, noted) for noted in metadata["labels"]}
    return {
        "points": _read_array(source, POINTS),
        "weights": _read_array(source, PROBABILITY),
        "rows": _read_array(source, ROW) if metadata["has_rows"] else None,
        "variables": _read_array(source, VARIABLE).tolist(),
        "labels": pd.DataFrame(labels),
    }


def read_metadata(source: Location) -> dict[str, Any] | None:
    """Read dscen's entry in the group's attributes, if there is one."""
    return json.loads(source.read(ROOT) or "{}").get("attributes", {}).get(METADATA_KEY)


def has_nothing_added(target: Location, metadata: Mapping[str, Any]) -> bool:
    """Tell whether no file has been added since the metadata was written."""
    arrays = [POINTS, PROBABILITY, VARIABLE, *(noted["array"] for noted in metadata["labels"])]
    if metadata["has_rows"]:
        arrays.append(ROW)
    return store_keys(target) == {ROOT, *(file for key in arrays for file in _files_of(key))}


def _files_of(key: str) -> tuple[str, str]:
    return f"{key}/{ROOT}", f"{key}/c.0.0" if key == POINTS else f"{key}/c.0"


def _read_array(source: Location, key: str) -> NDArray[Any]:
    """Read by file, since Zarr would take an absent chunk for zeros."""
    files: dict[str, Any] = {}
    for file in _files_of(key):
        if (content := source.read(file)) is None:
            raise DscenError(f"{source} is incomplete: {file} is absent. Copy it again.")
        files[file] = cpu.Buffer.from_bytes(content)
    return np.asarray(zarr.open_array(MemoryStore(files), path=key, mode="r")[...])


def _stored_label(column: pd.Series) -> tuple[NDArray[Any], dict[str, Any], dict[str, Any]]:
    """Return a label's array, its attributes for xarray, and the note for `_read_label`."""
    is_plain = isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype)
    if is_plain and column.dtype.kind in "biuf":
        return column.to_numpy(), {}, {"type": "native"}
    if is_plain and column.dtype.kind in "Mm":
        codec = LabelCodec.of(column)
        noted = {"type": "native", "codec": vars(codec), "unit": column.dt.unit}
        return codec.encode(column), codec.attributes(), noted
    noted, cells = label_type(column), label_cells(column)
    if noted["type"] == "calendar" and None not in cells:
        counts = np.asarray(load_cftime().date2num(column.tolist(), _CALENDAR_UNITS), np.int64)
        return counts, {"units": _CALENDAR_UNITS, "calendar": noted["calendar"]}, noted
    noted["missing"] = [i for i, cell in enumerate(cells) if cell is None]
    return np.array([cell or "" for cell in cells], dtype=object), {}, noted


def _read_label(source: Location, noted: dict[str, Any]) -> pd.Series:
    stored = _read_array(source, noted["array"])
    if "codec" in noted:
        return LabelCodec(**noted["codec"]).decode(stored).dt.as_unit(noted["unit"])
    if "missing" in noted:
        cells = stored.astype(object)
        cells[noted["missing"]] = None
        return restored_labels(cells.tolist(), noted)
    if noted["type"] == "calendar":
        calendar = {"calendar": noted["calendar"], "has_year_zero": noted["year_zero"]}
        return pd.Series(load_cftime().num2date(stored, _CALENDAR_UNITS, **calendar))
    return pd.Series(stored)
