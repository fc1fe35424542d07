"""A pandas DataFrame in memory."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.arrays import Flags, Integers
from dscen.errors import DscenError
from dscen.panel.frame_doubts import numeric_labels, remark_on_undated
from dscen.panel.names import as_name, listing, require_known, unique_names
from dscen.panel.numbers import REAL_KINDS, not_real, require_exact
from dscen.panel.source import Source, even_bounds, rows_per_block
from dscen.tables.cells import MissingMarks
from dscen.tables.guessing.columns import Request
from dscen.tables.guessing.suspects import Suspects
from dscen.tables.remarks import Remarks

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


class FrameSource(Source):
    """Numeric columns are variables. The index and the other columns label the rows.

    `index` names further labels. `row_weights` is a column's name; `open_panel` attaches an array.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        variables: Sequence[str] | None = None,
        index: Sequence[str] | None = None,
        row_weights: str | None = None,
        na_values: Sequence[Any] | None = None,
        name: str = "the DataFrame",
        locations: Sequence[str] = (),
    ):
        self.name = name
        self.locations = tuple(locations)
        if len(frame) == 0:
            raise DscenError(f"There are no rows in {name}. Check how it was made or filtered.")
        own = unique_names(frame.columns)
        levels = _index_levels(frame.index, own)
        self._columns = levels | {key: frame.iloc[:, i] for i, key in enumerate(own)}
        weights = [] if row_weights is None else [row_weights]
        options = {"variables": variables, "index": index, "row_weights": weights}
        for option, wanted in options.items():
            require_known(wanted or (), list(self._columns), option=option, owner=name)
        self.column_names = tuple(self._columns)
        self._blank_words(own, na_values or ())
        remarks, columns = Remarks(), {key: self._columns[key] for key in own}
        numeric = {key for key in own if _is_numeric(columns[key])}
        guessed = numeric_labels(columns, numeric, Request(variables, index, row_weights), remarks)
        index = [*(index or ()), *(key for key in guessed if key not in weights)]
        self.variables = self._choose_variables(own, variables, index, weights)
        labels = {*levels, *index} - set(self.variables)
        labels |= set(own) - numeric - set(self.variables)
        self.label_names = tuple(key for key in self._columns if key in labels)
        self.weighted = bool(weights)
        missing = MissingMarks.including(na_values)
        self._values = [self._blanked(key, missing) for key in [*self.variables, *weights]]
        self._step = rows_per_block(len(self.variables))
        self.bounds = even_bounds(len(frame), self._step)
        renamed = [new for new, old in zip(own, frame.columns, strict=True) if new != as_name(old)]
        if renamed:
            remarks.notes.append(f"Repeated column names were numbered: {listing(renamed)}.")
        self._remark_on_rows(remarks, chosen=variables is not None)
        self.notes = remarks.speak()

    def part(self, first: int, last: int) -> ColumnBlocks:
        rows = slice(self.bounds[first], self.bounds[last])
        return ColumnBlocks([column[rows] for column in self._values], self._step)

    def labels(self, rows: Integers) -> pd.DataFrame:
        return self.fetch(rows, self.label_names)

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        names = list(self._columns) if names is None else names
        require_known(names, list(self._columns), option="The request", owner=self.name)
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
        """Numbers among which these marks stand become a numeric column."""
        for key in own if marks else ():
            column = self._columns[key]
            if column.dtype == object and _is_numeric(blanked := column.mask(column.isin(marks))):
                self._columns[key] = blanked

    def _blanked(self, key: str, missing: MissingMarks) -> NDArray[Any]:
        values = self._numbers(key)
        if missing.numbers:
            values = missing.blanked(values.astype(np.float64))
            self._columns[key] = pd.Series(values)
        return values

    def _remark_on_rows(self, remarks: Remarks, chosen: bool) -> None:
        suspects = Suspects(self.variables)
        for block in ColumnBlocks(self._values[: len(self.variables)], self._step):
            suspects.watch(block.T)
        suspects.remark_on_sentinels(remarks)
        if not chosen:
            suspects.remark_on_dates(remarks)
        remark_on_undated({k: self._columns[k] for k in self.label_names}, self.locate, remarks)

    def _choose_variables(
        self,
        own: list[str],
        wanted: Sequence[str] | None,
        index: Sequence[str],
        weights: Sequence[str],
    ) -> tuple[str, ...]:
        if wanted is not None:
            named = set(wanted)
            return tuple(key for key in self._columns if key in named)
        others = [key for key in own if key not in index and key not in weights]
        chosen = tuple(key for key in others if _is_numeric(self._columns[key]))
        for key in others:
            self._refuse_stray_words(key)
        if not chosen:
            raise DscenError(
                f"There are no numeric columns to match in {self.name}; its columns are "
                f"{listing(own)}.\nConvert the variables from text to numbers."
            )
        return chosen

    def _refuse_stray_words(self, key: str) -> None:
        """Numbers with a word among them would otherwise become a label, unnoticed."""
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
                f'Column "{key}" of {self.name} holds numbers, but {self.locate(row)} has the '
                f"text {column.iloc[row]!r}.\nCorrect it, or make the column a label with "
                "--index (index=)."
            )

    def _numbers(self, key: str) -> NDArray[Any]:
        column, what = self._columns[key], f'Column "{key}" of {self.name}'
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
    """Complex numbers count, so that they are refused and do not become labels."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBER_OBJECTS
    return column.dtype.kind in REAL_KINDS + "c" or pd.api.types.is_numeric_dtype(column.dtype)


def _are_words(column: pd.Series) -> Flags:
    numbers = pd.to_numeric(column.astype("string"), errors="coerce")
    return (numbers.isna() & column.notna()).to_numpy(dtype=bool)


def _index_levels(index: pd.Index, taken: Sequence[str]) -> dict[str, pd.Series]:
    """The index as columns; none if it only counts the rows."""
    if index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))):
        return {}
    unnamed = ["index"] if index.nlevels == 1 else [f"level_{i}" for i in range(index.nlevels)]
    given = [unnamed[i] if name is None else name for i, name in enumerate(index.names)]
    names = unique_names(given, taken=taken)
    return {key: pd.Series(index.get_level_values(i)) for i, key in enumerate(names)}
