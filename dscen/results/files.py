"""Saving and loading scenarios in the format that the extension names."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

from dscen.errors import DscenError, doubts_raised
from dscen.io import Location, StorageError
from dscen.io.destination import require_apart, require_writable
from dscen.results.formats.contents import SKETCH
from dscen.results.formats.files import DAMAGE, format_of, location_of, read_members
from dscen.results.scenarios import Scenarios


def save(
    scenarios: Scenarios, path: str | PathLike[str], attached: Mapping[str, Any] | None = None
) -> None:
    """Write the scenarios. What is `attached` joins the metadata, in a format that has any."""
    require_destination(path, scenarios.sources, is_sketch=scenarios.method == SKETCH)
    target = location_of(path)
    format_of(target).write(scenarios, target, attached or {})


def load(path: str | PathLike[str]) -> Scenarios:
    """Read scenarios from a .csv, .parquet or .zarr path or URL, with their numbers bit for bit.

    A table from another tool works too, if it has a column `probability`.

    >>> import dscen
    >>> dscen.Scenarios(points=[[1, 10], [3, 30]], weights=[0.75, 0.25]).save("scenarios.csv")
    >>> dscen.load("scenarios.csv").weights
    array([0.75, 0.25])
    """
    return Scenarios(**read_members(path))


def require_destination(
    path: str | PathLike[str], sources: Iterable[str] = (), *, is_sketch: bool = False
) -> None:
    """Raise unless a result may be saved here. Cheap, so call it before the work as well."""
    target = location_of(path)
    format_of(target)
    if is_sketch and target.suffix == ".csv":
        raise DscenError(
            f"{target} would lose the sketch's totals, without which it cannot be merged or stand "
            "for its panel. Save it as .parquet or .zarr."
        )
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
            return bool(format_of(target).is_result(target))
    except StorageError:
        raise
    except (*DAMAGE, Warning):
        return False
