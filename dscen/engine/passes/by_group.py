"""Statistics of each group of a panel's rows.

`ByGroup` runs any statistic, by one call for each group. `Totals` and `BestInGroups` work on whole
blocks, and so cost about the same for any number of groups.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.engine import Block, Partial, Statistic
from dscen.engine.panel.keys import refuse_too_many_groups
from dscen.engine.passes.summaries import Ranked, first_floor, joined_lists, listed_rows, rows_of
from dscen.engine.statistic import nested
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import content_hashes, draw_above

WHOLE_PANEL = 0
_WAITING_VALUES = 2**21
"""Blocks are gathered up to this size, so that a call for a group seldom gets only a few rows."""
_MOST_BATCHES = 32
_FEW_ROWS = 2048
"""Pruning so few rows would cost more in calls than it saves."""
_MAXIMA = ("keys", "floors", "max_distances")


def group_codes(keys: Integers) -> tuple[Integers, Integers]:
    """Return each row's place among the distinct keys, and those. Too many are refused."""
    codes, distinct = pd.factorize(keys)
    refuse_too_many_groups(len(distinct))
    return codes, distinct


def by_code(codes: Integers) -> tuple[Integers, Integers]:
    """Return the order that brings equal codes together, and the bounds of each code's rows."""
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


class Coded(NamedTuple):
    """A block, its groups' keys in ascending order, and each row's place among those."""

    block: Block
    keys: Integers
    codes: Integers | None
    """`None` if there is only one group, which then costs no work for each row."""

    @classmethod
    def of(cls, block: Block) -> "Coded":
        if block.groups is None:
            return cls(block, np.array([WHOLE_PANEL]), None)
        codes, keys = group_codes(block.groups)
        order = np.argsort(keys)
        return cls(block, keys[order], np.argsort(order)[codes] if len(keys) > 1 else None)

    def of_rows(self, entries: Any) -> Any:
        """Give each row its group's entry. That of a single group is left to broadcast."""
        return entries if self.codes is None else entries[self.codes]

    def sums(self, values: Floats | None) -> Any:
        """Add up each group's values, or count its rows."""
        if self.codes is not None:
            return np.bincount(self.codes, values)
        return np.array([len(self.block.values) if values is None else values.sum()])


@dataclass(frozen=True)
class Totals(Statistic):
    """It adds up the totals by key that it is given in place of blocks."""

    def start(self) -> Partial:
        return {}

    def add(self, state: Partial, rows: Partial) -> Partial:
        return merged_totals(state, rows)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return merged_totals(left, right)


def merged_totals(left: Partial, right: Partial) -> Partial:
    """Add up arrays that have an entry for each of the ascending `keys`.

    Of floors and of largest distances, which are never negative, the greater is kept.
    """
    if not (left and right):
        return left or right
    keys = left["keys"]
    if keys.tobytes() != right["keys"].tobytes():
        keys = np.union1d(keys, right["keys"])
        refuse_too_many_groups(len(keys))
        left, right = _spread_over(keys, left), _spread_over(keys, right)
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            name: (np.maximum if name in _MAXIMA else np.add)(left[name], right[name])
            for name in right
        }


def _spread_over(keys: Integers, totals: Partial) -> Partial:
    places, spread = np.searchsorted(keys, totals["keys"]), {}
    for name, array in totals.items():
        spread[name] = np.zeros((len(keys), *array.shape[1:]), array.dtype)
        spread[name][places] = array
    return spread | {"keys": keys}


