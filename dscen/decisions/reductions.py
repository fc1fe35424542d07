"""Choosing rows, or typical periods, again and again from one survey of the panel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dscen.decisions import tuning
from dscen.engine import Block, Partial, Prepared, Runner, Together
from dscen.engine.passes import scan_panel
from dscen.engine.passes.summaries import BestRows, Scored
from dscen.engine.statistic import Listing
from dscen.errors import silenced
from dscen.extraction import omp
from dscen.extraction.bases import Bases, orthonormal_bases
from dscen.extraction.chooser import Choice, Chooser
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.options import Options
from dscen.measures.budget.pool import Pool
from dscen.measures.losses import slices
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails.costs import Cost, CostSum, VectorCost
from dscen.numerics.tails.search import largest_part
from dscen.numerics.threads import single_threaded_blas
from dscen.periods.batches import Batch, as_paths, read_periods
from dscen.periods.result import Periods
from dscen.periods.selection import Candidates, select
from dscen.periods.typical import PeriodReduction
from dscen.results.from_sketch import for_original_panel
from dscen.results.scenarios import Scenarios


class Reduction(Protocol):
    """Rows or periods, as a fitter sees them that keeps what `loss` gave for some of them."""

    n_atoms: int
    """How many there are to choose from."""
    chosen: Rows
    """The latest scenarios, at their positions in the panel."""

    @property
    def pool(self) -> Pool:
        """A large sample, with values in the shape that `loss` takes."""

    def first(self) -> Any:
        """Return scenarios that know of no decision."""

    def to_value(self, count: int | None) -> Rows:
        """Return at most so many, by ascending position, weighted to stand for the panel.

        The first scenarios are among them, and all later ones will be. Without a count, they are
        to be valued by `read`, and their values may be left out.
        """

    def fitted(self, valued: Rows, vectors: Floats) -> Any:
        """Return scenarios on which the vectors of the valued rows nearly average to zero."""

    def read(self, function: Callable[[Floats], Floats], wanted: Integers) -> Partial:
        """Give the function all of the panel, once, and return the arrays of `_Valuations`."""


@dataclass(frozen=True)
class _Valuations(Listing):
    """Lists all rows' first scores, as "losses" with "weights", and all "scores" of some rows."""

    wanted: Integers

    def entries(self, rows: Scored) -> Partial:
        block, scores = rows
        positions = block.positions()
        is_wanted = np.isin(positions, self.wanted)
        return {
            "losses": scores[:, 0].copy(),
            "weights": np.ones(len(scores)) if block.weights is None else block.weights,
            "positions": positions[is_wanted],
            "scores": scores[is_wanted],
        }

    def finish(self, total: Partial) -> Partial:
        # The blocks of a cube need not come in the order of its rows.
        return total | {"scores": total["scores"][np.argsort(total["positions"])]}


