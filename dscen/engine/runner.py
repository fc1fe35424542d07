"""Reading a panel's statistics on the caller's Dask scheduler."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask

from dscen.engine.blocks import Block, Tally, refuse_flaws, usable_blocks
from dscen.engine.checkpoint import Checkpoint
from dscen.engine.panel import Panel
from dscen.engine.running import require_ready
from dscen.engine.schedulers import current_scheduler
from dscen.engine.statistic import Statistic
from dscen.engine.tasks import Pass, Subtotal, cut_tasks
from dscen.errors import DscenError
from dscen.numerics import steps

_VALUES_AT_ONCE = 2**22
_LONG_WORK = 5e9
"""So many multiplications take up to a second. A stage with fewer reports no steps."""


@dataclass(frozen=True)
class Progress:
    """How far the work has come.

    Attributes:
        stage: A pass, which is one read of the panel, or "basis", "selection" or "weights". Those
            three report only if they have over about a second of work. `refine` adds "rounds".
        done, total: A pass counts rows, from 0 unless it is resumed. A stream's total is its rows
            so far. The other stages count steps.
    """

    stage: str
    done: int
    total: int


class StepProgress(Progress):
    """The progress of work on the client, in steps that may differ in length."""


class _StageSteps:
    """Reports a stage's steps, once their work adds up to enough for anyone to be waiting."""

    def __init__(self, stage: str, report: Callable[[Progress], None]):
        self._stage, self._report = stage, report
        self._work = 0.0
        self._latest: Progress | None = None

    def __call__(self, done: int, total: int, next_work: float) -> None:
        self._work += next_work
        if self._work > _LONG_WORK:
            self._latest = StepProgress(self._stage, done, total)
            self._report(self._latest)

    def finish(self) -> None:
        if self._latest and self._latest.done < self._latest.total:
            self(self._latest.total, self._latest.total, 0.0)


class Runner:
    """Reads one panel, as often as a method needs, and keeps the account.

    `job` holds the options, as JSON values, that a rerun must share to use the `checkpoint`.
    `job_defaults` has the values that stand in for options which a checkpoint does not name.
    With `in_this_thread`, no scheduler is asked, as suits rows in memory and code inside a task.
    `task_rows` sets the length of the tasks, which by default suits several threads.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        progress: Callable[[Progress], None] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        job: Mapping[str, Any] | None = None,
        job_defaults: Mapping[str, Any] | None = None,
        in_this_thread: bool = False,
        task_rows: int | None = None,
    ):
        self.panel = panel
        self._in_this_thread, self._task_rows = in_this_thread, task_rows
        self.tally = Tally()
        """That of the latest full pass."""
        self.seconds: dict[str, float] = {}
        self.notes: list[str] = []
        """Sentences for the summary."""
        self._progress = progress or (lambda _: None)
        self._checkpoint: Checkpoint | None = None
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint, panel, job or {}, job_defaults or {})
        self._rows_read = 0
        self._resumed = False

    def read(self, statistic: Statistic, name: str, blocks: Sequence[int] | None = None) -> Any:
        """Make one pass over the whole panel, or over these blocks, and finish the statistic.

        Progress reports call the pass by `name`. Only a whole pass refuses flawed rows.
        """
        source = self.panel.source
        if blocks is None:
            tasks = cut_tasks(source, self._task_rows)
        else:
            tasks = [range(i, i + 1) for i in blocks]
        if not tasks:
            return statistic.finish(statistic.fold([]))
        work, total = Pass(source, statistic, name, tasks), None
        if self._checkpoint:
            work, total = self._checkpoint.begin(work)
            self._resumed |= total is not None
        total = self._complete(work, total)
        if blocks is None:
            self.tally = total.tally
            refuse_flaws(self.tally, self.panel)
        return work.statistic.finish(total.partial)

    def blocks(self) -> Iterator[Block]:
        """Yield the usable rows in order and in this thread, and count all rows in `tally`."""
        source, self.tally = self.panel.source, Tally()
        # A row group may hold many blocks, and each read decodes it from its start.
        for task in cut_tasks(source, -(-_VALUES_AT_ONCE // self.panel.n_variables)):
            arrays, start = source.read(task.start, task.stop), int(source.bounds[task.start])
            yield from usable_blocks(arrays, start, source.weighted, source.left_out, self.tally)

    def report(self, stage: str, done: int, total: int) -> None:
        """Tell of the progress of long work between passes, counted in rows."""
        self._progress(Progress(stage, done, total))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[name]`, and report its steps if it is long."""
        started, listener = time.perf_counter(), _StageSteps(name, self._progress)
        try:
            with steps.heard_by(listener):
                yield
            listener.finish()
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started

    def stats(self) -> dict[str, Any]:
        """The entries of `Scenarios.stats` that every method shares.

        `passes` is the rows that this run read, in panels and rounded up. Of a sketch, the
        counts of rows are those of its original panel.
        """
        counts = {
            "n_rows": self.tally.used,
            "n_dropped": self.tally.missing,
            "n_positions": self.panel.n_rows,
        }
        if sketched := self.panel.sketched:
            counts = {key: sketched.stats.get(key, count) for key, count in counts.items()}
        return counts | {
            "passes": -(-self._rows_read // self.panel.n_rows),
            "resumed": self._resumed,
            "seconds": dict(self.seconds),
            "notes": [*self.notes, *(self._checkpoint.notes if self._checkpoint else ())],
        }

    @cached_property
    def _get(self) -> Any:
        """The scheduler. It is checked once: workers that are lost later are awaited for longer."""
        get = dask.get if self._in_this_thread else current_scheduler()
        require_ready(get)
        return get

    def _complete(self, work: Pass, total: Subtotal | None) -> Subtotal:
        checkpoint, n_rows = self._checkpoint, work.n_rows

        def advance(new: Subtotal) -> None:
            nonlocal total
            self._rows_read += new.n_rows - (total.n_rows if total else 0)
            total = new
            if checkpoint:
                checkpoint.offer(total)
            self._progress(Progress(work.name, total.n_rows, n_rows))

        self._progress(Progress(work.name, total.n_rows if total else 0, n_rows))
        try:
            if total is None or total.n_rows < n_rows:
                work.totals(self._get, total, advance)
        except BaseException:
            if checkpoint and total:
                with suppress(DscenError):  # The first failure is the one to show.
                    checkpoint.save(total)
            raise
        assert total is not None
        if checkpoint:
            checkpoint.save(total)
        return total
