"""Stage 1 for groups: one read for all, and another for those that the first rows misjudged.

Each group is fitted by a `ScanStatistic` and ends as its `ScanTotals`, just as a whole panel does.
Only the work on a block differs: it is done for all groups at once, since `ByGroup` of the plain
scan takes over four times as long for 200 groups.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Prepared, Runner, Statistic, Together
from dscen.engine.panel.keys import group_values, in_group_order
from dscen.engine.passes.by_group import (
    BestInGroups,
    Budget,
    ByGroup,
    Coded,
    Offer,
    by_code,
    merged_totals,
)
from dscen.engine.passes.pool import CandidatePool, Measured, Pool, far_importance
from dscen.engine.passes.scan import (
    MOST_MOMENTS,
    MOST_SCANS,
    ScanRequest,
    ScanStatistic,
    ScanTotals,
    finished_scans,
    is_wide,
    require_kept_rows,
)
from dscen.engine.passes.scan_result import Group
from dscen.engine.passes.summaries import Draw, first_blocks
from dscen.engine.passes.sums import CovarianceSums, WhitenedSums
from dscen.engine.statistic import member, nested
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening, n_monomials
from dscen.numerics.moments.monomials import exponents
from dscen.numerics.moments.tiles import GroupedMomentSums
from dscen.numerics.rows import Rows
from dscen.numerics.streams import priority_key

_MOST_VALUES = 2**20
SAMPLE_VALUES = 2**23
"""The groups' samples share this many values, 64 MiB, unless each is as short as it can be."""


class Glimpse(NamedTuple):
    """Random rows of a group, and its likely rows and weight in the whole panel."""

    rows: Rows
    n_rows: float
    """Like the weight, it is 0 unless the group was in every block that was read."""
    weight: float


@dataclass(frozen=True)
class _FirstLook(Statistic):
    """It finishes as the groups' totals, and their random rows."""

    sample: BestInGroups

    def start(self) -> dict[str, Any]:
        return {"totals": {}, "sample": self.sample.start()}

    def add(self, state: dict[str, Any], rows: Block) -> dict[str, Any]:
        coded = Coded.of(rows)
        offer = Offer(coded, np.ones(len(rows.values)), np.zeros(len(coded.keys)))
        return {
            "totals": merged_totals(state["totals"], coded.totals()),
            "sample": self.sample.add(state["sample"], offer),
        }

    def pack(self, state: dict[str, Any]) -> Partial:
        return nested({"totals": state["totals"], "sample": self.sample.pack(state["sample"])})

    def merge(self, left: Partial, right: Partial) -> Partial:
        totals = merged_totals(member(left, "totals"), member(right, "totals"))
        sample = self.sample.merge(member(left, "sample"), member(right, "sample"))
        return nested({"totals": totals, "sample": sample})

    def finish(self, total: Partial) -> tuple[Partial, dict[int, Any]]:
        return member(total, "totals"), self.sample.finish(member(total, "sample"))


