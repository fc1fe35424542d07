"""Zarr arrays and groups, as cubes under xarray's conventions."""

import base64
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.io import layout
from dscen.io.chunks import Selection
from dscen.io.layout import LabelCodec
from dscen.io.zarr_array import ZarrArray
from dscen.io.zarr_files import locations_of
from dscen.io.zarr_nodes import Node, members_of, open_node
from dscen.phrases import listing
from dscen.sources.cubes.arrays import unnamed_dims
from dscen.sources.cubes.decoding import (
    Ambiguity,
    Decoder,
    auxiliary_names,
    decoder_of,
    is_time,
    with_range,
)
from dscen.sources.cubes.fields import Cube, Field, Reader
from dscen.sources.options import PanelOptions

_DIMENSIONS = "_ARRAY_DIMENSIONS"


def zarr_cube(node: Node, options: PanelOptions) -> Cube:
    for name in filter(None, (options.group or "").split("/")):
        groups = _only(zarr.Group, members_of(node) if isinstance(node, zarr.Group) else {})
        require_known([name], list(groups), option="group", owner=str(node.store.files))
        node = groups[name]
    if isinstance(node, zarr.Array):
        return _lone_array(node, options)
    members = members_of(node)
    if options.variables is None and (lost := [key for key in members if members[key] is None]):
        raise DscenError(
            f"{node.store.files} lacks {listing(lost)}, which its consolidated metadata lists.\n"
            "Copy the store again. If they were removed on purpose, run zarr.consolidate_metadata "
            "on it, or name the others with --variables (variables=)."
        )
    return _group(node, members, options)


def _only(kind: type, members: dict[str, Node]) -> dict[str, Node]:
    return {name: member for name, member in members.items() if isinstance(member, kind)}


def _group(node: Node, members: dict[str, Node], options: PanelOptions) -> Cube:
    files, arrays, groups = node.store.files, _only(zarr.Array, members), _only(zarr.Group, members)
    axes = {name for name, array in arrays.items() if _dims(array) == (name,)}
    if not arrays or (groups and axes == set(arrays) and not options.variables):
        raise DscenError(
            f"The Zarr group {files} holds no arrays to match; its groups are: {listing(groups)}.\n"
            "Choose one with --group (group=), or give the path of the group or array to read."
        )
    noted = layout.description(node.attrs, str(files))
    label_names = {key: name for name, key in noted.get("labels", [])}
    labels = axes | auxiliary_names(array.attrs for array in arrays.values())
    for member in [node, *arrays.values()]:
        labels.update(str(member.attrs.get("coordinates", "")).split())
    data: dict[str, Field] = {}
    coordinates: dict[str, Field] = {}
    for name in dict.fromkeys(key for key in [*label_names, *arrays] if key in arrays):
        # Longitudes often lie outside the range that a file claims for them.
        field = ZarrField(name, arrays[name], options, has_range=name not in labels)
        (coordinates if name in labels else data)[name] = field
    return Cube(str(files), data, coordinates, label_names, locations_of(files))


def _lone_array(array: Node, options: PanelOptions) -> Cube:
    """Open one array as a cube. Inside a group, it keeps the coordinates that lie beside it."""
    files, above = array.store.files, None
    # What lies above a store need not be open to its reader.
    with suppress(DscenError):
        above = open_node(files.parent) if _dims(array) and files.parent else None
    if isinstance(above, zarr.Group):
        whole = _group(above, members_of(above) | {files.name: array}, options)
        if files.name in whole.data:
            return replace(whole, name=str(files), data={files.name: whole.data[files.name]})
    return Cube(str(files), {"": ZarrField("", array, options)}, locations=locations_of(files))


def _dims(array: Node) -> tuple[str, ...]:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get(_DIMENSIONS) or ()
    return tuple(map(str, dims)) if all(dims) and len(set(dims)) == array.ndim else ()


class ZarrField(Field):
    def __init__(self, name: str, node: Node, options: PanelOptions, *, has_range: bool = True):
        dims = _dims(node) or unnamed_dims(node.ndim)
        fill_absent = options.absent_chunks == "fill"
        self._array = array = ZarrArray(
            node, fill_absent=fill_absent, is_coordinate=dims == (name,)
        )
        super().__init__(name, dims, array.shape, array.dtype, array.chunks)
        # In xarray's stores of format 2, the fill value marks a missing value.
        is_conventional = {_DIMENSIONS, "scale_factor", "add_offset"} & set(node.attrs)
        fill = node.fill_value if node.metadata.zarr_format == 2 and is_conventional else None
        self._has_default_fill = self.dtype.kind in "biuf" and fill == 0
        self._mark = _missing_mark(node.attrs.get("_FillValue"), fill, self.dtype)
        attributes, what = {**node.attrs, "_FillValue": self._mark}, str(array.files)
        if codec := LabelCodec.stored_in(attributes):
            self.decoder = Decoder(convert=partial(_labels, codec), is_time=is_time(attributes))
            return
        self.decoder = decoder = decoder_of(attributes, self.dtype, what)
        if has_range and options.masking == "netcdf":
            self.decoder = with_range(decoder, attributes, self.dtype, what)
        if self._has_default_fill and decoder.is_packed and not decoder.marks:
            self._refuse_unexplained_zeros(options)

    def read_bytes(self, share: float) -> tuple[int, int]:
        return self._array.read_bytes(share)

    def validate(self, options: PanelOptions, what: str) -> list[str]:
        super().validate(options, what)
        if 0 in self.decoder.marks:
            return [f"The zeros of {self._array.files} are missing values, as its attributes say."]
        if self._has_default_fill and self.decoder.ambiguity is None:
            return ["Zeros are read as values, though 0 is also the store's fill value."]
        return []

    def reader(self, selections: Sequence[Selection]) -> Reader:
        return self._array.read

    def stored_in(self) -> Facts:
        return {"kind": "zarr", "stores": [self._array.files], "reading": {"fill": self._mark}}

    def _refuse_unexplained_zeros(self, options: PanelOptions) -> None:
        """Packed data often mark a missing value by 0, but Zarr also chooses 0 unasked."""
        value = self.decoder.labels(np.zeros(1, self.dtype))[0]
        marks = [str(entry).rpartition("=")[2] for entry in options.na_values or ()]
        is_named = np.isclose(pd.to_numeric(marks, errors="coerce"), value).any()
        if not (options.na_values is False or is_named or np.isnan(value)):
            ambiguity = Ambiguity(
                partial(np.equal, 0),
                f"{self._array.files} is packed, and holds zeros, which are also its fill value.\n"
                f"If they mean missing, pass --na-values {value} (na_values=), or give it the "
                "attribute missing_value = 0. If they are numbers, pass --no-na-values "
                "(na_values=False).",
            )
            self.decoder = replace(self.decoder, ambiguity=ambiguity)


def _missing_mark(mark: Any, fill: Any, dtype: np.dtype[Any]) -> Any:
    """Return the attribute `_FillValue` as a number, or else the array's fill value."""
    if mark is None:
        # 0 is also what Zarr chooses when nobody asks for a fill value.
        return np.asarray(fill).item() or None
    if mark in ("NaN", "Infinity", "-Infinity"):
        return float(mark)
    if isinstance(mark, str) and dtype.kind == "f" and mark.endswith("="):
        return struct.unpack("<d", base64.b64decode(mark))[0]
    return mark


def _labels(codec: LabelCodec, stored: NDArray[Any]) -> Any:
    return codec.decode(stored).array
