"""Groups of rows, each known in a pass by a key: a number made from the values of its labels.

A key depends on the value alone, so tasks agree on it without having seen each other's rows.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dscen.engine.panel.facts import Facts
from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.numerics.rows import content_hashes

MOST_GROUPS = 2048
_SPARE_BITS = 12
"""A key has 52 bits, so that a float holds it exactly."""

Encode: TypeAlias = Callable[[pd.Series], Integers]
"""Turns some cells of a label into keys. It pickles."""


class LabelKeys(Protocol):
    """One label's key for each row of a source."""

    def blocks(self, first: int, last: int) -> Iterable[Integers] | Delayed:
        """Return the keys of the rows of `Source.blocks`, in order, in arrays of any length."""

    def facts(self) -> Facts:
        """Return what changes with the keys, unless the source's own facts do."""


@dataclass(frozen=True, repr=False)
class HeldKeys:
    """The keys of a source that is in memory."""

    keys: Integers
    bounds: Integers

    def blocks(self, first: int, last: int) -> list[Integers]:
        return [self.keys[self.bounds[first] : self.bounds[last]]]

    def facts(self) -> Facts:
        return {"kind": "keys", "blocks": lambda: [self.keys]}


def keys_of(cells: pd.Series) -> Integers:
    """Give each cell the key of its value. All missing cells share one."""
    codes, distinct = factorised(cells)
    keys = [_key(value) for value in [*distinct.tolist(), None]]
    return np.array(keys, dtype=np.int64)[codes]


def joint_keys(keys: Sequence[Integers]) -> Integers:
    """Combine the keys of several labels into one for each row."""
    if len(keys) == 1:
        return keys[0]
    hashes = content_hashes(np.column_stack(keys).astype(np.float64))
    return (hashes >> np.uint64(_SPARE_BITS)).astype(np.int64)


def factorised(cells: pd.Series) -> tuple[Integers, pd.Index]:
    """Return each cell's place among the distinct values, or -1 if it is missing, and those."""
    try:
        return pd.factorize(cells)
    except (TypeError, NotImplementedError):
        raise DscenError(
            "--by (by=) names a column of lists or other compound values, which cannot name "
            "groups. Name a column of text, numbers or dates."
        ) from None


def group_values(labels: pd.DataFrame) -> list[Any]:
    """Name each row's group: by its one label's value, or by a tuple. A missing value is `None`."""
    columns = [[_plain(cell) for cell in column.tolist()] for _, column in labels.items()]
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))


def group_name(value: Any) -> str:
    """Write a group's value as text. The values of several labels are joined by slashes."""
    return "/".join(map(group_name, value)) if isinstance(value, tuple) else str(_plain(value))


def in_group_order(values: Sequence[Any]) -> list[int]:
    """List the places of groups' values in ascending order, with missing ones last."""

    def rank(place: int) -> list[tuple[int, str, Any]]:
        parts = values[place] if isinstance(values[place], tuple) else [values[place]]
        return [_rank(part) for part in parts]

    return sorted(range(len(values)), key=rank)


def places_of_values(values: Sequence[Any]) -> dict[Any, Integers]:
    """Map each distinct one of these groups' values to its places, in the groups' order."""
    places: dict[Any, list[int]] = {}
    for place, value in enumerate(values):
        places.setdefault(value, []).append(place)
    distinct = list(places)
    return {distinct[i]: np.array(places[distinct[i]]) for i in in_group_order(distinct)}


def refuse_too_many_groups(count: int) -> None:
    if count > MOST_GROUPS:
        raise DscenError(
            f"--by (by=) makes more than {MOST_GROUPS:,} groups, which is the limit. Is it an "
            'identifier or a full date? Name a label with fewer values, or a part such as "date.'
            'month".'
        )


def _rank(value: Any) -> tuple[int, str, Any]:
    if isinstance(value, int | float):
        return 0, "", value
    return (2, "", 0) if value is None else (1, str(value), 0)


def _plain(value: Any) -> Any:
    """Undo what a missing neighbour does to a value's type: 7 may have been read as 7.0."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if pd.isna(value) is True else value


@lru_cache(maxsize=4 * MOST_GROUPS, typed=True)
def _key(value: Any) -> int:
    value = _plain(value)
    if isinstance(value, bool):
        value = int(value)
    elif isinstance(value, pd.Timestamp) and value.tz is not None:
        value = value.tz_convert("UTC")
    kind = "text" if isinstance(value, str) else "other"
    digest = hashlib.blake2b(f"{kind} {value}".encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> _SPARE_BITS
