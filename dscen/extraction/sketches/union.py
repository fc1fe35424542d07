"""The union of any number of weighted rows in flat memory, thinned whenever they grow too many.

A union of sets that each have their own rows' moments has the moments of all those rows. So
thinning again and again loses no exactness.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.engine import Runner
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.keys import refuse_too_many_groups
from dscen.engine.passes import Scan, ScanRequest, is_wide, scan_panel
from dscen.engine.passes.importance import Importance
from dscen.engine.passes.sweep import signed_sweep
from dscen.extraction.sketches.thinning import Thinning
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.monomials import Mismatch, moment_matrix
from dscen.numerics.rows import Rows, priority_sample, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import each_apart

_MOST_VALUES = 2**24
"""The union is thinned once its rows take 128 MiB, if they are at least twice its size."""
_POOL_ROWS = 4096


@dataclass(frozen=True)
class Piece:
    """Weighted rows with their labels, and a random number from (0, 1] for each."""

    rows: Rows
    uniforms: Floats
    labels: pd.DataFrame
    groups: Integers
    """A number for each row's group, which is 0 where there are no groups."""

    def __getitem__(self, chosen: Integers) -> "Piece":
        return Piece(
            self.rows[chosen], self.uniforms[chosen], self.labels.iloc[chosen], self.groups[chosen]
        )


