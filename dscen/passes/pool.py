"""What every scan gathers beside its sums: the pool of candidates, and the features' means."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.numerics.moments.kernel import Features
from dscen.numerics.rows import Rows
from dscen.numerics.streams import priority_key
from dscen.panel import Panel
from dscen.passes.ranking import Ranking, Shortlist


@dataclass(frozen=True)
class ScanRequest:
    """What a method wants from the scan."""

    order: int
    matrix: bool = True
    """Whether to sum the moments up to degree 4q, which fill M, or only those up to 2q."""
    n_random: int = 0
    n_extreme: int = 1
    seed: int = 0
    features: Callable[[Floats], Floats] | None = None
    keep: tuple[int, ...] = ()
    keep_extremes: tuple[int, ...] = ()
    """Columns whose least and greatest rows are kept."""


@dataclass(frozen=True, kw_only=True)
class PoolPass(ABC):
    """A subclass sums the moments, and says how far out each row lies."""

    features: Features | None
    key: int
    sample: Ranking
    extremes: Ranking
    first: Ranking
    kept: Ranking
    keep: tuple[int, ...]
    ends: tuple[tuple[int, float, Ranking], ...]
    """For each wanted minimum or maximum: the column, the sign, and a list of one row."""
    name: str = "moments"

    @abstractmethod
    def sum_moments(
        self, blocks: Iterable[Block], offer: Callable[[Block, Floats, Floats], None]
    ) -> Partial:
        """Also `offer` each block, with its rows' squared lengths and their importance."""

    @abstractmethod
    def merge_moments(self, left: Partial, right: Partial) -> Partial: ...

    @abstractmethod
    def importance(self, rows: Floats) -> Floats: ...

    @property
    def rankings(self) -> list[Ranking]:
        return [self.sample, self.extremes, self.first, self.kept, *(end[2] for end in self.ends)]

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        lists = [Shortlist(ranking) for ranking in self.rankings]
        sample, extremes, first, kept, *ends = lists
        feature_sums = np.zeros((2, len(self.features.centre) if self.features else 0))
        earliest = np.inf

        def offer(block: Block, lengths: Floats, importance: Floats) -> None:
            nonlocal earliest
            extremes.offer(block, lengths)
            sample.draw(block, importance, self.key)
            start = block.start + (0 if block.offsets is None else int(block.offsets[0]))
            if start < earliest:
                earliest = start
                first.offer(block, np.array([-start], float))
            if self.keep:
                kept.offer(block, np.where(np.isin(block.positions(), self.keep), 0.0, -np.inf))
            for shortlist, (column, sign, _) in zip(ends, self.ends, strict=True):
                shortlist.offer(block, sign * block.values[:, column])
            if self.features:
                values = self.features(block.values).T.copy()
                weighted = values if block.weights is None else values * block.weights
                feature_sums[:] += [weighted.sum(axis=1), (weighted * values).sum(axis=1)]

        partial = self.sum_moments(blocks, offer) | {"features": feature_sums}
        for shortlist in lists:
            partial |= shortlist.result()
        return partial

    def combine(self, left: Partial, right: Partial) -> Partial:
        partial = self.merge_moments(left, right) | {
            "features": left["features"] + right["features"]
        }
        for ranking in self.rankings:
            partial |= ranking.combine(left, right)
        return partial

    def feature_means(self, partial: Partial, total: float) -> tuple[Features | None, Floats]:
        """The features with variance 1, and their means."""
        if not np.isfinite(partial["features"]).all():
            raise DscenError("The features' squares overflow floating point. Rescale them.")
        means, squares = partial["features"] / total
        return self.features.rescaled(means, squares) if self.features else (None, means)

    def gathered(self, runner: Runner, partial: Partial, total: float) -> dict[str, Any]:
        """The members of a `Scan` that hold rows."""
        n_drawn = len(self.sample.scores(partial))
        sample = self.sample.sample(partial, self.importance).merged()
        sample, extremes, first, kept, *ends = (
            rows.weighing(rows.weights / total)
            for rows in (sample, *(ranking.rows(partial) for ranking in self.rankings[1:]))
        )
        kept = sum(ends, _all_kept(runner, self.keep, kept))
        return {
            "sample": sample,
            "extremes": extremes,
            "first": first,
            "kept": kept[np.unique(kept.positions, return_index=True)[1]],
            "total_weight": total,
            "whole": n_drawn == runner.tally.used < self.sample.size,
            "importance": self.importance,
        }


def all_weigh_one(panel: Panel) -> bool:
    """Whether that is known of the rows before they are read."""
    return panel.missing == "error" and not panel.source.weighted


def pool_fields(panel: Panel, request: ScanRequest, features: Features | None) -> dict[str, Any]:
    """Those of a `PoolPass` that meets this request."""
    width, size = panel.n_variables, request.n_random
    # Enough rows pass this floor, and tasks return just those.
    floor = 2 * panel.n_rows / max(size, 1) if all_weigh_one(panel) and panel.n_rows > size else 0.0
    return {
        "features": features,
        "key": priority_key(request.seed, 0),
        "sample": Ranking("sample", width, size + 1, floor, distinct=False),
        "extremes": Ranking("extremes", width, request.n_extreme),
        "first": Ranking("first", width, 1, distinct=False),
        "kept": Ranking("kept", width, max(len(request.keep), 1), distinct=False),
        "keep": request.keep,
        "ends": tuple(
            (column, sign, Ranking(f"{end}{column}", width, 1, distinct=False))
            for column in request.keep_extremes
            for end, sign in (("least", -1.0), ("greatest", 1.0))
        ),
    }


def _all_kept(runner: Runner, keep: tuple[int, ...], found: Rows) -> Rows:
    absent = np.setdiff1d(np.array(keep, dtype=np.int64), found.positions)
    if len(absent):
        raise DscenError(
            f"`keep` asks for position {absent[0]} ({runner.panel.source.locate(int(absent[0]))}), "
            "but that row has missing values or a weight of 0, and was left out. Keep another row."
        )
    return found
