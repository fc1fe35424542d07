"""Which periods must be among the typical ones, and why."""

import numpy as np

from dscen.engine import Runner
from dscen.errors import DscenError
from dscen.periods.options import Options, kept_position
from dscen.periods.survey import Peak, Survey
from dscen.periods.timeline import Timeline
from dscen.phrases import counted


def asked_periods(options: Options, timeline: Timeline) -> list[int]:
    return [kept_position(wanted, timeline) for wanted in options.keep]


def kept_periods(
    runner: Runner, survey: Survey, asked: list[int], n_periods: int
) -> dict[int, list[str]]:
    """Return the reasons for keeping each period, by its position."""
    timeline, reasons = survey.timeline, {position: ["asked for"] for position in asked}
    irregular = [position for position in asked if not timeline.regular[position]]
    if irregular:
        raise DscenError(
            f"`keep` asks for the period from {_start(timeline, irregular[0])}, which is "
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
                f"{_start(timeline, peak.highest_position)}, so the most extreme regular one "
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


def _start(timeline: Timeline, position: int) -> str:
    start = timeline.starts(np.array([position]))[0]
    return f"row {start}" if timeline.axis is None else str(start)
