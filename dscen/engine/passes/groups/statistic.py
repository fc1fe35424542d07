"""One read that gathers for each group what `ScanStatistic` gathers for a panel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Prepared, Statistic, Together
from dscen.engine.by_group import ByGroup, by_code
from dscen.engine.passes.covariance import CovarianceSums
from dscen.engine.passes.groups.summaries import BestInGroups, Budget, Coded, Offer, merged_totals
from dscen.engine.passes.importance import far_importance
from dscen.engine.passes.moment_sums import WhitenedSums
from dscen.engine.passes.pool import CandidatePool, Measured, Pool
from dscen.engine.passes.scan import ScanRequest, ScanStatistic, ScanTotals, is_wide
from dscen.engine.passes.summaries import Draw
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening, n_monomials
from dscen.numerics.moments.monomials import exponents
from dscen.numerics.moments.tiles import GroupedMomentSums
from dscen.numerics.rows import Rows
from dscen.numerics.streams import priority_key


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
