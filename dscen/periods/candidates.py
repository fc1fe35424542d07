"""The second pass: the hinges' means over every step, and the periods to choose from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dscen.engine import Partial, Prepared, Runner, Sum, Together
from dscen.engine.passes.summaries import RandomRows, Scored, WantedRows
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import priority_key
from dscen.periods import tuning
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.hinges import PeriodVectors, fit_vectors
from dscen.periods.options import Options
from dscen.periods.reference import Reference, reference_of
from dscen.periods.survey import Survey


@dataclass(frozen=True)
class Candidates:
    """Regular periods, in their order."""

    positions: Integers
    paths: Floats
    means: Floats
    """They are standardised, so the panel's are zero."""
    gram: Floats
    """The inner products of their hinges, each less the panel's mean."""


@dataclass(frozen=True)
class Targets:
    """What the typical periods should have in common with the panel."""

    scaling: Scaling
    vectors: PeriodVectors
    mean_vector: Floats
    """The mean of the periods' vectors, over all the panel's steps."""
    reference: Reference

    def candidates(self, periods: Rows) -> Candidates:
        """Prepare these periods, whose values are their paths, to be chosen from."""
        positions, firsts = np.unique(periods.positions, return_index=True)
        paths = periods.values[firsts]
        vectors = self.vectors.of_paths(paths)
        vectors -= self.mean_vector
        means = np.array([self.scaling.standardise(path).mean(axis=0) for path in paths])
        return Candidates(positions, paths, means, vectors @ vectors.T)


def find_targets(
    runner: Runner, survey: Survey, options: Options, kept: Sequence[int]
) -> tuple[Targets, Rows]:
    """Return the targets, and the survey's sample with the kept periods and more hard ones.

    A period is hard in proportion to the squared length of its vector.
    """
    sample, timeline = survey.sample, survey.timeline
    vectors = fit_vectors(sample.values, survey.scaling, options.stresses, options.seed)
    n_regular, least_priority = int(timeline.regular.sum()), np.inf
    if len(sample) < n_regular:
        hardness = np.square(vectors.of_paths(sample.values)).sum(axis=1).mean()
        least_priority = hardness * n_regular / (tuning.HARD_SHARE * len(sample)) or np.inf
    length = timeline.steps * runner.panel.n_variables
    hard = RandomRows(length, n_regular, priority_key(options.seed, 0), least_priority)
    lacking = np.setdiff1d(np.array(kept, np.int64), sample.positions)
    by_vector = Together({"sum": _VectorSum(), "hard": Prepared(_scored_by_hardness, hard)})
    statistics = {
        "vectors": Prepared(_WithVectors(vectors), by_vector),
        "kept": Prepared(Batch.regular_periods, WantedRows(length, lacking)),
        "reference": Prepared(Batch.rows, reference_of(timeline, options.stresses, survey.spread)),
    }
    found = read_periods(runner, timeline, Together(statistics), "targets")
    mean_vector = found["vectors"]["sum"]["sum"] / runner.tally.used
    more = as_paths(found["kept"] + found["vectors"]["hard"].rows, timeline.steps)
    return Targets(survey.scaling, vectors, mean_vector, found["reference"]), sample + more


@dataclass(frozen=True)
class _WithVectors:
    vectors: PeriodVectors

    def __call__(self, batch: Batch) -> Iterator[tuple[Batch, Floats]]:
        yield batch, self.vectors.of_runs(batch.values, batch.bounds)


@dataclass(frozen=True)
class _VectorSum(Sum):
    """Sums the periods' vectors, each as often as it has steps."""

    def start(self) -> Partial:
        return {"sum": np.zeros(())}

    def add(self, state: Partial, rows: tuple[Batch, Floats]) -> Partial:
        batch, vectors = rows
        return {"sum": state["sum"] + batch.sizes @ vectors}


def _scored_by_hardness(rows: tuple[Batch, Floats]) -> Iterator[Scored]:
    batch, vectors = rows
    hardness = np.einsum("ij,ij->i", vectors, vectors)[batch.regular]
    for block in batch.regular_periods():
        yield Scored(block, hardness)
