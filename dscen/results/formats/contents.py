"""What a file of scenarios holds."""

import json
from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd

from dscen.errors import DscenError
from dscen.io import Location
from dscen.numerics.arrays import Floats, Integers

KEY = "dscen_scenarios"
"""Parquet and Zarr files hold their metadata under this key."""
FORMAT_VERSION = 1
SKETCH = "sketch"
"""The `method` of a sketch."""
SUM_TOLERANCE = 1e-9
"""Probabilities add up to 1 within this."""

_IN_METADATA = ("order", "method", "moment_error", "exact", "stats")


class Contents(Protocol):
    """The members of `Scenarios` that the formats write."""

    @property
    def points(self) -> Floats: ...

    @property
    def weights(self) -> Floats: ...

    @property
    def rows(self) -> Integers | None: ...

    @property
    def variables(self) -> tuple[str, ...]: ...

    @property
    def labels(self) -> Any: ...

    def to_pandas(self) -> pd.DataFrame: ...

    def __len__(self) -> int: ...


def metadata_of(scenarios: Contents, labels: list[dict[str, Any]]) -> dict[str, Any]:
    """Gather what a file holds beside the table. `labels` says how it stores each label."""
    members = {name: getattr(scenarios, name) for name in _IN_METADATA}
    return {"format_version": FORMAT_VERSION, **members, "labels": labels}


def noted_members(metadata: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Read the members in the metadata of the file of this name."""
    if metadata["format_version"] != FORMAT_VERSION:
        raise DscenError(
            f"{name} has format version {metadata['format_version']}, but this dscen reads only "
            f"up to version {FORMAT_VERSION}. Update dscen."
        )
    return {member: metadata[member] for member in _IN_METADATA}


def store_metadata(store: Location) -> dict[str, Any] | None:
    """Read the metadata in a Zarr store of scenarios, without loading Zarr, which is slow."""
    return json.loads(store.read("zarr.json") or "{}").get("attributes", {}).get(KEY)
