"""The second pass: the hinges' means over every step, and the periods to choose from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.engine import Partial, Runner
from dscen.numerics.rows import Rows, draw_above
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import priority_key
from dscen.periods import tuning
from dscen.periods.batches import Batch, Listed, Summed, measure
from dscen.periods.durations import Durations, Histograms
from dscen.periods.hinges import PeriodHinges, fit_hinges
from dscen.periods.options import Options
from dscen.periods.survey import Survey


@dataclass(frozen=True)
class Candidates:
    """Regular periods, in their order."""

    positions: Integers
    paths: Floats
    means: Floats
    """Standardised, so the panel's are zero."""
    gram: Floats
    """The inner products of their hinges, each less the panel's mean."""


@dataclass(frozen=True)
class Targets:
    scaling: Scaling
    hinges: PeriodHinges
    means: Floats
    """Of the hinges, over all the panel's steps."""
    durations: Durations

    def candidates(self, periods: Rows) -> Candidates:
        positions, firsts = np.unique(periods.positions, return_index=True)
        paths = periods.values[firsts]
        vectors = self.hinges.of_paths(paths, self.scaling)
        vectors -= self.means
        means = np.array([self.scaling.standardise(path).mean(axis=0) for path in paths])
        return Candidates(positions, paths, means, vectors @ vectors.T)


@dataclass(frozen=True)
class _HingeSums:
    """Also gathers the wanted periods, and those whose priority is above the bar."""

    scaling: Scaling
    hinges: PeriodHinges
    wanted: Integers
    bar: float
    key: int

    def of(self, batch: Batch) -> Partial:
        vectors = self.hinges(self.scaling.standardise(batch.values), batch.bounds)
        hardness = np.einsum("ij,ij->i", vectors, vectors)
        chosen = np.isin(batch.numbers, self.wanted)
        chosen[draw_above(self.bar, hardness, 0, batch.numbers, self.key)[0]] = True
        chosen &= batch.regular
        found = {"positions": batch.numbers[chosen], "paths": batch.paths(chosen)}
        return found | {"sums": batch.sizes @ vectors}

    def merge(self, parts: Sequence[Partial]) -> Partial:
        lists = [{key: part[key] for key in ("positions", "paths")} for part in parts]
        return Listed().merge(lists) | Summed().merge([{"sums": part["sums"]} for part in parts])


def find_targets(
    runner: Runner, survey: Survey, options: Options, kept: Sequence[int]
) -> tuple[Targets, Rows]:
    """Also returns the sample, with the kept periods and more of the hard ones."""
    sample, scaling = survey.sample, survey.scaling
    hinges = fit_hinges(sample.values, scaling, options.stresses, options.seed)
    n_regular, bar = int(survey.timeline.regular.sum()), np.inf
    if len(sample) < n_regular:
        hardness = np.square(hinges.of_paths(sample.values, scaling)).sum(axis=1).mean()
        bar = hardness * n_regular / (tuning.HARD_SHARE * len(sample)) or np.inf
    wanted = np.setdiff1d(np.array(kept, np.int64), sample.positions)
    sums = _HingeSums(scaling, hinges, wanted, bar, priority_key(options.seed, 0))
    histograms = Histograms(options.stresses, survey.spread)
    found = measure(runner, survey.timeline, "targets", hinges=sums, histograms=histograms)
    more, durations = found["hinges"], Durations(histograms, found["histograms"]["masses"])
    targets = Targets(scaling, hinges, more["sums"] / runner.tally.used, durations)
    return targets, sample + Rows(more["positions"], more["paths"], np.ones(len(more["paths"])))
