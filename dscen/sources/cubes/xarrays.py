"""xarray objects."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import as_name, require_known
from dscen.errors import DscenError
from dscen.io import redact
from dscen.io.chunks import Selection, covering
from dscen.io.retries import with_retries
from dscen.phrases import listing
from dscen.sources.cubes.arrays import DaskField, Origin
from dscen.sources.cubes.decoding import (
    TAKE_AS_NUMBERS,
    Ambiguity,
    Decoder,
    auxiliary_names,
    decoder_of,
    ends_of,
    has_valid_range,
    is_time,
    with_range,
)
from dscen.sources.cubes.fields import Cube, Field, MemoryField, Reader, in_turn
from dscen.sources.numbers import is_a
from dscen.sources.options import PanelOptions

UNDECODED_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
"""Times are decoded for the chosen rows, and an odd unit must not stop the rest."""


def xarray_cube(source: Any, options: PanelOptions) -> Cube:
    """Open a user's Dataset, DataArray or DataTree, with its values as xarray decoded them."""
    if isinstance(source, xr.DataTree):
        source = _branch(source, options.group or "")
    else:
        options.refuse(f"a {type(source).__name__}", "group")
    name = f"the {type(source).__name__}"
    if isinstance(source, xr.DataArray):
        lone = "" if source.name is None or source.name in source.coords else source.name
        source = source.to_dataset(name=lone)
    return dataset_cube(name, source, checks_masks=options.masking == "netcdf")


def dataset_cube(name: str, dataset: xr.Dataset, *, checks_masks: bool = False) -> Cube:
    """With `checks_masks`, the variables are refused if xarray may have masked them wrongly."""
    variables = {as_name(key): _unpacked(variable) for key, variable in dataset.variables.items()}
    auxiliary = auxiliary_names(v.encoding | v.attrs for v in variables.values())
    matched = set(map(as_name, dataset.data_vars)) - auxiliary
    data: dict[str, Field] = {}
    coordinates: dict[str, Field] = {}
    locations: list[str] = []
    for key, variable in variables.items():
        # xarray has no public way to tell what holds a variable's values without loading them.
        origin = Origin(variable._data, variable.encoding)
        (data if key in matched else coordinates)[key] = field = _field(key, variable, origin)
        locations += origin.locations() if key in matched else []
        if key in matched and checks_masks:
            ambiguity = _masked_zeros(key, origin) or _unapplied_range(key, variable)
            field.decoder = replace(field.decoder, ambiguity=ambiguity)
    stacked = tuple(as_name(dim) for dim, index in dataset.indexes.items() if _is_stack(dim, index))
    return Cube(name, data, coordinates, stacked=stacked, locations=tuple(dict.fromkeys(locations)))


def _branch(tree: xr.DataTree, group: str) -> xr.Dataset:
    nodes = {node.relative_to(tree): node for node in tree.subtree if node.data_vars}
    others = [name for name in nodes if name != "."]
    if group:
        require_known([group], others, option="group", owner="the DataTree")
    elif others and "." not in nodes:
        raise choose_a_group("The DataTree", "", others)
    return nodes.get(group, tree).to_dataset()


def choose_a_group(name: str, group: str, others: Sequence[str]) -> DscenError:
    """Return the error for a group without variables, beside others that have some."""
    return DscenError(
        f"{name} has no variables {f'in {group}' if group else 'at its top level'}, but it has "
        f"the groups {listing(others, 30)}.\nChoose one with --group (group=)."
    )


def _is_stack(dim: Any, index: pd.Index) -> bool:
    return isinstance(index, pd.MultiIndex) and dim not in index.names


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """Decode a variable that was opened without decoding, and so still has packing attributes."""
    if not decoder_of(variable.attrs, variable.dtype, "an array").is_packed:
        return variable
    raw = xr.Dataset({"values": variable.to_base_variable()})
    return xr.decode_cf(raw, decode_coords=False, **UNDECODED_TIMES).variables["values"]


