"""Each group's weight, moments and CVaRs, from reads that all groups share."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dscen.engine import Block, Prepared, Runner, Statistic, Together
from dscen.engine.by_group import ByGroup
from dscen.engine.passes.groups.summaries import BestInGroups, Budget, Coded, Offer
from dscen.engine.passes.profile import IMPORTANCE, Profile, equally_likely, selected
from dscen.engine.passes.summaries import ColumnSpread, Draw
from dscen.measures.checking.panel_figures import Products, loss_search
from dscen.measures.losses.narrowing import FIRST_STAGE, NARROWING_STAGE, changing_values, narrow
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import halves
from dscen.numerics.scaling import Spread

_SAMPLE_VALUES = 2**22
_ALL_DIRECTIONS, _LEAST_DIRECTIONS = 6400, 8
"""Of each family, the groups share so many, as their bins take memory in every task."""
_ALL_BINS = 2**20


@dataclass(frozen=True)
class GroupFigures:
    """What the scenarios of one group are checked against."""

    position: int
    """That of one of its rows."""
    spread: Spread
    moments: Floats
    directions: Floats
    """The first half are long-only, and the others long-short."""
    cvars: Floats


def measure_groups(
    runner: Runner, columns: Integers, order: int, directions: Floats, levels: tuple[float, ...]
) -> list[GroupFigures]:
    """Measure each group of the runner's panel, in its own standardised variables."""
    profiles, n_used = _profiles(runner, columns), runner.tally.used
    count = max(_ALL_DIRECTIONS // len(profiles), _LEAST_DIRECTIONS)
    directions = np.vstack([family[:count] for family in np.split(directions, 2)])

    def read(parts: Mapping[int, Statistic], stage: str = NARROWING_STAGE) -> dict[int, Any]:
        by_group = ByGroup({key: profiles[key].of_tiles(part) for key, part in parts.items()})
        found: dict[int, Any] = runner.read(by_group, stage)
        if runner.tally.used != n_used or len(found) < len(parts):
            raise changing_values()
        return found

    searches, budget = {}, min(_ALL_BINS // len(profiles), 2**16)
    for key, profile in profiles.items():
        losses = -directions * (profile.spread.deviation > 0)
        searches[key] = loss_search(profile, losses, np.array(levels), budget)
    products = Products(len(columns), order)
    parts = {key: {"bins": own.bins(), "products": products} for key, own in searches.items()}
    first = read({key: Together(own) for key, own in parts.items()}, FIRST_STAGE)
    weights = {key: profile.total_weight for key, profile in profiles.items()}
    narrow(searches, {key: own.pop("bins") for key, own in first.items()}, weights, read)
    return [
        GroupFigures(
            position=int(profile.wanted.positions[0]),
            spread=profile.spread,
            moments=first[key]["products"][halves(len(columns), order)] / weights[key],
            directions=directions,
            cvars=searches[key].cvars.reshape(len(directions), -1),
        )
        for key, profile in profiles.items()
    ]


def _profiles(runner: Runner, columns: Integers) -> dict[int, Profile]:
    """Profile each group in one read. Its `wanted` rows are just one of its own."""
    prepare: Callable[[Block], Iterator[Block]] = partial(selected, columns)
    budget = Budget(_SAMPLE_VALUES // (len(columns) + 4), 16, 2**14)
    sample = Prepared(_equally_important, BestInGroups(budget, key=0))
    parts = Together({"spreads": ByGroup({}, ColumnSpread()), "samples": sample})
    found, profiles = runner.read(Prepared(prepare, parts), "survey"), {}
    for key, (ranked, floor) in found["samples"].items():
        drawn = Draw(ranked.rows, floor).weighted(IMPORTANCE)
        profiles[key] = Profile(prepare, found["spreads"][key], equally_likely(drawn), drawn[:1])
    return profiles


def _equally_important(block: Block) -> Iterator[Offer]:
    coded = Coded.of(block)
    yield Offer(coded, np.full(len(block.values), IMPORTANCE), np.zeros(len(coded.keys)))
