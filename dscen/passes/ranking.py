"""Gathering the best rows of a pass, in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.engine import Block, Partial
from dscen.numerics.rows import Rows, content_hashes, draw_above

_PARTS = ("positions", "values", "weights", "scores")


@dataclass(frozen=True)
class Ranking:
    """The `size` rows of highest score above `floor`, best first; ties go to the lowest position.

    With `distinct`, a repeated row is listed once, so that it cannot crowd out the others.
    """

    name: str
    n_variables: int
    size: int
    floor: float = -np.inf
    distinct: bool = True

    def combine(self, *partials: Partial) -> Partial:
        """One list from those of consecutive parts of the panel."""
        empty = (np.empty(0, np.int64), np.empty((0, self.n_variables)), np.empty(0), np.empty(0))
        parts = {
            key: np.concatenate([nothing, *(partial[key] for partial in partials)])
            for key, nothing in zip(self._keys, empty, strict=True)
        }
        positions, values, _, scores = parts.values()
        order = np.argsort(-scores)
        same = scores[order[1:]] == scores[order[:-1]]
        # Ties are rare, and only they can be repeats, since equal rows have equal scores.
        places = np.flatnonzero(np.append(same, False) | np.append(False, same))
        tied = order[places]
        order[places] = tied = tied[np.lexsort((positions[tied], -scores[tied]))]
        if self.distinct and len(tied):
            firsts = np.unique(content_hashes(values[tied]), return_index=True)[1]
            order = np.delete(order, np.delete(places, firsts))
        return {key: part.take(order[: self.size], axis=0) for key, part in parts.items()}

    def take(self, block: Block, chosen: Integers, scores: Floats) -> Partial:
        """A list of the block's chosen rows, which have these scores."""
        weights = np.ones(len(chosen)) if block.weights is None else block.weights[chosen]
        parts = (block.positions(chosen), block.values.take(chosen, axis=0), weights, scores)
        return dict(zip(self._keys, parts, strict=True))

    def rows(self, partial: Partial) -> Rows:
        return Rows(*(partial[key] for key in self._keys[:3]))

    def scores(self, partial: Partial) -> Floats:
        return partial[self._keys[3]]

    def sample(self, partial: Partial, importance: Callable[[Floats], Floats | float]) -> Rows:
        """The rows that were drawn, weighted to estimate any sum without bias.

        The last row is left out, as its priority gives each of the others its chance.
        """
        size, scores = self.size - 1, self.scores(partial)
        threshold = scores[size] if len(scores) > size else self.floor
        drawn = self.rows(partial)[:size]
        return drawn.weighing(np.maximum(drawn.weights, threshold / importance(drawn.values)))

    @cached_property
    def _keys(self) -> list[str]:
        return [f"{self.name}_{part}" for part in _PARTS]


class Shortlist:
    """Fills a `Ranking` block by block. Once it is full, few rows pass its lowest score."""

    def __init__(self, ranking: Ranking):
        self._ranking = ranking
        self._floor = ranking.floor
        self._lists: list[Partial] = []
        self._count = 0

    def offer(self, block: Block, scores: Floats) -> None:
        chosen = (scores > self._floor).nonzero()[0]
        self._admit(block, chosen, scores[chosen])

    def draw(self, block: Block, importance: Floats, key: int) -> None:
        """Offer rows to a priority sample, in proportion to their weight times their importance."""
        mass = importance if block.weights is None else importance * block.weights
        self._admit(block, *draw_above(self._floor, mass, block.start, block.offsets, key))

    def result(self) -> Partial:
        return self._ranking.combine(*self._lists)

    def _admit(self, block: Block, chosen: Integers, scores: Floats) -> None:
        ranking = self._ranking
        if len(chosen) > 2 * ranking.size:
            # `size` different scores are as many different rows.
            top = np.partition(scores, -2 * ranking.size)[-2 * ranking.size :]
            top = np.unique(top) if ranking.distinct else np.sort(top)
            if len(top) >= ranking.size:
                self._floor = max(self._floor, np.nextafter(top[-ranking.size], -np.inf))
                passing = scores > self._floor
                chosen, scores = chosen[passing], scores[passing]
        if len(chosen):
            # A copy, as the scores may be the start of an array as long as the block.
            self._lists.append(ranking.take(block, chosen, scores.copy()))
            self._count += len(chosen)
        if self._count > 2 * ranking.size:
            self._lists = [self.result()]
            best = ranking.scores(self._lists[0])
            self._count = len(best)
            if len(best) == ranking.size:
                self._floor = best[-1]
