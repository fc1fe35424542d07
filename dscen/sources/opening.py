"""From whatever the user has to a `Panel`: it is recognised, then opened as a table or a cube.

Recognising a source imports no library that only other kinds of source need.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Runner
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.names import require_known
from dscen.engine.panel.outlying import refuse_marks
from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.atomic import ROOT_METADATA
from dscen.phrases import counted, listing
from dscen.sources.cubes.arrays import array_cube, npy_contents
from dscen.sources.cubes.fields import Cube
from dscen.sources.cubes.source import CubeSource
from dscen.sources.long_tables import by_outcome, hints, long_request, pivoted
from dscen.sources.marked import as_entries, with_marks
from dscen.sources.numbers import is_a
from dscen.sources.options import PanelOptions
from dscen.sources.sparse import sparse_array_source
from dscen.sources.subsets import SomeVariables, observations, variables_with_values
from dscen.sources.tables.ambiguities import with_settled_variables
from dscen.sources.tables.chunks import scratch_file
from dscen.sources.tables.files import NETCDF_SIGNATURES, TableFile, netcdf_members
from dscen.sources.tables.frames import Frame
from dscen.sources.tables.opening import is_table, open_table
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.typed import with_plain_numbers
from dscen.sources.weighting import WeightedSource, in_row_order

_OWN_OPTIONS = [option.name for option in fields(PanelOptions) if option.name != "na_values"]
_OF_STORES = ("absent_chunks", "group", "masking")
_SMALL_TABLE = 2**22
"""A table of up to this many values is searched for marks at once, and not in its first pass."""
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5")
_KINDS = (
    "Give the path or URL of a Zarr store, a table, a NetCDF or .npy file, or an xarray, Dask, "
    "Zarr, NumPy or pandas object."
)
_SEVERAL = (
    "Only tables can be read from several files. Join others in Python, for instance with "
    "xarray.open_mfdataset, and pass the result."
)


def open_rows(source: Any, **keywords: Any) -> Panel:
    """Open a table or a cube with the keywords of `open_panel`, and search it for ids and marks."""
    panel = open_as_given(source, **keywords)
    return panel if panel is source else searched(panel)


def open_as_given(source: Any, **keywords: Any) -> Panel:
    """Open a table or a cube with the roles that its reader and the user gave the columns."""
    known = [*_OWN_OPTIONS, *(option.name for option in fields(TableOptions))]
    require_known(keywords, known, option="A keyword", owner="open_panel")
    own = {name: keywords.pop(name) for name in _OWN_OPTIONS if name in keywords}
    marks = keywords.get("na_values")
    for_tables = TableOptions(**keywords | {"na_values": as_entries(marks)})
    options = PanelOptions(**own, na_values=for_tables.na_values)
    if isinstance(source, Panel):
        for_tables.refuse_all_but((), "a panel that is already open")
        options.refuse("a panel that is already open", *_OWN_OPTIONS)
        return source

    named = marks if isinstance(marks, Mapping) else ()
    marked = partial(
        with_marks, entries=options.na_values, named=named, weights=options.weights_name
    )
    if is_a(source, "scipy.sparse", "sparray", "spmatrix"):
        for_tables.refuse_all_but(["na_values"], "a sparse array")
        options.refuse("a sparse array", "sample_dims", *_OF_STORES)
        opened = marked(_weighted(sparse_array_source(source, options.request), options))
    elif isinstance(found := _recognise(source, options), Cube):
        for_tables.refuse_all_but(["na_values"], found.name)
        opened = marked(CubeSource(found, options))
    else:
        opened = _open_table(found or source, options, for_tables, marked)
    if options.missing == "drop-empty":
        opened = _without_empty_variables(opened)
    return Panel(
        opened,
        missing="error" if options.missing == "error" else "drop",
        named_labels=options.index or (),
        has_named_variables=options.variables is not None or for_tables.n_outcomes is not None,
        is_searched=for_tables.na_values is False or for_tables.n_outcomes is not None,
    )


def searched(panel: Panel) -> Panel:
    """Settle the variables that may be none, and search a small table for marks at once."""
    panel = with_settled_variables(panel)
    if not (panel.source.is_cube or panel.source.origins):  # The table has not been made wide.
        panel = replace(panel, source=panel.source.with_notes(*hints(panel.source)))
    is_small_table = panel.n_rows * panel.n_variables <= _SMALL_TABLE and not panel.source.is_cube
    if panel.is_searched or not is_small_table:
        return panel
    runner = Runner(panel)
    for _ in runner.blocks():
        pass  # The tally watches the rows.
    if runner.tally.outlying:
        refuse_marks(panel.variables, runner.tally.outlying)
    return replace(panel, is_searched=True)


def _without_empty_variables(source: Source) -> Source:
    filled = variables_with_values(source)
    if len(filled) in (0, len(source.variables)):
        return source
    empty = sorted(set(source.variables) - set(filled), key=source.variables.index)
    note = f"Left out {counted(len(empty), 'variable')} with no value: {listing(empty, 4)}."
    return SomeVariables(source, filled).with_notes(note)


def _open_table(
    source: Any, options: PanelOptions, for_tables: TableOptions, marked: Callable[[Source], Source]
) -> Source:
    options.refuse("a table", "sample_dims", *_OF_STORES)
    request = options.request
    if for_tables.n_outcomes:
        options.refuse("the outcomes of --n-outcomes, which count equally", "row_weights")
    stored = long_request(request, for_tables)
    table = open_table(source, stored, for_tables)
    if for_tables.n_outcomes:
        # Marks and constant weights must be known before the rows are added up.
        events = Panel(marked(observations(table)), has_named_variables=bool(stored.variables))
        amounts = with_settled_variables(events, is_copied=True).source
        return by_outcome(amounts, request, for_tables)
    index = source.data.index if isinstance(source, Frame) else None
    if for_tables.pivot:
        table, index = pivoted(observations(table), request, for_tables.pivot), None
    return marked(_weighted(table, options, index))


def _weighted(source: Source, options: PanelOptions, index: pd.Index | None = None) -> Source:
    """Add the weights that are given as an array. `index` is that of the user's DataFrame."""
    if options.row_weights is None or options.weights_name is not None:
        return source
    n_rows = int(source.bounds[-1])
    return WeightedSource(source, in_row_order(options.row_weights, n_rows, source.labels, index))


