"""Scenarios against a panel, group by group, from reads that all groups share."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Block, Prepared, Runner, Statistic, Together
from dscen.engine.panel.keys import group_name, group_values, in_group_order, places_of_values
from dscen.engine.passes.by_group import BestInGroups, Budget, ByGroup, Coded, Offer
from dscen.engine.passes.profile import IMPORTANCE, Profile, equally_likely, selected
from dscen.engine.passes.summaries import ColumnSpread, Draw
from dscen.measures.findings import FAMILIES, TailErrors
from dscen.measures.limits import require_room_for_check
from dscen.measures.narrowing import FIRST_STAGE, NARROWING_STAGE, changing_values, narrow
from dscen.measures.panel_figures import Products, loss_search
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT, halves, mismatch
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.scaling import Spread
from dscen.phrases import listing
from dscen.results.pairing import Pairing, places_in_groups

_ERRORS = ("moment_error", *FAMILIES)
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
    """Equally many of each family."""
    cvars: Floats


@dataclass(frozen=True)
class GroupCheck:
    """Compares scenarios with the groups of the pairing's panel, which `with_groups` made."""

    pairing: Pairing
    order: int
    directions: Floats
    levels: tuple[float, ...]
    profiles: dict[int, Profile]

    @classmethod
    def begin(
        cls,
        runner: Runner,
        pairing: Pairing,
        order: int,
        directions: Floats,
        levels: tuple[float, ...],
    ) -> "GroupCheck":
        """Find the groups in one read, and refuse more than can be measured in memory."""
        profiles = _profiles(runner, pairing.columns)
        count = max(_ALL_DIRECTIONS // len(profiles), _LEAST_DIRECTIONS)
        directions = np.vstack([own[:count] for own in np.split(directions, len(FAMILIES))])
        require_room_for_check(
            len(pairing.columns), order, len(directions), len(levels), n_groups=len(profiles)
        )
        return cls(pairing, order, directions, levels, profiles)

    def findings(self, runner: Runner, from_panel: bool | None) -> dict[str, Any]:
        """Read the panel, and return the members of `Check` that concern groups, and notes."""
        pairing, by = self.pairing, self.pairing.panel.by
        figures = _measure_groups(runner, self.profiles, self.order, self.directions, self.levels)
        members = np.array([own.position for own in figures])
        values = group_values(pairing.panel.source.fetch(members, by))
        total, order = sum(own.spread.mass for own in figures), in_group_order(values)
        places, rows = self._places(from_panel), []
        for i in order:
            own = places.pop(_known_as(values[i], places), np.arange(0))
            rows.append({"share": figures[i].spread.mass / total} | self._row(figures[i], own))
        table = pd.DataFrame(rows, index=_index([values[i] for i in order], by))
        promised = _promised_degree(pairing.scenarios.stats, by, self.order)
        has_shares = np.allclose(table["scenario_share"], table["share"], rtol=EXACT, atol=0)
        is_kept = has_shares and bool(table["exact_degree"].min() >= (promised or 0))
        return {
            "groups": table,
            "_keeps_groups": None if promised is None else is_kept,
            "notes": _notes(table, list(places)),
        }

    def _places(self, from_panel: bool | None) -> dict[Any, Integers]:
        """Group the scenarios by the panel's labels if they are its rows, and else by their own."""
        pairing, by = self.pairing, self.pairing.panel.by
        if from_panel and pairing.places is not None:
            return places_of_values(group_values(pairing.panel.source.fetch(pairing.places, by)))
        return places_in_groups(pairing.scenarios, by)

    def _row(self, figures: GroupFigures, places: Integers) -> dict[str, Any]:
        weights = self.pairing.scenarios.weights[places]
        row = {"scenario_share": float(weights.sum()), "n_scenarios": len(places)}
        if not len(places):
            return row | {"exact_degree": 0} | dict.fromkeys(_ERRORS, np.nan)
        weights = weights / weights.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            points = figures.spread.scaling.standardise(self.pairing.points[places])
            found = mismatch(points, weights, figures.moments, self.order)
        losses = -figures.directions * (figures.spread.deviation > 0)
        claimed = weighted_cvar(points @ losses.T, weights, self.levels).T
        arrays = (figures.directions, figures.cvars, claimed)
        by_family = (np.split(array, len(FAMILIES)) for array in arrays)
        tails = [
            TailErrors(
                levels=self.levels, directions=directions, panel=actual, scenarios=own
            ).median
            for directions, actual, own in zip(*by_family, strict=True)
        ]
        errors = dict(zip(_ERRORS, [found.error, *tails], strict=True))
        return row | {"exact_degree": found.exact_degree} | errors


def _known_as(value: Any, places: Mapping[Any, Integers]) -> Any:
    """Match a group by its value, or else by its text, as a CSV file may have changed its type."""
    if value in places:
        return value
    return next((other for other in places if group_name(other) == group_name(value)), value)


def _index(values: list[Any], by: tuple[str, ...]) -> pd.Index:
    if len(by) > 1:
        return pd.MultiIndex.from_tuples(values, names=by)
    return pd.Index(values, name=by[0], dtype=object if None in values else None)


def _promised_degree(stats: Mapping[str, Any], by: tuple[str, ...], order: int) -> int | None:
    """Tell what the scenarios promise of these groups, beside exact shares; `None` if nothing."""
    has_close_shares = stats.get("equal_weights") or stats.get("close_shares")
    if has_close_shares or not set(by) <= set(stats.get("by") or ()):
        return None
    return min(int(stats.get("exact_degree_in_groups", 0)), 2 * order)


def _notes(table: pd.DataFrame, strangers: list[Any]) -> list[str]:
    notes = []
    if empty := [group_name(value) for value in table.index[table["n_scenarios"] == 0]]:
        notes.append(f"These groups have no scenario: {listing(empty)}.")
    if strangers:
        names = listing(map(group_name, strangers))
        notes.append(f"Some scenarios are in groups that the panel lacks: {names}.")
    return notes


def _measure_groups(
    runner: Runner,
    profiles: dict[int, Profile],
    order: int,
    directions: Floats,
    levels: tuple[float, ...],
) -> list[GroupFigures]:
    """Measure each group of the runner's panel, in its own standardised variables."""
    n_used, width = runner.tally.used, directions.shape[1]

    def read(statistics: Mapping[int, Statistic], stage: str = NARROWING_STAGE) -> dict[int, Any]:
        by_group = ByGroup({key: profiles[key].of_tiles(own) for key, own in statistics.items()})
        found: dict[int, Any] = runner.read(by_group, stage)
        if runner.tally.used != n_used or len(found) < len(statistics):
            raise changing_values()
        return found

    searches, budget = {}, min(_ALL_BINS // len(profiles), 2**16)
    for key, profile in profiles.items():
        losses = -directions * (profile.spread.deviation > 0)
        searches[key] = loss_search(profile, losses, np.array(levels), budget)
    products = Products(width, order)
    statistics = {key: {"bins": own.bins(), "products": products} for key, own in searches.items()}
    first = read({key: Together(own) for key, own in statistics.items()}, FIRST_STAGE)
    weights = {key: profile.total_weight for key, profile in profiles.items()}
    narrow(searches, {key: own.pop("bins") for key, own in first.items()}, weights, read)
    return [
        GroupFigures(
            position=int(profile.wanted.positions[0]),
            spread=profile.spread,
            moments=first[key]["products"][halves(width, order)] / weights[key],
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
    statistics = Together({"spreads": ByGroup({}, ColumnSpread()), "samples": sample})
    found, profiles = runner.read(Prepared(prepare, statistics), "survey"), {}
    for key, (ranked, floor) in found["samples"].items():
        drawn = Draw(ranked.rows, floor).weighted(IMPORTANCE)
        profiles[key] = Profile(prepare, found["spreads"][key], equally_likely(drawn), drawn[:1])
    return profiles


def _equally_important(block: Block) -> Iterator[Offer]:
    coded = Coded.of(block)
    yield Offer(coded, np.full(len(block.values), IMPORTANCE), np.zeros(len(coded.keys)))
