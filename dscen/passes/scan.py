"""Stage 1: one read that sums the moments and gathers the pool of candidate rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.numerics.moments import MomentSums, Whitening
from dscen.numerics.moments.kernel import Terms, fit_features
from dscen.numerics.moments.whitening import fit_whitening, standardise
from dscen.passes.first_rows import first_rows
from dscen.passes.pool import PoolPass, ScanRequest, pool_fields
from dscen.passes.scan_result import Scan

_MOST_SCANS = 6


@dataclass(frozen=True, kw_only=True)
class _ScanPass(PoolPass):
    DIGEST = "_ScanPass whitening half features key sample extremes first kept keep ends name"

    whitening: Whitening
    half: int

    def sum_moments(
        self, blocks: Iterable[Block], offer: Callable[[Block, Floats, Floats], None]
    ) -> Partial:
        sums = MomentSums(self.whitening, self.half)
        for block in blocks:
            offer(block, *sums.add(block.values, block.weights))
            del block  # The next is then decoded into the same memory, which the cache holds.
        return {"sequence": sums.sequence, "squares": sums.squares, "reach": sums.reach}

    def merge_moments(self, left: Partial, right: Partial) -> Partial:
        sums = {key: left[key] + right[key] for key in ("sequence", "squares")}
        return sums | {"reach": np.maximum(left["reach"], right["reach"])}

    def importance(self, rows: Floats) -> Floats:
        return self.whitening.importance(rows)


def scan_panel(runner: Runner, request: ScanRequest, *earlier: ScanRequest) -> Scan:
    """Read the panel once, and again if the sums show that the whitening was misled.

    An `earlier` request, which gives at least as much, is taken if the checkpoint holds its pass.
    """
    with runner.stage("frame"):
        rows = first_rows(runner, max(3072, 32 * runner.panel.n_variables))
        whitening = fit_whitening(rows.values, rows.weights / rows.weights.max())
        features = fit_features(request.features, rows.values) if request.features else None

    def pass_for(asked: ScanRequest) -> _ScanPass:
        half = asked.order * (2 if asked.matrix else 1)
        return _ScanPass(
            whitening=whitening, half=half, **pool_fields(runner.panel, asked, features)
        )

    reduction = next(filter(runner.has_saved, map(pass_for, earlier)), pass_for(request))
    with runner.stage("moments"), np.errstate(over="ignore", invalid="ignore"):
        for attempt in range(1, _MOST_SCANS + 1):
            partial = runner.reduce(reduction)
            better = _better_whitening(reduction.whitening, partial, request.order)
            if better is None or attempt == _MOST_SCANS:
                break
            reduction = replace(reduction, whitening=better)
        if not np.isfinite(partial["sequence"]).all():
            raise DscenError(
                f"The moments of order {request.order} overflow floating point. Lower the order, "
                "or rescale the values or row weights that are near 1e308."
            )
        return _finish(runner, request.order, reduction, partial)


def _better_whitening(whitening: Whitening, partial: Partial, order: int) -> Whitening | None:
    mean, covariance = whitening.second_moments(partial["sequence"], partial["squares"])
    overflow = not np.isfinite(covariance).all()
    if overflow or np.any((partial["reach"] > 0) & (whitening.spreads(covariance) == 0)):
        return whitening.rescaled(partial["reach"])
    if whitening.suits(mean, covariance, slack=10 if order == 1 else 3):
        return None
    return whitening.refined(mean, covariance)


def _finish(runner: Runner, order: int, reduction: _ScanPass, partial: Partial) -> Scan:
    whitening, total = reduction.whitening, float(partial["sequence"][0])
    sequence = partial["sequence"] / total
    mean, covariance = whitening.second_moments(partial["sequence"], partial["squares"])
    features, means = reduction.feature_means(partial, total)
    scaling, moments = standardise(whitening, sequence, mean, covariance, order)
    return Scan(
        order=order,
        terms=Terms(whitening, 2 * order, features),
        sequence=sequence,
        feature_means=means,
        scaling=scaling,
        standard_moments=moments,
        **reduction.gathered(runner, partial, total),
    )
