"""The roles of columns that come with their types, as in Parquet and Dask DataFrames."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.errors import DscenError
from dscen.panel.numbers import not_real
from dscen.tables import limits
from dscen.tables.cells import MissingMarks, matches
from dscen.tables.guessing.columns import (
    EMPTY,
    NUMBERS,
    ROW_NAMES,
    TEXT,
    Kind,
    Request,
    Roles,
    assign_roles,
    guess_kinds,
    remark_on_kinds,
)
from dscen.tables.guessing.evidence import Evidence, weigh
from dscen.tables.guessing.suspects import Suspects
from dscen.tables.guessing.undated import SEARCHED_COLUMNS, Undated, first_dates
from dscen.tables.options import TableOptions
from dscen.tables.pieces import Piece
from dscen.tables.source import Table, numbers_of

OPTIONS = ("na_values", "pivot")
"""Those that apply to a table with types."""
_SAMPLE_CELLS, WEIGHED_ROWS = 2**20, 1000
_END_ROWS = 5_000_000
REMOVE_UNDATED = "Remove rows that are totals or notes, or correct their labels."


def typed_table(
    name: str,
    pieces: Sequence[Piece],
    schema: pa.Schema,
    index_columns: Collection[str],
    request: Request,
    options: TableOptions,
    stamp: str,
) -> Table:
    """`index_columns` are labels whatever their type."""
    limits.require_few_columns(len(schema), name)
    pieces = [piece for piece in pieces if piece.n_rows]
    if not pieces:
        raise DscenError(f"There are no rows in {name}. Check how it was made or filtered.")
    missing = MissingMarks.including(options.na_values)
    table = Table(name, pieces, schema.names, Roles((), ()), missing=missing, stamp=stamp)
    n_rows = min(pieces[0].n_rows, max(10, _SAMPLE_CELLS // len(schema)))
    head = pa.concat_tables(pieces[0].narrowed(schema.names).read(0, n_rows))
    evidence = evidence_of(head, missing)
    guessed, kinds = guess_kinds(evidence, schema.names[0]), {}
    for column in schema:
        kinds[column.name] = _kind(column, guessed.get(column.name, NUMBERS), table)
        if column.name in index_columns or column.name == "Unnamed: 0":
            kinds[column.name] = ROW_NAMES
    table = replace(table, roles=assign_roles(kinds, request, name))
    for column in map(schema.field, table.roles.numeric):
        is_truth = column.name in evidence and evidence[column.name].all_are("truths")
        if not (is_real(column.type) or pa.types.is_null(column.type) or is_truth):
            raise not_real(f'Column "{column.name}" of {name}', column.type)
    remark_on_kinds(kinds, evidence, request, table.remarks)
    suspects = Suspects(table.roles.variables)
    suspects.watch(missing.blanked(numbers_of(head.select(table.roles.variables))))
    suspects.remark_on_sentinels(table.remarks, "in the first rows of")
    if request.variables is None:
        suspects.remark_on_dates(table.remarks)
    _remark_on_undated(table, head)
    return table


def _remark_on_undated(table: Table, head: pa.Table) -> None:
    labels = [column.name for column in head.schema if _is_text(column.type)][:SEARCHED_COLUMNS]
    found = first_dates({name: as_text(head[name][:WEIGHED_ROWS]) for name in labels})
    if found is None:
        return
    name, dates = found
    undated, start = Undated(name), 0
    n_rows = sum(piece.n_rows for piece in table.pieces)
    # A vast table is searched at its ends: all of it would be a pass on one core.
    spans = [(0, _END_ROWS), (max(_END_ROWS, n_rows - _END_ROWS), n_rows)]
    for piece in table.pieces:
        for first, last in spans:
            row, stop = max(first, start), min(last, start + piece.n_rows)
            parts = piece.narrowed([name]).read(row - start, stop - start) if row < stop else ()
            for cells in (as_text(part[0]) for part in parts):
                lacking = dates.lacking(cells)
                undated.add(cells.filter(lacking), row + np.flatnonzero(lacking), table.locate)
                row += len(cells)
        start += piece.n_rows
    undated.remark(table.remarks, REMOVE_UNDATED)


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_real(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return False
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def evidence_of(head: pa.Table, missing: MissingMarks) -> dict[str, Evidence]:
    """Of whole numbers, which may be dates, and of text, which may be numbers."""
    names = [c.name for c in head.schema if pa.types.is_integer(c.type) or _is_text(c.type)]
    cells = [as_text(head[name][:WEIGHED_ROWS]) for name in names]
    return dict(zip(names, weigh(cells, missing), strict=True))


def text_kind(guessed: Kind) -> Kind:
    """Text is never a variable, but dates and codes in digits need no warning of that."""
    return TEXT if guessed in (NUMBERS, EMPTY) else guessed


def _kind(column: pa.Field, kind: Kind, table: Table) -> Kind:
    if not is_real(column.type):
        return EMPTY if pa.types.is_null(column.type) else text_kind(kind)
    if kind == EMPTY:
        return NUMBERS
    if kind.pattern:
        parts = (as_text(part[0]) for part in table.parts([column.name]))
        if not all(matches(cells, f"^(?:{kind.pattern})?$").all() for cells in parts):
            return NUMBERS
    return kind


def as_text(column: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).combine_chunks()
