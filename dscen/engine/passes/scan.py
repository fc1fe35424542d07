"""Stage 1: one read that sums the moments and gathers the pool of candidate rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Runner, Statistic, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.by_group import WHOLE_PANEL, ByGroup
from dscen.engine.passes.pool import (
    CandidatePool,
    ClippedScaling,
    Importance,
    Measured,
    Pool,
    all_weigh_one,
    far_importance,
)
from dscen.engine.passes.scan_result import Scan
from dscen.engine.passes.summaries import KnownRows, first_rows, is_common, may_be_common
from dscen.engine.passes.sums import (
    CovarianceSums,
    FeatureSums,
    WhitenedMoments,
    WhitenedSums,
    covariance_of,
)
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import Coordinates, Features, Terms, fit_features
from dscen.numerics.moments.whitening import fit_whitening, standardise
from dscen.numerics.rows import Rows, content_hashes, places_of
from dscen.numerics.streams import priority_key

MOST_MOMENTS = 12_000
"""The moment matrix has the square of this many entries: 1.15 GB."""
MOST_SCANS = 6
_LEAST_ESTIMATE = 0.04
"""A row to which all groups' samples together give less of the probability is not common."""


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


def scan_panel(runner: Runner, request: ScanRequest) -> Scan:
    """Read the panel once, and again if the sums show that its first rows misled the whitening."""
    panel, width = runner.panel, runner.panel.n_variables
    with runner.stage("frame"):
        rows = first_rows(runner, 1024 if is_wide(width) else max(3072, 32 * width))
        n_equal_rows = panel.n_rows if all_weigh_one(panel) else None
        statistic = ScanStatistic.fit(request, panel.variables, rows, n_equal_rows)
        repeated = may_be_common(_as_shares(rows, rows.weights.sum()))
        statistic = replace(statistic, repeated=repeated)
    with runner.stage("moments"), np.errstate(over="ignore", invalid="ignore"):
        totals: ScanTotals = runner.read(statistic, "moments")
        for _ in range(MOST_SCANS - 1):
            whitening = totals.better_whitening()
            if whitening is None:
                break
            totals = runner.read(replace(totals.statistic, coordinates=whitening), "moments")
    require_kept_rows(panel, request.keep, totals.pool.kept)
    return finished_scans(runner, {WHOLE_PANEL: totals})[WHOLE_PANEL]


def finished_scans(runner: Runner, totals: Mapping[int, "ScanTotals"]) -> dict[int, Scan]:
    """Turn each group's totals into a `Scan` that knows its common rows.

    A row that is common in the whole panel counts as common in every group that has it.
    """
    scans = {key: own.to_scan() for key, own in totals.items()}
    likely = {key: _likely_common(totals[key], scan) for key, scan in scans.items()}
    anywhere = Rows.joined(list(likely.values())).merged().values
    if not len(anywhere):
        return scans
    sampled = {key: _among(scan.sample, anywhere) for key, scan in scans.items()}
    overall = _pooled(sampled, scans)
    overall = overall[overall.weights > _LEAST_ESTIMATE]
    wanted = {key: (own + overall).merged().values for key, own in likely.items()}
    weighed = _weighed(runner, wanted, totals, scans)
    overall = _pooled(weighed, scans)
    overall = overall[is_common(overall.weights, sum(scan.n_rows for scan in scans.values()))]
    for key, rows in weighed.items():
        is_common_overall = places_of(rows.values, overall.values) >= 0
        common = rows[is_common_overall | is_common(rows.weights, scans[key].n_rows)]
        scans[key] = scans[key].with_common(common)
    return scans


def _weighed(
    runner: Runner,
    wanted: Mapping[int, Floats],
    totals: Mapping[int, "ScanTotals"],
    scans: Mapping[int, Scan],
) -> dict[int, Rows]:
    """Find the exact shares of each group's wanted rows, by one more pass if the scan lacks any."""
    weighed, unread = {}, {}
    for key, scan in scans.items():
        weighed[key] = _among(scan.sample if scan.whole else totals[key].weighed, wanted[key])
        if not scan.whole and len(weighed[key]) < len(wanted[key]):
            unread[key] = KnownRows(wanted[key])
    if unread:
        with runner.stage("moments"):
            for key, rows in runner.read(ByGroup(unread), "common").items():
                weighed[key] = _as_shares(rows, scans[key].total_weight)
    return weighed


def _likely_common(totals: "ScanTotals", scan: Scan) -> Rows:
    """Return the rows that may be common: those drawn often, and those heavy by themselves."""
    drawn = _as_shares(totals.pool.sample.rows, scan.total_weight)
    values = drawn.values[is_common(drawn.weights, scan.n_rows)]
    if scan.repeats is not None:
        values = np.vstack([values, may_be_common(scan.repeats)])
    return _among(scan.sample, values)


