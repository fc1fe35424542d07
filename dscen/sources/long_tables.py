"""Long tables, with a row for each date and name or for each event, gathered into wide rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csr_array

from dscen.engine.panel import Source
from dscen.engine.panel.names import as_flag, unique_names
from dscen.engine.panel.outlying import Outlying, refuse_marks
from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.phrases import counted, listing
from dscen.sources.roles import Request, assign_roles
from dscen.sources.sparse import Entries, SparseSource
from dscen.sources.tables.ambiguities import is_weight_name
from dscen.sources.tables.cells import as_text
from dscen.sources.tables.columns import Dates
from dscen.sources.tables.options import TableOptions, flag, require_few_columns
from dscen.sources.times.column_names import calendar_part, speaks_of_time, words_of

_CELLS_PER_VALUE = 1000
"""A pivoted table that is emptier than this has the wrong keys, or lists only what happened."""
_HINT_ROWS = 2**16
_PATH_NAME = re.compile(
    r"(?:simulation|sim|scenario|trial|path|run|member|reali[sz]ation)(?: id| no| number)?"
)
_ADVICE_ON_OUTCOMES = (
    f"If the table lists only what happened in simulated outcomes, pass their number to "
    f"{flag('n_outcomes')}: an absent cell is then 0."
)


def long_request(request: Request, options: TableOptions) -> Request:
    """Say what to read of a table that may be long. With a pivot, variables are names within it."""
    if options.n_outcomes and not request.index:
        raise DscenError(
            f"{flag('n_outcomes')} needs the column that names each row's outcome, such as its "
            f"year.\nName it with {flag('index')}."
        )
    if options.pivot:
        return Request(options.pivot[1:], request.index, names=options.pivot[0])
    return request


def pivoted(long: Source, request: Request, pivot: Sequence[str]) -> Source:
    """Pivot a long table. Rows and variables come in the order in which they first appear."""
    labels = _labels(long, long.label_names)
    columns, origins = _variables(labels.pop(pivot[0]), long, labels.columns)
    codes = {key: _codes(cells) for key, cells in labels.items()}
    if request.index is None:
        codes = {key: own for key, own in codes.items() if _is_key(own, columns)}
    if not codes:
        raise DscenError(
            f"No column of {long.name} says which of its values belong in one row.\n"
            f"Name the date or key with {flag('index')}."
        )
    rows, keys = _distinct(labels[list(codes)], codes.values())
    matrix = _gathered(long, rows, columns, (len(keys), len(origins)), keeps_zeros=True)
    if matrix.nnz < len(rows) * len(long.variables):  # Some values were added up.
        raise _repeated_cell(long, rows * len(origins) + columns, [*keys, pivot[0]])
    n_cells = len(keys) * (int(columns.max()) + 1)
    if n_cells > max(2**24, _CELLS_PER_VALUE * len(rows)):
        raise DscenError(
            f"Pivoted by {listing(keys)}, {long.name} would have {n_cells:,} cells for its "
            f"{len(rows):,} values.\nCheck {flag('pivot')}, and name the key with "
            f"{flag('index')}. {_ADVICE_ON_OUTCOMES}"
        )
    note = (
        f"Pivoted {len(rows):,} values of {listing(long.variables)}: one row for each "
        f'{listing(keys)}, one column for each "{pivot[0]}".'
    )
    return _wide(long, Entries(matrix, np.nan), origins, keys, request, note)


def by_outcome(long: Source, request: Request, options: TableOptions) -> Source:
    """Add up the rows of each outcome. One that the table leaves out is a row of zeros."""
    assert request.index and options.n_outcomes
    pivot, n_outcomes = options.pivot, options.n_outcomes
    weights = list(filter(is_weight_name, long.variables))
    if weights and request.variables is None and not pivot:
        raise DscenError(
            f"{long.name} has weights in {listing(weights)}, but outcomes count equally.\nTo weigh "
            f"them, pass a sparse array. Else name the amounts to add up with {flag('variables')}."
        )
    if options.na_values is not False:
        _refuse_marks(long)
    labels = _labels(long, [name for name in request.index if not pivot or name != pivot[0]])
    if (blank := (labels.isna() | labels.isin([""])).any(axis=1)).any():
        place = long.locate(int(blank.argmax()))
        raise DscenError(f"In {long.name}, {place} has no {listing(labels)}. Give it its outcome.")
    rows, keys = _outcomes(labels, n_outcomes, long.name)
    columns, origins = np.zeros_like(rows), {name: name for name in long.variables}
    if pivot:
        columns, origins = _variables(_labels(long, pivot[:1])[pivot[0]], long, labels.columns)
    note = (
        f"Added up {counted(len(rows), 'row')} for each {listing(keys)}. Of the {n_outcomes:,} "
        f"outcomes, {n_outcomes - len(pd.unique(rows)):,} are not listed, and are rows of zeros."
    )
    matrix = _gathered(long, rows, columns, (n_outcomes, len(origins)), keeps_zeros=False)
    return _wide(long, Entries(matrix, 0.0), origins, keys, request, note)


def _refuse_marks(long: Source) -> None:
    """Search the listed values, since a sum would hide a mark for a missing one."""
    outlying = Outlying.among(len(long.variables))
    for block in long.read(0, len(long.bounds) - 1):
        outlying.watch(block)
    refuse_marks(long.variables, outlying)


def _outcomes(labels: pd.DataFrame, n_outcomes: int, owner: str) -> tuple[Integers, pd.DataFrame]:
    """Return each row's outcome, and the outcomes' labels.

    Outcomes that are numbered from 1 or 0 stand in that order. Others come as they first appear,
    and those that are left out follow without a label.
    """
    rows, keys = _distinct(labels, [_codes(cells) for _, cells in labels.items()])
    if keys.shape[1] == 1:
        numbers = pd.to_numeric(keys.iloc[:, 0].astype(str), errors="coerce").to_numpy(np.float64)
        first = int(numbers.min() != 0)
        if ((numbers % 1 == 0) & (first <= numbers) & (numbers < first + n_outcomes)).all():
            numbered = pd.DataFrame({keys.columns[0]: np.arange(first, first + n_outcomes)})
            return numbers.astype(np.int64)[rows] - first, numbered
    if len(keys) > n_outcomes:
        raise DscenError(
            f"{owner} has {len(keys):,} distinct values of {listing(keys)}, but "
            f"{flag('n_outcomes')} is {n_outcomes:,}.\nGive the number of all simulated outcomes, "
            f"and name only the outcome's column with {flag('index')}."
        )
    # These types can be missing, and keep whole numbers whole.
    return rows, keys.convert_dtypes()


def _labels(long: Source, names: Sequence[str]) -> pd.DataFrame:
    return long.fetch(np.arange(long.bounds[-1]), names)


def _codes(cells: pd.Series) -> Integers:
    """Number the distinct cells, from 0 and in their order of appearance."""
    return pd.factorize(cells, use_na_sentinel=False)[0]


def _distinct(labels: pd.DataFrame, codes: Iterable[Integers]) -> tuple[Integers, pd.DataFrame]:
    """Return each row's place among the distinct rows, and those in their order of appearance.

    `codes` are those of each label.
    """
    places = reduce(lambda left, right: pd.factorize(left * (right.max() + 1) + right)[0], codes)
    is_first = np.diff(np.maximum.accumulate(places), prepend=-1) > 0
    return places, labels[is_first].reset_index(drop=True)


def _variables(
    cells: pd.Series, long: Source, taken: Sequence[str]
) -> tuple[Integers, dict[str, str]]:
    """Number each row's name, and map the wide table's variables to their value columns.

    With several value columns, each has a variable for every name, such as "rate/1".
    """
    columns, found = pd.factorize(cells, use_na_sentinel=False)
    require_few_columns(len(long.variables) * len(found), f"Pivoted, {long.name}")
    texts = [text or "unnamed" for text in as_text(pa.chunked_array([pa.array(found)])).to_pylist()]
    pairs = list(product(long.variables, texts))
    names = unique_names(pairs if len(long.variables) > 1 else texts, taken=taken)
    return columns, {name: column for name, (column, _) in zip(names, pairs, strict=True)}


def _gathered(
    long: Source, rows: Integers, columns: Integers, shape: tuple[int, int], *, keeps_zeros: bool
) -> csr_array:
    """Put each value of the long table into its cell, and add up those that share one."""
    n_names, start, entries = shape[1] // len(long.variables), 0, []
    for block in long.read(0, len(long.bounds) - 1):
        row, variable = np.nonzero((block != 0) | keeps_zeros)
        at = start + row
        entries.append((block[row, variable], rows[at], variable * n_names + columns[at]))
        start += len(block)
    values, *cells = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((values, tuple(cells)), shape=shape)


def _wide(
    long: Source,
    entries: Entries,
    origins: dict[str, str],
    keys: pd.DataFrame,
    request: Request,
    note: str,
) -> SparseSource:
    names, owner, advice = list(origins), f"{long.name}, once pivoted,", "Check the pivot."
    request = replace(request, index=None)
    request.require_known(names, owner)
    roles = assign_roles(names, names, keys, request, index="adds", owner=owner, advice=advice)
    has_gaps = np.isnan(entries.fill) and entries.matrix.nnz < len(keys) * len(names)
    return SparseSource(
        entries,
        names,
        keys,
        roles,
        name=long.name,
        notes=(*long.notes, note),
        locations=long.locations,
        origins=origins,
        advice_on_gaps=_ADVICE_ON_OUTCOMES if has_gaps else "",
    )


def _is_key(codes: Integers, names: Integers) -> bool:
    """Tell whether a label is a key. A row counter is none, nor is a unit that follows the name."""
    by_name = np.zeros(names.max() + 1, dtype=np.int64)
    by_name[names] = codes
    counts_rows = codes.max() + 1 == len(codes) and names.max() > 0
    return not counts_rows and not (by_name[names] == codes).all()


def _repeated_cell(long: Source, cells: Integers, keys: Sequence[str]) -> DscenError:
    pair = np.flatnonzero(cells == cells[pd.Index(cells).duplicated().argmax()])[:2]
    both = long.fetch(pair, None).map(str)
    differing = [name for name in both if both[name].nunique() > 1]
    first, second = map(long.locate, pair.tolist())
    return DscenError(
        f"In {long.name}, {first} and {second} have the same {listing(keys)}, so the table cannot "
        f"be pivoted. They differ in {listing(differing) if differing else 'nothing'}.\nRemove "
        f"one, or name more key columns with {flag('index')}. To add up the events of each "
        f"simulated outcome, pass the number of outcomes to {flag('n_outcomes')}."
    )


def hints(source: Source) -> list[str]:
    """Suggest the options for a table that seems to be long, whose rows would else be mixed."""
    return [hint for hint in (_hint_at_pivot(source), _hint_at_outcomes(source)) if hint]


def _first_rows(source: Source, names: Sequence[str]) -> pd.DataFrame:
    return source.fetch(np.arange(min(source.bounds[-1], _HINT_ROWS)), names)


def _hint_at_pivot(source: Source) -> str:
    if len(source.variables) > 1 or len(source.label_names) < 2:
        return ""
    head = _first_rows(source, source.label_names)
    # Lists and other objects cannot be counted as they are.
    head = head.apply(lambda cells: cells.map(str) if cells.dtype == object else cells)
    counts = head.nunique().sort_values(kind="stable")
    repeating = list(counts.index[(counts > 1) & (counts <= len(head) / 2)])
    names = [name for name in repeating if not _tells_the_time(name, head[name])]
    hint = "If this is a long table, with a row for each date and name"
    if paths := [name for name in repeating if _PATH_NAME.fullmatch(words_of(name))]:
        # A scenario is one row, so its steps are the variables.
        names = [name for name in repeating if name not in paths]
        hint = f'To make one row of each "{paths[0]}"'
    if len(repeating) < 2 or not names:
        return ""
    return f"{hint}, pass --pivot {as_flag([names[0], *source.variables])} (pivot=)."


def _tells_the_time(name: str, cells: pd.Series) -> bool:
    first = pa.array(list(map(str, cells[:100].dropna())), pa.string())
    return bool(speaks_of_time(name) or calendar_part(name) or not Dates().lacking(first).any())


def _hint_at_outcomes(source: Source) -> str:
    """Where each row weighs 1/n, but there are not n rows, they may be events of n outcomes."""
    others = [name for name in source.column_names if name not in source.variables]
    keys = [name for name in others if not is_weight_name(name)]
    for name in filter(is_weight_name, others if keys else ()):
        weights = pd.to_numeric(_first_rows(source, [name])[name], errors="coerce").dropna()
        if weights.nunique() == 1 and 0 < weights.iloc[0] < 1:
            n_outcomes = round(1 / weights.iloc[0])
            if abs(n_outcomes - source.bounds[-1]) > n_outcomes / 100:
                return (
                    f"Each row counts as one outcome. If the rows are the events of {n_outcomes:,} "
                    f'outcomes, as "{name}" suggests, pass --index {as_flag(keys[:1])} '
                    f"--n-outcomes {n_outcomes} (n_outcomes=)."
                )
    return ""
