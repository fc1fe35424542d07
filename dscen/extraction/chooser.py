"""The engine under `extract`, `refine` and typical periods: it chooses candidates and weighs them.

It knows no panel. A `Scan` tells it the means to hold and the candidates, a cost tells it which of
the many exact sets is best, and a function that it is handed may fetch more candidates.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dscen.engine.passes import Scan
from dscen.extraction.bases import Bases, orthonormal_bases
from dscen.extraction.pursuit import Sweep, match_means
from dscen.numerics import steps
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Kernel
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows, Selection
from dscen.numerics.solvers.simplex import weights_above
from dscen.numerics.solvers.tilting import Tilting
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost
from dscen.numerics.tails.search import HeldMeans, TailSearch


@dataclass(frozen=True)
class Choice:
    """Weighted candidates that should have the panel's means of the kernel's terms."""

    scan: Scan
    """The chooser's, with the common rows for which there was room among its kept ones."""
    candidates: Rows
    """The kept rows, and then the pool. Costs know them by their indices here."""
    kept: Selection
    """The kept rows at their own shares."""
    atoms: Selection
    """The others, which take the rest of the probability."""
    kernel: Kernel
    ranks: dict[int, int]
    """The atoms that the moments up to each degree take, as far as that is known."""
    gap: float
    """The worst error of the held means, on the scale of `EXACT`."""
    notes: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        """The moments up to this degree are held."""
        return self.kernel.terms.degree

    @property
    def rows(self) -> Rows:
        """The kept rows and the atoms, in which a row may occur twice."""
        kept, atoms = self.kept.weights.copy(), self.atoms.weights
        if self.scan.fixed:
            # The atoms may be so rare that the rounding of the sum would spoil their moments.
            kept[kept.argmax()] += 1 - kept.sum() - atoms.sum()
        else:
            # Only the atoms take up the rounding of the sum, so that kept rows keep their shares.
            atoms = atoms * (1 - kept.sum()) / (atoms.sum() or 1.0)
        return (self.kept + self.atoms).weighing(np.append(kept, atoms)).rows_of(self.candidates)

    @property
    def others(self) -> Selection:
        """The sample less the kept rows' shares."""
        return _selection(self.scan.others, self.scan.pool, len(self.scan.kept))

    def with_candidates(self, rows: Rows) -> "Choice":
        """Add rows to the pool. The candidates so far keep their indices."""
        kept, pool = self.candidates[: len(self.kept)], self.candidates[len(self.kept) :]
        return replace(self, candidates=kept + (pool + rows).merged())


