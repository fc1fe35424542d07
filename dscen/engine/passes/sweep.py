"""Stage 3 on the workers: apply the kernel chunk by chunk, and bring back the best rows.

The residual is one polynomial, so a sweep sends only its coefficients, and workers keep no state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dscen.engine import Block, Partial, Prepared, Runner, Statistic, Together
from dscen.engine.passes.by_group import ByGroup
from dscen.engine.passes.scan_result import Group
from dscen.engine.passes.summaries import BestRows, Each, RandomRows, Scored
from dscen.numerics.arrays import Floats
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.numerics.threads import each_apart

_SLICE_ROWS = 4096
Result = TypeVar("Result")


@dataclass(frozen=True)
class _SignedSweep(Prepared):
    """The rows of the best residual for their length, and rows drawn in proportion to it.

    The best are much alike, so they would not do alone.
    """

    @classmethod
    def of(cls, width: int, pursuit: Pursuit, size: int, key: int) -> "_SignedSweep":
        lists = Each({"best": BestRows(width, size, 0.0), "drawn": RandomRows(width, size, key)})
        coefficients = np.column_stack([pursuit.residual, pursuit.kernel.probes])
        return cls(_Residuals(pursuit.kernel.terms, coefficients), lists)

    def finish(self, total: Partial) -> Rows:
        return Rows.joined([found.rows for found in super().finish(total).values()]).merged()


def signed_sweep(runner: Runner, pursuit: Pursuit, size: int, key: int) -> Rows:
    """Find rows on which the pursuit's residual is positive."""
    rows: Rows = runner.read(_SignedSweep.of(runner.panel.n_variables, pursuit, size, key), "sweep")
    return rows


@dataclass(frozen=True)
class _Residuals:
    """Scores rows by the first column's polynomial. The others are the probes that estimate ‖φ‖."""

    terms: Terms
    coefficients: Floats

    def __call__(self, block: Block) -> list[dict[str, Scored]]:
        values = self.terms.combine(block.values, self.coefficients)
        residual, probes = values[:, 0], values[:, 1:]
        lengths = np.sqrt(np.einsum("ij,ij->i", probes, probes))
        return [{"best": Scored(block, residual / lengths), "drawn": Scored(block, residual)}]


@dataclass(frozen=True)
class _LargestValues:
    """Scores each row by its largest absolute value among some polynomials, one in each column."""

    terms: Terms
    coefficients: Floats

    def __call__(self, block: Block) -> list[Scored]:
        return [Scored(block, self.terms.largest(block.values, self.coefficients))]


@dataclass(frozen=True)
class _Peaks(Statistic):
    """Each polynomial's largest absolute value and its row, among the rows that score over 1."""

    terms: Terms
    coefficients: Floats
    n_variables: int

    def start(self) -> Partial:
        count = self.coefficients.shape[1]
        return {
            "peaks": np.zeros(count),
            "positions": np.zeros(count, dtype=np.int64),
            "values": np.zeros((count, self.n_variables)),
        }

    def add(self, state: Partial, rows: Scored) -> Partial:
        block, beyond = rows.block, np.flatnonzero(rows.scores > 1)
        for first in range(0, len(beyond), _SLICE_ROWS):
            chosen = beyond[first : first + _SLICE_ROWS]
            sizes = np.abs(self.terms.combine(block.values[chosen], self.coefficients))
            improved = np.flatnonzero(sizes.max(axis=0) > state["peaks"])
            best = sizes[:, improved].argmax(axis=0)
            state["peaks"][improved] = sizes[best, improved]
            state["positions"][improved] = block.positions(chosen[best])
            state["values"][improved] = block.values[chosen[best]]
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        later = right["peaks"] > left["peaks"]
        return {key: np.where(later, right[key].T, left[key].T).T for key in left}

    def finish(self, total: Partial) -> tuple[Floats, Rows]:
        peaks = total["peaks"]
        return peaks, Rows(total["positions"], total["values"], np.ones(len(peaks)))


def classic_sweep(
    runner: Runner, terms: Terms, coefficients: Floats, size: int
) -> tuple[Floats, Rows, Rows]:
    """Check many steps at once, each a column of coefficients scaled to a largest |h| of 1 so far.

    It returns each step's largest |h| and its row, where that exceeds 1, and then the `size` rows
    that come closest in any step.
    """
    width = runner.panel.n_variables
    both = Together({"peaks": _Peaks(terms, coefficients, width), "near": BestRows(width, size)})
    found = runner.read(Prepared(_LargestValues(terms, coefficients), both), "sweep")
    peaks, winners = found["peaks"]
    return peaks, winners, found["near"].rows


class _UnreadError(Exception):
    """A group's work needs a sweep that has not been made yet."""

    def __init__(self, sweep: Statistic):
        self.sweep = sweep


def solve_groups(
    runner: Runner,
    groups: Sequence[Group],
    solve: Callable[[Group, Callable[[Pursuit, int, int], Rows]], Result],
) -> list[Result]:
    """Call `solve(group, sweep)` for each group, on all of the client's cores.

    `sweep` is a chooser's `read_again`. Work that calls it is dropped, and begun anew once one pass
    has swept for all such groups. So `solve` must ask for the same sweeps each time.
    """
    swept: dict[int, list[Rows]] = {group.key: [] for group in groups}
    results: dict[int, Result] = {}

    def attempt(group: Group) -> Statistic | None:
        answers = iter(swept[group.key])

        def sweep(pursuit: Pursuit, size: int, key: int) -> Rows:
            if (rows := next(answers, None)) is None:
                raise _UnreadError(_SignedSweep.of(runner.panel.n_variables, pursuit, size, key))
            return rows

        try:
            results[group.key] = solve(group, sweep)
        except _UnreadError as unread:
            return unread.sweep
        return None

    n_rows, done = sum(group.scan.n_rows for group in groups), 0
    while waiting := [group for group in groups if group.key not in results]:
        wanted = {}
        runner.report("groups", done, n_rows)
        for group, statistic in zip(waiting, each_apart(attempt, waiting), strict=True):
            if statistic is None:
                done += group.scan.n_rows
                runner.report("groups", done, n_rows)
            else:
                wanted[group.key] = statistic
        if wanted:
            for key, rows in runner.read(ByGroup(wanted), "sweep").items():
                swept[key].append(rows)
    return [results[group.key] for group in groups]