def _field(name: str, variable: xr.Variable, origin: Origin) -> Field:
    dims, is_plain = map(as_name, variable.dims), isinstance(variable.dtype, np.dtype)
    field: Field
    if isinstance(variable, xr.IndexVariable):
        index = variable.to_index()
        is_plain = isinstance(index.dtype, np.dtype)
        field = MemoryField(name, dims, variable.to_numpy() if is_plain else index.array)
        field.decoder = Decoder(is_time=isinstance(index, xr.CFTimeIndex))
    elif is_a(origin.lazy, "dask.array", "Array"):
        field = DaskField(name, dims, variable.data, origin)
    elif variable._in_memory or not is_plain:
        field = MemoryField(
            name, dims, variable.to_numpy() if is_plain else pd.array(variable.data)
        )
    else:
        field = LazyField(name, variable, origin)
    if is_time(variable.attrs) and variable.dtype.kind in "iuf":
        field.decoder = decoder_of(variable.attrs, variable.dtype, f'"{name}"')
    return field


def _masked_zeros(name: str, origin: Origin) -> Ambiguity | None:
    """In format 2, xarray masks the fill value, which is 0 if nobody chose another."""
    is_old = any(array.metadata.zarr_format == 2 for array in origin.zarr_arrays)
    if not is_old or origin.encoding.get("_FillValue") != 0:
        return None
    return Ambiguity(
        pd.isna,
        f'xarray reads every zero of "{name}" as missing, since the store\'s fill value is 0.\nIf '
        "the zeros are real, give dscen the store's path instead. If they do mean missing, "
        f"{TAKE_AS_NUMBERS}.",
    )


def _unapplied_range(name: str, variable: xr.Variable) -> Ambiguity | None:
    """xarray ignores a valid range, and keeps it when the values are converted to other units."""
    if variable.dtype.kind not in "iuf" or not has_valid_range(variable.attrs):
        return None
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    packed = decoder_of(variable.encoding, stored, "an array")
    ranged = with_range(packed, variable.attrs, stored, "an array")
    ends = ends_of(ranged.least, ranged.most)
    if packed.scale is not None:  # Half a step covers the rounding of the values.
        ends = (ends + np.array([-0.5, 0.5])) * packed.scale
    least, most = sorted(ends + (packed.offset or 0))
    return Ambiguity(
        Decoder(least=least, most=most).is_missing,
        f'Some values of "{name}" lie outside its valid range, which xarray does not apply.\n'
        "If they are missing, give dscen the file's path, or mask them with `where`. If they are "
        f"numbers, as after a change of units, {TAKE_AS_NUMBERS}.",
        # Where no value is valid, the range is one of other units.
        only_beside=partial(_is_between, least, most),
    )


def _is_between(least: float, most: float, values: NDArray[Any]) -> NDArray[np.bool_]:
    return (least <= values) & (values <= most)


class LazyField(Field):
    """A variable that xarray reads from its file when it is indexed."""

    url = "an xarray object"

    def __init__(self, name: str, variable: xr.Variable, origin: Origin):
        stored = variable.encoding.get("preferred_chunks") or {}
        steps = [n if isinstance(n := stored.get(dim), int) else None for dim in variable.dims]
        super().__init__(name, map(as_name, variable.dims), variable.shape, variable.dtype, steps)
        self.variable, self.origin = variable, origin

    def read_bytes(self, share: float) -> tuple[int, int]:
        # Decoding copies the values a few times, and HDF5 keeps a cache of chunks.
        return 3 * 8 * math.prod(step or 1 for step in self.steps) + 64 * 2**20, 0

    def validate(self, options: PanelOptions, what: str) -> list[str]:
        self.origin.require_every_chunk(options)
        return super().validate(options, what)

    def reader(self, selections: Sequence[Selection]) -> Reader:
        return partial(in_turn, partial(_read, self.name, self.variable, self.url))

    def stored_in(self) -> Facts:
        """A user's object may be any selection from its file."""
        return self.hashed_values()


def _read(name: str, variable: xr.Variable, url: str, selection: Selection) -> NDArray[Any]:
    def read() -> NDArray[Any]:
        try:
            return variable[selection].to_numpy()
        except RuntimeError as error:
            extents = ", ".join(f"{cut.start}:{cut.stop}" for cut in covering(selection))
            raise DscenError(
                f'The elements [{extents}] of "{name}" in {redact(url)} cannot be decoded: '
                f"{redact(error)}.\nThe file is corrupt. Copy it again."
            ) from None

    return with_retries(read, verb="read", url=url)
