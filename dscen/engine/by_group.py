"""Running a statistic on each group of a panel's rows apart."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Integers
from dscen.engine.blocks import Block
from dscen.engine.statistic import Partial, Statistic, nested
from dscen.panel.keys import refuse_too_many_groups


def group_codes(keys: Integers) -> tuple[Integers, Integers]:
    """Return each row's place among the distinct keys, and those. Too many are refused."""
    codes, distinct = pd.factorize(keys)
    refuse_too_many_groups(len(distinct))
    return codes, distinct


def by_code(codes: Integers) -> tuple[Integers, Integers]:
    """Return the order that brings equal codes together, and the bounds of each code's run."""
    # NumPy sorts short integers by radix, in linear time.
    order = np.argsort(codes.astype(np.int16), kind="stable")
    return order, np.append(0, np.cumsum(np.bincount(codes)))


def places_by_group(keys: Integers) -> Iterator[tuple[int, Integers]]:
    """Yield each distinct key with the places at which it stands, in ascending order."""
    codes, distinct = group_codes(keys)
    order, bounds = by_code(codes)
    for code, key in enumerate(distinct.tolist()):
        yield key, order[bounds[code] : bounds[code + 1]]


@dataclass(frozen=True)
class ByGroup(Statistic):
    """A statistic for each group, by its key. It finishes as a dict of the groups that have rows.

    Groups without a statistic of their own take `others`, or are passed over.
    """

    parts: Mapping[int, Statistic]
    others: Statistic | None = None

    def start(self) -> dict[int, Any]:
        return {}

    def add(self, state: dict[int, Any], rows: Block) -> dict[int, Any]:
        assert rows.groups is not None
        for key, places in places_by_group(rows.groups):
            if key in self.parts or self.others is not None:
                part = self._part(key)
                own = state[key] if key in state else part.start()
                state[key] = part.add(own, rows.subset(places))
        refuse_too_many_groups(len(state))
        return state

    def pack(self, state: dict[int, Any]) -> Partial:
        return nested({str(key): self._part(key).pack(own) for key, own in state.items()})

    def merge(self, left: Partial, right: Partial) -> Partial:
        merged = _apart(left)
        for key, own in _apart(right).items():
            merged[key] = self._part(key).merge(merged[key], own) if key in merged else own
        refuse_too_many_groups(len(merged))
        return nested({str(key): own for key, own in merged.items()})

    def finish(self, total: Partial) -> dict[int, Any]:
        return {key: self._part(key).finish(own) for key, own in _apart(total).items()}

    def _part(self, key: int) -> Statistic:
        part = self.parts.get(key, self.others)
        assert part is not None
        return part


def _apart(partial: Partial) -> dict[int, Partial]:
    groups: dict[int, Partial] = {}
    for name, array in partial.items():
        key, _, rest = name.partition(".")
        groups.setdefault(int(key), {})[rest] = array
    return groups