@dataclass(frozen=True)
class Chooser:
    """Chooses at most `count` rows, the kept ones among them."""

    scan: Scan
    count: int | None
    seed: int
    read_again: Sweep | None = None
    most_rounds: int = tuning.MOST_ROUNDS
    """Of the search for a set that costs little."""
    ends_early: bool = True
    """Whether that search may end once its rounds gain little."""
    least_atoms: int = 0
    """Without a count, the moments get so many atoms or as many as their rank, if that is more."""

    @property
    def atoms_for_moments(self) -> float:
        """What the count leaves for the moments, beside the kept rows and the features."""
        if self.count is None:
            return math.inf
        return max(self.count - len(self.scan.kept) - self.scan.terms.n_features, 1)

    def most_atoms(self, choice: Choice) -> int:
        """Tell how many atoms may go with the kept rows."""
        if self.count is None:
            return max(choice.ranks[choice.degree], self.least_atoms) + self.scan.terms.n_features
        return self.count - len(choice.scan.kept)

    def orthonormal_bases(self, highest_degree: int | None = None) -> Bases:
        """Stage 2: factor the moment matrices of the degrees that the count may hold."""
        highest = self.scan.terms.degree if highest_degree is None else highest_degree
        return orthonormal_bases(self.scan, highest, self.atoms_for_moments)

    def pursue(self, bases: Bases) -> Choice:
        """Stage 3: match the moments up to the highest degree whose atoms fit the count."""
        ranks = dict(bases.ranks)
        for kernel, scan in self._attempts(bases):
            match = match_means(scan, kernel, self.seed, self.read_again)
            n_atoms = len(match.atoms) - scan.terms.n_features
            # Independent atoms prove a rank that rounding, or the pool, hid from the factorisation.
            ranks[kernel.terms.degree] = max(match.kernel.basis.rank, n_atoms)
            n_common = len(scan.kept) - len(self.scan.kept)
            is_harmed = scan is not self.scan and match.gap > EXACT
            if n_atoms + n_common <= self.atoms_for_moments and not is_harmed:
                break
        kept = Selection.of(np.arange(len(scan.kept)), scan.kept.weights)
        atoms = _selection(match.atoms, match.pool, len(kept))
        return Choice(scan, scan.kept + match.pool, kept, atoms, match.kernel, ranks, match.gap)

    def improve(
        self,
        choice: Choice,
        cost_of: Callable[[Choice], Cost],
        *,
        chances: Floats | None = None,
        evenness: float = 1.0,
        attempts: int = 1,
        rng: np.random.Generator | None = None,
    ) -> Choice:
        """Stage 4: among the sets that hold the same means, find and weigh one that costs little.

        Args:
            choice: The exact set to start from.
            cost_of: Gives the cost of its candidates. It is called only if there is a choice.
            chances: How likely each candidate is to be tried; by default as `chances` gives them.
            evenness: Scales the price of uneven weights.
            attempts: So many searches are run, and the best is taken.
            rng: Draws the candidates; by default it comes from the seed.
        """
        scan, size = choice.scan, self.most_atoms(choice)
        if scan.fits_in(size + len(scan.kept)):
            return replace(choice, atoms=choice.others)
        if not len(choice.atoms) or choice.gap > EXACT:
            return choice
        cost, held = cost_of(choice), self._held_means(choice)
        chances = self.chances(choice) if chances is None else chances
        rng = rng or Stream.CANDIDATES.generator(self.seed)
        # Where a lower degree fixes every weight, gains are rare, and may still come late.
        is_tight = choice.degree < scan.terms.degree and size <= held.rank
        ends_early = self.ends_early and not is_tight
        search = TailSearch(held, chances, rng, evenness, self.most_rounds, ends_early)
        found = []
        for attempt in range(attempts):
            with steps.as_part(attempt, attempts):
                found.append(search.run(cost, choice.kept, choice.atoms, size))
        if attempts > 1:
            found.sort(key=lambda atoms: cost.of(choice.kept + atoms))
        return replace(choice, atoms=found[0], notes=tuple(search.notes()))

    def tilting(self, choice: Choice, mobility: Floats) -> Tilting:
        """Prepare to tilt the kept rows, which stay as they are, and the atoms after them.

        `mobility` says how freely each atom's weight moves.
        """
        terms, mobility = choice.kernel.terms, np.append(np.zeros(len(choice.kept)), mobility)
        rows = choice.candidates.values[(choice.kept + choice.atoms).indices]
        return Tilting(terms, rows, mobility, self.scan.means_of(terms))

    def tilted(self, choice: Choice, mobility: Floats) -> Choice | None:
        """Give the atoms the held means by the least change of their weights, if any does so."""
        weights = self.tilting(choice, mobility).exact((choice.kept + choice.atoms).weights)
        choice = replace(choice, atoms=choice.atoms.weighing(weights[len(choice.kept) :]))
        return choice if self.scan.gap(choice.degree, choice.rows) <= EXACT / 4 else None

    def chances(self, choice: Choice) -> Floats:
        """Make each row of the pool as likely as it is in the panel, with far rows over-drawn."""
        pool = choice.candidates[len(choice.kept) :]
        chances = _tempered(self.scan.importance(pool.values), pool.weights) * pool.weights
        chances[choice.scan.is_fixed(pool.values)] = 0.0
        return np.append(np.zeros(len(choice.kept)), chances)

    def weights_above(self, least: float, rows: Floats, gram: Floats, degree: int) -> Floats:
        """Weigh these rows, each at least `least`, so that wᵀ·gram·w is small.

        The weights hold the moments up to `degree` if any such weights can.
        """
        terms, ridge = replace(self.scan.terms, degree=degree), tuning.RIDGE_RANGE[0]
        held, means = terms(rows), self.scan.means_of(terms)
        gram, identity = gram / (gram.diagonal().mean() or 1.0), np.eye(len(gram))
        weights = weights_above(least, gram + ridge * identity, held, means)
        # As in the search, uneven weights are priced by the error, which is known only now.
        ridge += tuning.UNEVENNESS_PRICE * float(
            abs(weights @ gram @ weights) / (weights @ weights)
        )
        return weights_above(least, gram + ridge * identity, held, means)

    def _attempts(self, bases: Bases) -> Iterator[tuple[Kernel, Scan]]:
        """Yield each degree with the common rows kept, then without: they never cost a degree."""
        for kernel in bases.kernels:
            if self.scan.common is not None:
                yield kernel, self.scan.keeping_common(self.atoms_for_moments - kernel.basis.rank)
            yield kernel, self.scan

    def _held_means(self, choice: Choice) -> HeldMeans:
        kernel, candidates = choice.kernel, choice.candidates
        means = self.scan.means_of(kernel.terms)

        def drift(selection: Selection) -> Floats:
            sums = kernel.terms.sums(candidates.values[selection.indices], selection.weights)
            return kernel.evaluate(means - sums)

        return HeldMeans(
            vectors=lambda indices: kernel(candidates.values[indices]),
            drift=drift,
            gap=lambda selection: self.scan.gap(choice.degree, selection.rows_of(candidates)),
            rank=kernel.basis.rank + kernel.terms.n_features,
        )


def _tempered(importance: Floats, weights: Floats) -> Floats:
    """Take the highest power of the importance, up to 1, that leaves ordinary rows their draws.

    A rare, heavy-tailed variable gives its few rows nearly all of the importance. A round would
    then draw only those, and a set can use no more of them than their small probability allows.
    """
    for power in np.linspace(1, 0, 21):
        tempered = importance**power
        if weights @ tempered <= tuning.MOST_MEAN_IMPORTANCE * weights.sum():
            break
    return tempered


def _selection(rows: Rows, pool: Rows, n_kept: int) -> Selection:
    """Find rows of the pool among the candidates, of which the kept ones come first."""
    order = np.argsort(pool.positions)
    places = order[np.searchsorted(pool.positions, rows.positions, sorter=order)]
    return Selection(n_kept + places, rows.weights)
