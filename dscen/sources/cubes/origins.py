"""The files behind an array that xarray or Dask reads, as far as they can be told."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dscen.errors import DscenError, warn
from dscen.io import Location
from dscen.io.stamps import store_stamp, warn_of_no_version
from dscen.io.zarr_array import ZarrArray
from dscen.io.zarr_files import Files, files_of, forget_listings, locations_of
from dscen.io.zarr_nodes import read_node
from dscen.sources.cubes.xarray_internals import wrapped_array
from dscen.sources.options import PanelOptions


@dataclass(frozen=True, eq=False)
class Origin:
    lazy: Any
    """A Dask array, or one of xarray's lazy wrappers."""
    encoding: Mapping[str, Any] = field(default_factory=dict)

    def validate(self, name: str, options: PanelOptions) -> list[str]:
        """Those libraries fill in absent chunks, and may mask zeros, without a word."""
        for files in self._zarr_files:
            forget_listings(files)
            node = read_node(files) if options.absent_chunks == "error" else None
            if node and node.metadata.get("chunk_grid", {}).get("name", "regular") == "regular":
                ZarrArray(files, node.metadata, fill_absent=False).require_every_chunk()
        if self._zarr_files and self.encoding.get("_FillValue") == 0:
            doubt = (
                f'xarray reads every zero of "{name}" as missing, since the store\'s fill value is '
                "0. If the zeros are real, give dscen the store's path instead."
            )
            warn(doubt)
        return []

    def stamp(self) -> str:
        """For a Dask array, beside its name, which covers only the values inside its graph."""
        found = self._zarr_files or self._source_file()
        if not found and not _holds_its_values(self.lazy):
            warn_of_no_version("what the Dask array reads")
        return str([store_stamp(files) for files in found])

    def locations(self) -> list[str]:
        found = self._zarr_files or self._source_file()
        return [path for files in found for path in locations_of(files)]

    def _source_file(self) -> list[Files]:
        path = self.encoding.get("source")
        try:
            location = Location.of(path) if isinstance(path, str) else None
        except DscenError:
            return []
        return [location] if location and location.is_local else []

    @cached_property
    def _zarr_files(self) -> list[Files]:
        if "zarr" not in sys.modules:
            return []
        return [files_of(array) for array in _zarr_arrays(self.lazy)]


def _holds_its_values(array: Any) -> bool:
    graph = array.dask
    roots = (graph.layers[name] for name, below in graph.dependencies.items() if not below)
    firsts = (next(iter(layer.values()), None) for layer in roots)
    return all(isinstance(getattr(first, "value", first), np.ndarray) for first in firsts)


def _zarr_arrays(lazy: Any) -> Iterator[Any]:
    """Unwrap the array. A Dask graph keeps what it reads in a layer of one entry."""
    if isinstance(lazy, sys.modules["zarr"].Array):
        yield lazy
    elif hasattr(lazy, "__dask_layers__"):
        for name, layer in getattr(lazy.dask, "layers", {}).items():
            if str(name).startswith("original-"):
                for value in layer.values():
                    yield from _zarr_arrays(getattr(value, "value", value))
    elif type(lazy).__module__.startswith("xarray."):
        yield from _zarr_arrays(wrapped_array(lazy))