def _among(rows: Rows, points: Floats) -> Rows:
    """Return the rows that equal one of the points."""
    return rows[places_of(rows.values, points) >= 0] if len(points) else rows[:0]


def _pooled(rows: Mapping[int, Rows], scans: Mapping[int, Scan]) -> Rows:
    """Add up the groups' distinct rows, at their probabilities in the whole panel."""
    weighted = [own.weighing(own.weights * scans[key].total_weight) for key, own in rows.items()]
    total_weight = sum(scan.total_weight for scan in scans.values())
    return _as_shares(Rows.joined(weighted).merged(), total_weight)


@dataclass(frozen=True)
class ScanStatistic(Statistic):
    """The moments, the features' sums and the pool, side by side. It finishes as `ScanTotals`."""

    request: ScanRequest
    variables: tuple[str, ...]
    coordinates: Whitening | ClippedScaling
    """A narrow panel is whitened. Of a wide one, only the covariance is summed."""
    features: Features | None = None
    n_equal_rows: int | None = None
    """The number of rows, if all are known to weigh 1."""
    repeated: Floats | None = None
    """Rows that may be common, which are weighed on the way."""

    @classmethod
    def fit(
        cls,
        request: ScanRequest,
        variables: tuple[str, ...],
        rows: Rows,
        n_equal_rows: int | None = None,
    ) -> "ScanStatistic":
        """Prepare the scan of a panel of which these rows are typical."""
        coordinates: Whitening | ClippedScaling
        if is_wide(len(variables)):
            coordinates = ClippedScaling.fit(rows)
        else:
            coordinates = fit_whitening(rows.values, rows.weights / rows.weights.max())
        features = fit_features(request.features, rows.values) if request.features else None
        return cls(request, variables, coordinates, features, n_equal_rows)

    @cached_property
    def moments(self) -> WhitenedMoments | CovarianceSums:
        if isinstance(self.coordinates, ClippedScaling):
            return CovarianceSums()
        order = self.request.order
        return WhitenedMoments(self.coordinates, 2 * order if self.request.matrix else order)

    @cached_property
    def feature_sums(self) -> FeatureSums:
        return FeatureSums(self.features)

    @cached_property
    def pool(self) -> CandidatePool:
        request, floor = self.request, 0.0
        if self.n_equal_rows is not None and self.n_equal_rows > request.n_random:
            # Enough rows pass this floor to fill the sample, and tasks return only those.
            floor = 2 * self.n_equal_rows / max(request.n_random, 1)
        salt = 0
        if request.seed_by_content:
            fit = self.coordinates
            centre = fit.anchor if isinstance(fit, Whitening) else fit.centre
            salt = int(content_hashes(centre[None])[0])
        return CandidatePool(
            n_variables=len(self.variables),
            n_random=request.n_random,
            n_extreme=request.n_extreme,
            key=priority_key(request.seed, salt),
            floor=floor,
            keep=request.keep,
            keep_extremes=request.keep_extremes,
        )

    @cached_property
    def _together(self) -> Together:
        parts: dict[str, Statistic] = {
            "moments": self.moments,
            "features": self.feature_sums,
            "pool": self.pool,
        }
        if self.repeated is not None and len(self.repeated):
            parts["common"] = KnownRows(self.repeated)
        return Together(parts)

    def inputs(self) -> dict[str, Any]:
        """Return all that the arrays depend on, by which a checkpoint knows this pass."""
        return {
            "coordinates": asdict(self.coordinates),
            "half": self.moments.half if isinstance(self.moments, WhitenedMoments) else None,
            "features": dict(vars(self.features)) if self.features else None,
            "pool": asdict(self.pool),
            "far_tails": self.request.far_tails,
        }

    def start(self) -> dict[str, Any]:
        return self._together.start()

    def add(self, state: dict[str, Any], rows: Block) -> dict[str, Any]:
        if isinstance(self.coordinates, Whitening):
            # The compiled loop that sums whitened rows also measures them, at almost no cost.
            lengths, importance = state["moments"].add(rows.values, rows.weights)
        else:
            lengths, importance = self.coordinates.measure(rows.values)
            state["moments"] = self.moments.add(state["moments"], rows)
        if self.request.far_tails:
            importance = far_importance(lengths, importance, self.coordinates.rank)
        state["features"] = self.feature_sums.add(state["features"], rows)
        state["pool"] = self.pool.add(state["pool"], Measured(rows, lengths, importance))
        if "common" in state:
            state["common"] = self._together.parts["common"].add(state["common"], rows)
        return state

    def pack(self, state: dict[str, Any]) -> Partial:
        return self._together.pack(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._together.merge(left, right)

    def finish(self, total: Partial) -> "ScanTotals":
        found = self._together.finish(total)
        return ScanTotals(
            self, found["moments"], found["features"], found["pool"], found.get("common")
        )


@dataclass(frozen=True)
class ScanTotals:
    """What one read gathered. Its sums are accurate only if it has no `better_whitening`."""

    statistic: ScanStatistic
    moments: WhitenedSums | Partial
    feature_sums: Floats
    pool: Pool
    repeated: Rows | None = None
    """The statistic's `repeated` rows with their total weights, if this read weighed them."""

    @property
    def total_weight(self) -> float:
        sums = self.moments
        return float(sums.sequence[0] if isinstance(sums, WhitenedSums) else sums["mass"][0])

    @property
    def weighed(self) -> Rows:
        """The rows whose exact probabilities are known."""
        return _as_shares(self.repeated or self.pool.kept[:0], self.total_weight)

    @np.errstate(over="ignore", invalid="ignore")
    def better_whitening(self) -> Whitening | None:
        """Return the whitening with which to read the rows again, if this one did not suit them."""
        whitening, sums = self.statistic.coordinates, self.moments
        if not (isinstance(whitening, Whitening) and isinstance(sums, WhitenedSums)):
            return None
        mean, covariance = whitening.second_moments(sums.sequence, sums.squares)
        overflow = not np.isfinite(covariance).all()
        if overflow or np.any((sums.max_distances > 0) & (whitening.spreads(covariance) == 0)):
            return whitening.rescaled(sums.max_distances)
        if whitening.suits(mean, covariance, slack=10 if self.statistic.request.order == 1 else 3):
            return None
        return whitening.refined(mean, covariance)

    @np.errstate(over="ignore", invalid="ignore")
    def to_scan(self) -> Scan:
        """Turn the sums into means, and the rows' weights into probabilities."""
        statistic, sums, pool, total = self.statistic, self.moments, self.pool, self.total_weight
        coordinates: Coordinates
        if isinstance(sums, WhitenedSums):
            assert isinstance(statistic.coordinates, Whitening)
            order, whitening = statistic.request.order, statistic.coordinates
            _refuse_overflow(sums, order)
            coordinates, sequence = whitening, sums.sequence / total
            mean, matrix = whitening.second_moments(sums.sequence, sums.squares)
            scaling, standard_moments = standardise(whitening, sequence, mean, matrix, order)
        else:
            covariance = covariance_of(sums, statistic.variables)
            order = 1
            coordinates = scaling = covariance.scaling
            sequence = standard_moments = covariance.standard_moments
        features, feature_means = statistic.feature_sums.standardised(self.feature_sums, total)
        importance = Importance(statistic.coordinates, statistic.request.far_tails)
        drawn = pool.sample.weighted(importance(pool.sample.rows.values))
        sample = drawn.merged()
        chances = None
        if statistic.request.far_tails:
            chances = pool.sample.rows.merged().weights / sample.weights
        return Scan(
            order=order,
            terms=Terms(coordinates, 2 * order, features),
            sequence=sequence,
            feature_means=feature_means,
            scaling=scaling,
            standard_moments=standard_moments,
            sample=_as_shares(sample, total),
            extremes=_as_shares(pool.extremes, total),
            first=_as_shares(pool.first, total),
            kept=_as_shares(pool.kept, total),
            total_weight=total,
            n_rows=pool.n_rows,
            whole=len(pool.sample.rows) == pool.n_rows,
            importance=importance,
            repeats=_as_shares(drawn, total) if len(drawn) > len(sample) else None,
            sample_chances=chances,
        )


def _as_shares(rows: Rows, total_weight: float) -> Rows:
    return rows.weighing(rows.weights / total_weight)


def _refuse_overflow(sums: WhitenedSums, order: int) -> None:
    if not np.isfinite(sums.sequence).all():
        raise DscenError(
            f"The moments of order {order} overflow floating point. Lower the order, "
            "or rescale the values or row weights that are near 1e308."
        )


def require_kept_rows(panel: Panel, keep: tuple[int, ...], found: Rows) -> None:
    absent = np.setdiff1d(np.array(keep, dtype=np.int64), found.positions)
    if len(absent):
        raise DscenError(
            f"`keep` asks for position {absent[0]} ({panel.source.locate(int(absent[0]))}), "
            "but that row has missing values or a weight of 0, and was left out. Keep another row."
        )