def first_look(runner: Runner, wanted: int) -> dict[int, Glimpse]:
    """Glimpse the groups of a few blocks, by their keys, with up to `wanted` rows of each."""
    panel, width = runner.panel, runner.panel.n_variables
    budget = Budget(_MOST_VALUES // (width + 4), min(max(64, 4 * width), 256), wanted)
    look, blocks = _FirstLook(BestInGroups(budget, key=0)), first_blocks(panel, wanted)
    totals, samples = runner.read(look, "frame", blocks)
    factor = panel.n_rows / np.diff(panel.source.bounds)[blocks].sum()
    if not totals:
        # Those blocks may hold no usable row. A whole pass finds some, or says why there are none.
        (totals, samples), factor = runner.read(look, "frame"), 1.0
    # Of a group that some blocks lack, as in a sorted panel, these few say little.
    is_spread = (totals["blocks"] >= max(totals["blocks"].max(), len(blocks))) | (factor == 1)
    sizes = np.where(is_spread, factor * np.array([totals["rows"], totals["weight"]]), 0.0)
    glimpses = {}
    for key, (n_rows, weight) in zip(totals["keys"].tolist(), sizes.T.tolist(), strict=True):
        ranked, floor = samples[key]
        rows = ranked.rows.weighing(np.maximum(ranked.rows.weights, floor))
        glimpses[key] = Glimpse(rows, n_rows, weight)
    return glimpses


@dataclass(frozen=True)
class GroupScan:
    """How one group is scanned. No row at or below a floor enters its sample, or its extremes."""

    statistic: ScanStatistic
    least_priority: float = 0.0
    least_length: float = 0.0


@dataclass(frozen=True)
class GroupedScan(Statistic):
    """The scans of many groups. It finishes as a dict of `ScanTotals` by key.

    Groups without a scan of their own take `others`, or are passed over. The request's kept rows
    are those of all the rows that are read; each comes back with its own group.
    """

    request: ScanRequest
    scans: dict[int, GroupScan]
    others: GroupScan | None
    sample_budget: Budget
    extremes_budget: Budget

    @cached_property
    def _keys(self) -> Integers:
        return np.array(sorted(self.scans), dtype=np.int64)

    @cached_property
    def _scans(self) -> list[GroupScan]:
        """The scans in the order of their keys, and then that of the other groups."""
        own = [self.scans[key] for key in self._keys.tolist()]
        return own if self.others is None else [*own, self.others]

    @cached_property
    def _width(self) -> int:
        return len(self._scans[0].statistic.variables)

    @cached_property
    def _floors(self) -> Floats:
        return np.array([[scan.least_priority, scan.least_length] for scan in self._scans]).T

    @cached_property
    def _ranks(self) -> Integers:
        return np.array([scan.statistic.coordinates.rank for scan in self._scans])

    @cached_property
    def _moments(self) -> GroupedMomentSums:
        whitenings: list[Any] = [scan.statistic.coordinates for scan in self._scans]
        return GroupedMomentSums(whitenings, self.request.order)

    @cached_property
    def _parts(self) -> Together:
        width, request = self._width, self.request
        parts: dict[str, Statistic] = {
            "totals": _Totals(),
            "sample": BestInGroups(self.sample_budget, priority_key(request.seed, 0)),
            "extremes": BestInGroups(self.extremes_budget),
        }
        if is_wide(width):
            parts["covariances"] = ByGroup({}, CovarianceSums())
        if request.keep or request.keep_extremes:
            kept = CandidatePool(width + 1, 0, 1, 0, 0.0, request.keep, request.keep_extremes)
            parts["kept"] = Prepared(_with_keys_as_a_column, kept)
        return Together(parts)

    def start(self) -> dict[str, Any]:
        return self._parts.start()

    def add(self, state: dict[str, Any], rows: Block) -> dict[str, Any]:
        assert rows.groups is not None
        if self.others is None:
            rows = rows.subset(np.flatnonzero(np.isin(rows.groups, self._keys)))
            if not len(rows.values):
                return state
        coded = Coded.of(rows)
        is_known = np.isin(coded.keys, self._keys, assume_unique=True)
        own = np.where(is_known, np.searchsorted(self._keys, coded.keys), len(self._keys))
        totals, (lengths, importance) = self._measure(coded, own)
        if self.request.far_tails:
            importance = far_importance(lengths, importance, self._ranks[own][coded.codes])
        offers = {
            "totals": coded.totals() | totals | self._feature_sums(coded, own),
            "sample": Offer(coded, importance, self._floors[0, own]),
            "extremes": Offer(coded, lengths, self._floors[1, own]),
        }
        for name, part in self._parts.parts.items():
            state[name] = part.add(state[name], offers.get(name, rows))
        return state

    def pack(self, state: dict[str, Any]) -> Partial:
        return self._parts.pack(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._parts.merge(left, right)

    def finish(self, total: Partial) -> dict[int, ScanTotals]:
        found = self._parts.finish(total)
        totals, scans = found["totals"], {}
        for place, key in enumerate(totals["keys"].tolist()):
            scan = self.scans.get(key, self.others)
            assert scan is not None
            moments = (
                found["covariances"][key]
                if "covariances" in found
                else self._whitened_sums(
                    scan, totals["sums"][place], totals["max_distances"][place]
                )
            )
            pool = _pool_of(found, key, int(totals["rows"][place]))
            scans[key] = ScanTotals(scan.statistic, moments, totals["features"][place], pool)
        return scans

    def _measure(self, coded: Coded, own: Integers) -> tuple[Partial, Floats]:
        """Return the groups' sums of monomials, and the rows' squared lengths and importance."""
        values, (order, bounds) = coded.block.values, by_code(coded.codes)
        if not is_wide(self._width):
            sums, distances, sizes = self._moments.of(
                values, coded.block.weights, order, bounds, own
            )
            return {"sums": sums, "max_distances": distances}, sizes
        sizes = np.empty((2, len(values)))
        for number, places in zip(own, np.split(order, bounds[1:-1]), strict=True):
            scaling: Any = self._scans[number].statistic.coordinates
            sizes[:, places] = scaling.measure(values[places])
        return {}, sizes

    def _feature_sums(self, coded: Coded, own: Integers) -> Partial:
        """Sum the features and their squares, each group's about its own centre."""
        fitted: list[Any] = [self._scans[number].statistic.features for number in own]
        if fitted[0] is None:
            return {"features": np.zeros((len(own), 2, 0))}
        block, codes, count = coded.block, coded.codes, len(fitted[0].centre)
        raw = replace(fitted[0], centre=np.zeros(count), scale=np.ones(count))(block.values)
        centres, scales = np.array([(own.centre, own.scale) for own in fitted]).transpose(1, 0, 2)
        values = ((raw - centres[codes]) / scales[codes]).T
        weighted = values if block.weights is None else values * block.weights
        sums = [
            [np.bincount(codes, line) for line in part] for part in (weighted, weighted * values)
        ]
        return {"features": np.array(sums).transpose(2, 0, 1)}

    def _whitened_sums(self, scan: GroupScan, sums: Floats, distances: Floats) -> WhitenedSums:
        """Pick the sums of the coordinates that this group's whitening keeps."""
        whitening = scan.statistic.coordinates
        assert isinstance(whitening, Whitening)
        if whitening.rank == self._width:
            return WhitenedSums(sums, sums[:0], distances)
        dropped = np.setdiff1d(np.arange(self._width), whitening.kept)
        sequence = sums[~self._has_factor[:, dropped].any(axis=1)]
        return WhitenedSums(sequence, sums[: n_monomials(self._width, 2)], distances)

    @cached_property
    def _has_factor(self) -> np.ndarray:
        return exponents(self._width, 2 * self.request.order) > 0


@dataclass(frozen=True)
class _Totals(Statistic):
    """It adds up the totals by key that it is given in place of blocks."""

    def start(self) -> Partial:
        return {}

    def add(self, state: Partial, rows: Partial) -> Partial:
        return merged_totals(state, rows)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return merged_totals(left, right)


def _with_keys_as_a_column(block: Block) -> Iterator[Measured]:
    assert block.groups is not None
    nothing = np.zeros(len(block.values))
    values = np.column_stack([block.values, block.groups])
    yield Measured(replace(block, values=values), nothing, nothing)


def _pool_of(found: dict[str, Any], key: int, n_rows: int) -> Pool:
    (sample, floor), (extremes, _) = found["sample"][key], found["extremes"][key]
    kept = sample.rows[:0]
    if "kept" in found:
        own = found["kept"].kept[found["kept"].kept.values[:, -1] == key]
        kept = Rows(own.positions, own.values[:, :-1].copy(), own.weights)
    draw = Draw(sample.rows, 0.0 if len(sample.rows) == n_rows else floor)
    return Pool(draw, extremes.rows, sample.rows[:1], kept, n_rows)


@dataclass(frozen=True)
class Room:
    """How many rows the groups' samples may hold, and how many their extremes."""

    sample: Budget
    extremes: Budget

    @classmethod
    def of_at_least(cls, width: int, request: ScanRequest, n_rows: int = 0) -> "Room":
        """Make room for so many rows, for `SAMPLE_VALUES`, and for each group's moments."""
        n_moments = width if is_wide(width) else n_monomials(width, 2 * request.order)
        least = max(4 * min(n_moments, MOST_MOMENTS, request.n_extreme // 4), 128)
        usual = SAMPLE_VALUES // (width + 4)
        return cls(
            Budget(max(usual, n_rows), min(least, request.n_random), request.n_random),
            Budget(usual // 16, min(least // 4, request.n_extreme), request.n_extreme),
        )

    @classmethod
    def of_exactly(cls, request: ScanRequest, n_rows: int) -> "Room":
        """Make room for so many random rows, however many groups share them."""
        return cls(Budget(n_rows, 1, request.n_random), Budget(n_rows // 32, 1, request.n_extreme))


def scan_groups(
    runner: Runner,
    request: ScanRequest,
    room: Room | None = None,
    least_sample: Callable[[Any, float], int] = lambda value, share: 0,
) -> list[Group]:
    """Scan each group of a panel that `with_groups` made, and list them in the order of values.

    The request's sizes are the most for one group, and the moment matrix is never summed. Groups
    share the `room` equally, as far as they can fill it. One whose sample is then shorter than
    `least_sample` asks, given its value and its share, is read again.
    """
    panel, width = runner.panel, runner.panel.n_variables
    request = replace(request, matrix=False)
    reader = _Reader(runner, request, room or Room.of_at_least(width, request))
    with runner.stage("frame"):
        first = reader.first_scan(first_look(runner, max(3072, 4 * width)))
    with runner.stage("moments"), np.errstate(over="ignore", invalid="ignore"):
        totals: dict[int, ScanTotals] = runner.read(first, "moments")
        kept = Rows.joined([own.pool.kept for own in totals.values()])
        require_kept_rows(panel, request.keep, kept)
        totals = reader.corrected(totals, set(first.scans))
    with runner.stage("labels"):
        members = np.array([own.pool.first.positions[0] for own in totals.values()])
        values = group_values(panel.source.fetch(members, panel.by))
    weights = np.array([own.total_weight for own in totals.values()])
    keys, shares = list(totals), (weights / weights.sum()).tolist()
    with runner.stage("moments"):
        sizes = dict(zip(keys, map(least_sample, values, shares), strict=True))
        totals |= reader.with_samples_of(sizes, totals)
    scans = finished_scans(runner, totals)
    return [Group(keys[i], values[i], shares[i], scans[keys[i]]) for i in in_group_order(values)]


@dataclass(frozen=True)
class _Reader:
    runner: Runner
    request: ScanRequest
    room: Room

    def first_scan(self, glimpses: Mapping[int, Glimpse]) -> GroupedScan:
        """Fit a scan to each group of which enough rows were seen, and one to all for the rest."""
        sizes = np.array([glimpse.n_rows for glimpse in glimpses.values()])
        n_random, n_extreme = self.room.sample.each(sizes), self.room.extremes.each(sizes)
        enough, scans = min(2 * self.runner.panel.n_variables + 8, 64), {}
        for key, (rows, n_rows, weight) in glimpses.items():
            if len(rows) < enough:
                continue
            scans[key] = scan = self._fitted(rows)
            if n_rows > 2 * n_random:
                # Enough rows pass these floors to fill the lists, and tasks return only those.
                lengths = np.sort(scan.statistic.coordinates.measure(rows.values)[0])
                n_beyond = max(4, int(2 * n_extreme * len(rows) / n_rows))
                least_length = float(lengths[-n_beyond]) if n_beyond < len(rows) else 0.0
                scans[key] = GroupScan(scan.statistic, 2.5 * weight / n_random, least_length)
        some = Rows.joined([own.rows[: 1 + 4096 // len(glimpses)] for own in glimpses.values()])
        others = self._fitted(some)
        return GroupedScan(self.request, scans, others, self.room.sample, self.room.extremes)

    def corrected(self, totals: dict[int, ScanTotals], fitted: set[int]) -> dict[int, ScanTotals]:
        """Scan again the groups whose sums are inaccurate, or whose samples are short."""
        counts = np.array([own.pool.n_rows for own in totals.values()])
        # The few that are read again get no more room than they would have had among all.
        size, n_extreme = self.room.sample.each(counts), self.room.extremes.each(counts)
        room = Room(Budget(0, size, size), Budget(0, n_extreme, n_extreme))
        scans = {key: self._second_scan(own, key in fitted, size) for key, own in totals.items()}
        for _ in range(MOST_SCANS - 1):
            found = self._again({key: scan for key, scan in scans.items() if scan}, totals, room)
            totals = totals | found
            scans = {key: _with_better_whitening(own) for key, own in found.items()}
        return totals

    def with_samples_of(
        self, sizes: Mapping[int, int], totals: Mapping[int, ScanTotals]
    ) -> dict[int, ScanTotals]:
        """Scan again the groups whose samples are shorter than these sizes."""
        scans = {}
        for key, own in totals.items():
            if len(own.pool.sample.rows) < min(sizes[key], own.pool.n_rows):
                # Importance is at least 1, so this floor lets enough rows pass if all weigh 1.
                floor = own.pool.n_rows / sizes[key] / 2
                is_useful = floor > 2 and not self.runner.panel.source.weighted
                scans[key] = GroupScan(own.statistic, floor if is_useful else 0.0)
        most = 2 * max(sizes.values())
        return self._again(scans, totals, Room(Budget(0, most, most), self.room.extremes))

    def _second_scan(self, totals: ScanTotals, was_fitted: bool, size: int) -> GroupScan | None:
        sample, better = totals.pool.sample, _with_better_whitening(totals)
        if was_fitted:
            fits_anew = better is not None and _is_whole(totals)
        else:
            # Features are summed about a centre, which must be the group's own.
            fits_anew = better is not None or self.request.features is not None
        if fits_anew and len(sample.rows):
            return self._fitted(sample.weighted(1.0))
        if better is None and 2 * len(sample.rows) < min(size, totals.pool.n_rows):
            return GroupScan(totals.statistic)
        return better

    def _again(
        self, scans: dict[int, GroupScan], totals: Mapping[int, ScanTotals], room: Room
    ) -> dict[int, ScanTotals]:
        """Run these scans. A group whose sample holds all its rows needs no read of the panel."""
        request = replace(self.request, keep=(), keep_extremes=())
        statistic = GroupedScan(request, scans, None, room.sample, room.extremes)
        at_hand = {key: scan for key, scan in scans.items() if _is_whole(totals[key])}
        found: dict[int, ScanTotals] = {}
        if at_hand:
            block = _as_block({key: totals[key].pool.sample.rows for key in at_hand})
            every_row = Budget(0, len(block.values), len(block.values))
            local = replace(statistic, scans=at_hand, sample_budget=every_row)
            found |= local.finish(local.fold([block]))
        if others := {key: scan for key, scan in scans.items() if key not in at_hand}:
            found |= self.runner.read(replace(statistic, scans=others), "moments")
        return {
            key: replace(own, pool=own.pool._replace(kept=totals[key].pool.kept))
            for key, own in found.items()
        }

    def _fitted(self, rows: Rows) -> GroupScan:
        return GroupScan(ScanStatistic.fit(self.request, self.runner.panel.variables, rows))


def _with_better_whitening(totals: ScanTotals) -> GroupScan | None:
    whitening = totals.better_whitening()
    if whitening is None:
        return None
    return GroupScan(replace(totals.statistic, coordinates=whitening))


def _is_whole(totals: ScanTotals) -> bool:
    return len(totals.pool.sample.rows) == totals.pool.n_rows


def _as_block(groups: Mapping[int, Rows]) -> Block:
    rows, keys = Rows.joined(list(groups.values())), np.array(list(groups))
    lengths = [len(own) for own in groups.values()]
    return Block(rows.values, rows.weights, 0, rows.positions, np.repeat(keys, lengths))
