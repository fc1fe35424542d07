"""The union of any number of weighted rows in flat memory, thinned whenever they grow too many.

A union of sets that each have their own rows' moments has the moments of all those rows. So
thinning again and again loses no exactness.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine import Runner
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.keys import refuse_too_many_groups
from dscen.engine.passes import Scan, ScanRequest, is_wide, scan_panel
from dscen.engine.passes.pool import Importance
from dscen.engine.passes.sweep import signed_sweep
from dscen.extraction.options import Options
from dscen.extraction.result import provenance
from dscen.extraction.sketches.thinning import Thinning, notes_on_degree, warn_of_missed_moments
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.monomials import Mismatch, moment_matrix
from dscen.numerics.rows import Rows, priority_sample, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import each_apart
from dscen.results.members import SKETCH
from dscen.results.scenarios import Scenarios

_MOST_VALUES = 2**24
"""The union is thinned once its rows take 128 MiB, if they are at least twice its size."""
_POOL_ROWS = 4096


@dataclass(frozen=True)
class Batch:
    """Weighted rows with their labels, and a random number from (0, 1] for each."""

    rows: Rows
    uniforms: Floats
    labels: pd.DataFrame
    groups: Integers
    """A number for each row's group, which is 0 where there are no groups."""

    def __getitem__(self, chosen: Integers) -> "Batch":
        return Batch(
            self.rows[chosen], self.uniforms[chosen], self.labels.iloc[chosen], self.groups[chosen]
        )


class Union:
    """Takes batches one after another, and gives at most `thinning.size` rows for them all."""

    def __init__(self, variables: tuple[str, ...], thinning: Thinning, by: tuple[str, ...]):
        self.variables, self.thinning = variables, thinning
        self.by = by
        """The labels whose groups keep their shares and their moments."""
        self.degree_in_groups = 2 * thinning.order
        self.is_whole = True
        """Whether no row has been left out so far."""
        self.mismatch = Mismatch(0.0, 0.0, 2 * thinning.order)
        """The errors of all thinnings so far, added up."""
        self.promised_degree = 2 * thinning.order
        self._batches: list[Batch] = []
        self.n_rows = 0

    def add(self, batch: Batch) -> None:
        # Beside its values, a row takes a position, a weight, a random number and a priority.
        most_rows = max(_MOST_VALUES // (len(self.variables) + 4), 2 * self.thinning.size)
        if self.n_rows + len(batch.rows) > most_rows and self.n_rows > self.thinning.size:
            self._thin()
        self._batches.append(batch)
        self.n_rows += len(batch.rows)

    def lower_order(self, order: int) -> None:
        """Keep no moments above this order from now on, since the next batch does not have them."""
        self.thinning = replace(self.thinning, order=min(self.thinning.order, order))
        self.promised_degree = min(self.promised_degree, 2 * order)
        self.degree_in_groups = min(self.degree_in_groups, 2 * order)
        degree = min(self.mismatch.exact_degree, 2 * order)
        self.mismatch = replace(self.mismatch, exact_degree=degree)

    def result(self) -> Batch:
        """Return the rows that stand for all, with the same total weight."""
        if self.n_rows > self.thinning.size:
            self._thin()
        return _joined(self._batches)

    def _thin(self) -> None:
        source = _Batches(self._batches, self.variables)
        thinned = self._thin_each_group(source) if self.by else _thin(source, self.thinning)
        self._batches, self.n_rows = [thinned.batch], len(thinned.batch.rows)
        self.is_whole = False
        self.promised_degree = min(self.promised_degree, thinned.promised_degree)
        before, found = self.mismatch, thinned.mismatch
        self.mismatch = Mismatch(
            before.error + found.error,
            before.worst + found.worst,
            min(before.exact_degree, found.exact_degree),
        )

    def _thin_each_group(self, source: "_Batches") -> "_Thinned":
        keys = np.concatenate([batch.groups for batch in self._batches])
        _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
        refuse_too_many_groups(len(counts))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
        weights = np.bincount(
            codes, np.concatenate([batch.rows.weights for batch in self._batches])
        )
        thinnings = self.thinning.of_groups(weights / weights.sum(), counts)

        def thin(number: int) -> _Thinned:
            own = source.take(members[number])
            if len(own.rows) > thinnings[number].size:
                return _thin(_Batches([own], self.variables), thinnings[number])
            degree = 2 * self.thinning.order
            return _Thinned(own, Mismatch(0.0, 0.0, degree), degree)

        groups = list(each_apart(thin, range(len(counts))))
        degrees = [group.mismatch.exact_degree for group in groups]
        self.degree_in_groups = min(self.degree_in_groups, *degrees)
        batch = _joined([group.batch for group in groups])
        runner = Runner(Panel(source, is_searched=True), in_this_thread=True)
        scan = scan_panel(runner, ScanRequest(self.thinning.order, matrix=False, n_random=1))
        overall = scan.mismatch(batch.rows.weighing(batch.rows.weights / scan.total_weight))
        return _Thinned(batch, overall, min(group.promised_degree for group in groups))


@dataclass
class Totals:
    """The account of the panels that were laid end to end. A count is `None` once it is unknown."""

    n_rows: int | None = 0
    n_dropped: int = 0
    n_positions: int | None = 0
    total_weight: float = 0.0
    has_positions: bool = True
    is_whole: bool = True
    exact_degree: int | None = None
    """The least of the parts', or `None` where the rows were the panels' own."""
    degree_in_groups: float = math.inf
    has_exact_shares: bool = True
    moment_error: float = 0.0
    """The largest of the parts'."""
    notes: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)


