"""Totals and lists of rows for all groups at once.

`ByGroup` calls a statistic once for each group of each block. These work on whole blocks, and so
cost about the same for any number of groups.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dscen.engine import Block, Partial, Statistic
from dscen.engine.by_group import by_code, group_codes, places_by_group
from dscen.engine.panel.keys import refuse_too_many_groups
from dscen.engine.passes.summaries import Ranked
from dscen.engine.statistic import member, nested
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows, content_hashes, draw_above

_MAXIMA = ("floors", "max_distances")


class Coded(NamedTuple):
    """A block, its groups' keys in ascending order, and each row's place among those."""

    block: Block
    keys: Integers
    codes: Integers

    @classmethod
    def of(cls, block: Block) -> "Coded":
        assert block.groups is not None
        codes, keys = group_codes(block.groups)
        order = np.argsort(keys)
        return cls(block, keys[order], np.argsort(order)[codes])

    def totals(self) -> Partial:
        """Return each group's rows and weight, and the count of this one block."""
        rows, weights = np.bincount(self.codes), self.block.weights
        weight = rows.astype(np.float64) if weights is None else np.bincount(self.codes, weights)
        return {"keys": self.keys, "rows": rows, "weight": weight, "blocks": np.ones_like(rows)}


def merged_totals(left: Partial, right: Partial) -> Partial:
    """Add up arrays that have an entry for each of the ascending `keys`.

    Of floors and of largest distances, which are never negative, the greater is kept.
    """
    if not (left and right):
        return left or right
    keys = left["keys"]
    if not np.array_equal(keys, right["keys"]):
        keys = np.union1d(keys, right["keys"])
        refuse_too_many_groups(len(keys))
        left, right = _spread_over(keys, left), _spread_over(keys, right)
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            name: (np.maximum if name in ("keys", *_MAXIMA) else np.add)(left[name], right[name])
            for name in left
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
        return int(np.clip(self.total, self.least * n_groups, self.most * n_groups))


class Offer(NamedTuple):
    """Rows with a score each, and for each of their groups a score that rows must exceed."""

    rows: Coded
    scores: Floats
    floors: Floats


@dataclass
class _Lists:
    floors: Partial
    pieces: list[Partial]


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
        (block, keys, codes), scores = rows.rows, rows.scores
        state.floors = merged_totals(state.floors, {"keys": keys, "floors": rows.floors})
        floors = state.floors["floors"][np.searchsorted(state.floors["keys"], keys)]
        if self.key is None:
            chosen = np.flatnonzero(scores > floors.min())
            scores = scores[chosen]
        else:
            mass = scores if block.weights is None else scores * block.weights
            chosen, scores = draw_above(floors.min(), mass, block.start, block.offsets, self.key)
        passing = scores > floors[codes[chosen]]
        chosen = chosen[passing]
        piece = {
            "groups": keys[codes[chosen]],
            "scores": scores[passing],
            "positions": block.positions(chosen),
            "values": block.values.take(chosen, axis=0),
            "weights": np.ones(len(chosen)) if block.weights is None else block.weights[chosen],
        }
        state.pieces.append(piece)
        return self._within_bounds(state)

    def pack(self, state: _Lists) -> Partial:
        return _packed(_Lists(state.floors, [_joined(state.pieces)])) if state.pieces else {}

    def merge(self, left: Partial, right: Partial) -> Partial:
        # The pieces stay apart, or each merge would copy all that was gathered so far.
        early, late = _unpacked(left), _unpacked(right)
        both = _Lists(merged_totals(early.floors, late.floors), early.pieces + late.pieces)
        return _packed(self._within_bounds(both))

    def finish(self, total: Partial) -> dict[int, tuple[Ranked, float]]:
        if not total:
            return {}
        lists = self._pruned(_unpacked(total))
        listed = lists.pieces[0]
        rows = Rows(listed["positions"], listed["values"], listed["weights"])
        places, found = dict(places_by_group(listed["groups"])), {}
        keys, floors = lists.floors["keys"].tolist(), lists.floors["floors"].tolist()
        for key, floor in zip(keys, floors, strict=True):
            own = places.get(key, np.arange(0))
            own = own[np.argsort(-listed["scores"][own], kind="stable")]
            found[key] = Ranked(rows[own], listed["scores"][own]), floor
        return found

    def _within_bounds(self, lists: _Lists) -> _Lists:
        count = sum(len(piece["scores"]) for piece in lists.pieces)
        if count and count > 3 * self.budget.in_all(len(lists.floors["keys"])) // 2:
            return self._pruned(lists)
        return lists

    def _pruned(self, lists: _Lists) -> _Lists:
        """Raise the floors of the lists that are too long, and drop the rows not above theirs."""
        keys, floors = lists.floors["keys"], lists.floors["floors"].copy()
        every = _joined(lists.pieces, ("groups", "scores"))
        codes, scores = pd.Index(keys).get_indexer(every["groups"]), every["scores"]
        if self.key is None:
            scores = np.where(_are_repeats(_joined(lists.pieces)), 0.0, scores)
        listed = np.flatnonzero(scores > floors[codes])
        order, bounds = by_code(codes[listed])
        size = self.budget.each(np.diff(bounds))
        for code in np.flatnonzero(np.diff(bounds) > size):
            own = scores[listed[order[bounds[code] : bounds[code + 1]]]]
            floors[code] = np.partition(own, -size - 1)[-size - 1]
        ends = np.cumsum([len(piece["scores"]) for piece in lists.pieces])
        staying = np.split(scores > floors[codes], ends[:-1])
        pieces = [
            {name: array.compress(stays, axis=0) for name, array in piece.items()}
            for piece, stays in zip(lists.pieces, staying, strict=True)
        ]
        return _Lists({"keys": keys, "floors": floors}, [_joined(pieces)])


def _are_repeats(listed: Partial) -> np.ndarray:
    hashes = content_hashes(listed["values"]) + listed["groups"].astype(np.uint64)
    return pd.Index(hashes).duplicated()


def _joined(pieces: list[Partial], names: tuple[str, ...] | None = None) -> Partial:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names or pieces[0]}


def _packed(lists: _Lists) -> Partial:
    return lists.floors | nested({str(i): piece for i, piece in enumerate(lists.pieces)})


def _unpacked(partial: Partial) -> _Lists:
    count = sum(name.endswith(".scores") for name in partial)
    floors: Partial = {name: partial[name] for name in ("keys", "floors") if name in partial}
    return _Lists(floors, [member(partial, str(number)) for number in range(count)])
