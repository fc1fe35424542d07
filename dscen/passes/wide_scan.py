"""Stage 1 on a panel too wide to whiten: one read for the covariance and the pool."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.numerics.compiled import compiled_sum
from dscen.numerics.moments.kernel import Terms, fit_features
from dscen.numerics.moments.whitening import importance
from dscen.numerics.scaling import Spread
from dscen.passes.covariance import CovarianceSums, covariance_of, merge_covariances
from dscen.passes.first_rows import first_rows
from dscen.passes.pool import PoolPass, ScanRequest, pool_fields
from dscen.passes.scan_result import Scan

_FIRST_ROWS = 1024
_FARTHEST = 30.0
"""In standard deviations of the first rows, in which a rare indicator has none."""


@dataclass(frozen=True, kw_only=True)
class _WideScanPass(PoolPass):
    """The first rows' rough scaling serves only to draw the pool, so it is never revised."""

    DIGEST = (
        "WideScan centre inverse_scale common features key sample extremes first kept keep ends"
    )

    centre: Floats
    inverse_scale: Floats
    common: float = 1.0
    """The standard deviation of the sum of the standardised variables."""

    def sum_moments(
        self, blocks: Iterable[Block], offer: Callable[[Block, Floats, Floats], None]
    ) -> Partial:
        sums = CovarianceSums()
        for block in blocks:
            sizes = self.sizes(block.values)
            offer(block, sizes[0], importance(sizes, len(self.centre)))
            sums.add(block)
        return sums.result()

    def merge_moments(self, left: Partial, right: Partial) -> Partial:
        return merge_covariances(left, right)

    def importance(self, rows: Floats) -> Floats:
        return importance(self.sizes(rows), len(self.centre))

    def sizes(self, rows: Floats) -> Floats:
        """The rows' squared lengths, and their parts along the common direction."""
        rows = np.ascontiguousarray(rows).view()
        rows.flags.writeable = False  # One compiled version serves all callers.
        return _sizes(rows, self.centre.copy(), self.inverse_scale.copy(), self.common)


@compiled_sum
def _sizes(rows: Floats, centre: Floats, inverse_scale: Floats, common: float) -> Floats:
    sizes = np.empty((2, len(rows)))
    for i in range(len(rows)):
        length = along = 0.0
        for j in range(len(centre)):
            z = min(max((rows[i, j] - centre[j]) * inverse_scale[j], -_FARTHEST), _FARTHEST)
            length += z * z
            along += z
        sizes[0, i], sizes[1, i] = length, min(max(along / common, -_FARTHEST), _FARTHEST)
    return sizes


def scan_wide_panel(runner: Runner, request: ScanRequest) -> Scan:
    """A `Scan` of order 1 whose terms are the standardised variables."""
    with runner.stage("frame"), np.errstate(all="ignore"):
        rows = first_rows(runner, _FIRST_ROWS)
        spread = Spread.of(rows.values.T.copy(), rows.weights / rows.weights.max())
        features = fit_features(request.features, rows.values) if request.features else None
        sums = np.nan_to_num(spread.scaling.standardise(rows.values)).sum(axis=1)
        reduction = _WideScanPass(
            centre=spread.anchor,
            inverse_scale=1 / np.clip(np.nan_to_num(spread.deviation), 1e-300, 1e300),
            common=max(float(sums.std()), 1.0),
            **pool_fields(runner.panel, request, features),
        )
    with runner.stage("moments"), np.errstate(over="ignore", invalid="ignore"):
        partial = runner.reduce(reduction)
        covariance = covariance_of(partial, runner.panel.variables)
        total, moments = float(partial["mass"][0]), covariance.standard_moments
        features, means = reduction.feature_means(partial, total)
        return Scan(
            order=1,
            terms=Terms(covariance.scaling, 2, features),
            sequence=moments,
            feature_means=means,
            scaling=covariance.scaling,
            standard_moments=moments,
            **reduction.gathered(runner, partial, total),
        )
