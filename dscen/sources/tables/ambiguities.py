"""Columns that read well as numbers, and yet may be no plain variables.

They are weights, row counters, dates in floats, and series that each have their own dates.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dscen.engine.panel import Panel
from dscen.engine.panel.names import as_flag
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.phrases import excerpt
from dscen.sources.subsets import SomeVariables
from dscen.sources.tables.cells import USUAL_MARKS, as_text, gather_evidence, is_text
from dscen.sources.tables.columns import EMPTY, IDS, NUMBERS, Dates, guess_kinds, may_identify
from dscen.sources.tables.options import flag
from dscen.sources.tables.source import Table
from dscen.sources.times.column_names import speaks_of_time, words_of
from dscen.sources.times.dates import day_number_clock
from dscen.sources.times.grammar import COMPACT_DATE

_WEIGHT_NAME = re.compile(r"(?:.* )?(?:weights?|probabilit(?:y|ies)|probs?)")
_COUNTER_NAMES = {"#", "no", "no.", "nr", "nr.", "n", "i", "t", "row", "obs", "record", "counter"}
"""These may be names of variables too, so their values must count the rows."""
_HEAD_ROWS, _LEAST_COUNT, _STEP_ROWS = 1000, 10, 2**20


def is_weight_name(name: str) -> bool:
    return bool(_WEIGHT_NAME.fullmatch(words_of(name)))


def resolution(values: Floats) -> float:
    """Return the decimal step to which the values are rounded, or 0 if they show none."""
    known = values[np.abs(values) < 1e15]
    for decimals in range(9):
        # The tolerance admits values that have passed through single precision.
        if (np.abs(known - known.round(decimals)) <= 1e-7 * np.abs(known)).all():
            return 10.0**-decimals
    return 0.0


def sums_to_whole(weights: Floats) -> bool:
    return _is_whole(np.nansum(weights), len(weights) * resolution(weights))


def _is_whole(total: float, steps: float) -> bool:
    """Tell whether a sum is 1 or 100, but for the rounding of terms whose steps add up so."""
    return any(abs(total - whole) <= min(steps / 2, whole / 10) + whole / 1e6 for whole in (1, 100))


def unnamed_weights(name: str, owner: str, reason: str) -> DscenError:
    return DscenError(
        f'Column "{name}" of {owner} {reason}, so it may weigh the rows or be a variable.\nIf it '
        f"weighs them, pass --row-weights {as_flag([name])} (row_weights=). If not, name the "
        f"variables with {flag('variables')}."
    )


def with_settled_variables(panel: Panel, *, is_copied: bool = False) -> Panel:
    """Make labels of counters, days and constant weights. Refuse columns whose role is open.

    A panel that `is_copied` keeps what may be weights, for whoever opens the copy to settle.
    A table's reader has made labels of its ids already, but a cube's has not.
    """
    if panel.has_named_variables or panel.n_variables == 1:
        return panel
    source, labels = panel.source, {}
    for name in panel.variables:
        if is_weight_name(name) and _is_constant_weight(panel, name, is_copied):
            labels[name] = f'Column "{name}" holds one weight for all rows, so it is no variable.'
        elif name.lower() in _COUNTER_NAMES and not source.is_cube and _counts_rows(panel, name):
            labels[name] = f'Column "{name}" counts the rows, so it is no variable.'
        elif not source.is_cube and speaks_of_time(name) and _counts_days(panel, name):
            labels[name] = f'Column "{name}" holds a spreadsheet\'s dates, so it is no variable.'
        elif source.is_cube and may_identify(name) and _holds_ids(panel, name):
            labels[name] = f'Column "{name}" holds {IDS.name}, so it is no variable.'
    variables = [name for name in panel.variables if name not in labels]
    if not labels or not variables:
        return panel
    label_names = (*source.label_names, *labels)
    narrower = SomeVariables(source, variables).described(label_names=label_names)
    return replace(panel, source=narrower.with_notes(*labels.values()))


def _holds_ids(panel: Panel, name: str) -> bool:
    """Judge the first values as a table's reader would, and require all to be whole."""
    cells = as_text(pa.chunked_array([next(_column(panel, name))]))
    kind = guess_kinds({name: gather_evidence([cells], USUAL_MARKS)[0]}, None)[name]
    fractions = ((values % 1 > 0).any() for values in _column(panel, name))
    return kind not in (NUMBERS, EMPTY) and not any(fractions)


