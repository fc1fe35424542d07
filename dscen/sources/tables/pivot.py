"""From a long table, with a row for each date and name, to one with a column for each name."""

import re
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.engine.panel import even_bounds
from dscen.engine.panel.names import as_flag, unique_names
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.roles import Request
from dscen.sources.tables.cells import matches
from dscen.sources.tables.chunks import HeldChunk
from dscen.sources.tables.columns import NUMBERS, TEXT, roles_of
from dscen.sources.tables.options import (
    flag,
    require_few_columns,
)
from dscen.sources.tables.source import Table, numbers_of
from dscen.sources.times.column_names import calendar_part, speaks_of_time, words_of
from dscen.sources.times.grammar import DATED, narrowed_to

_CELLS_PER_VALUE = 1000
"""A wide table that is emptier than this comes from a wrong choice of columns."""
_MOST_CANDIDATES = 20
_PATH_NAME = re.compile(
    r"(?:simulation|sim|scenario|trial|path|run|member|reali[sz]ation)(?: id| no| number)?"
)


def long_request(request: Request, pivot: Sequence[str]) -> Request:
    """Say what to read of the long table. The user's variables are names within it."""
    return Request(pivot[1:], request.index, names=pivot[0])


def pivoted(long: Table, request: Request, pivot: Sequence[str]) -> Table:
    """Pivot a long table. Rows and variables come in the order in which they first appear.

    With several value columns, each has a variable for every name, such as "rate/1".
    """
    name_column, *value_columns = pivot
    whole = long.whole([*long.roles.labels, *value_columns])
    columns, found = _codes(whole[name_column])
    keys = [key for key in long.roles.labels if key != name_column]
    if request.index is None:
        keys = [key for key in keys if _is_key(_codes(whole[key])[0], columns)]
    if not keys:
        raise DscenError(
            f"No column of {long.name} says which of its values belong in one row.\n"
            f"Name the date or key with {flag('index')}."
        )
    require_few_columns(len(value_columns) * len(found), f"Pivoted, {long.name}")
    rows = np.zeros(whole.num_rows, dtype=np.int64)
    for key in keys:
        codes, distinct = _codes(whole[key])
        rows, _ = _codes(pa.chunked_array([rows * len(distinct) + codes]))
    firsts = np.unique(rows, return_index=True)[1]
    _require_one_value_each(long, rows * len(found) + columns, keys, pivot, len(found))
    _require_shared_rows(long, len(firsts) * len(found), whole.num_rows, keys)
    values = np.full((len(value_columns), len(found), len(firsts)), np.nan)
    values[:, columns, rows] = long.missing.blanked(numbers_of(whole.select(value_columns)))
    origins = _variables(found, value_columns, keys)
    names, key_columns = list(origins), whole.select(keys).take(firsts).columns
    wide = pa.table([*key_columns, *values.reshape(len(names), len(firsts))], [*keys, *names])
    kinds = dict.fromkeys(keys, TEXT) | dict.fromkeys(names, NUMBERS)
    roles = roles_of(kinds, request, f"{long.name}, once pivoted,")
    long.notes.append(
        f"Pivoted {whole.num_rows:,} values of {listing(value_columns)}: one row for each "
        f'{listing(keys)}, one column for each "{name_column}".'
    )
    chunks = _chunks(wide, keys[0])
    return Table(long.name, chunks, wide.column_names, roles, long.notes, origins=origins)


def hint_at_pivot(table: Table) -> None:
    """Suggest --pivot for a long table, whose one column of values would mix all its variables."""
    labels, variables = table.roles.labels, table.roles.variables
    if len(variables) > 1 or len(labels) < 2:
        return
    head = table.head
    plain = [name for name in labels if _has_plain_type(head[name])]
    counts = {name: len(pc.unique(head[name])) for name in plain}
    repeating = [name for name, count in counts.items() if 1 < count <= head.num_rows / 2]
    names = [name for name in repeating if not _tells_the_time(name, head[name])]
    hint = "If this is a long table, with a row for each date and name"
    if paths := [name for name in repeating if _PATH_NAME.fullmatch(words_of(name))]:
        # A scenario is one row, so its steps are the variables.
        names = [name for name in repeating if name not in paths]
        hint = f'To make one row of each "{paths[0]}"'
    if len(repeating) > 1 and names:
        table.notes.append(
            f"{hint}, pass --pivot {min(names, key=counts.__getitem__)},{variables[0]} (pivot=)."
        )