def sketch_of_union(union: Union, totals: Totals, **stats: Any) -> Scenarios:
    """Thin the union for the last time, and say what is exact in the result."""
    batch, order = union.result(), union.thinning.order
    degree = union.mismatch.exact_degree
    if degree < union.promised_degree:
        warn_of_missed_moments(union.mismatch.worst)
    is_guaranteed = degree < union.promised_degree or degree == 2 * order
    notes = totals.notes + notes_on_degree(union.promised_degree, order)
    if totals.exact_degree is not None and totals.exact_degree < degree:
        degree, is_guaranteed = totals.exact_degree, False
        notes.append(
            f"A part is not known to be exact above degree {degree}, so the merge is not either."
        )
    if union.by:
        stats["by"], stats["n_groups"] = list(union.by), len(np.unique(batch.groups))
        stats["exact_degree_in_groups"] = min(union.degree_in_groups, totals.degree_in_groups)
        if not totals.has_exact_shares:
            # A group then mixes its parts in other proportions than the panels do.
            stats |= {"close_shares": True, "exact_degree_in_groups": 0}
    counts = {"n_rows": totals.n_rows, "n_positions": totals.n_positions}
    stats |= {key: count for key, count in counts.items() if count is not None}
    stats |= {
        "n_dropped": totals.n_dropped,
        "total_weight": totals.total_weight,
        "exact_degree": degree,
        "exact_guaranteed": is_guaranteed,
        "is_whole": totals.is_whole and union.is_whole,
        "seconds": {"total": time.perf_counter() - totals.started},
        "notes": notes,
    }
    return Scenarios(
        points=batch.rows.values,
        weights=batch.rows.weights / batch.rows.weights.sum(),
        rows=batch.rows.positions if totals.has_positions else None,
        variables=union.variables,
        labels=batch.labels,
        order=order,
        method=SKETCH,
        moment_error=totals.moment_error + union.mismatch.error,
        exact=degree >= 2 * order,
        stats={"passes": 0, "resumed": False}
        | provenance(Options(seed=union.thinning.seed))
        | stats,
        sources=tuple(dict.fromkeys(totals.sources)),
    )


class _Thinned(NamedTuple):
    batch: Batch
    mismatch: Mismatch
    promised_degree: int


