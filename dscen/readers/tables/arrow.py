"""Arrow IPC and Feather files, and objects that give a stream of Arrow batches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dscen.errors import DscenError
from dscen.panel import Request
from dscen.panel.names import unique_names
from dscen.panel.numbers import is_a
from dscen.readers.tables.files import TableFile
from dscen.readers.tables.limits import require_same_columns
from dscen.readers.tables.options import TableOptions
from dscen.readers.tables.pieces import Spool
from dscen.readers.tables.source import Table
from dscen.readers.tables.typed_columns import OPTIONS, pandas_names, plain_type, typed_table
from dscen.storage.layout import rows_per_block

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
    copy = _Copy()
    for file in files:
        with _batches(file) as (schema, batches):
            copy.add(file.name, schema, batches)
    return copy.table(name, request, options)


def read_stream(source: Any, request: Request, options: TableOptions) -> Table:
    """Copy the stream, since a query may give its rows in another order each time."""
    name = f"the {type(source).__name__}"
    options.refuse_all_but(OPTIONS, name)
    if is_a(source, "polars", "LazyFrame"):
        streams = hasattr(source, "collect_batches")
        source = source.collect_batches() if streams else source.collect()
    copy = _Copy()
    try:
        reader = pa.RecordBatchReader.from_stream(source)
        copy.add(name, reader.schema, reader)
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
    """Copies batches into pieces of about a block, all with the types of the first file."""

    def __init__(self) -> None:
        self._spool = Spool()
        self._first: tuple[str, pa.Schema, list[str]] | None = None

    def add(self, name: str, stored: pa.Schema, batches: Any) -> None:
        stored = pa.schema(
            map(pa.Field.with_name, stored, unique_names(stored.names)), stored.metadata
        )
        names, index = pandas_names(stored)
        own = pa.schema([(new, plain_type(stored.field(old).type)) for new, old in names.items()])
        if self._first is None:
            self._first = (name, own, index)
        first_name, schema, _ = self._first
        require_same_columns([(first_name, schema.names), (name, own.names)])
        step, held = rows_per_block(len(schema)), []
        for batch in batches:
            columns = dict(zip(stored.names, batch.columns, strict=True))
            whole = pa.table(
                [_cast(columns[names[f.name]], f, name) for f in schema], schema=schema
            )
            for start in range(0, len(whole), step):
                # Taken, not sliced: a slice pickles with all the rows of its table.
                rows = np.arange(start, min(start + step, len(whole)))
                held.append(whole.take(rows) if len(whole) > step else whole)
                if sum(map(len, held)) >= step or len(held) > 255:
                    self._keep(held)
        self._keep(held)

    def table(self, name: str, request: Request, options: TableOptions) -> Table:
        assert self._first is not None
        _, schema, index = self._first
        table = typed_table(name, self._spool.pieces, schema, index, request, options, None)
        return replace(table, keep_alive=self._spool)

    def _keep(self, held: list[pa.Table]) -> None:
        if held:
            self._spool.add(pa.concat_tables(held).combine_chunks(), "")
            held.clear()


def _cast(values: pa.Array, wanted: pa.Field, owner: str) -> pa.Array:
    try:
        if pa.types.is_dictionary(values.type):
            values = values.dictionary.cast(wanted.type).take(values.indices)
        is_narrowed = pa.types.is_floating(values.type) and values.type != wanted.type
        if not is_narrowed or wanted.type == pa.float64():
            return values.cast(wanted.type)
    except pa.ArrowException:
        pass
    raise DscenError(
        f'Column "{wanted.name}" is {values.type} in {owner}, but {wanted.type} in the first '
        "file.\nGive it one type in all files."
    )
