"""Reading a file of scenarios in the format that its extension names."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from os import PathLike
from types import ModuleType
from typing import Any

from dscen.errors import DscenError
from dscen.io import Location, redact
from dscen.results.formats.contents import store_metadata

_FORMATS = {".csv": "csv_file", ".parquet": "parquet_file", ".zarr": "zarr_file"}
# What the formats' libraries raise for bytes that are not what they expect.
DAMAGE = (ValueError, KeyError, TypeError, AttributeError, OSError, RuntimeError, csv.Error)


def read_members(path: str | PathLike[str] | Location) -> dict[str, Any]:
    """Read the arguments of `Scenarios` from a path or URL."""
    source = location_of(path)
    if not source.exists() and not (source / "zarr.json").exists():
        raise DscenError(f"{source} does not exist. Check the path.")
    with damage_explained(source):
        return dict(format_of(source).read(source))


@contextmanager
def damage_explained(source: Location) -> Iterator[None]:
    """Turn the errors of reading unexpected bytes into one that names the file."""
    try:
        yield
    except DscenError:
        raise
    except DAMAGE as error:
        raise DscenError(
            f"{source} cannot be read as scenarios ({redact(error)}). It is damaged, or is not "
            f"a {source.suffix} file: copy or save it again."
        ) from None


def holds_result(location: Location) -> bool:
    """Tell whether this is a file of scenarios, by its metadata or as CSV by its layout."""
    try:
        if location.suffix == ".zarr":
            return bool(store_metadata(location))
        if location.suffix == ".parquet":
            return bool(format_of(location).read_metadata(location))
        # A look at a pipe would take bytes from the reader that follows.
        is_csv = location.suffix == ".csv" and location.size() > 0
        return is_csv and bool(format_of(location).is_result(location))
    except DAMAGE:
        return False  # It fails again for whoever reads it next, who can tell more.


def location_of(path: str | PathLike[str] | Location) -> Location:
    if not isinstance(path, str | PathLike | Location):
        raise DscenError(f"Scenario files are named by a path or URL, not a {type(path).__name__}.")
    return Location.of(path)


def format_of(location: Location) -> ModuleType:
    if location.suffix not in _FORMATS:
        raise DscenError(
            f"The format of {location} is unknown. The name of a file of scenarios ends in "
            ".csv, .parquet or .zarr."
        )
    return import_module(f"dscen.results.formats.{_FORMATS[location.suffix]}")
