"""One read of the scan: each group's moments, its features' sums, and its pool of candidates.

A panel without groups is one group. The work on a block is done for all of its groups at once,
since a call for each of 200 groups would take over four times as long.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Prepared, Statistic, Together
from dscen.engine.passes.by_group import (
    BestInGroups,
    Budget,
    ByGroup,
    Coded,
    Offer,
    Totals,
    by_code,
)
from dscen.engine.passes.covariance import CovarianceSums, covariance_of
from dscen.engine.passes.importance import ClippedScaling, Importance, far_importance
from dscen.engine.passes.scan_result import Scan
from dscen.engine.passes.summaries import BestRows, Draw, Each, KnownRows, Scored, WantedRows
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening, n_monomials
from dscen.numerics.moments.kernel import Coordinates, Features, Terms
from dscen.numerics.moments.tiles import MomentSums, WhitenedSums
from dscen.numerics.moments.whitening import standardise
from dscen.numerics.rows import Rows

MOST_MOMENTS = 12_000
"""The moment matrix has the square of this many entries: 1.15 GB."""
SAMPLE_VALUES = 2**23
"""The groups' samples share this many values, 64 MiB, unless each is as short as it can be."""


@dataclass(frozen=True)
class ScanRequest:
    """What a method wants from the scan. That of a wide panel is always of order 1."""

    order: int
    matrix: bool = True
    """Whether to sum the moments up to degree 4q, which fill M, or only those up to 2q."""
    n_random: int = 0
    n_extreme: int = 1
    seed: int = 0
    features: Callable[[Floats], Floats] | None = None
    keep: tuple[int, ...] = ()
    keep_extremes: tuple[int, ...] = ()
    """The columns whose least and greatest rows are kept."""
    far_tails: bool = False
    """Whether the sample should reach tails of 0.1 % and less, at some cost to its middle."""
    seed_by_content: bool = False
    """Whether panels of the same length should draw other positions, as suits parts of a whole."""


def is_wide(n_variables: int) -> bool:
    """Tell whether even the covariance has too many moments to be held exactly."""
    return math.comb(n_variables + 2, 2) > MOST_MOMENTS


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

    @classmethod
    def for_each(cls, n_random: int, n_extreme: int) -> "Room":
        """Make room for so many rows in every group."""
        return cls(Budget(0, n_random, n_random), Budget(0, n_extreme, n_extreme))


@dataclass(frozen=True)
class Fit:
    """How one group is scanned. No row at or below a floor enters its sample, or its extremes."""

    coordinates: Whitening | ClippedScaling
    """A narrow panel is whitened. Of a wide one, only the covariance is summed."""
    features: Features | None
    least_priority: float = 0.0
    least_length: float = 0.0


