"""Saving and reading scenarios in the format that the extension names.

Each format's module has `write`, `read`, which gives the members of the table, and `read_metadata`.
"""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from os import PathLike
from types import ModuleType
from typing import Any

import numpy as np

from dscen.errors import DscenError
from dscen.io import Location, redact
from dscen.io.atomic import ROOT
from dscen.io.destination import Output, identity
from dscen.results import csv_file
from dscen.results.members import SKETCH, Members

SCENARIOS, PERIODS = "set of scenarios", "set of periods"
"""With `SKETCH`, the kinds of result. None replaces another without `overwrite`."""
PERIODS_KEY = "periods"
"""The entry of the metadata that holds what periods have beside their table."""

_FORMAT_VERSION = 1
_FORMATS = {".csv": "csv_file", ".parquet": "parquet_file", ".zarr": "zarr_file"}
_IN_METADATA = ("order", "method", "moment_error", "exact", "stats")
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, OSError, RuntimeError, csv.Error)
"""What the formats' libraries raise for bytes that are not what they expect."""


def save(
    scenarios: Members,
    path: str | PathLike[str],
    *,
    overwrite: bool,
    periods: Mapping[str, Any] | None = None,
) -> None:
    """Write the scenarios. What is given as `periods` joins the metadata, where there is any."""
    metadata = {name: getattr(scenarios, name) for name in _IN_METADATA}
    metadata |= {"format_version": _FORMAT_VERSION, "is_sealed": True}
    if periods is not None:
        metadata[PERIODS_KEY] = periods
    output = destination(path, _kind(metadata), scenarios.sources, overwrite, scenarios.variables)
    _format_of(output.target).write(scenarios, output, metadata)


def destination(
    path: str | PathLike[str],
    kind: str,
    sources: Iterable[str],
    overwrite: bool,
    variables: Sequence[str] | None,
) -> Output:
    """Describe the output of a result with these variables, if they are known."""
    target = Location.of(path)
    _format_of(target)
    if kind == SKETCH and target.suffix == ".csv":
        raise DscenError(
            f"{target} would lose the sketch's totals, without which it cannot be merged or stand "
            "for its panel. Save it as .parquet or .zarr."
        )

    def is_expendable(_: Location) -> bool:
        with suppress(*_DAMAGE):
            if target.suffix == ".csv":  # It may prove to hold the new result.
                return csv_file.has_variables(target, variables)
            return _is_from_before_seals(target, kind)
        return False

    return Output(target, kind, overwrite, sources, is_expendable)


def read(path: str | PathLike[str] | Location) -> Members:
    """Read the scenarios at a path or URL."""
    source = Location.of(path)
    if not source.exists() and not (source / ROOT).exists():
        raise DscenError(f"{source} does not exist. Check the path.")
    with damage_explained(source):
        metadata = _format_of(source).read_metadata(source)
        if metadata is not None and metadata["format_version"] != _FORMAT_VERSION:
            raise DscenError(
                f"{source} has format version {metadata['format_version']}, but this dscen reads "
                f"only up to version {_FORMAT_VERSION}. Update dscen."
            )
        members = {} if metadata is None else {name: metadata[name] for name in _IN_METADATA}
        members |= _format_of(source).read(source, metadata)
    return Members(**members, _file=identity(source))


def read_metadata(location: Location) -> dict[str, Any] | None:
    """Return the metadata of a Parquet or Zarr result, and `None` for anything else."""
    try:
        metadata: dict[str, Any] | None = _format_of(location).read_metadata(location)
    except _DAMAGE:
        return None  # It fails again for whoever reads it next, who can tell more.
    return metadata


def holds_result(location: Location) -> bool:
    """Tell whether this is a file of scenarios, by its metadata or as CSV by its layout."""
    if location.suffix != ".csv":
        return read_metadata(location) is not None
    try:
        # A look at a pipe would take bytes from the reader that follows.
        return location.size() > 0 and csv_file.has_layout(location)
    except _DAMAGE:
        return False


@contextmanager
def damage_explained(source: Location) -> Iterator[None]:
    """Turn the errors of reading unexpected bytes into one that names the file."""
    try:
        yield
    except DscenError:
        raise
    except _DAMAGE as error:
        raise DscenError(
            f"{source} cannot be read as scenarios ({redact(error)}). It is damaged, or is not "
            f"a {source.suffix} file: copy or save it again."
        ) from None


def _kind(metadata: Mapping[str, Any]) -> str:
    if PERIODS_KEY in metadata:
        return PERIODS
    return SKETCH if metadata["method"] == SKETCH else SCENARIOS


def _is_from_before_seals(target: Location, kind: str) -> bool:
    """Tell whether a release up to 0.2.0 wrote this, and it still agrees with its metadata."""
    metadata = read_metadata(target)
    if metadata is None or "is_sealed" in metadata or _kind(metadata) != kind:
        return False
    if not _format_of(target).has_nothing_added(target, metadata):
        return False
    weights = read(target).weights
    return bool(np.isclose(1 / np.sum(weights**2), metadata["stats"]["effective_size"], rtol=1e-9))


def _format_of(location: Location) -> ModuleType:
    if location.suffix not in _FORMATS:
        raise DscenError(
            f"The format of {location} is unknown. The name of a file of scenarios ends in "
            ".csv, .parquet or .zarr."
        )
    # PyArrow and Zarr are slow to load, so each waits until its format is used.
    return import_module(f"dscen.results.{_FORMATS[location.suffix]}")
