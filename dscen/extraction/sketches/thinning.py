"""From the scan of some rows to a few of them with the same moments, and close tails at any level.

The scan draws a priority sample that over-draws far rows, and tilting restores its moments. Where
the size leaves too few rows for that, or no tilt exists, the chooser picks the rows instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from dscen.engine.passes import MOST_MOMENTS, Scan, ScanRequest
from dscen.errors import DscenError, warn
from dscen.extraction.bases import holdable_degrees
from dscen.extraction.chooser import Chooser
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.group_counts import share_count
from dscen.extraction.options import Options
from dscen.extraction.pursuit import Sweep
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows, priority_sample, uniform_numbers
from dscen.numerics.solvers.tilting import Tilting
from dscen.numerics.streams import priority_key
from dscen.numerics.tails import tuning
from dscen.phrases import counted

MOST_VALUES = 2**26
"""The most that a sketch holds. A row also has a position, a weight and two numbers to draw it."""
_ROWS_PER_MOMENT = 4
"""With fewer rows than this for each moment, a tilt hardly ever exists."""
_GOAL = EXACT / 1000
"""Errors add up over merges, so each thinning must be far more exact than a result has to be."""


def default_size(n_variables: int) -> int:
    """Return 65,536, or on a wide panel as many rows as take 128 MiB."""
    return int(np.clip(tuning.SAMPLE_VALUES // n_variables, 4096, tuning.SAMPLE_ROWS))


@dataclass(frozen=True)
class Thinning:
    """How rows of so many variables become at most `size` rows with their moments."""

    n_variables: int
    order: int
    size: int
    seed: int

    @property
    def degree(self) -> int:
        """The highest degree whose moments are few enough for any count to hold."""
        for degree in holdable_degrees(2 * self.order):
            if degree == 1 or n_monomials(self.n_variables, degree) <= MOST_MOMENTS:
                return degree
        raise AssertionError("The mean can always be held.")

    @property
    def can_tilt(self) -> bool:
        return self.size >= _ROWS_PER_MOMENT * n_monomials(self.n_variables, self.degree)

    @property
    def sample_size(self) -> int:
        """The rows to draw. Before a tilt, room is left for an exact set that it may need."""
        if self.can_tilt:
            return self.size - n_monomials(self.n_variables, self.degree)
        return max(default_size(self.n_variables), 8 * self.size)

    def require_room(self, n_rows: int) -> None:
        """Refuse a size at which more of so many rows would be kept than memory allows."""
        most = MOST_VALUES // (self.n_variables + 4)
        if min(self.size, n_rows) > most:
            raise DscenError(
                f"A sketch is held in memory, and with {counted(self.n_variables, 'variable')} the "
                f"limit is {most:,} rows, but `size` (--size) is {self.size:,}. Lower it, or leave "
                f"it out for {default_size(self.n_variables):,}."
            )

    def request(self, n_rows: int) -> ScanRequest:
        """Say what the scan of a panel of so many rows must gather."""
        n_moments = n_monomials(self.n_variables, self.degree)
        return ScanRequest(
            self.order,
            matrix=False,
            n_random=n_rows if n_rows <= self.size else self.sample_size,
            n_extreme=max(min(n_moments, self.size), 256),
            seed=self.seed,
            far_tails=True,
            seed_by_content=True,
        )

    def thin(self, scan: Scan, read_again: Sweep | None) -> tuple[Rows, int]:
        """Return the rows, and the degree up to which they should have the scan's moments."""
        if scan.fits_in(self.size):
            return scan.sample, 2 * self.order
        if not self.can_tilt:
            return self._chosen(scan, self.size, read_again)
        if len(scan.sample) > self.sample_size:
            scan = self._with_smaller_sample(scan)
        if (rows := self.tilted_sample(scan)) is not None:
            return rows, self.degree
        return self._tilted_with_exact_set(scan, read_again)

    def tilted_sample(self, scan: Scan) -> Rows | None:
        """Return the scan's sample with weights that give it the moments, if there are such."""
        assert scan.sample_chances is not None
        # A row moves the less, the likelier it was to be drawn: a sure one keeps its weight.
        importance = scan.importance(scan.sample.values)
        rows = self._tilted(scan, scan.sample, (1 - scan.sample_chances) / importance)
        return rows if len(rows) <= self.size and scan.gap(self.degree, rows) <= _GOAL else None

    def of_groups(self, shares: Floats, n_rows: Integers) -> list["Thinning"]:
        """Share the size among groups: first for their means, then for their other moments."""
        if self.size < len(shares):
            raise DscenError(
                f"A sketch of {self.size:,} rows cannot hold {len(shares):,} groups. The smallest "
                f"`size` (--size) that works is {len(shares):,}."
            )
        needs = [n_monomials(self.n_variables, k) for k in reversed(holdable_degrees(self.degree))]
        needs.append(_ROWS_PER_MOMENT * needs[-1])
        sizes = share_count(self.size, shares, [np.full(len(shares), n) for n in needs], n_rows)
        return [replace(self, size=size) for size in sizes.tolist()]

    def _with_smaller_sample(self, scan: Scan) -> Scan:
        """Draw again from a group's sample, which was gathered before its size was known."""
        sample = scan.sample
        uniforms = uniform_numbers(sample.positions, priority_key(self.seed, len(sample)))
        masses = sample.weights * scan.importance(sample.values)
        places, chances = priority_sample(masses, uniforms, self.sample_size)
        assert scan.sample_chances is not None
        return replace(
            scan,
            sample=sample[places].weighing(sample.weights[places] / chances),
            sample_chances=scan.sample_chances[places] * chances,
            extremes=(scan.extremes + sample).merged(),
            whole=False,
        ).with_common(scan.common)

    def _tilted_with_exact_set(self, scan: Scan, read_again: Sweep | None) -> tuple[Rows, int]:
        """The sample lacks some rows, as of a rare event. With an exact set in it, it has them."""
        chooser = Chooser(scan, self.size, self.seed, read_again)
        exact = chooser.pursue(chooser.orthonormal_bases()).rows
        is_fixed = scan.keeping_common(np.inf).is_fixed
        joining = exact[~is_fixed(exact.values)]
        rows = scan.sample + joining.weighing(joining.weights * len(exact) / (10 * self.size))
        rows = rows.merged(rows.positions)
        rows = self._tilted(scan, rows, ~is_fixed(rows.values) / scan.importance(rows.values))
        reachable = max(EXACT / 10, scan.gap(self.degree, exact))
        if len(rows) <= self.size and scan.gap(self.degree, rows) <= reachable:
            return rows, self.degree
        count = min(self.size, max(tuning.LARGEST_PART, 2 * len(exact)))
        if count < self.size:
            warn(
                f"No weights gave a sample of {len(scan.sample):,} rows the exact moments, so the "
                f"sketch has only up to {count:,} chosen rows, and its far tails are rougher. A "
                "few rows outweigh all others in the highest moments: a lower order avoids that."
            )
        return self._chosen(scan, count, read_again)

    def _tilted(self, scan: Scan, rows: Rows, mobility: Floats) -> Rows:
        terms = replace(scan.terms, degree=self.degree)
        weights = Tilting(terms, rows.values, mobility, scan.means_of(terms)).exact(rows.weights)
        return rows.weighing(weights)[weights > 0]

    def _chosen(self, scan: Scan, count: int, read_again: Sweep | None) -> tuple[Rows, int]:
        chooser = Chooser(scan, count, self.seed, read_again)
        options = Options(order=self.order, n_scenarios=count, seed=self.seed)
        choice = chooser.pursue(chooser.orthonormal_bases())
        choice = chooser.improve(choice, ScenarioCosts(chooser, options).usual)
        rows = choice.rows
        return rows[rows.weights > 0].merged(rows.positions[rows.weights > 0]), choice.degree


def notes_on_degree(degree: int, order: int) -> list[str]:
    """Say so if the size or the width lets a sketch hold less than its order asks for."""
    if degree == 2 * order:
        return []
    held = {0: "no moment", 1: "only the mean"}.get(
        degree, f"only the moments up to degree {degree}"
    )
    return [f"At this size and width, the sketch holds {held} exactly. The others are close."]


def warn_of_missed_moments(gap: float) -> None:
    warn(
        f"The sketch misses moments that it should hold, by up to {gap:.1e}. No row lowers the "
        "error further in floating point: lower the order, or transform the most heavy-tailed "
        "variables."
    )
