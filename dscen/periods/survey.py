"""The first pass: the series' spread, the regular periods, a sample, and the periods to keep."""

from dataclasses import dataclass, replace

import numpy as np

from dscen.engine import Partial, Prepared, Runner, Statistic, Together
from dscen.engine.passes.summaries import WantedRows
from dscen.engine.statistic import Listing
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling, Spread
from dscen.numerics.streams import Stream
from dscen.periods import tuning
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.durations import series_scaling, spread_with_stresses
from dscen.periods.options import Options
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
    """In this timeline, a period with a dropped row is irregular too."""
    spread: Spread
    """It covers the series, and then the stresses."""
    scaling: Scaling
    """It covers only the series."""
    peaks: list[Peak]
    sample: Rows
    """Regular periods: their positions, and their paths as values."""


@dataclass(frozen=True)
class _RegularPeriods(Listing):
    """Lists the numbers of the periods that are regular."""

    def entries(self, rows: Batch) -> Partial:
        return {"numbers": rows.numbers[rows.regular]}


@dataclass(frozen=True)
class _Peaks(Statistic):
    """Finds the period with the highest step in each direction, among all and among the regular.

    Ties go to the period with the highest mean, and then to the earliest. So of the many days on
    which the sun's output is zero, the darkest has the minimum.
    """

    directions: Floats

    def start(self) -> Partial:
        nothing = np.full((3, len(self.directions)), -np.inf)
        return {"all": nothing, "regular": nothing}

    def add(self, state: Partial, rows: Batch) -> Partial:
        values, firsts = rows.values @ self.directions.T, rows.bounds[:-1]
        means = np.add.reduceat(values, firsts) / rows.sizes[:, None]
        earliness = np.broadcast_to(-rows.numbers[:, None], means.shape)
        keys = np.stack([np.maximum.reduceat(values, firsts), means, earliness], axis=1)
        regular = np.where(rows.regular[:, None, None], keys, -np.inf)
        return self.merge(state, {"all": _best(keys), "regular": _best(regular)})

    def merge(self, left: Partial, right: Partial) -> Partial:
        return {key: _best(np.array([left[key], right[key]])) for key in left}


def _best(keys: Floats) -> Floats:
    """Pick each direction's greatest keys, from an array (candidates, keys, directions)."""
    best = np.lexsort(keys.transpose(1, 0, 2)[::-1], axis=0)[-1]
    return keys[best, :, np.arange(len(best))].T


def survey_panel(runner: Runner, timeline: Timeline, options: Options) -> Survey:
    """Read the panel once, or twice if many periods turn out to have dropped rows."""
    variables = runner.panel.variables
    size = _sample_size(timeline.steps, len(variables), options.n_periods)
    named = _peak_directions(options, variables)
    statistics = {
        "spread": spread_with_stresses(options.stresses),
        "peaks": _Peaks(np.reshape(list(named.values()), (-1, len(variables)))),
        "regular": _RegularPeriods(),
        "sample": _random_periods(timeline, len(variables), size, options.seed),
    }
    found = read_periods(runner, timeline, Together(statistics), "survey")
    sample, spread, numbers = found["sample"], found["spread"], found["regular"]["numbers"]
    timeline = replace(timeline, regular=np.isin(np.arange(len(timeline)), numbers))
    if len(sample) < max(1, min(size // 2, len(numbers))):
        again = _random_periods(timeline, len(variables), size, options.seed)
        sample = read_periods(runner, timeline, again, "sample")
    regular, every = found["peaks"]["regular"].T, found["peaks"]["all"].T
    peaks = [
        Peak(name, direction, -int(own[2]), own[0], -int(highest[2]), highest[0])
        for (name, direction), own, highest in zip(named.items(), regular, every, strict=True)
    ]
    scaling = series_scaling(spread, len(variables))
    return Survey(timeline, spread, scaling, peaks, as_paths(sample, timeline.steps))


def _sample_size(steps: int, n_series: int, n_periods: int) -> int:
    usual = min(tuning.SAMPLE_PERIODS, tuning.SAMPLE_VALUES // (steps * n_series))
    # The panel's mean lies among random periods' once they are over twice as many as the series.
    return max(usual, 2 * n_periods, 4 * n_series, 256)


def _random_periods(timeline: Timeline, n_series: int, size: int, seed: int) -> Statistic:
    regular = np.flatnonzero(timeline.regular)
    if not len(regular):
        raise DscenError(
            f"None of the panel's {counted(len(timeline), 'period')} is whole, with "
            f"{timeline.steps:,} evenly spaced rows and no value missing.\n"
            "Choose a shorter --period (period=), or fill the gaps or resample the series first."
        )
    wanted = np.sort(Stream.PERIOD_POOL.generator(seed).permutation(regular)[:size])
    return Prepared(Batch.regular_periods, WantedRows(timeline.steps * n_series, wanted))


def _peak_directions(options: Options, variables: tuple[str, ...]) -> dict[str, Floats]:
    stresses = zip(options.stress_names, options.stresses, strict=True)
    named = {f"peak of {name}": stress for name, stress in stresses}
    for side, sign in (("maximum", 1), ("minimum", -1)):
        for j in options.keep_extremes:
            named[f"{side} of {variables[j]}"] = sign * np.eye(1, len(variables), j)[0]
    return named


def kept_periods(
    runner: Runner, survey: Survey, asked: list[int], n_periods: int
) -> dict[int, list[str]]:
    """Return the reasons for keeping each period, by its position."""
    timeline, reasons = survey.timeline, {position: ["asked for"] for position in asked}
    irregular = [position for position in asked if not timeline.regular[position]]
    if irregular:
        raise DscenError(
            f"`keep` asks for the period from {timeline.start_of(irregular[0])}, which is "
            f"irregular: it does not have {timeline.steps:,} evenly spaced, usable rows.\n"
            "Leave it out, or complete it in the source."
        )
    varies = survey.spread.deviation[: len(survey.scaling.scale)] > 0
    for peak in survey.peaks:
        if not peak.direction[varies].any():
            continue
        reasons.setdefault(_holder(survey, peak, list(reasons)), []).append(peak.name)
        if peak.highest_value > peak.value:
            runner.notes.append(
                f"The {peak.name} falls in the irregular period from "
                f"{timeline.start_of(peak.highest_position)}, so the most extreme regular one "
                "was kept."
            )
    if len(reasons) > n_periods:
        raise DscenError(
            f"{counted(len(reasons), 'period')} must be kept, for `keep`, `keep_extremes` and the "
            f"peaks of `stress`, and they count towards the {n_periods:,} that were asked for.\n"
            "Ask for more (-n, n_periods), or keep fewer."
        )
    return reasons


def _holder(survey: Survey, peak: Peak, kept: list[int]) -> int:
    """Of periods that tie, as all do at the sun's minimum, one that is kept anyway is free."""
    known = survey.sample[np.isin(survey.sample.positions, kept)]
    reaches = (known.values @ peak.direction).max(axis=1) >= peak.value
    return int(known.positions[reaches][0]) if reaches.any() else peak.position