class RowReduction:
    """Scans the panel once. Unless it `holds_order`, half of the count is left to the decision."""

    def __init__(self, runner: Runner, options: Options, holds_order: bool, n_valued: int = 0):
        self.runner, self._options, self._holds_order = runner, options, holds_order
        largest = replace(options, n_scenarios=max(options.n_scenarios or 0, n_valued))
        self.scan = scan = scan_panel(runner, omp.scan_request(runner.panel.n_variables, largest))
        self.chooser = omp.chooser_for(runner, options, scan)
        self.choice = _pursued(self.chooser, holds_order)
        self._fewest_atoms = self.choice.atoms
        self._costs = ScenarioCosts(self.chooser, options)
        self._rng = Stream.CANDIDATES.generator(options.seed, 1)
        self.n_atoms = len(scan.sample) if scan.whole else scan.n_rows

    @property
    def pool(self) -> Pool:
        sketched = self.runner.panel.sketched
        return _as_pool(self.scan.sample, self.scan.whole and (not sketched or sketched.is_whole))

    def first(self) -> Scenarios:
        with self.runner.stage("weights"):
            self.choice = self.chooser.improve(self.choice, self._costs.usual)
        return self._scenarios()

    def improved(
        self,
        cost: Cost,
        chances: Floats,
        n_searches: int,
        rng: np.random.Generator,
        is_for_holdings: bool = False,
    ) -> Scenarios:
        """Lower this cost of the choice's candidates, and at a discount that of `extract`."""
        chooser, choice = replace(self.chooser, most_rounds=n_searches), self.choice
        if self._is_built_in_parts:
            choice = replace(choice, atoms=self._fewest_atoms)
        with self.runner.stage("weights"):
            self.choice = chooser.improve(
                choice,
                lambda _: CostSum([cost, *self._discounted_costs(is_for_holdings)]),
                chances=chances,
                evenness=tuning.UNEVENNESS_DISCOUNT,
                rng=rng,
            )
        # Each round has the same warnings, so only the first gives them.
        with silenced("The sketch does not hold"):
            return self._scenarios()

    def to_value(self, count: int | None) -> Rows:
        choice, rows = self.choice, self.scan.sample
        if count is None:
            return _joined(rows, choice.candidates)
        starts = self.chosen
        if self._is_built_in_parts:
            starts += self._fewest_atoms.rows_of(choice.candidates)
        if len(rows) > (room := count - len(starts)):
            costs = ScenarioCosts(replace(self.chooser, count=room), self._options)
            rows = omp.best_choice(costs, _pursued(costs.chooser, holds_order=False)).rows
        self.choice = choice.with_candidates(rows)
        return _joined(rows, starts)

    def fitted(self, valued: Rows, vectors: Floats) -> Scenarios:
        positions = self.choice.candidates.positions
        places = np.searchsorted(valued.positions, positions).clip(max=len(valued) - 1)
        is_open = (valued.positions[places] == positions) & (self.chooser.chances(self.choice) > 0)
        # A row that only the first scenarios brought has no weight, and may still serve again.
        weights = valued.weights[places].clip(min=valued.weights[valued.weights > 0].min())
        chances = with_unusual_rows(weights * is_open, weights, vectors[places])
        cost = VectorCost(lambda indices: vectors[places[indices]])
        return self.improved(cost, chances, tuning.VALUED_SEARCH_ROUNDS, self._rng)

    def read(self, function: Callable[[Floats], Floats], wanted: Integers) -> Partial:
        return self.runner.read(Prepared(_OfRows(function), _Valuations(wanted)), "losses")

    @property
    def _is_built_in_parts(self) -> bool:
        """Whether the set is so large that it has parts, which start from the fewest atoms."""
        kernel = self.choice.kernel
        rank = kernel.basis.rank + kernel.terms.n_features
        return self.chooser.most_atoms(self.choice) > largest_part(rank)

    def _discounted_costs(self, is_for_holdings: bool) -> list[Cost]:
        choice, priced = self.choice, self._costs
        if not self._holds_order and choice.degree > 0:
            # A price rises without bound towards the count of the rank, unless it is stopped.
            count = min(self.chooser.count or 0, choice.ranks[2] // 2)
            priced = replace(priced, chooser=replace(self.chooser, count=count))
        prices, costs = priced.moment_prices(choice), []
        if is_for_holdings:
            prices[1] *= tuning.MEAN_DISCOUNT
            prices[2:] *= tuning.MOMENT_DISCOUNT
        else:
            prices *= tuning.DISCOUNT_BESIDE_FUNCTION
            costs.append(self._costs.of_tails(choice, tuning.DISCOUNT_BESIDE_FUNCTION))
        return [*costs, self._costs.of_moments(choice, prices)] if prices.any() else costs

    def _scenarios(self) -> Scenarios:
        choice, options = self.choice, self._options
        rows = choice.rows
        self.chosen = rows[rows.weights > 0]
        if not self._holds_order and choice.degree == 1 and self.scan.gap(2, rows) > EXACT:
            note = (
                "The covariances are close, and not exact: `refine` leaves at least half of the "
                "count to the decision. Pass order=1 to hold them as far as the count allows."
            )
            choice = replace(choice, notes=(*choice.notes, note))
        found = omp.scenarios_of(self.runner, options, self.scan, choice)
        return for_original_panel(
            found, self.runner.panel, kept_extremes=bool(options.keep_extremes)
        )


class PeriodsReduction:
    """Starts from `typical_periods`. Each choice reads the panel, for its map."""

    def __init__(self, reduction: PeriodReduction, seed: int):
        self._reduction, self._timeline = reduction, reduction.survey.timeline
        self._rng = Stream.CANDIDATES.generator(seed, 1)
        self.n_atoms = int(self._timeline.regular.sum())

    @property
    def pool(self) -> Pool:
        sample = self._reduction.survey.sample
        return _as_pool(sample.weighing(1.0), len(sample) == self.n_atoms)

    def first(self) -> Periods:
        return self._choose(None)

    def to_value(self, count: int | None) -> Rows:
        if count is None:
            regular = np.flatnonzero(self._timeline.regular)
            return Rows(
                regular, np.empty((len(regular), 0)), np.full(len(regular), 1 / len(regular))
            )
        known, rows = self._reduction.candidates, self.pool.rows
        if len(rows) > (room := count - len(self.chosen)):
            least, nothing = 1 / len(self._timeline), np.arange(0)
            found = select(known.gram, known.means, nothing, room, least, self._rng)
            rows = Rows(known.positions[found.indices], known.paths[found.indices], found.weights)
        rows = _joined(rows, self.chosen)
        own = np.searchsorted(known.positions, rows.positions)
        self._reduction.candidates = Candidates(
            rows.positions, rows.values, known.means[own], known.gram[np.ix_(own, own)]
        )
        return rows

    def fitted(self, valued: Rows, vectors: Floats) -> Periods:
        candidates = self._reduction.candidates
        own = vectors[np.searchsorted(valued.positions, candidates.positions)]
        size = candidates.gram.diagonal().mean() or 1.0
        return self._choose(tuning.ORDINARY_PERIODS * candidates.gram + size * (own @ own.T))

    def read(self, function: Callable[[Floats], Floats], wanted: Integers) -> Partial:
        """The worst periods become candidates, where the panel is too long for all to be."""
        reduction = self._reduction
        worst = BestRows(reduction.candidates.paths[0].size, tuning.REFILL_PERIODS, distinct=False)
        both = {"all": _Valuations(wanted), "worst": Prepared(_by_first_score, worst)}
        statistic = Prepared(_OfPeriods(function), Together(both))
        found = read_periods(reduction.runner, self._timeline, statistic, "losses")
        with single_threaded_blas():
            reduction.admit(as_paths(found["worst"].rows, self._timeline.steps))
        return found["all"]

    def _choose(self, gram: Floats | None) -> Periods:
        periods = self._reduction.choose(gram)
        self.chosen = Rows(periods.positions, periods.paths, periods.weights)
        return periods


def with_unusual_rows(chances: Floats, weights: Floats, vectors: Floats) -> Floats:
    """Give a share of the chances to the rows with long vectors, as where a rare sale pays."""
    sizes = np.square(vectors).sum(axis=1) * weights * (chances > 0)
    return chances + tuning.UNUSUAL_SHARE * chances.sum() * sizes / (sizes.sum() or 1.0)


def _pursued(chooser: Chooser, holds_order: bool) -> Choice:
    """Hold the moments that the count allows, or else the covariances only if half of it does."""
    if holds_order or chooser.scan.fits_in(chooser.count or 0):
        return chooser.pursue(chooser.orthonormal_bases())
    half = min((chooser.count or 0) // 2, chooser.atoms_for_moments)
    bases = orthonormal_bases(chooser.scan, 2, half)
    covariances = [kernel for kernel in bases.kernels if kernel.terms.degree == 2]
    means = chooser.orthonormal_bases(highest_degree=1)
    return chooser.pursue(Bases(bases.ranks | means.ranks, covariances + means.kernels))


def _joined(weighted: Rows, others: Rows) -> Rows:
    """List both sets by position. The weighted rows get all of the probability."""
    rows = weighted.weighing(weighted.weights / weighted.weights.sum()) + others.weighing(0.0)
    rows = rows.merged(rows.positions)
    return rows[np.argsort(rows.positions)]


def _as_pool(sample: Rows, is_whole: bool) -> Pool:
    rows = sample.weighing(sample.weights / sample.weights.sum())
    return Pool(rows, np.zeros(len(rows)) if is_whole else rows.weights**2, is_whole)


@dataclass(frozen=True)
class _OfRows:
    function: Callable[[Floats], Floats]

    def __call__(self, block: Block) -> Iterator[Scored]:
        for rows in slices(block, tuning.TYPICAL_ENTRIES):
            yield Scored(rows, self.function(rows.values))


@dataclass(frozen=True)
class _OfPeriods:
    function: Callable[[Floats], Floats]

    def __call__(self, batch: Batch) -> Iterator[Scored]:
        for block in batch.regular_periods():
            paths = block.values.reshape(len(block.values), batch.timeline.steps, -1)
            yield Scored(block, self.function(paths))


def _by_first_score(rows: Scored) -> Iterator[Scored]:
    yield Scored(rows.block, rows.scores[:, 0])
