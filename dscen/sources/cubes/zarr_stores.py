"""Zarr arrays and groups, as cubes under xarray's conventions."""

import base64
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.io import layout, ordered_map
from dscen.io.layout import LabelCodec
from dscen.io.zarr_array import AbsentChunkError, Fetched, ZarrArray
from dscen.io.zarr_files import Files, Node, locations_of, read_node
from dscen.phrases import listing
from dscen.sources.cubes.arrays import unnamed_dims
from dscen.sources.cubes.conventions import (
    Ambiguity,
    Packing,
    auxiliary_names,
    is_time,
    packing_of,
    valid_range,
)
from dscen.sources.cubes.fields import Cube, Field, Reader, Selection, assemble, cells_of
from dscen.sources.numbers import REAL_KINDS
from dscen.sources.options import PanelOptions

_DIMENSIONS = "_ARRAY_DIMENSIONS"


def zarr_cube(node: Node, options: PanelOptions) -> Cube:
    for name in filter(None, (options.group or "").split("/")):
        members = {} if node.is_array else node.members()
        groups = {key: member for key, member in members.items() if member and not member.is_array}
        require_known([name], list(groups), option="group", owner=str(node.files))
        node = groups[name]
    if node.is_array:
        return _lone_array(node, options)
    members = node.members()
    if options.variables is None and (lost := [key for key in members if not members[key]]):
        raise DscenError(
            f"{node.files} lacks {listing(lost)}, which its consolidated metadata lists.\nCopy the "
            "store again. If they were removed on purpose, run zarr.consolidate_metadata on it, "
            "or name the others with --variables (variables=)."
        )
    return _group(node, members, options)


def _group(node: Node, members: dict[str, Node | None], options: PanelOptions) -> Cube:
    files = node.files
    arrays = {name: member for name, member in members.items() if member and member.is_array}
    groups = [name for name, member in members.items() if member and name not in arrays]
    if not arrays or (
        groups and all(_dims(arrays[name]) == (name,) for name in arrays) and not options.variables
    ):
        raise DscenError(
            f"The Zarr group {files} holds no arrays to match; its groups are: {listing(groups)}.\n"
            "Choose one with --group (group=), or give the path of the group or array to read."
        )
    noted = layout.description(node.attributes, str(files))
    label_names = {key: name for name, key in noted.get("labels", [])}
    listed = (member.attributes.get("coordinates", "") for member in [node, *arrays.values()])
    coordinate_names = {
        name for names in listed if isinstance(names, str) for name in names.split()
    }
    coordinate_names |= auxiliary_names(member.attributes for member in arrays.values())
    data: dict[str, Field] = {}
    coordinates: dict[str, Field] = {}
    for name in dict.fromkeys(key for key in [*label_names, *arrays] if key in arrays):
        if name in coordinate_names or _dims(arrays[name]) == (name,):
            # Longitudes often lie outside the range that a file claims for them.
            coordinates[name] = ZarrField(name, arrays[name], options, has_range=False)
        else:
            data[name] = ZarrField(name, arrays[name], options)
    return Cube(str(files), data, coordinates, label_names, locations_of(files))


def _lone_array(node: Node, options: PanelOptions) -> Cube:
    """Open one array as a cube. Inside a group, it keeps the coordinates that lie beside it."""
    group = _group_above(node.files) if _dims(node) else None
    name = node.files.name
    if group is not None:
        whole = _group(group, group.members() | {name: node}, options)
        if name in whole.data:
            return replace(whole, name=str(node.files), data={name: whole.data[name]})
    lone: dict[str, Field] = {"": ZarrField("", node, options)}
    return Cube(str(node.files), lone, locations=locations_of(node.files))


def _group_above(files: Files) -> Node | None:
    if (above := files.parent) is None:
        return None
    # What lies above a store need not be open to its reader.
    with suppress(DscenError):
        node = read_node(above)
        return None if node is None or node.is_array else node
    return None


