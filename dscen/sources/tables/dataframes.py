"""A pandas DataFrame in memory."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dscen.engine.panel import Source, even_bounds
from dscen.engine.panel.names import as_name, require_known, unique_names
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Flags, Integers
from dscen.phrases import listing
from dscen.sources.numbers import REAL_KINDS, not_real, require_exact
from dscen.sources.options import PanelOptions
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Request, Roles, assign_roles
from dscen.sources.tables.cells import MissingMarks
from dscen.sources.tables.columns import NUMBERS, ROW_NAMES, remark_on_kinds
from dscen.sources.tables.odd_values import OddValues
from dscen.sources.tables.typed import (
    EXAMINED_ROWS,
    as_text,
    remark_on_undated,
    typed_kinds,
)
from dscen.sources.tables.undated import SEARCHED_COLUMNS

_EXAMINED_CELLS = 2**17
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


@dataclass(frozen=True, repr=False)
class ColumnBlocks:
    """Columns of equal length, put side by side one block at a time."""

    columns: list[NDArray[Any]]
    step: int

    def __iter__(self) -> Iterator[NDArray[Any]]:
        for start in range(0, len(self.columns[0]), self.step):
            pieces = [column[start : start + self.step] for column in self.columns]
            yield np.array(pieces, dtype=np.float64).T


class DataFrameSource(Source):
    """Numeric columns are variables. The index and the other columns label the rows."""

    def __init__(
        self, frame: pd.DataFrame, options: PanelOptions, name: str, locations: Sequence[str] = ()
    ):
        request, na_values = options.request, options.na_values
        self._name = name
        if len(frame) == 0:
            raise DscenError(f"There are no rows in {name}. Check how it was made or filtered.")
        own = unique_names(frame.columns)
        levels = _index_levels(frame.index, own)
        self._columns = levels | {key: frame.iloc[:, i] for i, key in enumerate(own)}
        request.require_known(list(self._columns), name)
        self._blank_words(own, na_values or ())
        remarks = Remarks()
        roles = self._roles(own, request, remarks)
        labels = tuple(key for key in self._columns if key in roles.labels)
        missing = MissingMarks.including(na_values)
        self._values = [self._blanked(key, missing) for key in roles.numeric]
        self._step = rows_per_block(len(roles.variables))
        renamed = [new for new, old in zip(own, frame.columns, strict=True) if new != as_name(old)]
        if renamed:
            remarks.notes.append(f"Repeated column names were numbered: {listing(renamed)}.")
        self._remark_on_rows(roles.variables, labels, remarks, request.variables is not None)
        super().__init__(
            name=name,
            variables=roles.variables,
            bounds=even_bounds(len(frame), self._step),
            weighted=request.weights is not None,
            label_names=labels,
            column_names=tuple(self._columns),
            notes=remarks.issue(),
            locations=tuple(locations),
        )

    def part(self, first: int, last: int) -> ColumnBlocks:
        rows = slice(self.bounds[first], self.bounds[last])
        return ColumnBlocks([column[rows] for column in self._values], self._step)

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        names = list(self._columns) if names is None else names
        require_known(names, list(self._columns), option="The request", owner=self._name)
        columns = {key: self._columns[key].iloc[rows].reset_index(drop=True) for key in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.variables, self.weighted)).encode())
        for block in self.part(0, len(self.bounds) - 1):
            digest.update(block.T.data)
        return digest.hexdigest()

    def read_bytes(self) -> int:
        return 2 * super().read_bytes()

    def _blank_words(self, own: Sequence[str], marks: Sequence[str]) -> None:
        """Blank these marks in each column that holds only numbers beside them."""
        if not marks:
            return
        for key in own:
            column = self._columns[key]
            words = [mark.removeprefix(f"{key}=") for mark in marks]
            if column.dtype == object and _is_numeric(blanked := column.mask(column.isin(words))):
                self._columns[key] = blanked

    def _blanked(self, key: str, missing: MissingMarks) -> NDArray[Any]:
        values = self._numbers(key)
        if missing.numbers:
            values = missing.blanked(values.astype(np.float64))
            self._columns[key] = pd.Series(values)
        return values

    def _remark_on_rows(
        self, variables: Sequence[str], labels: Sequence[str], remarks: Remarks, chosen: bool
    ) -> None:
        if not chosen:
            odd_values = OddValues(variables[:1])
            odd_values.watch(np.array([self._values[0][:EXAMINED_ROWS]], dtype=np.float64))
            odd_values.remark_on_dates(remarks)
        columns = self._columns
        texts = [key for key in labels if _may_be_text(columns[key])][:SEARCHED_COLUMNS]
        head = {key: _cells(columns[key].iloc[:EXAMINED_ROWS]) for key in texts}
        remark_on_undated(head, lambda key: [(0, _cells(columns[key]))], self.locate, remarks)

    def _roles(self, own: list[str], request: Request, remarks: Remarks) -> Roles:
        columns = {key: self._columns[key] for key in own}
        numbers = {key for key in own if _is_numeric(columns[key])}
        numbers -= _numeric_labels(columns, numbers, request, remarks) - {request.weights}
        if request.variables is None:
            for key in own:
                if key not in (*(request.index or ()), request.weights):
                    self._refuse_stray_words(key)
        names, advice = list(self._columns), "Convert the variables from text to numbers."
        labels = [key for key in names if key not in numbers]
        return assign_roles(
            names, numbers, labels, request, index="adds", owner=self._name, advice=advice
        )

    def _refuse_stray_words(self, key: str) -> None:
        """Refuse numbers with a word among them, which would otherwise become a label unnoticed."""
        column = self._columns[key]
        if _is_numeric(column) or not pd.api.types.is_string_dtype(column.dtype):
            return
        sample = column.iloc[:: max(1, len(column) // 1000)].dropna()
        if 2 * _are_words(sample).sum() >= len(sample):
            return
        words = _are_words(column)
        if words.any():
            row = int(words.argmax())
            raise DscenError(
                f'Column "{key}" of {self._name} holds numbers, but {self.locate(row)} has the '
                f"text {column.iloc[row]!r}.\nCorrect it, or make the column a label with "
                "--index (index=)."
            )

    def _numbers(self, key: str) -> NDArray[Any]:
        column, what = self._columns[key], f'Column "{key}" of {self._name}'
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if not _is_numeric(column) and pd.api.types.is_string_dtype(column.dtype):
            words = column.astype("string").str.strip().str.lower()
            if words.dropna().isin(["true", "false"]).all():
                column = words == "true"
                self._columns[key] = column
        if not _is_numeric(column) or column.dtype.kind == "c":
            raise not_real(what, column.dtype)
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            require_exact(column.to_numpy(), what)
            return column.to_numpy()
        if column.dtype.kind in "iu":
            require_exact(column.dropna().to_numpy(f"{column.dtype.kind}8"), what)
        elif column.dtype == object:
            require_exact(np.array([cell for cell in column if isinstance(cell, int)]), what)
        return column.to_numpy(np.float64, na_value=np.nan)


def _is_numeric(column: pd.Series) -> bool:
    """Tell whether it holds numbers. Complex ones count, so that they are refused, and no label."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBER_OBJECTS
    return column.dtype.kind in REAL_KINDS + "c" or pd.api.types.is_numeric_dtype(column.dtype)