def _thin(source: "_Batches", thinning: Thinning) -> _Thinned:
    """Scan the rows in memory as any other panel, and thin them."""
    runner = Runner(Panel(source, is_searched=True), in_this_thread=True)
    request = thinning.request(runner.panel.n_rows)
    if thinning.can_tilt:
        scan = scan_panel(runner, replace(request, n_random=_POOL_ROWS))
        scan = _with_own_sample(scan, source, thinning.sample_size)
    else:
        scan = scan_panel(runner, request)
    rows, degree = thinning.thin(scan, partial(signed_sweep, runner))
    rows = rows[np.argsort(rows.positions)]
    batch = source.take(rows.positions)
    uniforms = uniform_numbers(rows.positions, priority_key(thinning.seed, runner.panel.n_rows))
    if thinning.can_tilt and scan.sample_chances is not None:
        # A row stayed because its number was below its chance. Their ratio is uniform again, and
        # keeps the row's priority, so it hardly matters where the thinnings fall.
        _, own, drawn = np.intersect1d(rows.positions, scan.sample.positions, return_indices=True)
        uniforms[own] = np.minimum(batch.uniforms[own] / scan.sample_chances[drawn], 1.0)
    weighted = batch.rows.weighing(rows.weights * scan.total_weight)
    return _Thinned(replace(batch, rows=weighted, uniforms=uniforms), scan.mismatch(rows), degree)


def _with_own_sample(scan: Scan, source: "_Batches", size: int) -> Scan:
    """Draw the sample by the rows' own random numbers, and by their exact whitening.

    A row is then about as likely to stay whichever other parts are merged with its own, so two
    windows that share most of their parts share most of their rows.
    """
    importance = scan.importance if is_wide(len(source.variables)) else _exact_importance(scan)
    masses = [batch.rows.weights * importance(batch.rows.values) for batch in source.batches]
    uniforms = [batch.uniforms for batch in source.batches]
    places, chances = priority_sample(np.concatenate(masses), np.concatenate(uniforms), size)
    drawn = source.take(places).rows
    sample = Rows(places, drawn.values, drawn.weights / chances / scan.total_weight)
    scan = replace(scan, sample=sample, sample_chances=chances, importance=importance, whole=False)
    return scan.with_common(scan.common)


def _exact_importance(scan: Scan) -> Importance:
    scaling = scan.scaling
    width = len(scaling.scale)
    correlations = moment_matrix(scan.standard_moments, width, 1)[1:, 1:]
    standard = replace(Whitening.diagonal(scaling.anchor, scaling.scale), shift=scaling.shift)
    return Importance(standard.refined(np.zeros(width), correlations), far_tails=True)


def _joined(batches: Sequence[Batch]) -> Batch:
    rows = Rows.joined([batch.rows for batch in batches])
    uniforms = np.concatenate([batch.uniforms for batch in batches])
    groups = np.concatenate([batch.groups for batch in batches])
    return Batch(rows, uniforms, _joined_labels([batch.labels for batch in batches]), groups)


def _joined_labels(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack the labels. Whole numbers that only some batches have must not become floats."""
    shared = set.intersection(*(set(table.columns) for table in tables))
    nullable = []
    for table in tables:
        whole = [name for name in table if name not in shared and table[name].dtype.kind in "iu"]
        nullable.append(table.astype(dict.fromkeys(whole, "Int64")) if whole else table)
    return pd.concat(nullable, ignore_index=True)


class _Batches(Source):
    """Batches in memory as a weighted panel, with a block for each."""

    def __init__(self, batches: Sequence[Batch], variables: tuple[str, ...]):
        bounds = np.cumsum([0, *(len(batch.rows) for batch in batches)])
        super().__init__(name="the merged rows", variables=variables, bounds=bounds, weighted=True)
        self.batches = batches

    def part(self, first: int, last: int) -> "_Blocks":
        return _Blocks([batch.rows for batch in self.batches[first:last]])

    def take(self, places: Integers) -> Batch:
        """Return the rows at these ascending places."""
        groups = np.split(places, np.searchsorted(places, self.bounds[1:-1]))
        owners = zip(self.batches, groups, self.bounds, strict=False)
        return _joined([batch[own - start] for batch, own, start in owners if len(own)])

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        labels = self.take(rows).labels
        return labels if names is None else labels[list(names)]


@dataclass(frozen=True, repr=False)
class _Blocks:
    """Puts each batch's weights beside its values only when that batch is read."""

    rows: Sequence[Rows]

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(_with_weights, self.rows)


def _with_weights(rows: Rows) -> NDArray[Any]:
    return np.column_stack([rows.values, rows.weights])
