"""From the paths or URLs of tables, or a Dask DataFrame, to a source of rows."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from dscen.engine.panel import Source
from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.atomic import ROOT_METADATA
from dscen.numerics.arrays import Integers
from dscen.phrases import counted
from dscen.sources.numbers import is_a
from dscen.sources.roles import Request
from dscen.sources.tables.ambiguities import refuse_dates_in_floats, refuse_series_with_own_dates
from dscen.sources.tables.chunks import HeldChunk, Spool
from dscen.sources.tables.excel import is_workbook, workbook_sheets
from dscen.sources.tables.files import (
    ARROW,
    NETCDF_SIGNATURES,
    PARQUET,
    TableFile,
    find_files,
    has_table_suffix,
    is_glob,
    matches_of,
    netcdf_members,
    tables_in,
)
from dscen.sources.tables.frames import Frame, read_dask_frame, read_frame
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.parquet import folder_labels, read_parquet
from dscen.sources.tables.reading import read_text
from dscen.sources.tables.source import Table, TableSource
from dscen.sources.tables.table_logs import is_delta, read_delta_log, refuse_files_below_logs
from dscen.sources.tables.text import TextTable, find_table
from dscen.sources.tables.totals import rows_to_leave_out
from dscen.sources.tables.typed import is_arrow, is_stream, read_arrow_files, read_stream

_ARRAY_SUFFIXES = (".zarr", ".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".npy", ".npz")
_ARRAY_MAGIC = (*NETCDF_SIGNATURES, b"\x93NUMPY")


def is_table(source: Any) -> bool:
    """Tell whether `open_table` is the reader for this source. Any file of no other format is."""
    if is_a(source, "dask.dataframe", "DataFrame", "Series") or is_stream(source):
        return True
    paths = _paths(source)
    locations = [Location.of(path) for path in paths]
    for location in locations if len(locations) > 1 else ():
        if not is_glob(location) and location.info() is None:
            raise DscenError(f"{location} does not exist. Check the path or URL.")
    return bool(locations) and all(map(_is_table_at, locations))


def open_table(source: Any, request: Request, options: TableOptions) -> Source:
    """Open files, folders and globs as one table, or a `Frame`, a Dask DataFrame or a query."""
    table, locations = _read(source, request, options)
    if request.index is None:
        refuse_series_with_own_dates(table)
    if request.variables is None:
        refuse_dates_in_floats(table)
    left_out = rows_to_leave_out(table, options)
    is_text = isinstance(first := table.chunks[0], HeldChunk) and first.place
    if is_text and len(left_out):
        table, left_out = _without_lines(table, left_out), left_out[:0]
    return TableSource(table, locations=tuple(dict.fromkeys(locations)), left_out=left_out)


def _without_lines(table: Table, rows: Integers) -> Table:
    """Take rows out of a text. Positions count them no more than its comments."""
    spool, start = Spool(), 0
    for chunk in table.chunks:
        assert isinstance(chunk, HeldChunk)
        kept = ~np.isin(np.arange(start, start + chunk.n_rows), rows)
        spool.add(chunk.load().filter(kept), chunk.place)
        start += chunk.n_rows
    return replace(table, chunks=spool.chunks, keep_alive=spool)


def _read(source: Any, request: Request, options: TableOptions) -> tuple[Table, Sequence[str]]:
    """Return the table, and the paths or URLs that it is read from."""
    if isinstance(source, Frame):
        return read_frame(source, request, options), source.locations
    if is_a(source, "dask.dataframe", "DataFrame", "Series"):
        return read_dask_frame(source, request, options), ()
    if is_stream(source):
        return read_stream(source, request, options), ()
    given = [Location.of(path) for path in _paths(source)]
    if len(given) == 1 and _is_delta(given[0]):
        return _read_delta(given[0], request, options), [given[0].url]
    files = find_files(given)
    return _read_files(files, given, request, options), [each.url for each in [*given, *files]]


def separate_tables(sources: Sequence[Any]) -> list[Any]:
    """Return the sources with globs expanded, and neighbouring tables of one format as one list.

    A file or store that is named twice is kept only where it comes first.
    """

    def table_format(source: Any) -> str | None:
        if not _paths([source]) or not is_table(source) or _is_delta(Location.of(source)):
            return None
        suffix = find_files([source])[0].suffix
        if suffix in PARQUET:
            return "Parquet"
        return "Arrow" if suffix in ARROW else "text"

    expanded: list[Any] = []
    for source in sources:
        is_pattern = _paths([source]) and is_glob(Location.of(source)) and not is_table(source)
        expanded += matches_of(Location.of(source)) if is_pattern else [source]
    separate: list[Any] = []
    seen: set[str] = set()

    def is_new(source: Any) -> bool:
        names = {Location.of(path).resolved for path in _paths([source])}
        is_repeated = bool(names & seen)
        seen.update(names)
        return not is_repeated

    for kind, neighbours in groupby(expanded, table_format):
        group = list(neighbours)
        files = group if kind is None else find_files(group)
        new = list(filter(is_new, files))
        if kind is None:
            separate += new
        elif new:
            # Folders and globs stay as they are, since a folder's name may be a label.
            separate.append(group if len(new) == len(files) else new)
    return separate


def _is_delta(location: Location) -> bool:
    return location.is_dir() and is_delta(location)


def _read_delta(folder: Location, request: Request, options: TableOptions) -> Table:
    log = read_delta_log(folder)
    table = read_parquet(log.partitions, folder.name, request, options, log)
    files = counted(len(log.partitions), "file")
    table.notes.insert(0, f"Read version {log.version} of the Delta table, from {files}.")
    return table


def _read_files(
    locations: list[Location], given: list[Location], request: Request, options: TableOptions
) -> Table:
    files = [TableFile(location) for location in locations]
    if len({file.name for file in files}) < len(files):
        for file in files:
            file.name = str(file.location)
    name = files[0].name if len(files) == 1 else f"{files[0].name} and {len(files) - 1:,} more"
    if all(file.is_parquet for file in files):
        if len(given) > 1 or given != locations:  # One file that is named is meant as it is.
            refuse_files_below_logs(locations)
        roots = [location.url.partition("*")[0].rpartition("/")[0] for location in given]
        roots += [location.url for location in given]
        table = read_parquet(
            {file: folder_labels(file, roots) for file in locations}, name, request, options
        )
    elif all(map(is_arrow, files)):
        table = read_arrow_files(files, name, request, options)
    elif any(file.is_parquet or is_arrow(file) for file in files):
        raise DscenError(
            f"Some of {name} are Parquet or Arrow files and some are not.\n"
            "Join them with dscen convert (dscen.convert), which takes any mix of formats."
        )
    else:
        texts = [_text_table(file, options) for file in files]
        table = read_text(texts, name, request, options)
    if len(files) > 1:
        order = f"from {files[0].name} to {files[-1].name}"
        table.notes.insert(0, f"Read {len(files):,} files as one table, {order}.")
    return table


def _text_table(file: TableFile, options: TableOptions) -> TextTable:
    if is_workbook(file):
        return find_table(workbook_sheets(file, options), file.name, options)
    packed = [sheet for book in file.packed_workbooks() for sheet in workbook_sheets(book, options)]
    return find_table([*file.text_sheets(), *packed], file.name, options)


def _paths(source: Any) -> list[Any]:
    paths = list(source) if isinstance(source, list | tuple) else [source]
    return paths if all(isinstance(p, str | os.PathLike | Location) for p in paths) else []


def _is_table_at(location: Location) -> bool:
    if location.suffix in _ARRAY_SUFFIXES or location.url.lower().endswith(".zarr.zip"):
        return False
    if is_glob(location):
        return all(_is_table_at(Location.of(path)) for path in matches_of(location))
    if location.is_dir():
        is_store = any(location.read(key) is not None for key in ROOT_METADATA)
        return not is_store and (is_delta(location) or bool(tables_in(location)))
    if not location.exists():
        return False
    if has_table_suffix(f"_{location.suffix}") and location.suffix != ".zip":
        return True
    if location.is_local and not os.path.isfile(location.path):  # noqa: PTH113
        return True  # A pipe, which a look at its first bytes would use up.
    file = TableFile(location)
    if file.magic.startswith(_ARRAY_MAGIC) or netcdf_members(file):
        return False
    return file.members.keys().isdisjoint(ROOT_METADATA)