class Union:
    """Takes pieces one after another, and gives at most `thinning.size` rows for them all."""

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
        self._pieces: list[Piece] = []
        self.n_rows = 0

    def add(self, piece: Piece) -> None:
        # Beside its values, a row takes a position, a weight, a random number and a priority.
        most_rows = max(_MOST_VALUES // (len(self.variables) + 4), 2 * self.thinning.size)
        if self.n_rows + len(piece.rows) > most_rows and self.n_rows > self.thinning.size:
            self._thin()
        self._pieces.append(piece)
        self.n_rows += len(piece.rows)

    def lower_order(self, order: int) -> None:
        """Keep no moments above this order from now on, since the next piece does not have them."""
        self.thinning = replace(self.thinning, order=min(self.thinning.order, order))
        self.promised_degree = min(self.promised_degree, 2 * order)
        self.degree_in_groups = min(self.degree_in_groups, 2 * order)
        degree = min(self.mismatch.exact_degree, 2 * order)
        self.mismatch = replace(self.mismatch, exact_degree=degree)

    def result(self) -> Piece:
        """Return the rows that stand for all, with the same total weight."""
        if self.n_rows > self.thinning.size:
            self._thin()
        return _joined(self._pieces)

    def _thin(self) -> None:
        source = _Pieces(self._pieces, self.variables)
        thinned = self._thin_each_group(source) if self.by else _thin(source, self.thinning)
        self._pieces, self.n_rows = [thinned.piece], len(thinned.piece.rows)
        self.is_whole = False
        self.promised_degree = min(self.promised_degree, thinned.promised_degree)
        before, found = self.mismatch, thinned.mismatch
        self.mismatch = Mismatch(
            before.error + found.error,
            before.worst + found.worst,
            min(before.exact_degree, found.exact_degree),
        )

    def _thin_each_group(self, source: "_Pieces") -> "_Thinned":
        keys = np.concatenate([piece.groups for piece in self._pieces])
        _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
        refuse_too_many_groups(len(counts))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
        weights = np.bincount(codes, np.concatenate([piece.rows.weights for piece in self._pieces]))
        thinnings = self.thinning.of_groups(weights / weights.sum(), counts)

        def thin(number: int) -> _Thinned:
            own = source.take(members[number])
            if len(own.rows) > thinnings[number].size:
                return _thin(_Pieces([own], self.variables), thinnings[number])
            degree = 2 * self.thinning.order
            return _Thinned(own, Mismatch(0.0, 0.0, degree), degree)

        groups = list(each_apart(thin, range(len(counts))))
        degrees = [group.mismatch.exact_degree for group in groups]
        self.degree_in_groups = min(self.degree_in_groups, *degrees)
        piece = _joined([group.piece for group in groups])
        runner = Runner(Panel(source, is_searched=True), in_this_thread=True)
        scan = scan_panel(runner, ScanRequest(self.thinning.order, matrix=False, n_random=1))
        overall = scan.mismatch(piece.rows.weighing(piece.rows.weights / scan.total_weight))
        return _Thinned(piece, overall, min(group.promised_degree for group in groups))


class _Thinned(NamedTuple):
    piece: Piece
    mismatch: Mismatch
    promised_degree: int


def _thin(source: "_Pieces", thinning: Thinning) -> _Thinned:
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
    piece = source.take(rows.positions)
    uniforms = uniform_numbers(rows.positions, priority_key(thinning.seed, runner.panel.n_rows))
    if thinning.can_tilt and scan.sample_chances is not None:
        # A row stayed because its number was below its chance. Their ratio is uniform again, and
        # keeps the row's priority, so it hardly matters where the thinnings fall.
        _, own, drawn = np.intersect1d(rows.positions, scan.sample.positions, return_indices=True)
        uniforms[own] = np.minimum(piece.uniforms[own] / scan.sample_chances[drawn], 1.0)
    weighted = piece.rows.weighing(rows.weights * scan.total_weight)
    return _Thinned(replace(piece, rows=weighted, uniforms=uniforms), scan.mismatch(rows), degree)


def _with_own_sample(scan: Scan, source: "_Pieces", size: int) -> Scan:
    """Draw the sample by the rows' own random numbers, and by their exact whitening.

    A row is then about as likely to stay whichever other parts are merged with its own, so two
    windows that share most of their parts share most of their rows.
    """
    importance = scan.importance if is_wide(len(source.variables)) else _exact_importance(scan)
    masses = [piece.rows.weights * importance(piece.rows.values) for piece in source.pieces]
    uniforms = [piece.uniforms for piece in source.pieces]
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


def _joined(pieces: Sequence[Piece]) -> Piece:
    rows = Rows.joined([piece.rows for piece in pieces])
    uniforms = np.concatenate([piece.uniforms for piece in pieces])
    groups = np.concatenate([piece.groups for piece in pieces])
    return Piece(rows, uniforms, _joined_labels([piece.labels for piece in pieces]), groups)


def _joined_labels(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack the labels. Whole numbers that only some pieces have must not become floats."""
    shared = set.intersection(*(set(table.columns) for table in tables))
    nullable = []
    for table in tables:
        whole = [name for name in table if name not in shared and table[name].dtype.kind in "iu"]
        nullable.append(table.astype(dict.fromkeys(whole, "Int64")) if whole else table)
    return pd.concat(nullable, ignore_index=True)


class _Pieces(Source):
    """Pieces in memory as a weighted panel, with a block for each."""

    def __init__(self, pieces: Sequence[Piece], variables: tuple[str, ...]):
        bounds = np.cumsum([0, *(len(piece.rows) for piece in pieces)])
        super().__init__(name="the merged rows", variables=variables, bounds=bounds, weighted=True)
        self.pieces = pieces

    def part(self, first: int, last: int) -> "_Blocks":
        return _Blocks([piece.rows for piece in self.pieces[first:last]])

    def take(self, places: Integers) -> Piece:
        """Return the rows at these ascending places."""
        groups = np.split(places, np.searchsorted(places, self.bounds[1:-1]))
        owners = zip(self.pieces, groups, self.bounds, strict=False)
        return _joined([piece[own - start] for piece, own, start in owners if len(own)])

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        labels = self.take(rows).labels
        return labels if names is None else labels[list(names)]

    def fingerprint(self) -> str:
        raise TypeError("Rows in memory are never checkpointed.")


@dataclass(frozen=True, repr=False)
class _Blocks:
    """Puts each piece's weights beside its values only when that piece is read."""

    rows: Sequence[Rows]

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(_with_weights, self.rows)


def _with_weights(rows: Rows) -> NDArray[Any]:
    return np.column_stack([rows.values, rows.weights])
