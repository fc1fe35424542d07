"""Zarr arrays and groups, read with xarray's conventions but without its overhead."""

import base64
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.engine.panel import even_bounds
from dscen.engine.panel.names import require_known
from dscen.errors import DscenError, warn
from dscen.io import layout
from dscen.io.label_codec import LabelCodec
from dscen.io.stamps import store_stamp
from dscen.io.zarr_array import ZarrArray
from dscen.io.zarr_files import Files, locations_of
from dscen.io.zarr_nodes import Node, read_node
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.cubes.arrays import unnamed_dims
from dscen.sources.cubes.conventions import (
    auxiliary_names,
    decoded_times,
    is_time,
    packing_of,
    remarks_on_range,
    with_valid_range,
)
from dscen.sources.cubes.fields import Cube, Field, Selection, select
from dscen.sources.cubes.grids import assemble, cells_of, lone_cell, take_by_chunk
from dscen.sources.numbers import REAL_KINDS
from dscen.sources.options import PanelOptions

_DIMENSIONS = "_ARRAY_DIMENSIONS"


def zarr_cube(node: Node, options: PanelOptions) -> Cube:
    path = (options.group or "").split("/")
    for name in filter(None, path):
        groups = {} if node.is_array else node.members()
        groups = {key: member for key, member in groups.items() if not member.is_array}
        require_known([name], list(groups), option="group", owner=str(node.files))
        node = groups[name]
    if node.is_array:
        return _lone_array(node, options)
    members = node.members()
    if options.variables is None and (lost := node.lost_members(members)):
        raise DscenError(
            f"{node.files} lacks {listing(lost)}, which its consolidated metadata lists.\nCopy the "
            "store again. If they were removed on purpose, run zarr.consolidate_metadata on it, "
            "or name the others with --variables (variables=)."
        )
    return _group(node, members, options)


def _group(node: Node, members: dict[str, Node], options: PanelOptions) -> Cube:
    files = node.files
    arrays = {name: member for name, member in members.items() if member.is_array}
    groups = [name for name in members if name not in arrays]
    if not arrays or (
        groups and all(_dims(arrays[name]) == (name,) for name in arrays) and not options.variables
    ):
        raise DscenError(
            f"The Zarr group {files} holds no arrays to match; its groups are: {listing(groups)}.\n"
            "Choose one with --group (group=), or give the path of the group or array to read."
        )
    noted = layout.description(node.attributes, str(files))
    coordinate_names = _coordinate_names(node, arrays)
    label_names = {key: name for name, key in noted.get("labels", [])}
    fields = {
        name: ZarrField(name, arrays[name], options)
        for name in [*label_names, *arrays]
        if name in arrays
    }
    auxiliary = auxiliary_names(member.attributes for member in arrays.values())
    coordinates: dict[str, Field] = {
        name: array
        for name, array in fields.items()
        if name in coordinate_names | auxiliary or array.dims == (name,)
    }
    for coordinate in coordinates.values():
        # Longitudes often lie outside the range that a file claims for them.
        coordinate.packing = coordinate.stamped_packing
    data: dict[str, Field] = {name: f for name, f in fields.items() if name not in coordinates}
    return Cube(str(files), data, coordinates, label_names, locations_of(files))