def _are_words(column: pd.Series) -> Flags:
    try:
        numbers = pd.to_numeric(column.astype("string"), errors="coerce")
    except UnicodeError:  # Raw bytes, or half a character
        return column.notna().to_numpy()
    return (numbers.isna() & column.notna()).to_numpy(dtype=bool)


def _index_levels(index: pd.Index, taken: Sequence[str]) -> dict[str, pd.Series]:
    """Return the index as columns; none if it only counts the rows."""
    if index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))):
        return {}
    unnamed = ["index"] if index.nlevels == 1 else [f"level_{i}" for i in range(index.nlevels)]
    given = [unnamed[i] if name is None else name for i, name in enumerate(index.names)]
    names = unique_names(given, taken=taken)
    return {key: pd.Series(index.get_level_values(i)) for i, key in enumerate(names)}


def _numeric_labels(
    columns: dict[str, pd.Series], numeric: set[str], request: Request, remarks: Remarks
) -> set[str]:
    """Find the columns of whole numbers that are dates or counters, and note numbers in text."""
    examined = [key for key in columns if key not in numeric and _may_be_text(columns[key])]
    examined += [key for key in columns if columns[key].dtype.kind in "iu"]
    n_rows = min(EXAMINED_ROWS, max(10, _EXAMINED_CELLS // max(1, len(examined))))
    head = pa.table({key: _cells(columns[key].iloc[:n_rows]) for key in examined})

    def distinct(key: str) -> Iterator[pa.Array]:
        yield _cells(columns[key].drop_duplicates())

    missing = MissingMarks.including(None)
    kinds, evidence = typed_kinds(head, list(columns), numeric, missing, distinct)
    if "Unnamed: 0" in numeric:
        kinds["Unnamed: 0"] = ROW_NAMES
    if all(kinds[key] != NUMBERS for key in numeric):
        kinds |= dict.fromkeys(numeric, NUMBERS)  # There is nothing else that could be meant.
    remark_on_kinds(kinds, evidence, request, remarks)
    return {key for key in numeric if kinds[key] != NUMBERS}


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
