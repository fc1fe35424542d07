"""The first pass: the series' spread, which periods are regular, their peaks, and a sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.engine import Partial, Runner
from dscen.errors import DscenError
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling, Spread
from dscen.numerics.streams import Stream
from dscen.periods import tuning
from dscen.periods.batches import Batch, Listed, measure
from dscen.periods.options import Options, stress_name
from dscen.periods.timeline import Timeline
from dscen.phrases import counted


@dataclass(frozen=True)
class Peak:
    """The highest step in a direction, among the regular periods and among all."""

    name: str
    direction: Floats
    position: int
    value: float
    highest_position: int
    highest_value: float


@dataclass(frozen=True)
class Survey:
    timeline: Timeline
    """Where a period with a dropped row is irregular too."""
    spread: Spread
    """Of the series, and then of the stresses."""
    scaling: Scaling
    """Of the series."""
    peaks: list[Peak]
    sample: Rows
    """Regular periods: their positions, and their paths as values."""


@dataclass(frozen=True)
class Ranges:
    """The spread of the series and the stresses."""

    stresses: Floats

    def of(self, batch: Batch) -> Partial:
        columns = np.vstack([batch.values.T, self.stresses @ batch.values.T])
        return {"spread": Spread.of(columns, np.ones(len(batch.values))).to_array()}

    def merge(self, parts: Sequence[Partial]) -> Partial:
        spreads = (Spread.from_array(part["spread"]) for part in parts)
        return {"spread": reduce(Spread.merged, spreads).to_array()}


@dataclass(frozen=True)
class _Sample(Listed):
    wanted: Integers

    def of(self, batch: Batch) -> Partial:
        chosen = batch.regular & np.isin(batch.numbers, self.wanted)
        return {
            "regular": batch.numbers[batch.regular],
            "positions": batch.numbers[chosen],
            "paths": batch.paths(chosen),
        }


@dataclass(frozen=True)
class _Peaks:
    """For each direction: the highest step, the mean of its period, and minus its position.

    So of the many days on which the sun's output is zero, the darkest has the minimum.
    """

    directions: Floats

    def of(self, batch: Batch) -> Partial:
        values, firsts = batch.values @ self.directions.T, batch.bounds[:-1]
        means = np.add.reduceat(values, firsts) / batch.sizes[:, None]
        keys = np.stack([np.maximum.reduceat(values, firsts), means, 0 * means], axis=1)
        keys[:, 2] = -batch.numbers[:, None]
        regular = np.where(batch.regular[:, None, None], keys, -np.inf)
        return {"all": _best(keys), "regular": _best(regular)}

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {key: _best(np.array([part[key] for part in parts])) for key in parts[0]}


def _best(keys: Floats) -> Floats:
    """From (candidates, keys, directions) to (keys, directions)."""
    best = np.lexsort(keys.transpose(1, 0, 2)[::-1], axis=0)[-1]
    return keys[best, :, np.arange(len(best))].T


def survey_panel(runner: Runner, timeline: Timeline, options: Options) -> Survey:
    variables = runner.panel.variables
    size = _sample_size(timeline.steps, len(variables), options.n_periods)
    named = _peak_directions(options, variables)
    directions = np.reshape(list(named.values()), (-1, len(variables)))
    ranges, tops, draw = (
        Ranges(options.stresses),
        _Peaks(directions),
        _draw(timeline, size, options),
    )
    found = measure(runner, timeline, "survey", ranges=ranges, peaks=tops, sample=draw)
    sample = found["sample"]
    timeline = replace(timeline, regular=np.isin(np.arange(len(timeline)), sample["regular"]))
    if len(sample["positions"]) < max(1, min(size // 2, len(sample["regular"]))):
        # So many periods have dropped rows that the draw was too small.
        sample = measure(runner, timeline, "sample", it=_draw(timeline, size, options))["it"]
    spread = Spread.from_array(found["ranges"]["spread"])
    regular, every = found["peaks"]["regular"].T, found["peaks"]["all"].T
    peaks = [
        Peak(name, direction, -int(own[2]), own[0], -int(highest[2]), highest[0])
        for (name, direction), own, highest in zip(named.items(), regular, every, strict=True)
    ]
    scaling = Spread.from_array(spread.to_array()[:, : len(variables)]).scaling
    rows = Rows(sample["positions"], sample["paths"], np.ones(len(sample["paths"])))
    return Survey(timeline, spread, scaling, peaks, rows[np.argsort(rows.positions)])


def _sample_size(steps: int, n_series: int, n_periods: int) -> int:
    usual = min(tuning.SAMPLE_PERIODS, tuning.SAMPLE_VALUES // (steps * n_series))
    # The panel's mean lies among random periods' once they are over twice as many as the series.
    return max(usual, 2 * n_periods, 4 * n_series, 256)


def _draw(timeline: Timeline, size: int, options: Options) -> _Sample:
    regular = np.flatnonzero(timeline.regular)
    if not len(regular):
        raise DscenError(
            f"None of the panel's {counted(len(timeline), 'period')} is whole, with "
            f"{timeline.steps:,} evenly spaced rows and no value missing.\n"
            "Choose a shorter --period (period=), or fill the gaps or resample the series first."
        )
    return _Sample(Stream.PERIOD_POOL.generator(options.seed).permutation(regular)[:size])


def _peak_directions(options: Options, variables: tuple[str, ...]) -> dict[str, Floats]:
    named = {f"peak of {stress_name(stress, variables)}": stress for stress in options.stresses}
    for side, sign in (("maximum", 1), ("minimum", -1)):
        for j in options.keep_extremes:
            named[f"{side} of {variables[j]}"] = sign * np.eye(1, len(variables), j)[0]
    return named
