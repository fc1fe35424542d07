"""The union of any number of weighted rows in flat memory, thinned whenever they grow too many.

A union of sets that each have their own rows' moments has the moments of all those rows. So
thinning again and again loses no exactness.
"""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dscen.engine import Runner
from dscen.engine.panel.keys import refuse_too_many_groups
from dscen.engine.passes import Scan, ScanRequest, is_wide, scan_panel
from dscen.engine.passes.importance import Importance
from dscen.engine.passes.sweep import signed_sweep
from dscen.errors import DscenError
from dscen.extraction.options import Options
from dscen.extraction.result import provenance
from dscen.extraction.sketches.thinning import Thinning, notes_on_degree, warn_of_missed_moments
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.monomials import Mismatch, moment_matrix
from dscen.numerics.rows import Rows, priority_sample, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import each_apart
from dscen.phrases import listing
from dscen.results.members import SKETCH
from dscen.results.scenarios import Scenarios
from dscen.sources.opening import open_as_given

_MOST_VALUES = 2**24
"""The union is thinned once its rows take 128 MiB, if they are at least twice its size."""
_POOL_ROWS = 4096
_ANY_DEGREE = sys.maxsize
"""Stands for a degree that nothing has limited so far."""


@dataclass(frozen=True)
class Batch:
    """Weighted rows with their labels, and a random number from (0, 1] for each."""

    rows: Rows
    uniforms: Floats
    labels: pd.DataFrame

    def __getitem__(self, chosen: Integers) -> "Batch":
        return Batch(self.rows[chosen], self.uniforms[chosen], self.labels.iloc[chosen])

    def groups(self, by: Sequence[str]) -> Integers:
        """Number the rows' groups from 0."""
        return (
            self.labels.groupby(list(by), sort=False, dropna=False, observed=True)
            .ngroup()
            .to_numpy()
        )


