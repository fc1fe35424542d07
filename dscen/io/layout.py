"""The form of the panels that dscen writes.

A Zarr group of format 3 holds the 2-D array `panel` over the dimensions `row` and `variable`, the
variables' names, and one coordinate along `row` for each label.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.errors import DscenError

VERSION = 1
ATTRIBUTE = "dscen_panel"
"""The group's attribute that holds the version and the labels' names."""
VALUES, ROW, VARIABLE = "panel", "row", "variable"

BLOCK_BYTES = 4 * 2**20
"""The size, as float64, of the blocks that dscen cuts where the input has none of its own."""

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NO_INTEGER = np.iinfo(np.int64).min
_KINDS = {"M": "time", "m": "duration", "i": "integer", "u": "unsigned", "f": "real", "b": "flag"}
_STORED = {"text": "O", "real": "<f8", "unsigned": "<u8", "flag": "?"}
_NOTE = "dscen_label"


def rows_per_block(n_columns: int) -> int:
    """Return the largest power of two of rows that fits `BLOCK_BYTES`, and at least 256."""
    return max(256, 1 << (max(1, BLOCK_BYTES // (8 * max(1, n_columns))).bit_length() - 1))


def description(attributes: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Return what dscen noted in a group's attributes, which is nothing in another's group."""
    noted = attributes.get(ATTRIBUTE)
    if not isinstance(noted, Mapping):
        return {}
    if noted.get("version") != VERSION:
        raise DscenError(
            f"{name} is a panel of format version {noted.get('version')}, but this dscen reads "
            f"only up to version {VERSION}. Update dscen."
        )
    return noted


@dataclass(frozen=True)
class LabelCodec:
    """How one label is stored, as an array that xarray reads. Its first rows settle it."""

    kind: str
    unit: str = ""
    timezone: str = ""

    @classmethod
    def of(cls, column: pd.Series) -> "LabelCodec":
        column = _plain(column)
        kind = _KINDS.get(column.dtype.kind, "text")
        if kind in ("flag", "unsigned") and not isinstance(column.dtype, np.dtype):
            return cls("text" if kind == "flag" else "integer")
        if kind not in ("time", "duration"):
            return cls(kind)
        # Later rows may be finer than the first. Microseconds span 290,000 years.
        unit = "ns" if column.dt.unit == "ns" else "us"
        return cls(kind, unit, str(getattr(column.dtype, "tz", None) or ""))

    @classmethod
    def stored_in(cls, attributes: Mapping[str, Any]) -> "LabelCodec | None":
        return cls(**attributes[_NOTE]) if _NOTE in attributes else None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(_STORED.get(self.kind, "<i8"))

    def attributes(self) -> dict[str, Any]:
        noted: dict[str, Any] = {_NOTE: vars(self)}
        if self.kind == "time":
            since = f"{_UNITS[self.unit]} since 1970-01-01"
            return noted | {"units": since, "calendar": "proleptic_gregorian"}
        return noted | ({"units": _UNITS[self.unit]} if self.unit else {})

    def encode(self, column: pd.Series) -> NDArray[Any]:
        """Return the values to store. Text is empty where it is missing."""
        column = _plain(column)
        if self.kind == "text":
            # Labels repeat, so each distinct one is made a Python string only once.
            codes, texts = pd.factorize(column.astype("string"))
            return np.append(texts.to_numpy(object), "")[codes]
        if self.dtype == np.int64 and column.isna().all():
            return np.full(len(column), _NO_INTEGER)
        found = LabelCodec.of(column)
        try:
            if self.unit and (found.kind, bool(found.timezone)) == (self.kind, bool(self.timezone)):
                column = column.dt.tz_convert(None) if self.timezone else column
                return column.array.as_unit(self.unit, round_ok=False).to_numpy().view(np.int64)
            if self.kind == "integer" and column.dtype.kind in "iuf":
                return column.astype("Int64").to_numpy(np.int64, na_value=_NO_INTEGER)
            if self.kind == "real" and column.dtype.kind in "iuf":
                return column.to_numpy(np.float64, na_value=np.nan)
            if found == self:
                return column.to_numpy(self.dtype)
        except (TypeError, ValueError):
            pass
        raise DscenError(
            f'The label "{column.name}" starts as {self.kind} values, but later rows hold '
            f"{column.dtype} values that do not fit. Give it one type throughout."
        )

    def decode(self, stored: NDArray[Any]) -> pd.Series:
        if self.kind == "text":
            return pd.Series([text or None for text in stored.tolist()])
        if self.kind == "integer" and (stored == _NO_INTEGER).any():
            return pd.Series(pd.arrays.IntegerArray(stored, stored == _NO_INTEGER))
        if not self.unit:
            return pd.Series(stored)
        column = pd.Series(stored.view(f"{'M' if self.kind == 'time' else 'm'}8[{self.unit}]"))
        return (
            column.dt.tz_localize("UTC").dt.tz_convert(self.timezone) if self.timezone else column
        )


def _plain(column: pd.Series) -> pd.Series:
    """Turn categories into their values, and Arrow's and Python's dates into pandas' own."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        import pyarrow as pa

        return pa.array(column).to_pandas(date_as_object=False).rename(column.name)
    if column.dtype == object and pd.api.types.infer_dtype(column) == "date":
        return column.astype("datetime64[us]")
    return column
