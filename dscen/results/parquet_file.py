"""Scenarios as a Parquet table, with the other members in its metadata."""

import io
import json
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dscen.io import Location
from dscen.io.destination import SEAL_KEY, Output, blank_seal
from dscen.results.label_text import label_cells, label_type, restored_labels
from dscen.results.members import METADATA_KEY, Members, label_table
from dscen.results.table import PROBABILITY, ROW, column_name, frame_of, members_of


def write(scenarios: Members, output: Output, metadata: Mapping[str, Any]) -> None:
    """Write the table. The metadata gains `labels`, which says how each label is stored."""
    frame, notes = frame_of(scenarios), []
    for name in map(column_name, label_table(scenarios)):
        column, noted = frame[name], {"type": "native"}
        if column.dtype == object and label_type(column)["type"] != "date":
            noted = label_type(column)
            frame[name] = pd.Series(label_cells(column), dtype=object)
        elif column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
            # Parquet has no timestamps in seconds.
            noted["unit"] = column.dt.unit
        notes.append({"column": name, **noted})
    table = pa.Table.from_pandas(frame, preserve_index=False)
    document = json.dumps({**metadata, "labels": notes})
    table = table.replace_schema_metadata(table.schema.metadata | {METADATA_KEY: document})
    content = io.BytesIO()
    with pq.ParquetWriter(content, table.schema, write_page_checksum=True) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({SEAL_KEY: blank_seal(output.kind)})
    output.write(content.getvalue())


def read(source: Location, metadata: Mapping[str, Any] | None) -> dict[str, Any]:
    """Read the members in the table, which has no metadata if another tool wrote it."""
    with source.open() as file:
        parquet = pq.ParquetFile(file, page_checksum_verification=True)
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
    return members_of(frame, str(source))


def read_metadata(source: Location) -> dict[str, Any] | None:
    """Read dscen's entry in the schema's metadata, if there is one."""
    with source.open() as file:
        text = (pq.read_schema(file).metadata or {}).get(METADATA_KEY.encode())
    return None if text is None else json.loads(text)


def has_nothing_added(target: Location, metadata: Mapping[str, Any]) -> bool:
    """Tell whether it has the columns that its metadata lists, and no row without probability."""
    with target.open() as file:
        table = pq.ParquetFile(file).read()
    schema = table.schema
    labels = [name for name in schema.names[: schema.names.index(PROBABILITY)] if name != ROW]
    as_written = [column["name"] for column in schema.pandas_metadata["columns"]]
    return (
        schema.names == as_written
        and labels == [noted["column"] for noted in metadata["labels"]]
        and table[PROBABILITY].to_numpy().min() > 0
    )