@dataclass
class Union:
    """Takes batches one after another, and gives at most `thinning.size` rows for them all.

    It keeps the account of the panels that they stand for. A count is `None` once it is unknown.
    """

    variables: tuple[str, ...]
    thinning: Thinning
    by: tuple[str, ...]
    """The labels whose groups keep their shares and their moments."""
    n_rows: int | None = 0
    n_positions: int | None = 0
    n_dropped: int = 0
    total_weight: float = 0.0
    sources: dict[str, None] = field(default_factory=dict)
    has_positions: bool = True
    is_whole: bool = True
    """Whether no row of the panels has been left out."""
    has_exact_shares: bool = True
    degree_in_groups: int = _ANY_DEGREE
    degree_of_parts: int = _ANY_DEGREE
    error_of_parts: float = 0.0
    batches: list[Batch] = field(default_factory=list)
    n_held: int = 0
    mismatches: list[Mismatch] = field(default_factory=list)
    """What each thinning has missed."""
    promised_degree: int = _ANY_DEGREE
    started: float = field(default_factory=time.perf_counter)

    def columns_in(self, variables: Sequence[str], title: str) -> Integers:
        """Find the union's variables among those of a part or block, which must have no others."""
        if other := set(variables) ^ set(self.variables):
            raise DscenError(
                f"The variables of {title} differ from the first one's: only one of them has "
                f"{listing(sorted(other))}. Open each panel with the same --variables (variables=)."
            )
        return pd.Index(variables).get_indexer(pd.Index(self.variables))

    def add(self, batch: Batch, weight: float) -> None:
        """Take rows that have this weight in all."""
        # Beside its values, a row takes a position, a weight, a random number and a priority.
        most_rows = max(_MOST_VALUES // (len(self.variables) + 4), 2 * self.thinning.size)
        if self.n_held + len(batch.rows) > most_rows and self.n_held > self.thinning.size:
            self._thin()
        self.batches.append(batch)
        self.n_held += len(batch.rows)
        self.total_weight += weight

    def count(
        self, n_rows: int | None, n_positions: int | None, n_dropped: int, sources: Sequence[str]
    ) -> None:
        """Add one more panel to the account, with the paths that the result must not replace."""
        self.n_rows = _sum_if_known(self.n_rows, n_rows)
        self.n_positions = _sum_if_known(self.n_positions, n_positions)
        self.n_dropped += n_dropped
        self.sources.update(dict.fromkeys(sources))

    def record(self, mismatch: Mismatch, promised_degree: int) -> None:
        """Add one more thinning to the account."""
        self.is_whole, self.promised_degree = False, min(self.promised_degree, promised_degree)
        self.mismatches.append(mismatch)

    def as_sketch(self, notes: Sequence[str] = (), **stats: Any) -> Scenarios:
        """Thin the rows for the last time, and say what is exact in the result."""
        if self.n_held > self.thinning.size:
            self._thin()
        batch, order = _joined(self.batches), self.thinning.order
        promised = min(self.promised_degree, 2 * order)
        degree = min([2 * order, *(missed.exact_degree for missed in self.mismatches)])
        if degree < promised:
            warn_of_missed_moments(sum(missed.worst for missed in self.mismatches))
        is_guaranteed = degree < promised or degree == 2 * order
        notes = [*notes, *notes_on_degree(promised, order)]
        if self.degree_of_parts < degree:
            degree, is_guaranteed = self.degree_of_parts, False
            notes.append(
                f"A part is not known to be exact above degree {degree}, so neither is the merge."
            )
        if self.by:
            stats["by"], stats["n_groups"] = list(self.by), int(batch.groups(self.by).max()) + 1
            stats["exact_degree_in_groups"] = min(self.degree_in_groups, 2 * order)
            if not self.has_exact_shares:
                # A group then mixes its parts in other proportions than the panels do.
                stats |= {"close_shares": True, "exact_degree_in_groups": 0}
        counts = {"n_rows": self.n_rows, "n_positions": self.n_positions}
        stats |= {key: count for key, count in counts.items() if count is not None}
        stats |= provenance(Options(seed=self.thinning.seed)) | {
            "n_dropped": self.n_dropped,
            "total_weight": self.total_weight,
            "exact_degree": degree,
            "exact_guaranteed": is_guaranteed,
            "is_whole": self.is_whole,
            "resumed": False,
            "seconds": {"total": time.perf_counter() - self.started},
            "notes": notes,
        }
        has_positions = self.has_positions and self.n_positions is not None
        return Scenarios(
            points=batch.rows.values,
            weights=batch.rows.weights / batch.rows.weights.sum(),
            rows=batch.rows.positions if has_positions else None,
            variables=self.variables,
            labels=batch.labels,
            order=order,
            method=SKETCH,
            moment_error=self.error_of_parts + sum(missed.error for missed in self.mismatches),
            exact=degree == 2 * order,
            stats=stats,
            sources=tuple(self.sources),
        )

    def _thin(self) -> None:
        held, self.batches = _joined(self.batches), []
        thinned = self._thin_each_group(held) if self.by else _thin(held, self.thinning)
        self.batches, self.n_held = [thinned.batch], len(thinned.batch.rows)
        self.record(thinned.mismatch, thinned.promised_degree)

    def _thin_each_group(self, held: Batch) -> "_Thinned":
        codes = held.groups(self.by)
        counts = np.bincount(codes)
        refuse_too_many_groups(len(counts))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
        weights = np.bincount(codes, held.rows.weights)
        thinnings = self.thinning.of_groups(weights / weights.sum(), counts)
        groups = list(
            each_apart(lambda g: _thin(held[members[g]], thinnings[g]), range(len(counts)))
        )
        degrees = [group.mismatch.exact_degree for group in groups]
        self.degree_in_groups = min(self.degree_in_groups, *degrees)
        batch = _joined([group.batch for group in groups])
        request = ScanRequest(self.thinning.order, matrix=False, n_random=1)
        scan = scan_panel(_runner_of(held.rows), request)
        overall = scan.mismatch(batch.rows.weighing(batch.rows.weights / scan.total_weight))
        return _Thinned(batch, overall, min(group.promised_degree for group in groups))


class _Thinned(NamedTuple):
    batch: Batch
    mismatch: Mismatch
    promised_degree: int


def _runner_of(rows: Rows) -> Runner:
    panel = open_as_given(rows.values, row_weights=rows.weights, na_values=False)
    return Runner(panel, in_this_thread=True)


def _thin(held: Batch, thinning: Thinning) -> _Thinned:
    """Scan the rows in memory as any other panel, and thin them if they are too many."""
    if len(held.rows) <= thinning.size:
        return _Thinned(held, Mismatch(0.0, 0.0, 2 * thinning.order), 2 * thinning.order)
    runner, request = _runner_of(held.rows), thinning.request(len(held.rows))
    if thinning.can_tilt:
        scan = scan_panel(runner, replace(request, n_random=_POOL_ROWS))
        scan = _with_own_sample(scan, held, thinning.sample_size)
    else:
        scan = scan_panel(runner, request)
    rows, degree = thinning.thin(scan, partial(signed_sweep, runner))
    rows = rows[np.argsort(rows.positions)]
    batch = held[rows.positions]
    uniforms = uniform_numbers(rows.positions, priority_key(thinning.seed, len(held.rows)))
    if thinning.can_tilt and scan.sample_chances is not None:
        # A row stayed because its number was below its chance. Their ratio is uniform again, and
        # keeps the row's priority, so it hardly matters where the thinnings fall.
        _, own, drawn = np.intersect1d(rows.positions, scan.sample.positions, return_indices=True)
        uniforms[own] = np.minimum(batch.uniforms[own] / scan.sample_chances[drawn], 1.0)
    weighted = batch.rows.weighing(rows.weights * scan.total_weight)
    return _Thinned(replace(batch, rows=weighted, uniforms=uniforms), scan.mismatch(rows), degree)


def _with_own_sample(scan: Scan, held: Batch, size: int) -> Scan:
    """Draw the sample by the rows' own random numbers, and by their exact whitening.

    A row is then about as likely to stay whichever other parts are merged with its own, so two
    windows that share most of their parts share most of their rows.
    """
    values, weights = held.rows.values, held.rows.weights
    importance = scan.importance if is_wide(values.shape[1]) else _exact_importance(scan)
    blocks = np.array_split(values, -(-len(values) // rows_per_block(values.shape[1])))
    masses = weights * np.concatenate([importance(block) for block in blocks])
    places, chances = priority_sample(masses, held.uniforms, size)
    sample = Rows(places, values[places], weights[places] / chances / scan.total_weight)
    scan = replace(scan, sample=sample, sample_chances=chances, importance=importance, whole=False)
    return scan.with_common(scan.common)


def _exact_importance(scan: Scan) -> Importance:
    scaling = scan.scaling
    width = len(scaling.scale)
    correlations = moment_matrix(scan.standard_moments, width, 1)[1:, 1:]
    standard = replace(Whitening.diagonal(scaling.anchor, scaling.scale), shift=scaling.shift)
    return Importance(standard.refined(np.zeros(width), correlations), far_tails=True)


def _joined(batches: Sequence[Batch]) -> Batch:
    return Batch(
        Rows.joined([batch.rows for batch in batches]),
        np.concatenate([batch.uniforms for batch in batches]),
        joined_labels([batch.labels for batch in batches]),
    )


def joined_labels(labels: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put tables of labels one after another. Whole numbers stay such, even if some lack them."""
    shared = set.intersection(*(set(table.columns) for table in labels))
    tables = []
    for table in labels:
        whole = [name for name in table if name not in shared and table[name].dtype.kind in "iu"]
        tables.append(table.astype(dict.fromkeys(whole, "Int64")) if whole else table)
    return pd.concat(tables, ignore_index=True)


def _sum_if_known(total: int | None, count: int | None) -> int | None:
    return None if total is None or count is None else total + count