def _recognise(source: Any, options: PanelOptions) -> Cube | Frame | None:
    """Open a cube or a table in memory. Return `None` for what `open_table` reads."""
    if isinstance(source, str | os.PathLike):
        return _at_location(source, options)
    if isinstance(source, Frame):
        return source
    if isinstance(source, pd.DataFrame):
        return Frame(source, "the DataFrame")
    if isinstance(source, pd.Series):
        frame = source.to_frame("x0" if source.name is None else source.name)
        return Frame(frame, "the Series")
    if is_a(source, "xarray", "Dataset", "DataArray", "DataTree"):
        from dscen.sources.cubes.xarrays import xarray_cube

        return xarray_cube(source, options)
    if is_a(source, "zarr", "Array", "Group") or is_a(source, "zarr.abc.store", "Store"):
        from dscen.io.zarr_files import files_of

        return _zarr(files_of(source), options)
    if is_a(source, "fsspec", "FSMap"):
        return _zarr(Location(source.root, given_fs=source.fs), options)
    if is_a(source, "dask.array", "Array"):
        options.refuse("a Dask array", "group", "masking")
        return array_cube(source)
    if not isinstance(source, np.ndarray) and is_table(source):
        return None
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        if len(source) > 1:
            raise DscenError(f"The list holds text, but not the paths of tables.\n{_SEVERAL}")
        return _at_location(source[0], options)
    return _in_memory(source, options)


def _in_memory(source: Any, options: PanelOptions) -> Cube | Frame:
    if isinstance(source, Iterator):
        raise DscenError(
            "An iterator can be read only once, and a panel is read several times. Reduce blocks "
            "of rows with dscen.sketch, join results or their files with dscen.merge, or pass a "
            "list of the paths of tables."
        )
    source = with_plain_numbers(source)
    # Arrow and Polars tables, whose names and dates NumPy would lose.
    if hasattr(source, "to_pandas") and hasattr(source, "columns"):
        return Frame(source.to_pandas(), "the table")
    try:
        if isinstance(source, Mapping):
            return Frame(pd.DataFrame(dict(source)), "the table")
        values = np.asanyarray(source)
    except (TypeError, ValueError) as error:
        raise DscenError(f"The {type(source).__name__} is not a table: {error}\n{_KINDS}") from None
    if values.ndim == 0:
        raise DscenError(f"A {type(source).__name__} cannot be read as a panel.\n{_KINDS}")
    if values.dtype.names and values.ndim == 1:
        return Frame(_records(values), "the array")
    if values.dtype == object and values.ndim == 2:
        return Frame(pd.DataFrame(values).add_prefix("x"), "the array", is_matrix=True)
    options.refuse("an array in memory", *_OF_STORES)
    return array_cube(values)


