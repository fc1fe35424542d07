"""Arrow IPC and Feather files, and objects that give a stream of Arrow batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import feather

from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.sources.numbers import is_a
from dscen.sources.roles import Request
from dscen.sources.tables.chunks import Spool, recut
from dscen.sources.tables.files import TableFile
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.source import Table
from dscen.sources.tables.typed import (
    OPTIONS,
    Columns,
    common_schema,
    converted,
    with_plain_numbers,
    with_typed_roles,
)

_FILE, _STREAM, _FIRST_FEATHER = b"ARROW1", b"\xff\xff\xff\xff", b"FEA1"


def is_arrow(file: TableFile) -> bool:
    return file.magic.startswith((_FILE, _STREAM, _FIRST_FEATHER))


def is_stream(source: Any) -> bool:
    """Tell whether the source should be read as a stream of Arrow batches.

    What is in memory already, as an Arrow table or a Polars Series is, converts more simply.
    """
    kind = type(source)
    is_lazy = not hasattr(kind, "to_pandas") and not hasattr(kind, "__array__")
    return is_a(source, "polars", "LazyFrame") or (is_lazy and hasattr(kind, "__arrow_c_stream__"))


def read_arrow_files(
    files: Sequence[TableFile], name: str, request: Request, options: TableOptions
) -> Table:
    options.refuse_all_but(OPTIONS, f"the Arrow table {name}")
    schemas = {file.name: next(_batches(file)) for file in files}
    streams = (islice(_batches(file), 1, None) for file in files)
    return _copied(schemas, streams, name, request, options)


def read_stream(source: Any, request: Request, options: TableOptions) -> Table:
    """Copy the stream, since a query may give its rows in another order each time."""
    name = f"the {type(source).__name__}"
    options.refuse_all_but(OPTIONS, name)
    try:
        source = with_plain_numbers(source)
        if is_a(source, "polars", "LazyFrame"):
            source = getattr(source, "collect_batches", source.collect)()
        reader = pa.RecordBatchReader.from_stream(source)
        return _copied({name: reader.schema}, [reader], name, request, options)
    except (DscenError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own.
        raise DscenError(f"Reading the rows of {name} failed: {error}") from error


def _batches(file: TableFile) -> Iterator[Any]:
    """Yield a file's schema, and then its batches."""
    with file.open() as stream:
        if file.magic.startswith(_FILE):
            reader = pa.ipc.open_file(stream)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        elif file.magic.startswith(_FIRST_FEATHER):
            reader = batches = feather.read_table(stream).to_reader()
        else:
            reader = batches = pa.ipc.open_stream(stream)
        yield reader.schema
        yield from batches


def _copied(
    schemas: Mapping[str, pa.Schema],
    streams: Iterable[Iterable[pa.RecordBatch]],
    name: str,
    request: Request,
    options: TableOptions,
) -> Table:
    """Copy each file's batches into chunks of about a block, all with the same types."""
    described = {file: Columns.of(schema) for file, schema in schemas.items()}
    schema = common_schema({file: columns.schema for file, columns in described.items()})
    tables = (
        pa.table([converted(batch[columns.places[c.name]], c, file) for c in schema], schema=schema)
        for (file, columns), stream in zip(described.items(), streams, strict=True)
        for batch in stream
    )
    spool = Spool()
    for table in recut(tables, rows_per_block(len(schema))):
        # Taken, not sliced: a slice pickles with all the rows of its table.
        spool.add(table.take(np.arange(len(table))))
    index = {column for columns in described.values() for column in columns.index}
    table = Table(name, spool.chunks, schema.names, keep_alive=spool)
    return with_typed_roles(table, index, request, options)
