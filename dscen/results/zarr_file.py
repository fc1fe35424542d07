"""Scenarios as a Zarr group of format 3, which xarray opens as `Scenarios.to_xarray` gives it."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray
from zarr.buffer import default_buffer_prototype
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from dscen.errors import DscenError, silenced
from dscen.io import Location
from dscen.io.atomic import staged_store
from dscen.io.destination import Output
from dscen.io.layout import LabelCodec
from dscen.io.seals import SEAL_KEY, blank_seal, sealed_root, store_keys
from dscen.results.label_text import label_cells, label_type, restored_labels
from dscen.results.members import METADATA_KEY, Members, has_its_rows
from dscen.results.table import POINTS, PROBABILITY, ROW, SCENARIO, VARIABLE, free_name
from dscen.sources.times.calendars import load_cftime

_ROOT = "zarr.json"
_CALENDAR_UNITS = "microseconds since 1970-01-01"


def write(scenarios: Members, output: Output, metadata: Mapping[str, Any]) -> None:
    """Write the store. The metadata gains `labels`, which says how each label is stored."""
    documents = _documents(scenarios, metadata, output.kind)
    root = documents.pop(_ROOT).to_bytes()
    with staged_store(output.target) as stage:
        for key, content in documents.items():
            (stage / key).write(content.to_bytes())
        (stage / _ROOT).write(sealed_root(root, stage))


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
    return json.loads(source.read(_ROOT) or "{}").get("attributes", {}).get(METADATA_KEY)


def is_as_described(target: Location, metadata: Mapping[str, Any]) -> bool:
    """Tell whether no file or row has been added or removed since the metadata was written."""
    arrays = [POINTS, PROBABILITY, VARIABLE, *(noted["array"] for noted in metadata["labels"])]
    if metadata["has_rows"]:
        arrays.append(ROW)
    own = {f"{key}/{name}" for key in arrays for name in _files_of(key)}
    if store_keys(target) != own | {_ROOT}:
        return False
    return has_its_rows(Members(**read(target, metadata)).weights, metadata["stats"])


def _files_of(key: str) -> tuple[str, str]:
    return _ROOT, "c.0.0" if key == POINTS else "c.0"


def _documents(scenarios: Members, metadata: Mapping[str, Any], kind: str) -> dict[str, Any]:
    documents: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(documents), zarr_format=3)
    notes: list[dict[str, Any]] = []
    for name, column in () if scenarios.labels is None else scenarios.labels.items():
        plain = re.sub(r"[\W_]+", "_", str(name))[:50].strip("_") or "label"
        key = free_name(plain, [noted["array"] for noted in notes])
        notes.append({"name": name, "array": key, **_write_label(group, key, column)})
    keys = [noted["array"] for noted in notes]
    if scenarios.rows is not None:
        _write_array(group, ROW, scenarios.rows)
        keys.insert(0, ROW)
    attached = {"coordinates": " ".join(keys)} if keys else {}
    _write_array(group, POINTS, scenarios.points, attached, dims=(SCENARIO, VARIABLE))
    _write_array(group, PROBABILITY, scenarios.weights, attached)
    _write_array(group, VARIABLE, np.array(scenarios.variables, dtype=object), dims=(VARIABLE,))
    layout = {"labels": notes, "has_rows": scenarios.rows is not None}
    group.update_attributes({METADATA_KEY: {**metadata, **layout}, SEAL_KEY: blank_seal(kind)})
    with silenced("Consolidated metadata"):
        zarr.consolidate_metadata(group.store)
    return documents


def _write_array(
    group: zarr.Group,
    key: str,
    values: NDArray[Any],
    attributes: dict[str, Any] | None = None,
    dims: tuple[str, ...] = (SCENARIO,),
) -> None:
    array = group.create_array(
        key,
        shape=values.shape,
        chunks=values.shape,
        dtype=str if values.dtype.hasobject else values.dtype,
        dimension_names=dims,
        attributes=attributes,
        compressors=ZstdCodec(checksum=True),
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    array[...] = values


def _read_array(source: Location, key: str) -> NDArray[Any]:
    """Read by file, since Zarr would take an absent chunk for zeros."""
    documents = {}
    for name in _files_of(key):
        content = source.read(f"{key}/{name}")
        if content is None:
            raise DscenError(f"{source} is incomplete: {key}/{name} is absent. Copy it again.")
        documents[name] = default_buffer_prototype().buffer.from_bytes(content)
    return np.asarray(zarr.open_array(MemoryStore(documents), mode="r")[...])


def _write_label(group: zarr.Group, key: str, column: pd.Series) -> dict[str, Any]:
    is_plain = isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype)
    if is_plain and column.dtype.kind in "biuf":
        _write_array(group, key, column.to_numpy())
        return {"type": "native"}
    if is_plain and column.dtype.kind in "Mm":
        codec = LabelCodec.of(column)
        _write_array(group, key, codec.encode(column), codec.attributes())
        return {"type": "native", "codec": vars(codec), "unit": column.dt.unit}
    noted, cells = label_type(column), label_cells(column)
    if noted["type"] == "calendar" and None not in cells:
        counts = load_cftime().date2num(column.tolist(), _CALENDAR_UNITS)
        attributes = {"units": _CALENDAR_UNITS, "calendar": noted["calendar"]}
        _write_array(group, key, np.asarray(counts, dtype=np.int64), attributes)
        return noted
    _write_array(group, key, np.array([cell or "" for cell in cells], dtype=object))
    return noted | {"missing": [i for i, cell in enumerate(cells) if cell is None]}


def _read_label(source: Location, noted: dict[str, Any]) -> pd.Series:
    stored = _read_array(source, noted["array"])
    if "codec" in noted:
        return LabelCodec(**noted["codec"]).decode(stored).dt.as_unit(noted["unit"])
    if "missing" in noted:
        missing = set(noted["missing"])
        cells = [None if i in missing else cell for i, cell in enumerate(stored.tolist())]
        return restored_labels(cells, noted)
    if noted["type"] == "calendar":
        calendar = {"calendar": noted["calendar"], "has_year_zero": noted["year_zero"]}
        return pd.Series(load_cftime().num2date(stored, _CALENDAR_UNITS, **calendar))
    return pd.Series(stored)
