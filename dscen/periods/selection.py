"""The second pass and the choice: a few candidates whose weighted hinges are near the panel's.

The chooser of `extract` takes the periods as its rows. Their means are held exactly, and each
weighs at least as much as one real period.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import nnls

from dscen.engine import Partial, Prepared, Runner, Sum, Together
from dscen.engine.passes import Scan
from dscen.engine.passes.importance import Importance
from dscen.engine.passes.summaries import RandomRows, Scored, WantedRows
from dscen.extraction.chooser import Choice, Chooser
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import priority_key
from dscen.numerics.tails.costs import GramCost
from dscen.periods import tuning
from dscen.periods.assignment import whole_shares
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.hinges import PeriodVectors, fit_vectors, standard_means
from dscen.periods.options import Options
from dscen.periods.reference import Reference, reference_of
from dscen.periods.survey import Survey
from dscen.periods.timeline import Timeline
from dscen.phrases import counted

_WHOLE = 1e-9
"""A count so near a whole number is that number."""
NO_COUNT = "No count of periods can give exact means"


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
        return Candidates(
            positions, paths, standard_means(paths, self.scaling), vectors @ vectors.T
        )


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
        "vectors": Prepared(partial(_with_vectors, vectors), by_vector),
        "kept": Prepared(Batch.regular_periods, WantedRows(length, lacking)),
        "reference": Prepared(Batch.rows, reference_of(timeline, options.stresses, survey.spread)),
    }
    found = read_periods(runner, timeline, Together(statistics), "targets")
    mean_vector = found["vectors"]["sum"]["sum"] / runner.tally.used
    more = as_paths(found["kept"] + found["vectors"]["hard"].rows, timeline.steps)
    return Targets(survey.scaling, vectors, mean_vector, found["reference"]), sample + more


def _with_vectors(vectors: PeriodVectors, batch: Batch) -> Iterator[tuple[Batch, Floats]]:
    yield batch, vectors.of_periods(batch.values, batch.bounds)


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


@dataclass(frozen=True)
class Chosen:
    """The typical periods, by their ascending indices among the candidates."""

    indices: Integers
    weights: Floats
    gap: float
    """The worst error of a series' mean, in its standard deviations."""


def select(
    gram: Floats, means: Floats, kept: Integers, count: int, least: float, rng: np.random.Generator
) -> Chosen:
    """Choose `count` candidates, the kept among them, whose weights w ≥ least make wᵀ·gram·w small.

    The weighted `means` are zero where such a set is found, and else as near as their price says.
    """
    count = min(count, len(gram))
    periods = Rows(np.arange(len(means)), means, np.full(len(means), least))
    others = periods[np.setdiff1d(periods.positions, kept)]
    scan = _as_scan(others if len(others) else periods, periods[kept])
    # Rounds are cheap here, since all inner products are known.
    chooser = Chooser(scan, count, seed=0, ends_early=False)
    exact = chooser.pursue(chooser.orthonormal_bases())
    has_choice = len(kept) < count < len(gram)

    def search(start: Choice, costs: Floats) -> Integers:
        if not has_choice:
            return _filled(kept, costs, count)
        order = start.candidates.positions
        cost, lengths = GramCost(costs[order].take(order, axis=1)), costs.diagonal()[order]
        chances = np.sqrt(lengths + lengths[len(kept) :].mean() + 1e-300)
        chances[: len(kept)] = 0.0
        attempts = tuning.RESTARTS if count <= tuning.FEW_PERIODS else 1
        found = chooser.improve(start, lambda _: cost, chances=chances, attempts=attempts, rng=rng)
        return _filled(found.rows.positions, costs, count)

    def weigh(indices: Integers, costs: Floats, held_degree: int) -> Chosen:
        own = costs[np.ix_(indices, indices)]
        weights = chooser.weights_above(least, means[indices], own, held_degree)
        gap = max(np.abs(weights @ means[indices]).max(), abs(weights.sum() - 1))
        return Chosen(indices, weights, float(gap))

    if has_choice and exact.degree == 1 and exact.gap <= EXACT:
        # An exact set may need a weight below the least one. More even sets are tried then.
        for ridge in tuning.ADDED_RIDGES:
            # Prices that differ a little lead each try to another set.
            prices = ridge * rng.uniform(0.5, 1.5, len(gram)) * gram.diagonal().mean() / count
            even = gram + np.diag(prices)
            chosen = weigh(search(exact, even), gram, held_degree=1)
            if chosen.gap <= EXACT:
                return chosen
    priced = _with_means(gram, means, tuning.INEXACT_MEAN_PRICE)
    loose = chooser.pursue(chooser.orthonormal_bases(highest_degree=0))
    indices = search(loose, priced)
    # The means can be exact by luck, as when the candidates repeat.
    chosen = weigh(indices, gram, held_degree=1)
    return chosen if chosen.gap <= EXACT else weigh(indices, priced, held_degree=0)


