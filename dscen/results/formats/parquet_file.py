"""Scenarios as a Parquet table, with the other members in its metadata."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dscen.io import Location
from dscen.io.atomic import atomic_file
from dscen.results.formats.contents import KEY, Contents, metadata_of, noted_members
from dscen.results.formats.label_text import label_cells, label_type, restored_labels
from dscen.results.formats.table import PROBABILITY, column_name, members_of


def write(scenarios: Contents, target: Location, attached: Mapping[str, Any]) -> None:
    frame, notes = scenarios.to_pandas(), []
    for name in map(column_name, () if scenarios.labels is None else scenarios.labels):
        column, noted = frame[name], {"type": "native"}
        if column.dtype == object and label_type(column)["type"] != "date":
            noted = label_type(column)
            frame[name] = pd.Series(label_cells(column), dtype=object)
        elif column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
            # Parquet has no timestamps in seconds.
            noted["unit"] = column.dt.unit
        notes.append({"column": name, **noted})
    table = pa.Table.from_pandas(frame, preserve_index=False)
    metadata = table.schema.metadata | {
        KEY: json.dumps({**metadata_of(scenarios, notes), **attached})
    }
    with atomic_file(target) as file:
        pq.write_table(table.replace_schema_metadata(metadata), file, write_page_checksum=True)


def read(source: Location) -> dict[str, Any]:
    with source.open() as file:
        parquet = pq.ParquetFile(file, page_checksum_verification=True)
        metadata = _metadata(parquet)
        members = {} if metadata is None else noted_members(metadata, str(source))
        # A panel named by mistake is refused for its columns, and not read first.
        schema = parquet.schema_arrow
        table = parquet.read() if PROBABILITY in schema.names else schema.empty_table()
    frame = table.to_pandas()
    for noted in () if metadata is None else metadata["labels"]:
        name = noted["column"]
        if noted["type"] != "native":
            frame[name] = restored_labels(table[name].to_pylist(), noted)
        elif "unit" in noted:
            frame[name] = frame[name].dt.as_unit(noted["unit"])
    return members | members_of(frame, str(source))


def is_result(target: Location) -> bool:
    return read_metadata(target) is not None


def read_metadata(source: Location) -> dict[str, Any] | None:
    with source.open() as file:
        return _metadata(pq.ParquetFile(file))


def _metadata(parquet: pq.ParquetFile) -> dict[str, Any] | None:
    text = (parquet.schema_arrow.metadata or {}).get(KEY.encode())
    return None if text is None else json.loads(text)