@dataclass(frozen=True)
class Budget:
    """How many rows the groups' lists may hold: `total` in all, but each from `least` to `most`."""

    total: int
    least: int
    most: int

    def each(self, counts: Floats | Integers) -> int:
        """Find the longest list that fits, for groups of these sizes. Small ones leave room."""
        sizes = np.sort(counts)
        shares = (self.total - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
        limits = shares[shares < sizes]
        return int(np.clip(limits[0], self.least, self.most)) if len(limits) else self.most

    def in_all(self, n_groups: int) -> int:
        return min(max(self.total, self.least * n_groups), self.most * n_groups)


class Offer(NamedTuple):
    """Rows with a score each, and for each of their groups a score that rows must exceed."""

    rows: Coded
    scores: Floats
    floors: Floats


@dataclass
class _Lists:
    """Each group's floor, and batches of rows that passed the floors of their time."""

    floors: Partial
    batches: list[Partial]


@dataclass(frozen=True)
class BestInGroups(Statistic):
    """Each group's rows that score above its floor, which rises to keep to the budget.

    It takes `Offer`s, and finishes as a dict from each key to the `Ranked` rows and the floor. With
    a `key`, the scores are the importance of a priority sample, as for `RandomRows`. Without one, a
    repeated row is listed once.
    """

    budget: Budget
    key: int | None = None

    def start(self) -> _Lists:
        return _Lists({}, [])

    def add(self, state: _Lists, rows: Offer) -> _Lists:
        (block, keys, codes), scores, floors = rows
        if state.batches and keys.tobytes() == state.floors["keys"].tobytes():
            floors = state.floors["floors"]
        else:
            if self.key is None and codes is None:
                floors = np.array([first_floor(scores, self.budget.most, floors[0])])
            state.floors = merged_totals(state.floors, {"keys": keys, "floors": floors})
            floors = state.floors["floors"][state.floors["keys"].searchsorted(keys)]
        lowest = min(floors.tolist())
        if self.key is None:
            chosen = (scores > lowest).nonzero()[0]
            scores = scores[chosen]
        else:
            mass = scores if block.weights is None else scores * block.weights
            chosen, scores = draw_above(lowest, mass, block.start, block.offsets, self.key)
        if codes is None:
            # The scores are copied, as they may be the start of an array as long as the block.
            scored = {"groups": keys.repeat(len(chosen)), "scores": scores.copy()}
        else:
            passing = scores > floors[codes[chosen]]
            chosen = chosen[passing]
            scored = {"groups": keys[codes[chosen]], "scores": scores[passing]}
        state.batches.append(scored | listed_rows(block, chosen))
        # Counting the rows at every block would cost as much as listing them.
        is_due = len(chosen) > _FEW_ROWS or len(state.batches) % 8 == 0
        return self._within_bounds(state) if is_due else state

    def pack(self, state: _Lists) -> Partial:
        if not state.batches:
            return {}
        return _packed(self._within_bounds(_Lists(state.floors, [joined_lists(state.batches)])))

    def merge(self, left: Partial, right: Partial) -> Partial:
        # A few batches stay apart, or each merge would copy all that was gathered so far.
        early, late = _unpacked(left), _unpacked(right)
        both = _Lists(merged_totals(early.floors, late.floors), early.batches + late.batches)
        return _packed(self._within_bounds(both))

    def finish(self, total: Partial) -> dict[int, tuple[Ranked, float]]:
        if not total:
            return {}
        lists = self._pruned(_unpacked(total))
        listed = lists.batches[0]
        rows = rows_of(listed)
        places, found = dict(places_by_group(listed["groups"])), {}
        keys, floors = lists.floors["keys"].tolist(), lists.floors["floors"].tolist()
        for key, floor in zip(keys, floors, strict=True):
            own = places.get(key, np.arange(0))
            own = own[np.argsort(-listed["scores"][own], kind="stable")]
            found[key] = Ranked(rows[own], listed["scores"][own]), floor
        return found

    def _within_bounds(self, lists: _Lists) -> _Lists:
        count = sum(len(batch["scores"]) for batch in lists.batches)
        if count > _FEW_ROWS and count > 1.5 * self.budget.in_all(len(lists.floors["keys"])):
            return self._pruned(lists)
        if len(lists.batches) > _MOST_BATCHES:
            return _Lists(lists.floors, [joined_lists(lists.batches)])
        return lists

    def _pruned(self, lists: _Lists) -> _Lists:
        """Raise the floors of the lists that are too long, and drop the rows not above theirs."""
        keys, floors = lists.floors["keys"], lists.floors["floors"].copy()
        every = joined_lists(lists.batches, ("groups", "scores"))
        codes, scores = pd.Index(keys).get_indexer(every["groups"]), every["scores"]
        if self.key is None:
            scores = np.where(_are_repeats(joined_lists(lists.batches)), 0.0, scores)
        listed = np.flatnonzero(scores > floors[codes])
        order, bounds = by_code(codes[listed])
        size = self.budget.each(np.diff(bounds))
        for code in np.flatnonzero(np.diff(bounds) > size):
            own = scores[listed[order[bounds[code] : bounds[code + 1]]]]
            floors[code] = np.partition(own, -size - 1)[-size - 1]
        ends = np.cumsum([len(batch["scores"]) for batch in lists.batches])
        staying = np.split(scores > floors[codes], ends[:-1])
        batches = [
            {name: array.compress(stays, axis=0) for name, array in batch.items()}
            for batch, stays in zip(lists.batches, staying, strict=True)
        ]
        return _Lists({"keys": keys, "floors": floors}, [joined_lists(batches)])


def _are_repeats(listed: Partial) -> np.ndarray:
    hashes = content_hashes(listed["values"]) + listed["groups"].astype(np.uint64)
    return pd.Index(hashes).duplicated()


def _packed(lists: _Lists) -> Partial:
    return lists.floors | nested({str(i): batch for i, batch in enumerate(lists.batches)})


def _unpacked(partial: Partial) -> _Lists:
    floors: Partial = {name: partial[name] for name in ("keys", "floors") if name in partial}
    batches = _apart({name: array for name, array in partial.items() if name not in floors})
    return _Lists(floors, list(batches.values()))
