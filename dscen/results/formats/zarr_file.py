"""Scenarios as a Zarr group of format 3, which xarray opens as `Scenarios.to_xarray` gives it."""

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
from dscen.io import Location, atomic_store
from dscen.io.label_codec import LabelCodec
from dscen.results.formats.contents import KEY, Contents, metadata_of, noted_members, store_metadata
from dscen.results.formats.label_text import label_cells, label_type, restored_labels
from dscen.results.formats.table import POINTS, PROBABILITY, ROW, SCENARIO, VARIABLE, free_name
from dscen.sources.times.calendars import load_cftime

_ROOT = "zarr.json"
_CALENDAR_UNITS = "microseconds since 1970-01-01"


def write(scenarios: Contents, target: Location, attached: Mapping[str, Any]) -> None:
    with atomic_store(target) as folder:
        for key, content in _documents(scenarios, attached).items():
            (folder / key).parent.mkdir(exist_ok=True)
            (folder / key).write_bytes(content.to_bytes())


def read(source: Location) -> dict[str, Any]:
    metadata = store_metadata(source)
    if metadata is None:
        raise DscenError(
            f"{source} is not a store of scenarios that dscen finished writing. If it is a panel, "
            "extract scenarios from it first."
        )
    members = noted_members(metadata, str(source))
    labels = {noted["name"]: _read_label(source, noted) for noted in metadata["labels"]}
    return members | {
        "points": _read_array(source, POINTS),
        "weights": _read_array(source, PROBABILITY),
        "rows": _read_array(source, ROW) if metadata["has_rows"] else None,
        "variables": _read_array(source, VARIABLE).tolist(),
        "labels": pd.DataFrame(labels),
    }


def is_result(target: Location) -> bool:
    """A store to which the user has added arrays or files is more than a result."""
    metadata = store_metadata(target)
    if metadata is None:
        return False
    own = {_ROOT, POINTS, PROBABILITY, ROW, VARIABLE, *(n["array"] for n in metadata["labels"])}
    return all(name in own or name == ".DS_Store" for name in target.children())


def _documents(scenarios: Contents, more_metadata: Mapping[str, Any]) -> dict[str, Any]:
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
    group.attrs[KEY] = metadata_of(scenarios, notes) | {
        "has_rows": scenarios.rows is not None,
        **more_metadata,
    }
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
    for name in (_ROOT, "c.0.0" if key == POINTS else "c.0"):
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


def read_metadata(source: Location) -> dict[str, Any] | None:
    return store_metadata(source)
