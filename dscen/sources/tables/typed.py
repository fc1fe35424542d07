"""Tables whose columns come with types: their common Arrow types, and their roles."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.sources.numbers import is_a, not_real
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Request, Roles
from dscen.sources.tables.cells import Evidence, MissingMarks, gather_evidence, matches
from dscen.sources.tables.chunks import Piece
from dscen.sources.tables.columns import (
    EMPTY,
    NUMBERS,
    ROW_NAMES,
    TEXT,
    Kind,
    file_roles,
    guess_kinds,
    remark_on_kinds,
)
from dscen.sources.tables.odd_values import OddValues
from dscen.sources.tables.options import (
    TableOptions,
    require_few_columns,
)
from dscen.sources.tables.source import Table, numbers_of
from dscen.sources.tables.undated import SEARCHED_COLUMNS, Undated, first_dates

OPTIONS = ("na_values", "pivot")
"""These options apply to a table with types."""
_SAMPLE_CELLS, EXAMINED_ROWS = 2**20, 1000
_END_ROWS = 5_000_000


def typed_table(
    name: str,
    pieces: Sequence[Piece],
    schema: pa.Schema,
    index_columns: Collection[str],
    request: Request,
    options: TableOptions,
    stamp: object,
) -> Table:
    """Give typed columns their roles. `index_columns` are labels whatever their type."""
    require_few_columns(len(schema), name)
    pieces = [piece for piece in pieces if piece.n_rows]
    if not pieces:
        raise DscenError(f"There are no rows in {name}. Check how it was made or filtered.")
    missing = MissingMarks.including(options.na_values)
    table = Table(name, pieces, schema.names, Roles((), ()), missing=missing, stamp=stamp)
    n_rows = min(pieces[0].n_rows, max(10, _SAMPLE_CELLS // len(schema)))
    head = pa.concat_tables(pieces[0].narrowed(schema.names).read(0, n_rows))
    real = {column.name for column in schema if is_real(column.type)}
    kinds, evidence = typed_kinds(head, schema.names, real, missing, partial(_cells, table))
    kinds |= {column.name: EMPTY for column in schema if pa.types.is_null(column.type)}
    kinds |= {name: ROW_NAMES for name in kinds if name in (*index_columns, "Unnamed: 0")}
    table = replace(table, roles=file_roles(kinds, request, name))
    for column in map(schema.field, table.roles.numeric):
        is_boolean = column.name in evidence and evidence[column.name].all_are("booleans")
        if not (is_real(column.type) or pa.types.is_null(column.type) or is_boolean):
            raise not_real(f'Column "{column.name}" of {name}', column.type)
    remark_on_kinds(kinds, evidence, request, table.remarks)
    odd_values = OddValues(table.roles.variables)
    odd_values.watch(missing.blanked(numbers_of(head.select(table.roles.variables))))
    if request.variables is None:
        odd_values.remark_on_dates(table.remarks)
    labels = [column.name for column in head.schema if _is_text(column.type)][:SEARCHED_COLUMNS]
    texts = {label: as_text(head[label][:EXAMINED_ROWS]) for label in labels}
    remark_on_undated(texts, partial(_ends, table), table.locate, table.remarks)
    return table


def pandas_names(stored: pa.Schema) -> tuple[dict[str, str], list[str]]:
    """Map each column to its stored name, with a pandas index first; and list that index."""
    described = (stored.pandas_metadata or {}).get("index_columns", [])
    levels = [level for level in described if level in stored.names]
    others = [name for name in stored.names if name not in levels]
    level_names = unique_names(map(_level_name, levels), taken=others)
    names = zip([*level_names, *map(_column_name, others)], levels + others, strict=True)
    return dict(names), level_names


def _level_name(stored: str) -> str:
    return "index" if stored.startswith(("__index_level_", "__null_dask_index__")) else stored


def _column_name(stored: str) -> str:
    """Join the levels of a column's name, which pandas stores as the text of a tuple."""
    if stored.startswith("('") and stored.endswith("')") and "', '" in stored:
        return "/".join(filter(None, stored[2:-2].split("', '")))
    return stored


def _cells(table: Table, name: str) -> Iterator[pa.Array]:
    return (as_text(part[0]) for part in table.parts([name]))


