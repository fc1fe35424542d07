"""What Parquet and Zarr files hold beside the table."""

from collections.abc import Mapping
from typing import Any

from dscen.errors import DscenError
from dscen.results.scenarios import Scenarios

KEY = "dscen_scenarios"
FORMAT_VERSION = 1

_MEMBERS = ("order", "method", "moment_error", "exact", "stats")


def metadata_of(scenarios: Scenarios, labels: list[dict[str, Any]]) -> dict[str, Any]:
    """`labels` says, for each label in turn, how the format stores it."""
    members = {name: getattr(scenarios, name) for name in _MEMBERS}
    return {"format_version": FORMAT_VERSION, **members, "labels": labels}


def noted_members(metadata: Mapping[str, Any], name: str) -> dict[str, Any]:
    if metadata["format_version"] != FORMAT_VERSION:
        raise DscenError(
            f"{name} has format version {metadata['format_version']}, but this dscen reads only "
            f"up to version {FORMAT_VERSION}. Update dscen."
        )
    return {member: metadata[member] for member in _MEMBERS}