def _coordinate_names(group: Node, arrays: dict[str, Node]) -> set[str]:
    listed = (node.attributes.get("coordinates", "") for node in [group, *arrays.values()])
    return {name for names in listed if isinstance(names, str) for name in names.split()}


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
    def __init__(self, name: str, node: Node, options: PanelOptions):
        try:
            self._array = ZarrArray(
                node.files, node.metadata, fill_absent=options.absent_chunks == "fill"
            )
        except DscenError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise DscenError(
                f"The metadata of {node.files} is not valid ({error!r}). Write the store again."
            ) from None
        self.name, self.shape, self.dtype = name, self._array.shape, self._array.dtype
        self.dims = _dims(node) or unnamed_dims(len(self.shape))
        self._node = node
        self.is_time = is_time(node.attributes)
        self._attributes = {**node.attributes, "_FillValue": self._missing_mark()}
        self.packing = packing_of(self._attributes, self.dtype, str(node.files))
        if options.masking == "netcdf" and not self.is_time:
            self.packing = with_valid_range(self.packing, self._attributes, self.dtype)

    def edges(self, axis: int) -> Integers:
        return even_bounds(self.shape[axis], self._array.chunks[axis])

    @property
    def stacks_chunks(self) -> bool:
        return _stacks_chunks(self._array)

    def scratch_bytes(self) -> int:
        return self._array.scratch_bytes()

    def ahead_bytes(self, share: float) -> int:
        return self._array.ahead_bytes(share)

    def validate(self, options: PanelOptions) -> list[str]:
        attributes = self._attributes if options.masking == "netcdf" else {}
        return [
            *self._remarks_on_zeros(),
            *remarks_on_range(self, attributes, str(self._array.files)),
        ]

    def _remarks_on_zeros(self) -> list[str]:
        if self.packing is not None and 0 in self.packing.missing:
            return [f"The zeros of {self._array.files} are missing values, as its attributes say."]
        if not self._masks_by_fill_value() or self._node.metadata["fill_value"] != 0:
            return []
        if self.stamped_packing is not None and not self.stamped_packing.missing:
            doubt = (
                f"{self._array.files} is packed, and its fill value is 0. Stored zeros are read as "
                "values; if they mean missing, give it the attribute missing_value = 0."
            )
            warn(doubt)
        return ["Zeros are read as values, though 0 is also the store's fill value."]

    def reader(self, selections: Sequence[Selection]) -> "_ZarrReader":
        return _ZarrReader(self._array)

    def encoded_times(self, points: Mapping[int, Integers]) -> NDArray[Any] | None:
        is_plain = self.is_time and not LabelCodec.stored_in(self._attributes)
        return self._stored_at(points) if is_plain else None

    def _stored_at(self, points: Mapping[int, Integers]) -> NDArray[Any]:
        array = self._array.as_coordinate() if self.dims == (self.name,) else self._array
        return take_by_chunk(_ZarrReader(array), self.shape, array.chunks, points)

    def take(self, points: Mapping[int, Integers]) -> Any:
        stored = self._stored_at(points)
        if codec := LabelCodec.stored_in(self._attributes):
            return codec.decode(stored).array
        if self.is_time:
            return decoded_times(stored, self._attributes)
        if self._attributes.get("dtype") == "bool":
            return stored.astype(bool)
        dtype = self.dtype if self.stamped_packing is None else np.dtype(np.float64)
        return stored if self.packing is None else self.packing.taken(stored, dtype)

    def label_decoder(self) -> Any:
        if codec := LabelCodec.stored_in(self._attributes):
            return codec.decode
        if self.is_time:
            return partial(decoded_times, attributes=self._attributes)
        return super().label_decoder()

    def stamp(self) -> str:
        stamp = store_stamp(self._array.files)
        return str((stamp, self._node.metadata, self._attributes))

    def _masks_by_fill_value(self) -> bool:
        """Tell whether the fill value marks a missing value, as in xarray's stores of format 2."""
        conventional = {_DIMENSIONS, "scale_factor", "add_offset"} & set(self._node.attributes)
        return self._node.metadata["zarr_format"] == 2 and bool(conventional)

    def _missing_mark(self) -> Any:
        mark = self._node.attributes.get("_FillValue")
        if mark is None and self._masks_by_fill_value():
            # 0 is also what Zarr chooses when nobody asks for a fill value.
            mark = self._node.metadata.get("fill_value") or None
        if mark in ("NaN", "Infinity", "-Infinity"):
            return float(mark)
        if isinstance(mark, str) and self.dtype.kind == "f" and mark.endswith("="):
            return struct.unpack("<d", base64.b64decode(mark))[0]
        return mark


@dataclass(frozen=True, repr=False)
class _ZarrReader:
    array: ZarrArray

    def read(self, selection: Selection) -> NDArray[Any]:
        return next(self.read_each([selection], 1))

    def read_each(self, selections: Sequence[Selection], share: float) -> Iterator[NDArray[Any]]:
        cuts = self.array.chunks
        lone = [place for selection in selections if (place := lone_cell(selection, cuts))]
        if len(lone) == len(selections):  # The usual case, for which a fast pass has little time.
            whole = self.array.read_chunks([cell for cell, _ in lone], share)
            return map(select, whole, [inside for _, inside in lone])
        if _stacks_chunks(self.array) and all(map(self._takes_whole_chunks, selections)):
            return self._read_stacked(selections, share)
        cells = (cell for selection in selections for cell in cells_of(selection, cuts))
        chunks = self.array.read_chunks(cells, share)
        return (assemble(selection, cuts, lambda _: chunks) for selection in selections)

    def _takes_whole_chunks(self, selection: Selection) -> bool:
        """Tell whether a selection starts where a chunk does, and takes all of each row."""
        rows, *others = selection
        if not all(isinstance(part, slice) for part in selection):
            return False
        assert isinstance(rows, slice)
        is_whole = others == [slice(0, size) for size in self.array.shape[1:]]
        return is_whole and rows.start % self.array.chunks[0] == 0

    def _read_stacked(self, selections: Sequence[Any], share: float) -> Iterator[NDArray[Any]]:
        step, spans = self.array.chunks[0], [selection[0] for selection in selections]
        stacks = [range(span.start // step, -(-span.stop // step)) for span in spans]
        insides = [(slice(0, span.stop - span.start),) for span in spans]
        return map(select, self.array.read_stacks(stacks, share), insides)


def _stacks_chunks(array: ZarrArray) -> bool:
    """Tell whether the array holds numbers, and is cut along its first axis alone."""
    is_uncut = array.chunks[1:] == array.shape[1:]
    return is_uncut and array.dtype.kind in REAL_KINDS and len(array.shape) > 0
