"""Saving and loading scenarios in the format that the extension names."""

import csv
from collections.abc import Iterable
from importlib import import_module
from os import PathLike
from types import ModuleType

from dscen.errors import DscenError, doubts_raised
from dscen.results.scenarios import Scenarios
from dscen.storage import Location, StorageError, redact
from dscen.storage.destination import require_apart, require_writable

_FORMATS = {".csv": "csv_file", ".parquet": "parquet_file", ".zarr": "zarr_file"}
# What the formats' libraries raise for bytes that are not what they expect.
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, OSError, RuntimeError, csv.Error)


def save(scenarios: Scenarios, path: str | PathLike[str]) -> None:
    require_destination(path, scenarios.sources)
    target = _location(path)
    _format(target).write(scenarios, target)


def load(path: str | PathLike[str]) -> Scenarios:
    """Read scenarios from a .csv, .parquet or .zarr path or URL, with their numbers bit for bit.

    A table from another tool works too, if it has a column `probability`.

    >>> import dscen
    >>> dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25]).save("scenarios.csv")
    >>> dscen.load("scenarios.csv").weights
    array([0.75, 0.25])
    """
    source = _location(path)
    if not source.exists() and not (source / "zarr.json").exists():
        raise DscenError(f"{source} does not exist. Check the path.")
    try:
        return Scenarios(**_format(source).read(source))
    except DscenError:
        raise
    except _DAMAGE as error:
        raise DscenError(
            f"{source} cannot be read as scenarios ({redact(error)}). It is damaged, or is not "
            f"a {source.suffix} file: copy or save it again."
        ) from None


def require_destination(path: str | PathLike[str], sources: Iterable[str] = ()) -> None:
    """Raise unless a result may be saved here. Cheap, so call it before the work as well."""
    target = _location(path)
    _format(target)
    require_apart(target, sources)
    if target.exists() and not _is_replaceable(target):
        raise DscenError(
            f"{target} exists and is not a result of dscen, so it is not replaced. "
            "Choose another name, or remove it first."
        )
    require_writable(target)


def _is_replaceable(target: Location) -> bool:
    is_store = target.suffix == ".zarr"
    if target.is_dir() != is_store:
        return False
    # Nothing is lost with an empty one, such as `mktemp` makes.
    if not (target.children() if is_store else target.read(length=1)):
        return True
    try:
        with doubts_raised():
            return bool(_format(target).is_result(target))
    except StorageError:
        raise
    except (*_DAMAGE, Warning):
        return False


def _location(path: str | PathLike[str]) -> Location:
    if not isinstance(path, str | PathLike):
        raise DscenError(f"Scenario files are named by a path or URL, not a {type(path).__name__}.")
    return Location.of(path)


def _format(location: Location) -> ModuleType:
    if location.suffix not in _FORMATS:
        raise DscenError(
            f"The format of {location} is unknown. The name of a file of scenarios ends in "
            ".csv, .parquet or .zarr."
        )
    return import_module(f"dscen.results.{_FORMATS[location.suffix]}")
