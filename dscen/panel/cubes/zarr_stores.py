"""Zarr arrays and groups, read with xarray's conventions but without its overhead."""

import base64
import struct
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any

from numpy.typing import NDArray

from dscen.arrays import Integers
from dscen.errors import DscenError, DscenWarning
from dscen.panel.cubes.arrays import unnamed_dims
from dscen.panel.cubes.conventions import auxiliary_names, decoded_times, is_time, packing_of
from dscen.panel.cubes.fields import Cube, Field, Selection
from dscen.panel.cubes.grids import assemble, take_by_chunk
from dscen.panel.names import listing
from dscen.panel.options import PanelOptions
from dscen.panel.source import even_bounds
from dscen.storage import Location, layout
from dscen.storage.label_codec import LabelCodec
from dscen.storage.zarr_array import ZarrArray
from dscen.storage.zarr_files import Files
from dscen.storage.zarr_nodes import Node, read_node

_DIMENSIONS = "_ARRAY_DIMENSIONS"


def zarr_cube(node: Node, options: PanelOptions) -> Cube:
    files = node.files
    locations = (files.root,) if isinstance(files, Location) else ()
    if node.is_array:
        return _lone_array(node, options, locations)
    members = node.members()
    arrays = {name: member for name, member in members.items() if member.is_array}
    if not arrays:
        raise DscenError(
            f"The Zarr group {files} holds no arrays; its groups are: {listing(members)}.\n"
            "Give the path of the group or array to read."
        )
    if lost := node.lost_members(members):
        doubt = f"{files} lacks {listing(lost)}, which its metadata lists. Is the copy complete?"
        warnings.warn(doubt, DscenWarning, stacklevel=2)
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
    data: dict[str, Field] = {name: f for name, f in fields.items() if name not in coordinates}
    return Cube(str(files), data, coordinates, label_names, locations=locations)


def _coordinate_names(group: Node, arrays: dict[str, Node]) -> set[str]:
    listed = (node.attributes.get("coordinates", "") for node in [group, *arrays.values()])
    return {name for names in listed if isinstance(names, str) for name in names.split()}


def _lone_array(node: Node, options: PanelOptions, locations: tuple[str, ...]) -> Cube:
    """An array inside a group keeps the coordinates that lie beside it."""
    parent = _parent(node.files) if _dims(node) else None
    group = None if parent is None else read_node(parent)
    name = PurePosixPath(node.files.url).name
    if group is not None and not group.is_array:
        whole = zarr_cube(group, options)
        if name in whole.data:
            data = {name: whole.data[name]}
            return Cube(
                str(node.files), data, whole.coordinates, whole.label_names, whole.locations
            )
    return Cube(str(node.files), {"": ZarrField("", node, options)}, locations=locations)


def _parent(files: Files) -> Files | None:
    if files.key:
        return replace(files, key=files.key.rpartition("/")[0])
    above = files.url.rpartition("/")[0]
    return Location.of(above) if isinstance(files, Location) and ".zarr" in above else None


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

    def edges(self, axis: int) -> Integers:
        return even_bounds(self.shape[axis], self._array.chunks[axis])

    def scratch_bytes(self) -> int:
        return self._array.scratch_bytes()

    def vet(self, options: PanelOptions) -> list[str]:
        what = f'"{self.name}"' if self.name else "the array"
        if self._masks_by_fill_value() and self._node.metadata["fill_value"] == 0:
            return [f"The zeros of {what} are values, though 0 is also the store's fill value."]
        if self.packing is not None and 0 in self.packing.missing:
            return [f"The zeros of {what} are missing values, as its attributes say."]
        return []

    def reader(self, selections: Sequence[Selection]) -> "_ZarrReader":
        return _ZarrReader(self._array)

    def take(self, points: Mapping[int, Integers]) -> Any:
        # A label that is all zeros, such as the first date, is left out by Zarr like any chunk.
        stored = take_by_chunk(_ZarrReader(self._array), self.shape, self._array.chunks, points)
        if codec := LabelCodec.stored_in(self._attributes):
            return codec.decode(stored).array
        if self.is_time:
            return decoded_times(stored, self._attributes)
        if self._attributes.get("dtype") == "bool":
            return stored.astype(bool)
        return stored if self.packing is None else self.packing.unpack(stored)

    def stamp(self) -> str:
        return str((self._array.files.stamps(), self._node.metadata, self._node.attributes))

    def _masks_by_fill_value(self) -> bool:
        """In format 2, xarray keeps the mark for a missing value as the array's fill value."""
        conventional = {_DIMENSIONS, "scale_factor", "add_offset"} & set(self._node.attributes)
        return self._node.metadata["zarr_format"] == 2 and bool(conventional)

    def _missing_mark(self) -> Any:
        mark = self._node.attributes.get("_FillValue")
        if mark is None and self._masks_by_fill_value():
            # 0 is also what Zarr chooses when nobody asks for a fill value.
            return self._node.metadata.get("fill_value") or None
        if isinstance(mark, str) and self.dtype.kind == "f" and mark.endswith("="):
            return struct.unpack("<d", base64.b64decode(mark))[0]
        return mark


@dataclass(frozen=True, repr=False)
class _ZarrReader:
    array: ZarrArray
    shard_indexes: dict[str, Any] = field(default_factory=dict)

    def read(self, selection: Selection) -> NDArray[Any]:
        array = self.array
        return assemble(
            selection, array.chunks, lambda cells: array.read_chunks(cells, self.shard_indexes)
        )