def _has_plain_type(cells: pa.ChunkedArray) -> bool:
    return cells.type.num_fields == 0 and not isinstance(cells.type, pa.BaseExtensionType)


def _variables(found: pa.Array, columns: Sequence[str], keys: Sequence[str]) -> dict[str, str]:
    """Name the wide table's variables, and tell from which value column each one comes."""
    texts = [text or "unnamed" for text in found.cast(pa.string()).fill_null("").to_pylist()]
    pairs = list(product(columns, texts))
    names = unique_names(pairs if len(columns) > 1 else texts, taken=keys)
    return {name: column for name, (column, _) in zip(names, pairs, strict=True)}


def _tells_the_time(name: str, cells: pa.ChunkedArray) -> bool:
    if pa.types.is_temporal(cells.type) or speaks_of_time(name) or calendar_part(name):
        return True
    head = cells.drop_null()[:100].combine_chunks()
    return pa.types.is_string(cells.type) and bool(matches(head, narrowed_to(head, DATED)).all())


def _chunks(wide: pa.Table, key: str) -> list[HeldChunk]:
    # Taken, not sliced: a slice pickles with all the rows of its table.
    bounds = even_bounds(wide.num_rows, rows_per_block(wide.num_columns))
    tables = [wide.take(np.arange(start, stop)) for start, stop in pairwise(bounds)]
    return [HeldChunk(table, "the row of {}", key) for table in tables]


def _codes(column: pa.ChunkedArray) -> tuple[Integers, pa.Array]:
    """Return each cell's place among the distinct values, and those in order of appearance."""
    distinct = pc.unique(column)
    return pc.index_in(column, distinct).to_numpy().astype(np.int64), distinct


def _is_key(codes: Integers, names: Integers) -> bool:
    """Tell whether a label is a key. A row counter is none, nor is a unit that follows the name."""
    by_name = np.zeros(names.max() + 1, dtype=np.int64)
    by_name[names] = codes
    counts_rows = codes.max() + 1 == len(codes) and names.max() > 0
    return not counts_rows and not (by_name[names] == codes).all()


def _require_one_value_each(
    long: Table, cells: Integers, keys: Sequence[str], pivot: Sequence[str], n_names: int
) -> None:
    order = np.argsort(cells, kind="stable")
    repeats = np.flatnonzero(np.diff(cells[order]) == 0)
    if len(repeats):
        at = repeats[order[repeats + 1].argmin()]
        first, second = (long.locate(int(row)) for row in order[at : at + 2])
        others = [name for name in long.columns if name not in (*keys, *pivot)]
        advice = f"Remove one, or name more key columns with {flag('index')}."
        if more_keys := _distinguishing_keys(long, cells, others, len(cells) / min(n_names, 1.5)):
            index = [name for name in long.columns if name in (*keys, *more_keys)]
            advice = (
                f"{listing(more_keys)} would tell all such rows apart: pass --index "
                f"{as_flag(index)} (index=)."
            )
        raise DscenError(
            f"In {long.name}, {first} and {second} have the same {listing([*keys, pivot[0]])}, so "
            f"the table cannot be pivoted.\n{advice}"
        )


def _distinguishing_keys(
    long: Table, cells: Integers, others: Sequence[str], most: float
) -> list[str]:
    """Find a few more keys that leave each cell one value. None has over `most` distinct values."""
    candidates = {}
    for name in others[:_MOST_CANDIDATES]:
        column = long.whole([name])[0]
        is_measured = pa.types.is_floating(column.type) and (column.to_numpy() % 1 > 0).any()
        if not is_measured and _has_plain_type(column) and len(pc.unique(column)) <= most:
            candidates[name] = _codes(column)[0]
    chosen: list[str] = []
    count = len(np.unique(cells))
    while candidates and count < len(cells):
        split = {
            name: np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
            for name, codes in candidates.items()
        }
        best = max(split, key=lambda name: (split[name].max(), -candidates[name].max()))
        cells, count = split[best], int(split[best].max()) + 1
        chosen.append(best)
        del candidates[best]
    return chosen if count == len(cells) else []


def _require_shared_rows(long: Table, n_cells: int, n_values: int, keys: Sequence[str]) -> None:
    if n_cells > max(2**24, _CELLS_PER_VALUE * n_values):
        raise DscenError(
            f"Pivoted by {listing(keys)}, {long.name} would have {n_cells:,} cells for its "
            f"{n_values:,} values.\nCheck {flag('pivot')}, and name the key with {flag('index')}."
        )
