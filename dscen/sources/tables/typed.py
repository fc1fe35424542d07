"""Tables whose columns come with types: their roles and common types, and Arrow's own formats."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import feather

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.sources.numbers import is_a, not_real
from dscen.sources.roles import Request
from dscen.sources.tables.cells import (
    Evidence,
    MissingMarks,
    as_text,
    gather_evidence,
    is_real,
    is_text,
)
from dscen.sources.tables.chunks import Spool, recut
from dscen.sources.tables.columns import (
    EMPTY,
    IDS,
    NUMBERS,
    ROW_NAMES,
    TEXT,
    Kind,
    guess_kinds,
    may_identify,
    notes_on_kinds,
    roles_of,
    with_some_variable,
)
from dscen.sources.tables.files import TableFile
from dscen.sources.tables.options import TableOptions, require_few_columns, require_same_columns
from dscen.sources.tables.source import Table

OPTIONS = ("na_values", "pivot", "n_outcomes", "undated")
"""These options apply to a table with types."""
_UNNAMED_LEVEL = re.compile(r"^__(?:index_level_|null_dask_index__).*")
_SAMPLE_CELLS, _SAMPLE_ROWS = 2**17, 1000
_FILE, _STREAM, _FIRST_FEATHER = b"ARROW1", b"\xff\xff\xff\xff", b"FEA1"


def with_typed_roles(
    table: Table, index_columns: Collection[str], request: Request, options: TableOptions
) -> Table:
    """Give typed columns their roles. `index_columns` are labels whatever their type."""
    require_few_columns(len(table.columns), table.name)
    table.missing, schema = MissingMarks.including(options.na_values), table.head.schema
    kinds, evidence = _kinds(table, index_columns)
    has_own_index = table.frame_columns is not None and not options.pivot
    if has_own_index and NUMBERS not in kinds.values():
        # There is nothing else in the frame that could be meant.
        real = [c.name for c in schema if is_real(c.type) and c.name not in index_columns]
        kinds |= dict.fromkeys(real, NUMBERS)
    table.notes += notes_on_kinds(kinds, evidence, request, table.name)
    table.roles = roles_of(kinds, request, table.name, has_own_index)
    for column in map(schema.field, table.roles.numeric):
        is_boolean = column.name in evidence and evidence[column.name].all_are("booleans")
        if not (is_real(column.type) or pa.types.is_null(column.type) or is_boolean):
            dtype = table.frame_columns[column.name].dtype if table.frame_columns else column.type
            raise not_real(f'Column "{column.name}" of {table.name}', dtype)
    return table


def _kinds(
    table: Table, index_columns: Collection[str]
) -> tuple[dict[str, Kind], dict[str, Evidence]]:
    """Guess what each column holds.

    Whole numbers may be dates or ids, and text may be numbers. A sample tells, and all confirm.
    """
    head, missing = table.head, table.missing
    examined = [
        column.name
        for column in head.schema
        if pa.types.is_integer(column.type)
        or is_text(column.type)
        or (pa.types.is_floating(column.type) and may_identify(column.name))
    ]
    count = min(len(head), _SAMPLE_ROWS, max(10, _SAMPLE_CELLS // max(1, len(examined))))
    sample = head.select(examined).take(np.linspace(0, len(head) - 1, count).astype(np.int64))
    found = gather_evidence(list(map(as_text, sample.columns)), missing)
    evidence = dict(zip(examined, found, strict=True))
    kinds = dict.fromkeys(table.columns, NUMBERS) | guess_kinds(evidence, table.columns[0])
    for column in head.schema:
        name, kind = column.name, kinds[column.name]
        if name in index_columns or name == "Unnamed: 0":
            kinds[name] = ROW_NAMES
        elif pa.types.is_null(column.type):
            kinds[name] = TEXT if table.frame_columns else EMPTY
        elif not is_real(column.type):  # It is never a variable, but may be dates or codes.
            kinds[name] = TEXT if kind in (NUMBERS, EMPTY) else kind
        elif kind == IDS and pa.types.is_integer(column.type):
            continue
        elif kind == EMPTY or (pa.types.is_floating(column.type) and not kind.pattern):
            kinds[name] = NUMBERS
        elif kind.pattern:
            cells = (as_text(batch[0]) for batch in table.batches([name]))
            kinds[name] = kind if all(kind.admits(some, missing) for some in cells) else NUMBERS
    return with_some_variable(kinds), evidence


@dataclass(frozen=True)
class Columns:
    """The columns of an Arrow or Parquet file as dscen names them, with a pandas index first."""

    schema: pa.Schema
    places: Mapping[str, int]
    """Where the file has each column."""
    index: Sequence[str]

    @classmethod
    def of(cls, stored: pa.Schema) -> "Columns":
        described, own = (stored.pandas_metadata or {}).get("index_columns", []), stored.names
        levels = [own.index(level) for level in described if level in own]
        others = [place for place in range(len(own)) if place not in levels]
        names = unique_names(_column_name(own[place]) for place in others)
        index = unique_names((_UNNAMED_LEVEL.sub("index", own[at]) for at in levels), taken=names)
        places = dict(zip([*index, *names], levels + others, strict=True))
        fields = [(name, plain_type(stored.field(place).type)) for name, place in places.items()]
        return cls(pa.schema(fields), places, index)


def _column_name(stored: str) -> str:
    """Join the levels of a column's name, which pandas stores as the text of a tuple."""
    if stored.startswith("('") and stored.endswith("')") and "', '" in stored:
        return "/".join(filter(None, stored[2:-2].split("', '")))
    return stored


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return the type without its encoding. Categories that are no numbers become text."""
    if pa.types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if pa.types.is_dictionary(kind):
        return kind.value_type if is_real(kind.value_type) else pa.string()
    if pa.types.is_binary_view(kind):
        return pa.binary()
    return pa.string() if pa.types.is_string_view(kind) else kind


def common_schema(schemas: Mapping[str, pa.Schema]) -> pa.Schema:
    """Return the first file's columns, in types that hold every file's values.

    `schemas` has each file's plain types, under its name.
    """
    require_same_columns([(file, schema.names) for file, schema in schemas.items()])
    fields = []
    for column in next(iter(schemas.values())).names:
        kinds = {schema.field(column).type: file for file, schema in schemas.items()}
        try:
            fields.append((column, _common_type(list(kinds))))
        except pa.ArrowException:
            found = " but ".join(f"{kind} in {file}" for kind, file in kinds.items())
            raise DscenError(
                f'Column "{column}" is {found}.\nGive it one type in all of them.'
            ) from None
    return pa.schema(fields)


def _common_type(kinds: list[pa.DataType]) -> pa.DataType:
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or kinds
    if len(kinds) > 1 and all(map(is_real, kinds)) and not all(map(pa.types.is_integer, kinds)):
        return pa.float64()
    if any(map(pa.types.is_timestamp, kinds)):
        # A date is its midnight, in no zone.
        kinds = [pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in kinds]
    schemas = [pa.schema([("column", kind)]) for kind in kinds]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type


def converted(values: pa.Array, wanted: pa.Field, file: object) -> pa.Array:
    """Return a file's values in the table's type for them, and refuse those that it cannot hold."""
    try:
        if pa.types.is_run_end_encoded(values.type):
            # Arrow's own decoder takes neither dictionaries nor views of text.
            places = np.searchsorted(
                values.run_ends, values.offset + np.arange(len(values)), "right"
            )
            return converted(values.values, wanted, file).take(places)
        if pa.types.is_dictionary(values.type):
            return converted(values.dictionary, wanted, file).take(values.indices)
        if pa.types.is_floating(wanted.type) and pa.types.is_decimal(values.type):
            # Arrow's own cast from decimals is not correctly rounded.
            return values.cast(pa.string()).cast(wanted.type)
        return values.cast(wanted.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise DscenError(
            f'Column "{wanted.name}" is {values.type} in {file}, and does not fit the table\'s '
            f"{wanted.type}: {str(error).rstrip('.')}.\nGive it one type in all files."
        ) from None


def with_plain_numbers(source: Any) -> Any:
    """Return an Arrow or Polars object with its numbers in types that pandas takes for numbers.

    Anything else is returned as it is.
    """
    if is_a(source, "polars", "DataFrame", "LazyFrame"):
        # Neither Arrow nor NumPy has integers of 128 bits.
        types = source.collect_schema().items()
        return source.cast({name: int for name, kind in types if str(kind).endswith("Int128")})
    if isinstance(source, pa.Table | pa.RecordBatch):
        for place, column in enumerate(source.schema):
            if pa.types.is_dictionary(column.type) and is_real(column.type.value_type):
                plain = column.with_type(column.type.value_type)
                source = source.set_column(place, plain, source[place].cast(plain.type))
    return source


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
