"""Folders whose log says which of their Parquet files count: Delta, Iceberg and Hudi tables."""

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
from dscen.storage import Location

DELTA_LOG = "_delta_log"
_MARKS = {
    "a Delta table": re.compile(rf"(.*/|){DELTA_LOG}/.*"),
    "an Iceberg table": re.compile(r"(.*/|)metadata/[^/]*\.metadata\.json(?:\.gz)?"),
    "a Hudi table": re.compile(r"(.*/|)\.hoodie/.*"),
}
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
    partitions: Mapping[Location, Mapping[str, str | None]]
    """Each file, with the values of the columns that it does not store."""
    schema: pa.Schema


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


def doubts_on_logs(file: Location) -> list[str]:
    """Return warnings for a file that was not found through a log, though one lies above it."""
    folder = file.parent
    while folder is not None and "=" in folder.name:
        folder = folder.parent
    if folder is None or not folder.is_local:
        return []
    kinds = {"a Delta table": is_delta(folder), "a Hudi table": (folder / ".hoodie").is_dir()}
    if folder.name == "data" and folder.parent:
        versions = Path(folder.parent.path).glob("metadata/*.metadata.json")
        kinds["an Iceberg table"] = any(versions)
    return [
        f"The files in {folder} belong to {kind}, and were read without its log, so rows that "
        "were deleted or replaced may be among them. Name the table's own folder."
        for kind, is_that in kinds.items()
        if is_that
    ]


def read_delta_log(folder: Location) -> DeltaTable:
    deltalake = import_extra("deltalake", extra="delta", purpose=f"The Delta table {folder}")
    try:
        with _local_copy(folder) as path:
            table = deltalake.DeltaTable(path)
            actions = pa.table(table.get_add_actions(flatten=True))
            schema, metadata = pa.schema(table.schema().to_arrow()), table.metadata()
            deletes = "deletionVectors" in (table.protocol().reader_features or ())
            if "deletion_vector.storageType" in actions.column_names:
                deletes = actions["deletion_vector.storageType"].null_count < len(actions)
            version = table.version()
    except DscenError:
        raise
    except Exception as error:  # The library has errors of its own, and passes on Arrow's.
        cause = str(error).partition("\n")[0]
        raise DscenError(
            f"The log of the Delta table {folder} cannot be read: {cause}\nCopy the table again, "
            "with its whole log, or upgrade the package deltalake."
        ) from None
    renames = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
    if deletes or renames:
        raise DscenError(
            f"The Delta table {folder} uses {'deletion vectors' if deletes else 'column mapping'}"
            ", which dscen does not apply.\nRead it with polars.scan_delta or DuckDB's "
            f"delta_scan, and {_FROM_A_QUERY}"
        )
    if not len(actions):
        raise DscenError(f"There are no rows in version {version} of the Delta table {folder}.")
    values = {
        name: actions[f"partition.{name}"].cast(pa.string()).to_pylist()
        for name in metadata.partition_columns
    }
    partitions = {
        _place(folder, path): {name: cells[number] for name, cells in values.items()}
        for number, path in enumerate(actions["path"].to_pylist())
    }
    if lost := [file for file in partitions if file.is_local and not file.exists()]:
        raise DscenError(f"{lost[0]} is in the log of {folder}, but is gone. Copy the table again.")
    return DeltaTable(version, partitions, schema)


def _place(folder: Location, path: str) -> Location:
    if re.match(r"\w+:/|/", path):
        raise DscenError(
            f"The Delta table {folder} is a clone, with files outside its folder.\nRead it with "
            f"polars.scan_delta, and {_FROM_A_QUERY}"
        )
    return folder / unquote(path)


@contextmanager
def _local_copy(folder: Location) -> Iterator[Any]:
    """Yield a local path to the log. A remote one is copied, with the credentials of any URL."""
    if folder.is_local:
        yield folder.path
        return
    log = folder / DELTA_LOG
    keys = log.all_keys()
    whole = [key[:20] for key in keys if re.fullmatch(r"\d{20}\.checkpoint\.parquet", key)]
    with tempfile.TemporaryDirectory() as copy:
        for key in keys:
            if not key[:20].isdecimal() or key[:20] >= max(whole, default=""):
                (Location.of(copy) / DELTA_LOG / key).write(log.read(key) or b"")
        yield copy