def whole_counts(chosen: Chosen, gram: Floats, means: Floats, total: int) -> Integers:
    """Round each weight up or down to whole periods, so that the errors cancel in the means.

    It starts from the nearest whole numbers, and moves one period at a time while that gains.
    """
    own = chosen.indices
    if len(own) == total:
        return np.ones(total, np.int64)
    costs = _with_means(gram[np.ix_(own, own)], means[own], tuning.ROUNDED_MEAN_PRICE)
    exact = np.maximum(chosen.weights * total, 1)
    counts = 1 + whole_shares(exact - 1, total - len(own))
    for _ in range(tuning.MOST_MOVES):
        errors = counts - exact
        givers, takers = np.flatnonzero(errors > _WHOLE), np.flatnonzero(errors < -_WHOLE)
        slopes, lengths = 2 * costs @ errors, costs.diagonal()
        changes = (lengths - slopes)[givers, None] + (lengths + slopes)[takers]
        changes -= 2 * costs[np.ix_(givers, takers)]
        if changes.min(initial=0) >= -_WHOLE * lengths.mean():
            break
        giver, taker = np.unravel_index(changes.argmin(), changes.shape)
        counts[givers[giver]] -= 1
        counts[takers[taker]] += 1
    return counts


def _with_means(gram: Floats, means: Floats, price: float) -> Floats:
    """Add the cost of errors in the means, which count `price` times as much as the hinges'."""
    priced = means @ means.T
    priced *= price * gram.diagonal().mean() / (priced.diagonal().mean() or 1.0)
    priced += gram
    return priced


def _as_scan(pool: Rows, kept: Rows) -> Scan:
    """Describe the periods as rows whose values are their means, which should average to zero."""
    width = pool.values.shape[1]
    unchanged = Whitening.diagonal(np.zeros(width), np.ones(width))
    moments = np.append(1.0, np.zeros(width))
    return Scan(
        order=1,
        terms=Terms(unchanged, degree=1),
        sequence=moments,
        feature_means=np.empty(0),
        scaling=Scaling(np.zeros(width), np.zeros(width), np.ones(width)),
        standard_moments=moments,
        sample=pool,
        extremes=pool[:0],
        kept=kept,
        total_weight=1.0,
        n_rows=len(pool) + len(kept),
        whole=False,
        importance=Importance(unchanged),
    )


def _filled(indices: Integers, gram: Floats, count: int) -> Integers:
    """Where more periods would not lower the cost, let the most ordinary ones fill the count."""
    indices = np.unique(indices)
    ordinary = np.argsort(gram.diagonal(), kind="stable")
    spare = ordinary[~np.isin(ordinary, indices)]
    return np.union1d(indices, spare[: count - len(indices)])


def blame_irregular(timeline: Timeline, means: Floats, n_taken: int) -> str | None:
    """Say that irregular periods are why the panel's means were missed, if that is certain.

    `means` are the candidates' own, less the panel's. The choice took `n_taken` of them.
    """
    irregular = np.flatnonzero(~timeline.regular)
    if not len(irregular) or len(means) < np.count_nonzero(timeline.regular):
        return None
    if n_taken < len(means) and _is_a_mix(means):
        return None
    return (
        f"{NO_COUNT}: the regular ones cannot make up for "
        f"{counted(len(irregular), 'irregular period')}, of which the first starts at "
        f"{timeline.start_of(irregular[0])}. Their steps count in the means, but they are cut "
        "off or have gaps, and cannot be chosen. Remove their rows, or complete them."
    )


def _is_a_mix(means: Floats) -> bool:
    """Tell whether some probabilities average these rows to zero."""
    system = np.vstack([np.ones(len(means)), means.T])
    try:
        return bool(nnls(system, np.eye(1, len(system))[0])[1] <= 100 * EXACT)
    except RuntimeError:
        return True  # The solver gave up, so nothing is certain.
