"""The roles of columns that come with their types, as in Parquet and Dask DataFrames."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.sources.numbers import not_real
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Request, Roles
from dscen.sources.tables import limits
from dscen.sources.tables.arrow_types import is_real
from dscen.sources.tables.cells import MissingMarks, matches
from dscen.sources.tables.guessing.columns import (
    EMPTY,
    NUMBERS,
    ROW_NAMES,
    TEXT,
    Kind,
    file_roles,
    guess_kinds,
    remark_on_kinds,
)
from dscen.sources.tables.guessing.evidence import Evidence, gather_evidence
from dscen.sources.tables.guessing.odd_values import OddValues
from dscen.sources.tables.guessing.undated import SEARCHED_COLUMNS, Undated, first_dates
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.pieces import Piece
from dscen.sources.tables.source import Table, numbers_of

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
    limits.require_few_columns(len(schema), name)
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
