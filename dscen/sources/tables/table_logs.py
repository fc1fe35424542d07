"""Folders whose log says which of their Parquet files count: Delta, Iceberg and Hudi tables."""

import json
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from dscen.errors import DscenError, import_extra
from dscen.io import Location, ordered_map
from dscen.phrases import listing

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
    partition_columns: Sequence[str]
    partitions: Mapping[Location, Mapping[str, pa.Scalar]]
    """Each file, with its values of the partition columns."""
    ages: Mapping[Location, tuple[int, int]]
    """For each file, a key that sorts it among the appends."""


def is_delta(folder: Location) -> bool:
    return (folder / DELTA_LOG).is_dir()


def refuse_logs(folder: Location, keys: Sequence[str]) -> None:
    """Refuse a folder that holds a table with a log. `keys` are all the files below it."""
    for kind, mark in _MARKS.items():
        if found := next(filter(None, map(mark.fullmatch, keys)), None):
            place = f'holds {kind} in "{found[1]}"' if found[1] else f"is {kind}"
            raise DscenError(
                f"The folder {folder} {place}, whose files include rows that were deleted or "
                f"replaced.\n{_WAYS_OUT[kind]}"
            )


def refuse_files_below_logs(files: Sequence[Location]) -> None:
    """Refuse Parquet files that were not found through a log, though one lies above them."""
    folders = {}
    for file in files:
        folder = file.parent
        while folder is not None and "=" in folder.name:
            folder = folder.parent
        if folder is not None:
            folders[folder.url] = folder
    for folder in folders.values():
        marks = {"a Delta table": folder / DELTA_LOG}
        if folder.is_local:  # Each look costs a request, and these two are rare.
            marks["a Hudi table"] = folder / ".hoodie"
            above = Path(folder.path).parent
            if folder.name == "data" and any(above.glob("metadata/*.metadata.json")):
                marks["an Iceberg table"] = folder
        for kind, mark in marks.items():
            if mark.is_dir():
                raise DscenError(
                    f"The files in {folder} belong to {kind}. Without its log, rows that were "
                    f"deleted or replaced would be read too.\n{_WAYS_OUT[kind]}"
                )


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
    unknown = [name for name in features if name.removesuffix("-preview") not in _READER_FEATURES]
    if deletes:
        raise _not_applied(folder, "deletion vectors")
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        raise _not_applied(folder, "column mapping")
    if unknown:
        raise _not_applied(folder, listing(unknown))
    if not len(actions):
        raise DscenError(f"There are no rows in version {version} of the Delta table {folder}.")
    columns = metadata.partition_columns
    partitions, ages = {}, {}
    for number, path in enumerate(actions["path"].to_pylist()):
        file = _place(folder, path)
        partitions[file] = {name: actions[f"partition.{name}"][number] for name in columns}
        if unquote(path) in added_in:
            ages[file] = (added_in[unquote(path)], 0)
        else:  # Its commit was cleaned up, and a checkpoint keeps no order.
            ages[file] = (-1, actions["modification_time"][number].as_py())
    if lost := [file for file in partitions if file.is_local and not file.exists()]:
        raise DscenError(f"{lost[0]} is in the log of {folder}, but is gone. Copy the table again.")
    commit = folder / DELTA_LOG / f"{version:020}.json"
    return DeltaTable(version, commit, schema, columns, partitions, ages)


def _not_applied(folder: Location, feature: str) -> DscenError:
    return DscenError(
        f"The Delta table {folder} uses {feature}, which dscen does not apply.\nRead it with "
        f"polars.scan_delta or DuckDB's delta_scan, and {_FROM_A_QUERY}"
    )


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


def _place(folder: Location, path: str) -> Location:
    if re.match(r"\w+:/|/", path):
        raise DscenError(
            f"The Delta table {folder} is a clone, with files outside its folder.\nRead it with "
            f"polars.scan_delta, and {_FROM_A_QUERY}"
        )
    return folder / unquote(path)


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
