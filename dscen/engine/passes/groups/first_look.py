"""Stage 0 for groups: some rows of each, from a few blocks, and a guess at its size."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Runner, Statistic
from dscen.engine.passes.first_rows import first_blocks
from dscen.engine.passes.groups.summaries import BestInGroups, Budget, Coded, Offer, merged_totals
from dscen.engine.statistic import member, nested
from dscen.numerics.rows import Rows

_MOST_VALUES = 2**20


class Glimpse(NamedTuple):
    """Random rows of a group, and its likely rows and weight in the whole panel."""

    rows: Rows
    n_rows: float
    """Like the weight, it is 0 unless the group was in every block that was read."""
    weight: float


@dataclass(frozen=True)
class _FirstLook(Statistic):
    """It finishes as the groups' totals, and their random rows."""

    sample: BestInGroups

    def start(self) -> dict[str, Any]:
        return {"totals": {}, "sample": self.sample.start()}

    def add(self, state: dict[str, Any], rows: Block) -> dict[str, Any]:
        coded = Coded.of(rows)
        offer = Offer(coded, np.ones(len(rows.values)), np.zeros(len(coded.keys)))
        return {
            "totals": merged_totals(state["totals"], coded.totals()),
            "sample": self.sample.add(state["sample"], offer),
        }

    def pack(self, state: dict[str, Any]) -> Partial:
        return nested({"totals": state["totals"], "sample": self.sample.pack(state["sample"])})

    def merge(self, left: Partial, right: Partial) -> Partial:
        totals = merged_totals(member(left, "totals"), member(right, "totals"))
        sample = self.sample.merge(member(left, "sample"), member(right, "sample"))
        return nested({"totals": totals, "sample": sample})

    def finish(self, total: Partial) -> tuple[Partial, dict[int, Any]]:
        return member(total, "totals"), self.sample.finish(member(total, "sample"))


def first_look(runner: Runner, wanted: int) -> dict[int, Glimpse]:
    """Glimpse the groups of a few blocks, by their keys, with up to `wanted` rows of each."""
    panel, width = runner.panel, runner.panel.n_variables
    budget = Budget(_MOST_VALUES // (width + 4), min(max(64, 4 * width), 256), wanted)
    look, blocks = _FirstLook(BestInGroups(budget, key=0)), first_blocks(panel, wanted)
    totals, samples = runner.read(look, "frame", blocks)
    factor = panel.n_rows / np.diff(panel.source.bounds)[blocks].sum()
    if not totals:
        # Those blocks may hold no usable row. A whole pass finds some, or says why there are none.
        (totals, samples), factor = runner.read(look, "frame"), 1.0
    # Of a group that some blocks lack, as in a sorted panel, these few say little.
    is_spread = (totals["blocks"] >= max(totals["blocks"].max(), len(blocks))) | (factor == 1)
    sizes = np.where(is_spread, factor * np.array([totals["rows"], totals["weight"]]), 0.0)
    glimpses = {}
    for key, (n_rows, weight) in zip(totals["keys"].tolist(), sizes.T.tolist(), strict=True):
        ranked, floor = samples[key]
        rows = ranked.rows.weighing(np.maximum(ranked.rows.weights, floor))
        glimpses[key] = Glimpse(rows, n_rows, weight)
    return glimpses
