"""Arrow IPC and Feather files, and objects that give a stream of Arrow batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.sources.numbers import is_a
from dscen.sources.roles import Request, Roles
from dscen.sources.tables.chunks import Spool
from dscen.sources.tables.files import TableFile
from dscen.sources.tables.options import TableOptions, require_same_columns
from dscen.sources.tables.source import Table
from dscen.sources.tables.typed import (
    OPTIONS,
    common_schema,
    converted,
    pandas_names,
    plain_type,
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
    schemas = {}
    for file in files:
        with _batches(file) as (schema, _):
            schemas[file.name] = schema
    copy = _Copy(schemas)
    for file in files:
        with _batches(file) as (_, batches):
            copy.add(file.name, batches)
    return copy.table(name, request, options)


def read_stream(source: Any, request: Request, options: TableOptions) -> Table:
    """Copy the stream, since a query may give its rows in another order each time."""
    name = f"the {type(source).__name__}"
    options.refuse_all_but(OPTIONS, name)
    if is_a(source, "polars", "LazyFrame"):
        streams = hasattr(source, "collect_batches")
        source = with_plain_numbers(source)
        source = source.collect_batches() if streams else source.collect()
    try:
        reader = pa.RecordBatchReader.from_stream(source)
        copy = _Copy({name: reader.schema})
        copy.add(name, reader)
    except (DscenError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own.
        raise DscenError(f"Reading the rows of {name} failed: {error}") from error
    return copy.table(name, request, options)


@contextmanager
def _batches(file: TableFile) -> Iterator[tuple[pa.Schema, Any]]:
    with file.open() as stream:
        if file.magic.startswith(_FILE):
            reader = pa.ipc.open_file(stream)
            yield reader.schema, map(reader.get_batch, range(reader.num_record_batches))
        elif file.magic.startswith(_STREAM):
            reader = pa.ipc.open_stream(stream)
            yield reader.schema, reader
        else:
            from pyarrow import feather

            whole = feather.read_table(stream)
            yield whole.schema, whole.to_batches()


class _Copy:
    """Copies the batches of some files into chunks of about a block, all with the same types."""

    def __init__(self, schemas: Mapping[str, pa.Schema]):
        self._spool = Spool()
        self._index: set[str] = set()
        self._places: dict[str, dict[str, int]] = {}
        plain = {}
        for file, stored in schemas.items():
            fields = map(pa.Field.with_name, stored, unique_names(stored.names))
            stored = pa.schema(fields, stored.metadata)
            names, index = pandas_names(stored)
            self._index.update(index)
            self._places[file] = {new: stored.get_field_index(old) for new, old in names.items()}
            types = [plain_type(stored.field(old).type) for old in names.values()]
            plain[file] = pa.schema(zip(names, types, strict=True))
        require_same_columns([(file, schema.names) for file, schema in plain.items()])
        self._schema = common_schema(plain)

    def add(self, file: str, batches: Iterable[pa.RecordBatch]) -> None:
        schema, places = self._schema, self._places[file]
        step = rows_per_block(len(schema))
        held: list[pa.Table] = []
        for batch in batches:
            columns = [converted(batch[places[field.name]], field, file) for field in schema]
            whole = pa.table(columns, schema=schema)
            for start in range(0, len(whole), step):
                # Taken, not sliced: a slice pickles with all the rows of its table.
                rows = np.arange(start, min(start + step, len(whole)))
                held.append(whole.take(rows) if len(whole) > step else whole)
                if sum(map(len, held)) >= step or len(held) > 255:
                    self._keep(held)
        self._keep(held)

    def table(self, name: str, request: Request, options: TableOptions) -> Table:
        spool = self._spool
        table = Table(name, spool.chunks, self._schema.names, Roles((), ()), keep_alive=spool)
        return with_typed_roles(table, self._index, request, options)

    def _keep(self, held: list[pa.Table]) -> None:
        if held:
            self._spool.add(pa.concat_tables(held).combine_chunks(), "")
            held.clear()