def _column(panel: Panel, name: str) -> Iterator[Floats]:
    """Yield a variable's values: first a few, which mostly settle the matter."""
    bounds = [0, *range(_HEAD_ROWS, panel.n_rows, _STEP_ROWS), panel.n_rows]
    for start, stop in pairwise(bounds):
        cells = panel.source.fetch(np.arange(start, stop), [name])[name]
        yield cells.to_numpy(np.float64, na_value=np.nan)


def _is_constant_weight(panel: Panel, name: str, is_copied: bool) -> bool:
    """Tell whether the column is constant. Refuse it if it varies, and adds up to 1 or 100."""
    low, high, total, step = np.inf, -np.inf, 0.0, 1.0
    for values in _column(panel, name):
        known = values[np.isfinite(values)]
        low, high = known.min(initial=low), known.max(initial=high)
        total, step = total + known.sum(), min(step, resolution(known))
        if low < high and (low < 0 or total > 200):
            return False
    is_open = low < high and not (panel.source.weighted or is_copied)
    if is_open and _is_whole(total, panel.n_rows * step):
        raise unnamed_weights(name, panel.source.name, f"adds up to {total:.6g}")
    return bool(low == high) and panel.n_rows > 1


def _counts_rows(panel: Panel, name: str) -> bool:
    first = next(_column(panel, name))
    return len(first) >= _LEAST_COUNT and first[0] in (0, 1) and bool((np.diff(first) == 1).all())


def _counts_days(panel: Panel, name: str) -> bool:
    first = pd.Series(next(_column(panel, name)))
    return len(first) >= _LEAST_COUNT and day_number_clock(panel.source, name, first) is not None


def refuse_dates_in_floats(table: Table) -> None:
    """Refuse a first variable whose values are dates, stored as floats or written as 192,607."""
    name, *others = table.roles.variables
    if not others or not pa.types.is_floating(table.head[name].type):
        return
    first = table.head[name][:100].to_numpy()
    values = first[~np.isnan(first)].tolist()
    if len(set(values)) > 2 and all(re.fullmatch(COMPACT_DATE, repr(v)) for v in values):
        raise DscenError(
            f'The values of "{name}" in {table.name}, such as {values[0]:.0f}, look like dates.\n'
            f"If they are, pass --index {as_flag([*table.roles.labels, name])} (index=). If not, "
            f"name the variables with {flag('variables')}."
        )


def refuse_series_with_own_dates(table: Table) -> None:
    """Refuse series that stand side by side, each beside its own dates, if those differ."""
    series: dict[str, list[tuple[str, str]]] = {}
    labels, variables = set(table.roles.labels), set(table.roles.variables)
    for label, variable in pairwise(table.columns):
        if label in labels and variable in variables and _holds_dates(table, label):
            series.setdefault(_heading(label, variable), []).append((label, variable))
    for (first, variable), *others in series.values():
        for other, _ in others:
            if difference := _first_difference(table, first, other):
                raise DscenError(
                    f"{table.name} holds series side by side, each with its own dates: "
                    f"{difference}.\nJoin them by date first, as with pandas.merge, or take one, "
                    f"as with --index {as_flag([first])} --variables {as_flag([variable])}."
                )


def _holds_dates(table: Table, label: str) -> bool:
    cells = table.head[label][:_HEAD_ROWS]
    if is_text(cells.type) or pa.types.is_integer(cells.type):
        texts = as_text(cells)
        return Dates.of(texts.filter(~USUAL_MARKS.among(texts))) is not None
    return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))


def _heading(label: str, variable: str) -> str:
    """Return what is left of the dates' name without that of their series, as "date" of "date_a".

    Dates of two kinds, such as those of a trade and of its settlement, keep different headings.
    """
    words = [word for word in words_of(label).split() if word not in words_of(variable).split()]
    return re.sub(r"^(?:index|x|unnamed)$", "", re.sub(r" ?\d+", "", " ".join(words)))


def _first_difference(table: Table, first: str, second: str) -> str | None:
    start = 0
    for batch in table.batches([first, second]):
        left, right = map(as_text, batch.columns)
        differ = pc.not_equal(left, right).to_numpy(zero_copy_only=False)
        differ = differ & ~USUAL_MARKS.among(left) & ~USUAL_MARKS.among(right)
        if differ.any():
            row = int(differ.argmax())
            return (
                f'{table.locate(start + row)} has {excerpt(left[row].as_py())} in "{first}", but '
                f'{excerpt(right[row].as_py())} in "{second}"'
            )
        start += len(batch)
    return None