def _records(values: Any) -> pd.DataFrame:
    if any(values.dtype[name].shape or values.dtype[name].names for name in values.dtype.names):
        raise DscenError("The records have nested fields. Give each variable a field of its own.")
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pd.DataFrame({name: native[name] for name in values.dtype.names}, copy=False)


def _at_location(source: Any, options: PanelOptions) -> Cube | Frame | None:
    location = Location.of(source)
    suffix = location.suffix
    if _may_be_zipped(location) and (cube := _zipped_netcdf(location, options)):
        return cube
    if suffix == ".zarr" or _is_store(location):
        return _zarr(location, options)
    if suffix in (*_NETCDF_SUFFIXES, ".npy"):
        _require_present(location)
    if suffix == ".zip" and not is_table(source) and location.exists():
        archive = f"file://{location.url}" if location.is_local else location.url
        cube = _zarr(Location(f"zip://::{archive}"), options)
        return replace(cube, name=str(location), locations=(location.url,))
    signature = _signature(location)
    if suffix == ".npy" or signature == b"\x93NUM":
        options.refuse("a .npy file", *_OF_STORES)
        if isinstance(found := npy_contents(location), Cube):
            return found
        return Frame(_records(found), str(location), [location.url])
    if suffix in _NETCDF_SUFFIXES or signature in NETCDF_SIGNATURES:
        from dscen.sources.cubes.netcdf import netcdf_cube

        options.refuse("a NetCDF file", "absent_chunks")
        return netcdf_cube(location, options)
    if is_table(source):
        return None
    _require_present(location)
    if location.is_dir():
        raise DscenError(f"The folder {location} is no Zarr store and holds no tables.\n{_SEVERAL}")
    raise DscenError(f"{location} is of no kind that dscen reads.\n{_KINDS}")


def _may_be_zipped(location: Location) -> bool:
    if location.is_local:
        return _signature(location) == b"PK\x03\x04"
    named = location.suffix in ("", ".zip", *_NETCDF_SUFFIXES)
    is_asked = named and not location.name.endswith(".zarr.zip") and "*" not in location.url
    return is_asked and location.size() > 0 and location.read(length=4) == b"PK\x03\x04"


def _is_store(location: Location) -> bool:
    # A web server does not tell folders from files.
    is_folder = location.is_dir() or not (location.is_local or location.suffix)
    return is_folder and any((location / key).exists() for key in ROOT_METADATA)


def _signature(location: Location) -> bytes | None:
    """Return the first bytes of a file. A remote one with an extension is taken at its word."""
    if location.is_local:
        # Reading from a pipe would take bytes from the reader that follows.
        return location.read(length=4) if Path(location.path).is_file() else None
    return location.read(length=4) if not location.suffix and location.size() else None


def _zarr(files: Any, options: PanelOptions) -> Cube:
    from dscen.io.zarr_nodes import open_node
    from dscen.sources.cubes.zarr_stores import zarr_cube

    if (node := open_node(files)) is not None:
        return zarr_cube(node, options)
    if isinstance(files, Location):
        _require_present(files)
    raise DscenError(
        f"{files} is not a Zarr store: it has no zarr.json, .zarray or .zgroup.\n"
        "If a write or a copy was interrupted, run it again."
    )


def _require_present(location: Location) -> None:
    if location.exists():
        return
    if "*" in location.url:
        raise DscenError(f"The pattern {location} matches no tables.\n{_SEVERAL}")
    location.info()  # A web server's refusal is raised as such.
    raise DscenError(f"{location} does not exist. Check the path or URL.")


def _zipped_netcdf(location: Location, options: PanelOptions) -> Cube | None:
    """Unpack a zip archive of NetCDF files, as climate services send them, and join those.

    Return `None` for an archive of anything else.
    """
    file = TableFile(location, in_ranges=True)
    copies = {name: scratch_file(file, file.chunks(name)) for name in netcdf_members(file)}
    if not copies:
        return None
    from dscen.sources.cubes.netcdf import joined, netcdf_cube

    options.refuse("NetCDF files", "absent_chunks")
    cubes = [
        netcdf_cube(Location.of(copy), options, location, name) for name, copy in copies.items()
    ]
    return replace(joined(cubes), keep_alive=file)