def _dims(node: Node) -> tuple[str, ...]:
    dims = node.metadata.get("dimension_names") or node.attributes.get(_DIMENSIONS) or ()
    named = all(dims) and len(set(dims)) == len(node.metadata["shape"])
    return tuple(map(str, dims)) if named else ()


class ZarrField(Field):
    def __init__(self, name: str, node: Node, options: PanelOptions, *, has_range: bool = True):
        try:
            array = ZarrArray(node.files, node.metadata, options.absent_chunks == "fill")
        except DscenError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise DscenError(
                f"The metadata of {node.files} is not valid, or needs an extension that Zarr lacks "
                f"({error!r}).\nWrite the store again, or pass what xarray.open_zarr makes of it."
            ) from None
        dims = _dims(node) or unnamed_dims(len(array.shape))
        super().__init__(name, dims, array.shape, array.dtype, array.chunks)
        self.node, self._array = node, array
        self.attributes = {**node.attributes, "_FillValue": self._missing_mark()}
        self.is_time = is_time(node.attributes)
        packing = packing_of(self.attributes, self.dtype, str(node.files))
        has_range = has_range and options.masking == "netcdf" and not self.is_time
        bounds = valid_range(self.attributes if has_range else {})
        self.hold_packed(packing, bounds, str(node.files), as_floats=packing != Packing())
        if codec := LabelCodec.stored_in(self.attributes):
            self.decode = partial(_labels, codec)
        elif self.is_time:
            self.hold_times(self.attributes)
        elif self.attributes.get("dtype") == "bool":
            self.decode = partial(np.asarray, dtype=bool)
        if self._has_default_fill() and packing != Packing() and not packing.missing:
            self._refuse_unexplained_zeros(options)

    def read_bytes(self, share: float) -> tuple[int, int]:
        return self._array.read_bytes(share)

    def validate(self, options: PanelOptions) -> list[str]:
        super().validate(options)
        if 0 in self.packing.missing:
            return [f"The zeros of {self.node.files} are missing values, as its attributes say."]
        if self._has_default_fill() and self.ambiguity is None:
            return ["Zeros are read as values, though 0 is also the store's fill value."]
        return []

    def reader(self, selections: Sequence[Selection]) -> Reader:
        is_coordinate = self.dims == (self.name,)
        if is_coordinate and 1 in (step := self._array.chunks[0], self.shape[0] % step):
            return partial(_read_coordinate, self._array)
        return partial(_read, self._array)

    def stored_in(self) -> Facts:
        reading = {"fill": self.attributes["_FillValue"]}
        return {"kind": "zarr", "stores": [self.node.files], "reading": reading}

    def _refuse_unexplained_zeros(self, options: PanelOptions) -> None:
        """Packed data often mark a missing value by 0, but Zarr also chooses 0 unasked."""
        value = self.packing.unpack(np.zeros(1, self.dtype))[0]
        marks = [str(entry).rpartition("=")[2] for entry in options.na_values or ()]
        is_named = np.isclose(pd.to_numeric(marks, errors="coerce"), value).any()
        if not (options.na_values is False or is_named or np.isnan(value)):
            self.ambiguity = Ambiguity(
                partial(np.equal, 0),
                f"{self.node.files} is packed, and holds zeros, which are also its fill value.\nIf "
                f"they mean missing, pass --na-values {value} (na_values=), or give it the "
                "attribute missing_value = 0. If they are numbers, pass --no-na-values "
                "(na_values=False).",
            )

    def _has_default_fill(self) -> bool:
        return self._masks_by_fill_value() and self.node.metadata["fill_value"] == 0

    def _masks_by_fill_value(self) -> bool:
        """Tell whether the fill value marks a missing value, as in xarray's stores of format 2."""
        conventional = {_DIMENSIONS, "scale_factor", "add_offset"} & set(self.node.attributes)
        return self.node.metadata["zarr_format"] == 2 and bool(conventional)

    def _missing_mark(self) -> Any:
        mark = self.node.attributes.get("_FillValue")
        if mark is None and self._masks_by_fill_value():
            # 0 is also what Zarr chooses when nobody asks for a fill value.
            mark = self.node.metadata.get("fill_value") or None
        if mark in ("NaN", "Infinity", "-Infinity"):
            return float(mark)
        if isinstance(mark, str) and self.dtype.kind == "f" and mark.endswith("="):
            return struct.unpack("<d", base64.b64decode(mark))[0]
        return mark


