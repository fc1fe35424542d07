"""Stage 1: one read that sums the moments and gathers the pool of candidate rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.numerics.moments import MomentSums, Whitening
from dscen.numerics.moments.kernel import Features, Terms, fit_features
from dscen.numerics.moments.whitening import fit_whitening, standardise
from dscen.numerics.rows import Rows
from dscen.numerics.streams import priority_key
from dscen.passes.first_rows import first_rows
from dscen.passes.ranking import Ranking, Shortlist
from dscen.passes.scan_result import Scan

_MOST_SCANS = 6


@dataclass(frozen=True)
class ScanRequest:
    """What a method wants from the scan."""

    order: int
    matrix: bool = True
    """Whether to sum the moments up to degree 4q, which fill M, or only those up to 2q."""
    n_random: int = 0
    n_extreme: int = 1
    seed: int = 0
    features: Callable[[Floats], Floats] | None = None
    keep: tuple[int, ...] = ()
    keep_extremes: tuple[int, ...] = ()
    """Columns whose least and greatest rows are kept."""


@dataclass(frozen=True)
class _ScanPass:
    DIGEST = "_ScanPass whitening half features key sample extremes first kept keep ends name"

    whitening: Whitening
    half: int
    features: Features | None
    key: int
    sample: Ranking
    extremes: Ranking
    first: Ranking
    kept: Ranking
    keep: tuple[int, ...]
    ends: tuple[tuple[int, float, Ranking], ...]
    """For each wanted minimum or maximum: the column, the sign, and a list of one row."""
    name: str = "moments"

    @property
    def rankings(self) -> list[Ranking]:
        return [self.sample, self.extremes, self.first, self.kept, *(end[2] for end in self.ends)]

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        sums = MomentSums(self.whitening, self.half)
        lists = [Shortlist(ranking) for ranking in self.rankings]
        sample, extremes, first, kept, *ends = lists
        feature_sums = np.zeros((2, len(self.features.centre) if self.features else 0))
        for block in blocks:
            sizes, positions = sums.add(block.values, block.weights), block.positions()
            extremes.offer(block, sizes[0])
            sample.draw(block, self.whitening.importance(sizes), self.key)
            first.offer(block, -positions[:1].astype(float))
            if self.keep:
                kept.offer(block, np.where(np.isin(positions, self.keep), 0.0, -np.inf))
            for shortlist, (column, sign, _) in zip(ends, self.ends, strict=True):
                shortlist.offer(block, sign * block.values[:, column])
            if self.features:
                values = self.features(block.values).T.copy()
                weighted = values if block.weights is None else values * block.weights
                feature_sums += [weighted.sum(axis=1), (weighted * values).sum(axis=1)]
        partial = {"sequence": sums.sequence, "squares": sums.squares, "features": feature_sums}
        for shortlist in lists:
            partial |= shortlist.result()
        return partial | {"reach": sums.reach}

    def combine(self, left: Partial, right: Partial) -> Partial:
        partial = {key: left[key] + right[key] for key in ("sequence", "squares", "features")}
        for ranking in self.rankings:
            partial |= ranking.combine(left, right)
        return partial | {"reach": np.maximum(left["reach"], right["reach"])}


def scan_panel(runner: Runner, request: ScanRequest) -> Scan:
    """Read the panel once, and again if the sums show that the whitening was misled."""
    with runner.stage("frame"):
        rows = first_rows(runner)
        whitening = fit_whitening(rows.values, rows.weights / rows.weights.max())
        features = fit_features(request.features, rows.values) if request.features else None
    reduction = _scan_pass(runner, request, whitening, features)
    with runner.stage("moments"), np.errstate(over="ignore", invalid="ignore"):
        for attempt in range(1, _MOST_SCANS + 1):
            partial = runner.reduce(reduction)
            better = _better_whitening(reduction.whitening, partial, request.order)
            if better is None or attempt == _MOST_SCANS:
                break
            reduction = replace(reduction, whitening=better)
        if not (np.isfinite(partial["sequence"]).all() and np.isfinite(partial["features"]).all()):
            raise DscenError(
                f"The moments of order {request.order} overflow floating point. Lower the order, "
                "or rescale the values, features or row weights that are near 1e308."
            )
        return _finish(runner, request, reduction, partial)


def _scan_pass(
    runner: Runner, request: ScanRequest, whitening: Whitening, features: Features | None
) -> _ScanPass:
    panel, size = runner.panel, request.n_random
    width = panel.n_variables
    # Where every row is known to weigh 1, enough pass this floor, and tasks return just those.
    even = panel.missing == "error" and not panel.source.weighted
    floor = 2 * panel.n_rows / max(size, 1) if even and panel.n_rows > size else 0.0
    return _ScanPass(
        whitening=whitening,
        half=request.order * (2 if request.matrix else 1),
        features=features,
        key=priority_key(request.seed, 0),
        sample=Ranking("sample", width, size + 1, floor, distinct=False),
        extremes=Ranking("extremes", width, request.n_extreme),
        first=Ranking("first", width, 1, distinct=False),
        kept=Ranking("kept", width, max(len(request.keep), 1), distinct=False),
        keep=request.keep,
        ends=tuple(
            (column, sign, Ranking(f"{end}{column}", width, 1, distinct=False))
            for column in request.keep_extremes
            for end, sign in (("least", -1.0), ("greatest", 1.0))
        ),
    )


def _better_whitening(whitening: Whitening, partial: Partial, order: int) -> Whitening | None:
    mean, covariance = whitening.second_moments(partial["sequence"], partial["squares"])
    overflow = not np.isfinite(covariance).all()
    if overflow or np.any((partial["reach"] > 0) & (whitening.spreads(covariance) == 0)):
        return whitening.rescaled(partial["reach"])
    if whitening.suits(mean, covariance, slack=10 if order == 1 else 3):
        return None
    return whitening.refined(mean, covariance)


def _finish(runner: Runner, request: ScanRequest, reduction: _ScanPass, partial: Partial) -> Scan:
    whitening, total = reduction.whitening, partial["sequence"][0]
    sequence = partial["sequence"] / total
    mean, covariance = whitening.second_moments(partial["sequence"], partial["squares"])
    features, means = reduction.features, partial["features"][0] / total
    if features:
        features, means = features.rescaled(means, partial["features"][1] / total)
    terms = Terms(whitening, 2 * request.order, features)
    drawn, *listed = (ranking.rows(partial) for ranking in reduction.rankings)
    sample = reduction.sample.sample(partial, whitening.row_importance).merged()
    sample, extremes, first, kept, *ends = (
        rows.weighing(rows.weights / total) for rows in (sample, *listed)
    )
    kept = sum(ends, _all_kept(runner, request.keep, kept))
    scaling, moments = standardise(whitening, sequence, mean, covariance, request.order)
    return Scan(
        order=request.order,
        terms=terms,
        sequence=sequence,
        target=np.append(sequence[: terms.n_monomials], means),
        scaling=scaling,
        standard_moments=moments,
        sample=sample,
        extremes=extremes,
        first=first,
        kept=kept[np.unique(kept.positions, return_index=True)[1]],
        total_weight=float(total),
        whole=len(drawn) == runner.tally.used <= request.n_random,
    )


def _all_kept(runner: Runner, keep: tuple[int, ...], found: Rows) -> Rows:
    absent = np.setdiff1d(np.array(keep, dtype=np.int64), found.positions)
    if len(absent):
        raise DscenError(
            f"`keep` asks for position {absent[0]} ({runner.panel.source.locate(int(absent[0]))}), "
            "but that row has missing values or a weight of 0, and was left out. Keep another row."
        )
    return found
