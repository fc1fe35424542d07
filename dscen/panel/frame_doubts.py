"""Judging a DataFrame's columns by the rules for a Parquet file."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from dscen.tables.cells import MissingMarks, matches
from dscen.tables.guessing.columns import (
    EMPTY,
    NUMBERS,
    ROW_NAMES,
    Kind,
    Request,
    guess_kinds,
    remark_on_kinds,
)
from dscen.tables.guessing.undated import SEARCHED_COLUMNS, Undated, first_dates
from dscen.tables.remarks import Remarks
from dscen.tables.typed import REMOVE_UNDATED, WEIGHED_ROWS, as_text, evidence_of, text_kind

_WEIGHED_CELLS = 2**17


def numeric_labels(
    columns: Mapping[str, pd.Series], numeric: set[str], request: Request, remarks: Remarks
) -> list[str]:
    """The columns of whole numbers that are dates or counters. Speaks of numbers kept as text."""
    weighed = {
        key: column
        for key, column in columns.items()
        if column.dtype.kind in "iu" or (key not in numeric and _may_be_text(column))
    }
    n_rows = min(WEIGHED_ROWS, max(10, _WEIGHED_CELLS // max(1, len(weighed))))
    head = pa.table({key: _cells(column.iloc[:n_rows]) for key, column in weighed.items()})
    evidence = evidence_of(head, MissingMarks.including(None))
    kinds = {
        key: _confirmed(kind, columns[key]) if key in numeric else text_kind(kind)
        for key, kind in guess_kinds(evidence, next(iter(columns), None)).items()
    }
    kinds |= {"Unnamed: 0": ROW_NAMES} if "Unnamed: 0" in numeric else {}
    if all(kinds.get(key, NUMBERS) != NUMBERS for key in numeric):
        kinds |= dict.fromkeys(numeric, NUMBERS)  # There is nothing else that could be meant.
    remark_on_kinds(kinds, evidence, request, remarks)
    return [key for key, kind in kinds.items() if key in numeric and kind != NUMBERS]


def remark_on_undated(
    labels: Mapping[str, pd.Series], locate: Callable[[int], str], remarks: Remarks
) -> None:
    texts = [key for key, column in labels.items() if _may_be_text(column)][:SEARCHED_COLUMNS]
    if found := first_dates({key: _cells(labels[key].iloc[:WEIGHED_ROWS]) for key in texts}):
        cells, undated = _cells(labels[found[0]]), Undated(found[0])
        lacking = found[1].lacking(cells)
        undated.add(cells.filter(lacking), np.flatnonzero(lacking), locate)
        undated.remark(remarks, REMOVE_UNDATED)


def _confirmed(kind: Kind, column: pd.Series) -> Kind:
    if (
        kind.pattern
        and not matches(_cells(column.drop_duplicates()), f"^(?:{kind.pattern})?$").all()
    ):
        return NUMBERS
    return NUMBERS if kind == EMPTY else kind


def _may_be_text(column: pd.Series) -> bool:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return is_category or pd.api.types.is_string_dtype(column.dtype)


def _cells(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return pa.array(column.to_numpy().astype(str), pa.string())
    try:
        texts = pa.array(column.astype("string"), from_pandas=True)
    except UnicodeError:  # Raw bytes, or half a character
        texts = pa.array(list(map(ascii, column)))
    return as_text(pa.chunked_array([texts]) if isinstance(texts, pa.Array) else texts)