def _labels(codec: LabelCodec, stored: NDArray[Any]) -> Any:
    return codec.decode(stored).array


def _read(
    array: ZarrArray, selections: Sequence[Selection], share: float
) -> Iterator[NDArray[Any]]:
    # This is no generator, so that the first requests are sent now.
    cells = chain.from_iterable(cells_of(selection, array.chunks) for selection in selections)
    return map(partial(_joined, array, array.fetch(cells, share)), selections)


def _joined(array: ZarrArray, fetched: Iterator[Fetched], selection: Selection) -> NDArray[Any]:
    """Decode a selection from the next chunks: in place, if it is several whole ones in a row."""
    (rows, *others), step = selection, array.chunks[0]
    whole = [slice(0, size) for size in array.shape[1:]]
    is_whole = all(isinstance(part, slice) for part in selection) and others == whole
    if is_whole and _stacks_chunks(array) and isinstance(rows, slice) and rows.start % step == 0:
        length = rows.stop - rows.start
        if length > step:
            stack = np.empty((-(-length // step), *array.chunks), array.dtype)
            for place in stack:
                array.decode(next(fetched), place)
            return stack.reshape(-1, *array.chunks[1:])[:length]
    return assemble(selection, array.chunks, map(array.decode, fetched))


def _stacks_chunks(array: ZarrArray) -> bool:
    """Tell whether the array holds numbers, and is cut along its first axis alone."""
    is_uncut = array.chunks[1:] == array.shape[1:]
    return is_uncut and array.dtype.kind in REAL_KINDS and len(array.shape) > 0


def _read_coordinate(
    array: ZarrArray, selections: Sequence[Selection], share: float
) -> Iterator[NDArray[Any]]:
    """Read a dimension's coordinate, of which a chunk of one entry may be absent.

    Zarr leaves such a chunk out if its entry is 0, as a first date or the equator is.
    """

    def chunk(cell: tuple[int, ...]) -> NDArray[Any]:
        try:
            return array.decode(next(array.fetch([cell])))
        except AbsentChunkError:
            filled = array.filling()
            if not _fits_as_left_out(filled, cell[0]):
                raise
        return filled.decode(next(filled.fetch([cell])))

    cells = chain.from_iterable(cells_of(selection, array.chunks) for selection in selections)
    chunks = (ordered_map if array.files.is_distant else map)(chunk, cells)
    return (assemble(selection, array.chunks, chunks) for selection in selections)


def _fits_as_left_out(filled: ZarrArray, number: int) -> bool:
    """Tell whether a coordinate's absent chunk is one entry, and the fill value fits there."""
    (step,), (size,) = filled.chunks, filled.shape
    at = number * step
    if min(step, size - at) > 1 or at == 0:
        return min(step, size - at) == 1
    if filled.dtype.kind not in "iuf":
        return False
    first = max(0, at - max(2, step))
    near = next(_read(filled, [(slice(first, min(at + 3, size)),)], 1))
    entry, others = near[at - first], np.delete(near, at - first)
    # A coordinate's entries differ, and if its others are in order, so is this one.
    is_new = not np.isnan(entry) and entry not in others
    return is_new and (_is_sorted(near) or not _is_sorted(others))


def _is_sorted(values: NDArray[Any]) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
