"""Choosing the periods: the tail search, and then weights of at least one period each."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lstsq
from scipy.optimize import nnls

from dscen.arrays import Floats, Integers
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.tails import tuning as search_tuning
from dscen.numerics.tails.costs import Gram
from dscen.numerics.tails.search import Held, TailSearch
from dscen.periods import tuning

_FIRM = 1e5
"""In a least-squares problem, rows of this weight act as equations."""


@dataclass(frozen=True)
class Choice:
    chosen: Integers
    """Among the candidates, ascending."""
    weights: Floats
    gap: float
    """The worst error of a series' mean, in its standard deviations."""


@dataclass(frozen=True)
class _KnownGram:
    """The search's rows hold just their number among the candidates."""

    gram: Floats

    def beside(self, fixed: Rows, mass: float) -> Gram:
        shares = fixed.weights / mass
        along = shares @ self.gram[fixed.positions]
        along += along[fixed.positions] @ shares / 2

        def gram(values: Floats) -> Floats:
            own = values[:, 0].astype(np.int64)
            return self.gram[own].take(own, axis=1) + along[own] + along[own, None]

        return gram

    def unbiased(self, rows: Rows) -> "_KnownGram":
        return self


class _Means:
    """Holds the weighted sum of each column of `means` at zero, and that of the weights at 1."""

    def __init__(self, means: Floats):
        self._terms = np.column_stack([np.ones(len(means)), means])
        self._aim = np.eye(1, self._terms.shape[1])[0]
        _, sizes, axes = np.linalg.svd(self._terms / np.sqrt(len(means)), full_matrices=False)
        self.rank = int(np.count_nonzero(sizes > EXACT / 100))
        self._basis = axes[: self.rank].T / sizes[: self.rank]
        self.vectors = self._terms @ self._basis

    def drift(self, rows: Rows) -> Floats:
        return self._lack(rows) @ self._basis

    def gap(self, rows: Rows) -> float:
        return float(np.abs(self._lack(rows)).max())

    def held(self) -> Held:
        return Held(lambda v: self.vectors[v[:, 0].astype(int)], self.drift, self.gap, self.rank)

    def _lack(self, rows: Rows) -> Floats:
        return self._aim - rows.weights @ self._terms[rows.positions]


def select(
    gram: Floats, means: Floats, kept: Integers, count: int, floor: float, rng: np.random.Generator
) -> Choice:
    """`count` candidates, the kept among them, that make wᵀ·gram·w small with weights w ≥ floor.

    The weighted `means` are zero where such a set is found, and else as near as their price says.
    """
    count = min(count, len(gram))
    exact, fixed = _Means(means), _rows(kept, floor)
    every = count == len(gram) or count == len(kept)
    for evenness in tuning.EVENNESS[: 1 if every else None]:
        even = gram + evenness * gram.diagonal().mean() / count * np.eye(len(gram))
        chosen = _search(even, exact, fixed, count, rng)
        if chosen is None:
            break
        found = _weigh(gram, exact, chosen, floor)
        if exact.gap(found) <= EXACT:
            return Choice(chosen, found.weights, exact.gap(found))
    total = _Means(means[:, :0])
    priced = means @ means.T
    priced *= tuning.MEAN_PRICE * gram.diagonal().mean() / (priced.diagonal().mean() or 1.0)
    priced += gram
    chosen = _search(priced, total, fixed, count, rng)
    assert chosen is not None
    # Few series can be exact by luck, as when the candidates repeat.
    found = _weigh(gram, exact, chosen, floor)
    found = found if exact.gap(found) <= EXACT else _weigh(priced, total, chosen, floor)
    return Choice(chosen, found.weights, exact.gap(found))


def _search(
    gram: Floats, means: _Means, fixed: Rows, count: int, rng: np.random.Generator
) -> Integers | None:
    """`None` if so few cannot hold the means."""
    others, size = np.setdiff1d(np.arange(len(gram)), fixed.positions), count - len(fixed)
    if size in (0, len(others)):
        return np.union1d(fixed.positions, others[:size])
    start = _rows(others, _non_negative(means.vectors[others].T, means.drift(fixed)))
    start = start[start.weights > 0]
    if not 0 < len(start) <= size or means.gap(fixed + start) > 1e3 * EXACT:
        return None
    lengths = gram.diagonal()[others]
    appeal = np.sqrt(lengths + lengths.mean() + 1e-300)
    search = TailSearch(means.held(), _rows(others, 0.0), appeal, rng)
    n_runs = tuning.RESTARTS if count <= tuning.FEW_PERIODS else 1
    sets = [fixed + search.run(_KnownGram(gram), fixed, start, size) for _ in range(n_runs)]
    best = min(sets, key=lambda s: s.weights @ gram[np.ix_(s.positions, s.positions)] @ s.weights)
    atoms = np.setdiff1d(best.positions, fixed.positions)
    # Where more would not lower the cost, the most ordinary periods fill the count.
    ordinary = others[np.argsort(lengths, kind="stable")]
    spare = ordinary[~np.isin(ordinary, atoms)][: size - len(atoms)]
    return np.sort(np.concatenate([fixed.positions, atoms, spare]))


def _weigh(gram: Floats, means: _Means, chosen: Integers, floor: float) -> Rows:
    """The best weights of at least `floor`. They hold the means if any can."""
    least, vectors = _rows(chosen, floor), means.vectors[chosen]
    own = gram[np.ix_(chosen, chosen)]
    own = own / (own.diagonal().mean() or 1.0)
    weights, ridge = least.weights, search_tuning.RIDGE_RANGE[0]
    # As in the search, evenness is priced by the error, which the first round finds.
    for _ in range(2):
        root = cholesky(own + ridge * np.eye(len(own)))
        design = np.vstack([_FIRM * vectors.T, root])
        extra = _non_negative(design, np.append(_FIRM * means.drift(least), -root @ least.weights))
        weights = floor + extra
        ridge += search_tuning.EVENNESS * float(abs(weights @ own @ weights) / (weights @ weights))
    drift = means.drift(least.weighing(weights))
    corrected = extra * (1 + lstsq(vectors.T * extra, drift, cond=1e-10)[0])
    return least.weighing(floor + (corrected if corrected.min() >= 0 else extra))


def _non_negative(design: Floats, aim: Floats) -> Floats:
    return nnls(design, aim, maxiter=50 * design.shape[1] + 1000)[0]


def _rows(candidates: Integers, weights: Floats | float) -> Rows:
    return Rows(candidates, candidates[:, None].astype(float), np.zeros(len(candidates)) + weights)
