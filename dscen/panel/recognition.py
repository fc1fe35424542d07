"""Telling what kind of source the user gave, without importing the libraries of the others."""

import difflib
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.errors import DscenError
from dscen.panel.cubes.arrays import array_cube, is_dask_array, npy_cube, npy_records
from dscen.panel.cubes.fields import Cube
from dscen.panel.options import PanelOptions
from dscen.storage import Location
from dscen.storage.atomic import ROOT_METADATA

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_KINDS = (
    "Give the path or URL of a Zarr store, a table, a NetCDF or .npy file, or an xarray, Dask, "
    "Zarr, NumPy or pandas object."
)


def recognise(source: Any, options: PanelOptions) -> Cube | Any:
    """A cube, or else a DataFrame or whatever `open_table` takes."""
    if isinstance(source, str | os.PathLike):
        return _at_location(source, options)
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame("x0" if source.name is None else source.name)
    if _is_a(source, "xarray", "Dataset", "DataArray", "DataTree"):
        from dscen.panel.cubes.xarrays import xarray_cube

        return xarray_cube(source.to_dataset() if _is_a(source, "xarray", "DataTree") else source)
    if _is_a(source, "zarr", "Array", "Group") or _is_a(source, "zarr.abc.store", "Store"):
        from dscen.storage.zarr_files import files_of

        return _zarr(files_of(source), options)
    if _is_a(source, "fsspec", "FSMap"):
        return _zarr(Location(source.root, given_fs=source.fs), options)
    if is_dask_array(source):
        return array_cube(source)
    if not isinstance(source, np.ndarray) and _is_table(source):
        return source
    return _in_memory(source, options)


def _is_a(source: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(source, tuple(getattr(loaded, c) for c in classes))


def _is_table(source: Any) -> bool:
    from dscen.tables.opening import is_table

    return is_table(source)


def _in_memory(source: Any, options: PanelOptions) -> Cube | pd.DataFrame:
    # Arrow and Polars tables, whose names and dates NumPy would lose.
    if hasattr(source, "to_pandas") and hasattr(source, "columns"):
        return source.to_pandas()
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame(dict(source))
        values = np.asanyarray(source)
    except (TypeError, ValueError) as error:
        raise DscenError(f"The {type(source).__name__} is not a table: {error}\n{_KINDS}") from None
    if values.ndim == 0:
        raise DscenError(f"A {type(source).__name__} cannot be read as a panel.\n{_KINDS}")
    if values.dtype.names and values.ndim == 1:
        return _records(values)
    if values.dtype == object and values.ndim == 2:
        return pd.DataFrame(values).add_prefix("x")
    options.refuse("absent_chunks", "an array in memory")
    return array_cube(values)


def _records(values: Any) -> pd.DataFrame:
    if any(values.dtype[name].shape or values.dtype[name].names for name in values.dtype.names):
        raise DscenError("The records have nested fields. Give each variable a field of its own.")
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pd.DataFrame({name: native[name] for name in values.dtype.names}, copy=False)


def _at_location(source: Any, options: PanelOptions) -> Cube | Any:
    location = Location.of(source)
    if location.is_local and location.path.lower().endswith(".zarr.zip") and location.exists():
        return _zipped_zarr(location, options)
    if location.suffix == ".zarr":
        return _zarr(location, options)
    if location.suffix in (*_NETCDF_SUFFIXES, ".npy") and not location.exists():
        raise _not_found(location)
    signature = _signature(location)
    if signature is None and any(location.read(key, length=1) for key in ROOT_METADATA):
        return _zarr(location, options)
    if location.suffix == ".npy" or signature == b"\x93NUM":
        options.refuse("absent_chunks", "a .npy file")
        records = npy_records(location)
        return npy_cube(location) if records is None else _records(records)
    if location.suffix in _NETCDF_SUFFIXES or signature in _NETCDF_SIGNATURES:
        from dscen.panel.cubes.xarrays import netcdf_cube

        options.refuse("absent_chunks", "a NetCDF file")
        return netcdf_cube(location)
    if _is_table(source):
        return source
    if not location.exists():
        raise _not_found(location)
    raise DscenError(f"{location} is of no kind that dscen reads.\n{_KINDS}")


def _signature(location: Location) -> bytes | None:
    """The first bytes of a file; `None` for a folder or for nothing."""
    if location.is_local and not os.path.isfile(location.path):  # noqa: PTH113
        # Reading from a pipe would take bytes from the reader that follows.
        return None
    return location.read(length=4) if location.size() else None


def _zarr(files: Any, options: PanelOptions) -> Cube:
    from dscen.panel.cubes.zarr_stores import zarr_cube
    from dscen.storage.zarr_nodes import read_node

    if (node := read_node(files)) is not None:
        return zarr_cube(node, options)
    if isinstance(files, Location) and not files.exists():
        raise _not_found(files)
    raise DscenError(
        f"{files} is not a Zarr store: it has no zarr.json, .zarray or .zgroup.\n"
        "If a write or a copy was interrupted, run it again."
    )


def _zipped_zarr(location: Location, options: PanelOptions) -> Cube:
    cube = _zarr(Location(f"zip://::file://{location.path}"), options)
    return replace(cube, name=str(location), locations=(location.path,))


def _not_found(location: Location) -> DscenError:
    hint = ""
    if location.is_local:
        folder, name = os.path.split(location.path)
        near = difflib.get_close_matches(name, Location.of(folder).children(), n=1, cutoff=0.8)
        hint = f" Did you mean {near[0]}?" if near else ""
    return DscenError(f"{location} does not exist. Check the path or URL.{hint}")