@dataclass(frozen=True)
class ScanStatistic(Statistic):
    """The scan of the groups that have `fits`. It finishes as a dict of `ScanTotals` by key."""

    request: ScanRequest
    variables: tuple[str, ...]
    has_groups: bool
    room: Room
    key: int
    """It draws the samples."""
    fits: dict[int, Fit]
    others: Fit | None = None
    """It serves the groups without a fit of their own, which are otherwise passed over."""
    repeated: Floats | None = None
    """Rows that may be common in a panel without groups, which are weighed on the way."""

    def inputs(self) -> list[Any]:
        """Return all that the arrays depend on, by which a checkpoint knows this pass."""
        asked = self.request
        wanted = asked.order, asked.matrix, asked.keep, asked.keep_extremes, asked.far_tails
        return [wanted, self.room, self.key, self.fits, self.others, self.repeated]

    def start(self) -> dict[str, Any]:
        return self._parts.start()

    def add(self, state: dict[str, Any], rows: Block) -> dict[str, Any]:
        if rows.groups is not None and self.others is None:
            rows = rows.subset(np.flatnonzero(np.isin(rows.groups, list(self.fits))))
            if not len(rows.values):
                return state
        coded = Coded.of(rows)
        own = self._numbers_of(coded.keys)
        totals, (lengths, importance) = self._measure(coded, own)
        if self.request.far_tails:
            importance = far_importance(lengths, importance, coded.of_rows(self._ranks[own]))
        totals |= {"keys": coded.keys, "rows": coded.sums(None)}
        if self.request.features:
            totals["features"] = self._feature_sums(coded, own)
        floors = self._floors.take(own, axis=1)
        offers = dict.fromkeys(state, rows) | {
            "totals": totals,
            "sample": Offer(coded, importance, floors[0]),
            "extremes": Offer(coded, lengths, floors[1]),
        }
        return self._parts.add(state, offers)

    def pack(self, state: dict[str, Any]) -> Partial:
        return self._parts.pack(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._parts.merge(left, right)

    def finish(self, total: Partial) -> dict[int, "ScanTotals"]:
        found = self._parts.finish(total)
        totals, scans = found["totals"], {}
        for place, own in enumerate(self._numbers_of(totals["keys"])):
            entry = {name: array[place] for name, array in totals.items()}
            key, n_rows = int(entry["keys"]), int(entry["rows"])
            if "covariances" in found:
                moments = found["covariances"][key]
            else:
                moments = self._moments.of_group(own, entry["sums"], entry["max_distances"])
            (sample, floor), (extremes, _) = found["sample"][key], found["extremes"][key]
            scans[key] = ScanTotals(
                statistic=self,
                fit=self._fits[own],
                n_rows=n_rows,
                moments=moments,
                feature_sums=entry.get("features", np.zeros((2, 0))),
                sample=Draw(sample.rows, 0.0 if len(sample.rows) == n_rows else floor),
                extremes=extremes.rows,
                kept=self._kept_in(key, found["kept"]) if "kept" in found else sample.rows[:0],
                repeated=found.get("common"),
            )
        return scans

    @cached_property
    def _parts(self) -> Each:
        parts: dict[str, Statistic] = {
            "totals": Totals(),
            "sample": BestInGroups(self.room.sample, self.key),
            "extremes": BestInGroups(self.room.extremes),
        }
        if is_wide(len(self.variables)):
            parts["covariances"] = ByGroup({}, CovarianceSums())
        if self.request.keep or self.request.keep_extremes:
            parts["kept"] = _kept_rows(len(self.variables) + self.has_groups, self.request)
        if self.repeated is not None and len(self.repeated):
            parts["common"] = KnownRows(self.repeated)
        return Each(parts)

    @cached_property
    def _fits(self) -> list[Any]:
        return [*self.fits.values(), *([self.others] if self.others else [])]

    @cached_property
    def _numbers(self) -> dict[int, int]:
        return {key: number for number, key in enumerate(self.fits)}

    def _numbers_of(self, keys: Integers) -> Integers:
        """Return the places of these groups' fits in `_fits`."""
        return np.array([self._numbers.get(key, len(self.fits)) for key in keys.tolist()])

    @cached_property
    def _floors(self) -> Floats:
        return np.array([[fit.least_priority, fit.least_length] for fit in self._fits]).T

    @cached_property
    def _ranks(self) -> Integers:
        return np.array([fit.coordinates.rank for fit in self._fits])

    @cached_property
    def _moments(self) -> MomentSums:
        half = 2 * self.request.order if self.request.matrix else self.request.order
        return MomentSums([fit.coordinates for fit in self._fits], half)

    def _measure(self, coded: Coded, own: Integers) -> tuple[Partial, Floats]:
        """Return the groups' sums of monomials, and the rows' squared lengths and importance."""
        values, places = coded.block.values, None if coded.codes is None else by_code(coded.codes)
        if not is_wide(len(self.variables)):
            # The compiled loop that sums whitened rows also measures them, at almost no cost.
            sums, distances, sizes = self._moments.of(values, coded.block.weights, own, places)
            return {"sums": sums, "max_distances": distances}, sizes
        sizes = np.empty((2, len(values)))
        groups: Any = np.split(places[0], places[1][1:-1]) if places else [slice(None)]
        for number, rows in zip(own, groups, strict=True):
            sizes[:, rows] = self._fits[number].coordinates.measure(values[rows])
        return {}, sizes

    def _feature_sums(self, coded: Coded, own: Integers) -> Floats:
        """Sum the features and their squares, each group's about its own centre."""
        block, fitted = coded.block, [self._fits[number].features for number in own]
        count = len(fitted[0].centre)
        raw = replace(fitted[0], centre=np.zeros(count), scale=np.ones(count))(block.values)
        centres, scales = np.array([(own.centre, own.scale) for own in fitted]).transpose(1, 0, 2)
        values = ((raw - coded.of_rows(centres)) / coded.of_rows(scales)).T.copy()
        weighted = values if block.weights is None else values * block.weights
        sums = [list(map(coded.sums, part)) for part in (weighted, weighted * values)]
        return np.array(sums).transpose(2, 0, 1)

    def _kept_in(self, key: int, found: dict[str, Any]) -> Rows:
        """Return a group's own among the kept rows, which are those of the whole panel."""
        ends = [best.rows for name, best in found.items() if name != "kept"]
        kept = Rows.joined([found["kept"], *ends])
        kept = kept[np.unique(kept.positions, return_index=True)[1]]
        if not self.has_groups:
            return kept
        kept = kept[kept.values[:, -1] == key]
        return Rows(kept.positions, kept.values[:, :-1].copy(), kept.weights)


def _kept_rows(width: int, request: ScanRequest) -> Statistic:
    """Find the rows that the user wants kept. With groups, their last column is their key."""
    parts: dict[str, Statistic] = {"kept": WantedRows(width, np.array(request.keep, np.int64))}
    best = BestRows(width, 1, distinct=False)
    for column in request.keep_extremes:
        parts[f"least{column}"] = Prepared(partial(_scored_by, column, -1.0), best)
        parts[f"greatest{column}"] = Prepared(partial(_scored_by, column, 1.0), best)
    return Prepared(_with_keys, Together(parts))


def _scored_by(column: int, sign: float, block: Block) -> list[Scored]:
    return [Scored(block, sign * block.values[:, column])]


def _with_keys(block: Block) -> list[Block]:
    if block.groups is None:
        return [block]
    return [replace(block, values=np.column_stack([block.values, block.groups]))]


@dataclass(frozen=True)
class ScanTotals:
    """What one read gathered of a group. Its sums are accurate only if it has no `better_fit`."""

    statistic: ScanStatistic
    fit: Fit
    n_rows: int
    moments: WhitenedSums | Partial
    feature_sums: Floats
    """The weighted sums of the features, and those of their squares."""
    sample: Draw
    extremes: Rows
    kept: Rows
    repeated: Rows | None
    """The statistic's `repeated` rows with their total weights, if this read weighed them."""

    @property
    def is_whole(self) -> bool:
        """Whether the sample holds every row."""
        return len(self.sample.rows) == self.n_rows

    @property
    def total_weight(self) -> float:
        sums = self.moments
        return float(sums.sequence[0] if isinstance(sums, WhitenedSums) else sums["mass"][0])

    @property
    def weighed(self) -> Rows:
        """The rows whose exact probabilities are known."""
        return as_shares(self.repeated or self.kept[:0], self.total_weight)

    @np.errstate(over="ignore", invalid="ignore")
    def better_fit(self) -> Fit | None:
        """Return the fit with which to read the rows again, if its whitening did not suit them."""
        whitening, sums = self.fit.coordinates, self.moments
        if not (isinstance(whitening, Whitening) and isinstance(sums, WhitenedSums)):
            return None
        # The floor of a group rests on a guess of its weight, and that of a whole panel does not.
        floor = 0.0 if self.statistic.has_groups else self.fit.least_priority
        mean, covariance = whitening.second_moments(sums)
        overflow = not np.isfinite(covariance).all()
        if overflow or np.any((sums.max_distances > 0) & (whitening.spreads(covariance) == 0)):
            return Fit(whitening.rescaled(sums.max_distances), self.fit.features, floor)
        if whitening.suits(mean, covariance, slack=10 if self.statistic.request.order == 1 else 3):
            return None
        return Fit(whitening.refined(mean, covariance), self.fit.features, floor)

    @np.errstate(over="ignore", invalid="ignore")
    def to_scan(self) -> Scan:
        """Turn the sums into means, and the rows' weights into probabilities."""
        statistic, sums, total = self.statistic, self.moments, self.total_weight
        coordinates: Coordinates
        if isinstance(sums, WhitenedSums):
            assert isinstance(self.fit.coordinates, Whitening)
            order, whitening = statistic.request.order, self.fit.coordinates
            if not np.isfinite(sums.sequence).all():
                raise DscenError(
                    f"The moments of order {order} overflow floating point. Lower the order, "
                    "or rescale the values or row weights that are near 1e308."
                )
            coordinates, sequence = whitening, sums.sequence / total
            mean, matrix = whitening.second_moments(sums)
            scaling, standard_moments = standardise(whitening, sequence, mean, matrix, order)
        else:
            covariance = covariance_of(sums, statistic.variables)
            order = 1
            coordinates = scaling = covariance.scaling
            sequence = standard_moments = covariance.standard_moments
        if not np.isfinite(self.feature_sums).all():
            raise DscenError("The features' squares overflow floating point. Rescale them.")
        features, (feature_means, squares) = self.fit.features, self.feature_sums / total
        if features:
            features, feature_means = features.rescaled(feature_means, squares)
        importance = Importance(self.fit.coordinates, statistic.request.far_tails)
        drawn = self.sample.weighted(importance(self.sample.rows.values))
        sample = drawn.merged()
        chances = None
        if statistic.request.far_tails:
            chances = self.sample.rows.merged().weights / sample.weights
        return Scan(
            order=order,
            terms=Terms(coordinates, 2 * order, features),
            sequence=sequence,
            feature_means=feature_means,
            scaling=scaling,
            standard_moments=standard_moments,
            sample=as_shares(sample, total),
            extremes=as_shares(self.extremes, total),
            kept=as_shares(self.kept, total),
            total_weight=total,
            n_rows=self.n_rows,
            whole=self.is_whole,
            importance=importance,
            repeats=as_shares(drawn, total) if len(drawn) > len(sample) else None,
            sample_chances=chances,
        )


def as_shares(rows: Rows, total_weight: float) -> Rows:
    """Turn the rows' weights into probabilities."""
    return rows.weighing(rows.weights / total_weight)