def _ends(table: Table, name: str) -> Iterator[tuple[int, pa.Array]]:
    """Yield the cells at a table's ends.

    To search all of a vast one would be a pass on one core.
    """
    start, n_rows = 0, sum(piece.n_rows for piece in table.pieces)
    for piece in table.pieces:
        for first, last in [(0, _END_ROWS), (max(_END_ROWS, n_rows - _END_ROWS), n_rows)]:
            row, stop = max(first, start), min(last, start + piece.n_rows)
            if row >= stop:
                continue
            for part in piece.narrowed([name]).read(row - start, stop - start):
                yield row, as_text(part[0])
                row += len(part)
        start += piece.n_rows


def remark_on_undated(
    head: Mapping[str, pa.Array],
    runs: Callable[[str], Iterable[tuple[int, pa.Array]]],
    locate: Callable[[int], str],
    remarks: Remarks,
) -> None:
    """Warn of rows without a date in the first label that holds dates.

    `head` has the first cells of text labels; `runs` gives more, each with its first row.
    """
    if found := first_dates(head):
        label, dates = found
        undated = Undated(label)
        for row, cells in runs(label):
            lacking = dates.lacking(cells)
            undated.add(cells.filter(lacking), row + np.flatnonzero(lacking), locate)
        undated.remark(remarks, "Remove rows that are totals or notes, or correct their labels.")


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def typed_kinds(
    head: pa.Table,
    columns: Sequence[str],
    real: Collection[str],
    missing: MissingMarks,
    all_cells: Callable[[str], Iterable[pa.Array]],
) -> tuple[dict[str, Kind], dict[str, Evidence]]:
    """Guess what each typed column holds.

    Whole numbers may be dates, and text may be numbers. The first rows tell, and all confirm.
    """
    names = [c.name for c in head.schema if pa.types.is_integer(c.type) or _is_text(c.type)]
    cells = [as_text(head[name][:EXAMINED_ROWS]) for name in names]
    evidence = dict(zip(names, gather_evidence(cells, missing), strict=True))
    kinds = dict.fromkeys(columns, NUMBERS) | guess_kinds(evidence, next(iter(columns), None))
    for name, kind in kinds.items():
        found = (matches(cells, f"^(?:{kind.pattern})?$").all() for cells in all_cells(name))
        if name not in real:  # Never a variable, but dates and codes need no warning of that.
            kinds[name] = TEXT if kind in (NUMBERS, EMPTY) else kind
        elif kind == EMPTY or (kind.pattern and not all(found)):
            kinds[name] = NUMBERS
    return kinds, evidence


def as_text(column: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).combine_chunks()


def is_real(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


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
    fields = []
    for column in next(iter(schemas.values())).names:
        kinds = {schema.field(column).type: file for file, schema in schemas.items()}
        try:
            fields.append((column, _common_type(list(kinds))))
        except pa.ArrowException:
            found = " but ".join(f"{kind} in {file}" for kind, file in kinds.items())
            raise DscenError(
                f'Column "{column}" is {found}.\nGive it one type in all files.'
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
            positions = pa.RunEndEncodedArray.from_buffers(
                pa.run_end_encoded(values.type.run_end_type, pa.int64()),
                len(values),
                [None],
                offset=values.offset,
                children=[values.run_ends, pa.array(range(len(values.values)), pa.int64())],
            )
            return converted(values.values, wanted, file).take(pc.run_end_decode(positions))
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
    if is_a(source, "polars", "DataFrame", "LazyFrame", "Series"):
        return _within_64_bits(source)
    if isinstance(source, pa.Table | pa.RecordBatch):
        for place, column in enumerate(source.schema):
            if pa.types.is_dictionary(column.type) and is_real(column.type.value_type):
                plain = column.with_type(column.type.value_type)
                source = source.set_column(place, plain, source[place].cast(plain.type))
    return source


def _within_64_bits(source: Any) -> Any:
    """Cast Polars' integers of 128 bits, which neither Arrow nor NumPy has."""
    import polars as pl

    is_series = isinstance(source, pl.Series)
    frame = source.to_frame() if is_series else source
    try:
        types = frame.collect_schema()
    except pl.exceptions.PolarsError:  # A query that fails is reported when it is run.
        return source
    wide = {name: pl.Int64 for name, kind in types.items() if str(kind).endswith("Int128")}
    if not wide:
        return source
    try:
        frame = frame.cast(wide)
    except pl.exceptions.InvalidOperationError as error:
        cause = str(error).partition("\n")[0]
        raise DscenError(
            f"The {type(source).__name__} holds integers beyond 64 bits: {cause}.\nCast that "
            "column to String for a label, or to Float64 to accept the rounding."
        ) from None
    return frame.to_series() if is_series else frame
