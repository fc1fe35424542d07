"""Faults that strike a worker in the middle of a task."""

import os
import signal
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dscen


@dataclass(frozen=True)
class FaultyBlocks:
    """After its first block it runs `fault`, the first `times` times that any process gets here."""

    blocks: Any
    fault: Any
    marks: Path
    times: int

    def __iter__(self):
        for number, block in enumerate(self.blocks):
            yield block
            struck = len(list(self.marks.iterdir()))
            if number == 0 and struck < self.times:
                (self.marks / str(struck)).touch()
                self.fault()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def refuse():
    raise dscen.DscenError("Chunk 7 is corrupt.")


class FaultySource:
    """During `stage`, the task with the middle block meets the fault. `watch` is the progress."""

    def __init__(self, source, stage, fault, marks, times):
        self._source, self._stage, self._fault = source, stage, (fault, marks, times)
        self._armed = False

    def __getattr__(self, name):
        return getattr(self._source, name)

    def watch(self, report):
        self._armed = report.stage == self._stage

    def blocks(self, first, last):
        return self._with_fault(self._source.blocks(first, last), first, last)

    def _with_fault(self, blocks, first, last):
        is_middle = first <= len(self._source.bounds) // 2 < last
        return FaultyBlocks(blocks, *self._fault) if self._armed and is_middle else blocks


def faulty_panel(store, stage, fault, marks, times=1):
    panel = dscen.open_panel(store)
    return replace(panel, source=FaultySource(panel.source, stage, fault, marks, times))
