"""Scenarios against a panel, group by group, from reads that all groups share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Block, Prepared, Statistic, Together
from dscen.engine.panel.keys import group_name, group_values, in_group_order, places_of_values
from dscen.engine.passes.by_group import BestInGroups, Budget, ByGroup, Coded, Offer
from dscen.engine.passes.profile import IMPORTANCE, Profile, Sample
from dscen.engine.passes.summaries import ColumnSpread, Draw
from dscen.measures.findings import FAMILIES, TailErrors
from dscen.measures.narrowing import Measurement, together
from dscen.measures.panel_figures import PanelFigures, panel_figures, require_room_for_check
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT, mismatch
from dscen.numerics.risk import weighted_cvar
from dscen.phrases import listing
from dscen.results.pairing import Pairing, places_in_groups

_ERRORS = ("moment_error", *FAMILIES)
_SAMPLE_VALUES = 2**22
_ALL_DIRECTIONS, _LEAST_DIRECTIONS = 6400, 8
"""Of each family, the groups share so many, as their bins take memory in every task."""


def group_survey(width: int) -> Statistic:
    """Make the statistic from which `GroupCheck.begin` profiles each group."""
    budget = Budget(_SAMPLE_VALUES // (width + 4), 16, 2**14)
    sample = Prepared(_equally_important, BestInGroups(budget, key=0))
    return Together({"spreads": ByGroup({}, ColumnSpread()), "samples": sample})


@dataclass(frozen=True)
class GroupCheck:
    """Compares scenarios with the groups of the pairing's panel, which `with_groups` made."""

    pairing: Pairing
    order: int
    directions: Floats
    levels: tuple[float, ...]
    profiles: dict[int, Profile]
    """The `wanted` rows of each are just one of its own."""

    @classmethod
    def begin(
        cls,
        survey: Mapping[str, Any],
        pairing: Pairing,
        order: int,
        directions: Floats,
        levels: tuple[float, ...],
    ) -> "GroupCheck":
        """Profile the groups, and refuse more than can be measured in memory."""
        profiles = {}
        for key, (ranked, floor) in survey["samples"].items():
            spread, sample = survey["spreads"][key], Sample.of(Draw(ranked.rows, floor))
            profiles[key] = Profile(spread, sample, ranked.rows[:1])
        count = max(_ALL_DIRECTIONS // len(profiles), _LEAST_DIRECTIONS)
        directions = np.vstack([own[:count] for own in np.split(directions, len(FAMILIES))])
        require_room_for_check(
            len(pairing.columns), order, len(directions), len(levels), n_groups=len(profiles)
        )
        return cls(pairing, order, directions, levels, profiles)

    def findings(self, from_panel: bool | None) -> Measurement[dict[str, Any]]:
        """Measure the members of `Check` that concern groups, and notes."""
        pairing, by, levels = self.pairing, self.pairing.panel.by, np.array(self.levels)
        measurements = {
            key: panel_figures(
                profile, self.order, self.directions, levels, {}, with_quantiles=False
            )
            for key, profile in self.profiles.items()
        }
        by_key = yield from together(measurements, ByGroup)
        figures = [by_key[key] for key in self.profiles]
        members = np.array([own.wanted.positions[0] for own in self.profiles.values()])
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

    def _row(self, figures: PanelFigures, places: Integers) -> dict[str, Any]:
        weights = self.pairing.scenarios.weights[places]
        row = {"scenario_share": float(weights.sum()), "n_scenarios": len(places)}
        if not len(places):
            return row | {"exact_degree": 0} | dict.fromkeys(_ERRORS, np.nan)
        weights = weights / weights.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            points = figures.spread.scaling.standardise(self.pairing.points[places])
            found = mismatch(points, weights, figures.moments, self.order)
        claimed = weighted_cvar(points @ figures.losses.T, weights, self.levels).T
        arrays = (self.directions, figures.cvars, claimed)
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


def _equally_important(block: Block) -> Iterator[Offer]:
    coded = Coded.of(block)
    yield Offer(coded, np.full(len(block.values), IMPORTANCE), np.zeros(len(coded.keys)))
