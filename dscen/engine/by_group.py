"""Running a statistic on each group of a panel's rows apart."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine.blocks import Block
from dscen.engine.panel.keys import refuse_too_many_groups
from dscen.engine.statistic import Partial, Statistic, nested
from dscen.numerics.arrays import Integers

WHOLE_PANEL = 0
_WAITING_VALUES = 2**21
"""Blocks are gathered up to this size, so that a call for a group seldom gets only a few rows."""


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


@dataclass
class _Groups:
    states: dict[int, Any] = field(default_factory=dict)
    waiting: list[Block] = field(default_factory=list)


@dataclass(frozen=True)
class ByGroup(Statistic):
    """A statistic for each group, by its key. It finishes as a dict of the groups that have rows.

    Groups without a statistic of their own take `others`, or are passed over. The rows that a
    statistic gets at once may come from several blocks, so their positions need not ascend. A
    panel without groups is one group, whose key is `WHOLE_PANEL`.
    """

    parts: Mapping[int, Statistic]
    others: Statistic | None = None

    def start(self) -> _Groups:
        return _Groups()

    def add(self, state: _Groups, rows: Block) -> _Groups:
        state.waiting.append(rows)
        if (
            rows.groups is None
            or sum(block.values.size for block in state.waiting) >= _WAITING_VALUES
        ):
            self._hand_out(state)
        return state

    def pack(self, state: _Groups) -> Partial:
        self._hand_out(state)
        return nested({str(key): self._part(key).pack(own) for key, own in state.states.items()})

    def merge(self, left: Partial, right: Partial) -> Partial:
        merged = _apart(left)
        for key, own in _apart(right).items():
            merged[key] = self._part(key).merge(merged[key], own) if key in merged else own
        refuse_too_many_groups(len(merged))
        return nested({str(key): own for key, own in merged.items()})

    def finish(self, total: Partial) -> dict[int, Any]:
        return {key: self._part(key).finish(own) for key, own in _apart(total).items()}

    def _hand_out(self, state: _Groups) -> None:
        """Give each group's statistic its share of the waiting rows."""
        if not state.waiting:
            return
        rows, states, state.waiting = _joined(state.waiting), state.states, []
        for key, own_rows in _rows_by_group(rows):
            if key in self.parts or self.others is not None:
                part = self._part(key)
                own = states[key] if key in states else part.start()
                states[key] = part.add(own, own_rows)
        refuse_too_many_groups(len(states))

    def _part(self, key: int) -> Statistic:
        part = self.parts.get(key, self.others)
        assert part is not None
        return part


def _rows_by_group(rows: Block) -> Iterator[tuple[int, Block]]:
    if rows.groups is None:
        yield WHOLE_PANEL, rows
        return
    for key, places in places_by_group(rows.groups):
        yield key, rows.subset(places)


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    weights = [block.weights for block in blocks if block.weights is not None]
    return Block(
        np.concatenate([block.values for block in blocks]),
        np.concatenate(weights) if weights else None,
        0,
        np.concatenate([block.positions() for block in blocks]),
        np.concatenate([block.groups for block in blocks if block.groups is not None]),
    )


def _apart(partial: Partial) -> dict[int, Partial]:
    groups: dict[int, Partial] = {}
    for name, array in partial.items():
        key, _, rest = name.partition(".")
        groups.setdefault(int(key), {})[rest] = array
    return groups
