"""Folders whose log says which of their Parquet files count: Delta, Iceberg and Hudi tables."""

import json
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dscen.errors import DscenError, import_extra
from dscen.io import Location, ordered_map

DELTA_LOG = "_delta_log"
_MARKS = {
    "a Delta table": re.compile(rf"(.*/|){DELTA_LOG}/.*"),
    "an Iceberg table": re.compile(r"(.*/|)metadata/[^/]*\.metadata\.json(?:\.gz)?"),
    "a Hudi table": re.compile(r"(.*/|)\.hoodie/.*"),
}
_READER_FEATURES = (
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantShredding", "variantType"),
)
"""Delta's protocol forbids reading a table that needs a feature which the reader does not know."""
_FROM_A_QUERY = "pass the result to dscen in Python, or write it to Parquet files."
_WAYS_OUT = {
    "a Delta table": "Name the table's own folder.",
    "an Iceberg table": "Read it with pyiceberg, as table.scan().to_arrow_batch_reader(), or with "
    f"DuckDB's iceberg_scan, and {_FROM_A_QUERY}",
    "a Hudi table": f"Read its snapshot with the package hudi or with Spark, and {_FROM_A_QUERY}",
}


@dataclass(frozen=True)
class DeltaTable:
    """The latest version of a Delta table."""

    version: int
    commit: Location
    """The log's file for this version."""
    schema: pa.Schema
    partitions: Mapping[Location, Mapping[str, pa.Scalar]]
    """Each file with its values of the partition columns, in the order of the appends."""


def is_delta(folder: Location) -> bool:
    return (folder / DELTA_LOG).is_dir()


def refuse_logs(folder: Location, keys: Sequence[str]) -> None:
    """Refuse a folder that holds a table with a log. `keys` are all the files below it."""
    for kind, mark in _MARKS.items():
        if found := next(filter(None, map(mark.fullmatch, keys)), None):
            place = f'holds {kind} in "{found[1]}"' if found[1] else f"belongs to {kind}"
            raise DscenError(
                f"The folder {folder} {place}, whose files include rows that were deleted or "
                f"replaced.\n{_WAYS_OUT[kind]}"
            )


def refuse_files_below_logs(files: Sequence[Location]) -> None:
    """Refuse Parquet files that were not found through a log, though one lies above them."""
    for url in {re.sub(r"(?:/[^/]*=[^/]*)*/[^/]*$", "", file.url) for file in files}:
        folder = Location.of(url or "/")
        if is_delta(folder):
            refuse_logs(folder, [f"{DELTA_LOG}/"])
        if folder.is_local:  # Each look costs a request, and the other two are rare.
            path = Path(folder.path)
            marks = [*path.glob(".hoodie/*"), *path.glob("../metadata/*.metadata.json")]
            refuse_logs(folder, [f"{mark.parent.name}/{mark.name}" for mark in marks])


def read_delta_log(folder: Location) -> DeltaTable:
    deltalake = import_extra("deltalake", extra="delta", purpose=f"The Delta table {folder}")
    try:
        keys = (folder / DELTA_LOG).all_keys()
        with _local_copy(folder / DELTA_LOG, keys) as path:
            table = deltalake.DeltaTable(path)
            actions = pa.table(table.get_add_actions(flatten=True))
            schema, metadata = pa.schema(table.schema().to_arrow()), table.metadata()
            features = table.protocol().reader_features or ()
            deletes = "deletionVectors" in features
            if "deletion_vector.storageType" in actions.column_names:
                deletes = actions["deletion_vector.storageType"].null_count < len(actions)
            version = table.version()
        added_in = _first_commits(folder / DELTA_LOG, keys)
    except DscenError:
        raise
    except Exception as error:  # The library has errors of its own, and passes on Arrow's.
        cause = str(error).partition("\n")[0]
        raise DscenError(
            f"The log of the Delta table {folder} cannot be read: {cause}\nCopy the table again, "
            "with its whole log, or upgrade the package deltalake."
        ) from None
    if not len(actions):
        raise DscenError(f"There are no rows in version {version} of the Delta table {folder}.")
    paths = list(map(unquote, actions["path"].to_pylist()))
    lacking = [name for name in features if name.removesuffix("-preview") not in _READER_FEATURES]
    corners = {
        "deletion vectors": deletes,
        "column mapping": metadata.configuration.get("delta.columnMapping.mode", "none") != "none",
        "files outside its folder, as a clone": any(re.match(r"\w+:/|/", path) for path in paths),
    }
    if lacking := lacking + [name for name, is_used in corners.items() if is_used]:
        raise DscenError(
            f"The Delta table {folder} uses {' and '.join(lacking)}, which dscen does not apply.\n"
            f"Read it with polars.scan_delta or DuckDB's delta_scan, and {_FROM_A_QUERY}"
        )
    times = actions["modification_time"].to_pylist()

    def age(number: int) -> Any:
        # A commit may have been cleaned up, and a checkpoint keeps no order.
        commit = added_in.get(paths[number], -1)
        return commit, times[number] if commit < 0 else 0, natural_order(paths[number])

    partitions = {
        folder / paths[number]: {
            name: actions[f"partition.{name}"][number] for name in metadata.partition_columns
        }
        for number in sorted(range(len(paths)), key=age)
    }
    return DeltaTable(version, folder / DELTA_LOG / f"{version:020}.json", schema, partitions)


def natural_order(path: str) -> list[Any]:
    """Return a key for sorting by which part.2 comes before part.10."""
    return [int(text) if i % 2 else text for i, text in enumerate(re.split("([0-9]+)", path))]


def _first_commits(log: Location, keys: Sequence[str]) -> dict[str, int]:
    """Return the version that first added each file, among the commits that the log still has."""

    def added_by(key: str) -> list[str]:
        lines = (log.read(key) or b"").splitlines()
        actions = (json.loads(line) for line in lines if b'"add"' in line)
        return [unquote(action["add"]["path"]) for action in actions if action.get("add")]

    commits = [key for key in keys if re.fullmatch(r"\d{20}\.json", key)]
    versions: dict[str, int] = {}
    for key, paths in zip(commits, ordered_map(added_by, commits), strict=True):
        for path in paths:
            versions.setdefault(path, int(key[:20]))
    return versions


@contextmanager
def _local_copy(log: Location, keys: Sequence[str]) -> Iterator[str]:
    """Yield a folder with a copy of the log since its last checkpoint.

    The library knows nothing of fsspec's credentials, and misreads a path that holds a "%".
    """
    whole = [key[:20] for key in keys if re.fullmatch(r"\d{20}\.checkpoint\.parquet", key)]
    first = max(whole, default="")
    recent = [key for key in keys if key[:20].isdecimal() and key[:20] >= first]
    sidecars = [key for key in keys if key.startswith("_sidecars/")]
    with tempfile.TemporaryDirectory() as folder:
        copy = Location.of(folder) / DELTA_LOG
        list(ordered_map(lambda key: (copy / key).write(log.read(key) or b""), recent + sidecars))
        yield folder
