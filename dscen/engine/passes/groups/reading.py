"""Stage 1 for groups: one read for all, and another for those that the first rows misjudged."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dscen.engine import Block, Runner
from dscen.engine.panel.keys import group_values, in_group_order
from dscen.engine.passes.groups.first_look import Glimpse, first_look
from dscen.engine.passes.groups.result import Group
from dscen.engine.passes.groups.statistic import GroupedScan, GroupScan
from dscen.engine.passes.groups.summaries import Budget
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
from dscen.numerics.moments import n_monomials
from dscen.numerics.rows import Rows

SAMPLE_VALUES = 2**23
"""The groups' samples share this many values, 64 MiB, unless each is as short as it can be."""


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
