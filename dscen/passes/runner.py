"""Running a reduction over a panel on the caller's Dask scheduler."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeAlias

import dask
import numpy as np
from numpy.typing import NDArray

from dscen.numerics.blas import single_threaded_blas
from dscen.panel.panel import Panel
from dscen.passes.blocks import Block, Tally, usable_blocks

Partial: TypeAlias = dict[str, NDArray[Any]]
"""What a reduction knows of some rows. Only numeric arrays, so that a checkpoint can hold it."""


class Reduction(Protocol):
    """One read of a panel. Instances are frozen dataclasses of arrays and plain values."""

    @property
    def name(self) -> str:
        """What progress reports call this pass."""

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        """Fold consecutive blocks, of which there may be none."""

    def combine(self, left: Partial, right: Partial) -> Partial:
        """Merge the results for earlier and later rows, changing neither."""


@dataclass(frozen=True)
class Progress:
    """How far a pass has come, in rows."""

    stage: str
    done: int
    total: int


def task_spans(panel: Panel) -> list[tuple[int, int]]:
    """The blocks that each task folds. They depend on the source alone."""
    row_bytes = 8 * panel.n_variables
    rows = max(2**20 // row_bytes, min(panel.n_rows // 16, 2**28 // row_bytes), 1)
    cuts = np.searchsorted(panel.source.bounds, np.arange(0, panel.n_rows, rows))
    edges = np.unique(np.append(cuts, panel.n_blocks)).tolist()
    return list(zip(edges[:-1], edges[1:], strict=True))


class Runner:
    """Reads one panel, as often as a method needs, and keeps the account."""

    def __init__(self, panel: Panel, *, progress: Callable[[Progress], None] | None = None):
        self.panel = panel
        self.tally = Tally()
        """That of the latest full pass."""
        self.seconds: dict[str, float] = {}
        self._progress = progress
        self._rows_read = 0

    def reduce(self, reduction: Reduction, blocks: Sequence[int] | None = None) -> Partial:
        """Reduce the whole panel, or only these blocks. Only a whole pass refuses flawed rows."""
        source = self.panel.source
        spans = task_spans(self.panel) if blocks is None else [(i, i + 1) for i in blocks]
        tasks = [
            dask.delayed(_fold)(
                dask.delayed(reduction, traverse=False),
                source.part(first, last),
                int(source.bounds[first]),
                source.weighted,
            )
            for first, last in spans
        ]
        results = dask.compute(*tasks)
        self._rows_read += sum(int(source.bounds[b] - source.bounds[a]) for a, b in spans)
        if blocks is None:
            self.tally = reduce(Tally.merge, [tally for _, tally in results])
            self.tally.raise_flaws(self.panel)
        return reduce(reduction.combine, [partial for partial, _ in results])

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[name]`."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started

    def stats(self) -> dict[str, Any]:
        """The entries of `Scenarios.stats` that every method shares."""
        return {
            "n_rows": self.tally.used,
            "n_dropped": self.tally.missing,
            "passes": math.ceil(self._rows_read / self.panel.n_rows),
            "resumed": False,
            "seconds": dict(self.seconds),
        }


def _fold(
    reduction: Reduction, arrays: Iterable[NDArray[Any]], start: int, weighted: bool
) -> tuple[Partial, Tally]:
    tally = Tally()
    with single_threaded_blas():
        return reduction.chunk(usable_blocks(arrays, start, weighted, tally)), tally
