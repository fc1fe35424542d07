"""Working on all groups side by side, while those that need more rows share each sweep."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from dscen.engine import Runner, Statistic
from dscen.engine.by_group import ByGroup
from dscen.engine.passes.groups.result import Group
from dscen.engine.passes.sweep import sweep_statistic
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.numerics.threads import each_apart

Result = TypeVar("Result")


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
                raise _UnreadError(sweep_statistic(runner.panel.n_variables, pursuit, size, key))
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
