"""Reading a panel until the quantiles and CVaRs of some losses are settled."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.engine.tasks import Reduction
from dscen.errors import DscenError
from dscen.losses.brackets import (
    CVAR_PRECISION,
    MOST_READS,
    QUANTILE_PRECISION,
    Brackets,
    merge_bins,
)
from dscen.losses.reading import Losses
from dscen.numerics.scaling import Spread
from dscen.passes import Ranking, Shortlist
from dscen.passes.profile import NO_ROWS, merge_spreads, spreads_of
from dscen.passes.tiles import scaled_weights

N_WORST = 10
_BINS = 2**16
_NOISE = 1e-13
"""A loss is rounded differently on another kind of processor."""


@dataclass(frozen=True)
class LossFigures:
    spread: Spread
    quantiles: Floats
    cvars: Floats
    """Both are (levels, k)."""
    worst: list[tuple[np.ndarray, Floats]]
    """For each loss, its worst rows' positions and losses."""
    rider: Partial


@dataclass(frozen=True)
class _LossPass:
    losses: Losses
    brackets: Brackets
    exponent: int
    """Weights are divided by this power of two, so that their sums cannot overflow."""
    rider: Reduction | None
    """Another reduction, which shares the read."""
    name: str

    @property
    def worst(self) -> list[Ranking]:
        count = len(self.losses.names)
        return [Ranking(f"worst{j}", 0, N_WORST, distinct=False) for j in range(count)]

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        bins, spread = self.brackets.empty_bins(_BINS), NO_ROWS
        lists = [Shortlist(ranking) for ranking in self.worst]

        def measured() -> Iterator[Block]:
            nonlocal spread
            for block in blocks:
                for part in self.losses.of_blocks([block]):
                    series = np.ascontiguousarray(part.values.T)
                    self.brackets.count(series, scaled_weights(part, self.exponent), bins)
                    spread = reduce(merge_spreads, spreads_of(part), spread)
                    for shortlist, values in zip(lists, series, strict=True):
                        shortlist.offer(replace(part, values=part.values[:, :0]), values)
                yield block

        partial = self.rider.chunk(measured()) if self.rider else {}
        for _ in () if self.rider else measured():
            pass
        for shortlist in lists:
            partial |= shortlist.result()
        return partial | {"loss_bins": bins, "loss_spread": spread}

    def combine(self, left: Partial, right: Partial) -> Partial:
        partial = self.rider.combine(left, right) if self.rider else {}
        for ranking in self.worst:
            partial |= ranking.combine(left, right)
        return partial | {
            "loss_bins": merge_bins(left["loss_bins"], right["loss_bins"]),
            "loss_spread": merge_spreads(left["loss_spread"], right["loss_spread"]),
        }


def measure_losses(
    runner: Runner,
    losses: Losses,
    levels: Floats,
    sample: Floats,
    mass: float,
    rider: Reduction | None = None,
) -> LossFigures:
    """`sample` has (k, n) equally likely losses, which suggest where to look; `mass` is about the
    sum of the row weights. The rider shares the first read."""
    count, is_inner = len(sample), (levels > 0) & (levels < 1)
    inner = levels[is_inner] if is_inner.any() else np.array([0.5])
    brackets = Brackets.around(sample, inner, np.zeros(count), np.zeros(count))
    work = _LossPass(losses, _blurred(brackets), math.frexp(mass)[1], rider, "measure")
    first = runner.reduce(work)
    spread = Spread.from_array(first["loss_spread"])
    answers = _settled(runner, work, first, spread, sample).reshape(2, count, len(inner))
    # The levels 0 and 1 need no search.
    quantiles = np.where(levels[:, None] == 0, spread.least, spread.greatest)
    cvars = np.where(levels[:, None] == 0, spread.scaling.mean, spread.greatest)
    if is_inner.any():
        quantiles[is_inner] = answers[0].T
        cvars[is_inner] = np.clip(answers[1].T, spread.least, spread.greatest)  # Against rounding.
    worst = [(ranking.rows(first).positions, ranking.scores(first)) for ranking in work.worst]
    return LossFigures(spread, quantiles, cvars, worst, first)


def _settled(
    runner: Runner, work: _LossPass, partial: Partial, spread: Spread, sample: Floats
) -> Floats:
    """Each bracket's quantile and CVaR, after as many further reads as they need."""
    series, mean = work.brackets.series, spread.scaling.mean
    brackets = replace(work.brackets, floor=spread.least[series], ceiling=spread.greatest[series])
    answers, unsettled = np.empty((2, len(brackets))), np.arange(len(brackets))
    # Beside an offset of 1e9, a share of the value itself would say nothing.
    low, high = np.quantile(sample, [0.05, 0.95], axis=1, method="inverted_cdf")
    widths = np.minimum(spread.deviation, high - low)
    for _ in range(MOST_READS):
        again = Spread.from_array(partial["loss_spread"])
        if np.any(np.abs(again.scaling.mean - mean) > 1e-9 * (spread.deviation + np.abs(mean))):
            break
        reading = brackets.read(partial["loss_bins"], math.ldexp(spread.mass, -work.exponent))
        answers[:, unsettled] = reading.quantile, reading.cvar
        size = np.minimum(np.abs(reading.low), np.abs(reading.high))
        noise = 4 * _NOISE * size
        span = QUANTILE_PRECISION * np.minimum(size, widths[brackets.series]) + noise
        excess = np.minimum(np.abs(reading.cvar), np.abs(reading.cvar - mean[brackets.series]))
        # In a bin of one value, the doubt is only the rounding of its sums.
        doubt = np.minimum(reading.cvar_doubt, reading.high - reading.low)
        is_precise = doubt <= CVAR_PRECISION * excess + noise
        is_open = ~(reading.found & is_precise & (reading.high - reading.low <= span))
        if not is_open.any():
            return answers
        brackets, unsettled = _blurred(brackets.narrowed(reading)[is_open]), unsettled[is_open]
        partial = runner.reduce(replace(work, brackets=brackets, rider=None, name="refine"))
    raise DscenError(
        "The losses had other values each time that the panel was read. Wait until nothing writes "
        "to it; if it or `loss` uses random numbers, fix their seed."
    )


def _blurred(brackets: Brackets) -> Brackets:
    return brackets.widened(_NOISE * np.minimum(np.abs(brackets.low), np.abs(brackets.high)))
