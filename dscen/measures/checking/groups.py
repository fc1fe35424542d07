"""Scenarios against a panel, group by group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Runner
from dscen.engine.panel.keys import group_name, group_values, in_group_order, places_of_values
from dscen.measures.checking.findings import TailErrors
from dscen.measures.checking.group_figures import GroupFigures, measure_groups
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT, mismatch
from dscen.numerics.risk import weighted_cvar
from dscen.phrases import listing
from dscen.results.pairing import Pairing, places_in_groups
from dscen.sources.grouping import groups_named_by

_ERRORS = ("moment_error", "long_only", "long_short")


@dataclass(frozen=True)
class GroupCheck:
    """Compares scenarios with the groups of the pairing's panel, which `with_groups` made."""

    pairing: Pairing
    order: int
    directions: Floats
    levels: tuple[float, ...]

    def findings(self, runner: Runner, from_panel: bool | None) -> dict[str, Any]:
        """Read the panel, and return the members of `Check` that concern groups, and notes."""
        pairing, by = self.pairing, groups_named_by(self.pairing.panel)
        figures = measure_groups(runner, pairing.columns, self.order, self.directions, self.levels)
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
        pairing, by = self.pairing, groups_named_by(self.pairing.panel)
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
        halves = (np.split(array, 2) for array in (figures.directions, figures.cvars, claimed))
        tails = [
            TailErrors(
                levels=self.levels, directions=directions, panel=actual, scenarios=own
            ).median
            for directions, actual, own in zip(*halves, strict=True)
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
