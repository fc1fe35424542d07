"""Progress on standard error: bars on a terminal, and timestamped lines for a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from typing import Any

from numba.core.event import Event, Listener, install_listener
from tqdm import tqdm

from dscen.engine import Progress, StepProgress

_LOG_SECONDS = 10.0


@contextmanager
def shown_progress() -> Iterator[Callable[[Progress], None]]:
    """Yield a function that shows progress. A compilation is announced meanwhile, too."""
    with install_listener("numba:compile", _SayCompiling()):
        if sys.stderr.isatty():
            with closing(_Bars()) as bars:
                yield bars
        else:
            yield _LogLines()


class _SayCompiling(Listener):
    """Speaks once, when Numba first meets a loop that is not in its cache."""

    has_spoken = False

    def on_start(self, event: Event) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            message = "Compiling dscen's loops for this machine, which takes some seconds."
            tqdm.write(message, sys.stderr)

    def on_end(self, event: Event) -> None:
        pass


def parsing_watcher(show: Callable[[Progress], None]) -> Callable[[int, int], None]:
    """Return a function that shows the parsing of a table, unless one step has finished it."""
    is_under_way = False

    def watch(done: int, total: int) -> None:
        nonlocal is_under_way
        if is_under_way or done < total:
            show(Progress("parsing", done, total))
        is_under_way = done < total

    return watch


def _starts_anew(previous: Progress | None, now: Progress) -> bool:
    return previous is None or now.stage != previous.stage or now.done < previous.done


class _LogLines:
    """Logs a line as a pass starts and ends, and at most one every `_LOG_SECONDS` in between."""

    def __init__(self) -> None:
        self._previous: Progress | None = None
        self._started = self._logged = 0.0
        self._resumed_at = 0

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        is_new = _starts_anew(self._previous, progress)
        if is_new:
            self._started, self._resumed_at = now, progress.done
        just_ended = progress.done == progress.total and progress != self._previous
        self._previous = progress
        if is_new or just_ended or now - self._logged >= _LOG_SECONDS:
            self._logged = now
            stamp = datetime.now().astimezone().isoformat(timespec="seconds")
            line = f"{stamp} {progress.stage}: {self._state(progress, now - self._started)}"
            print(line, file=sys.stderr, flush=True)

    def _state(self, progress: Progress, seconds: float) -> str:
        done, total = progress.done, progress.total
        if isinstance(progress, StepProgress):
            return f"{done:,} of {total:,} steps"
        facts = [
            f"{done:,} of {total:,} rows ({100 * done // total}%)" if total else f"{done:,} rows"
        ]
        if done > self._resumed_at and seconds > 0:
            rate = (done - self._resumed_at) / seconds
            facts.append(f"{tqdm.format_sizeof(rate)} rows/s")
            if total:
                facts.append(f"{timedelta(seconds=round(max(0, total - done) / rate))} left")
        return ", ".join(facts)


class _Bars:
    def __init__(self) -> None:
        self._previous: Progress | None = None
        self._bar: Any = None

    def __call__(self, progress: Progress) -> None:
        if _starts_anew(self._previous, progress):
            self.close()
            is_pass = not isinstance(progress, StepProgress)
            self._bar = tqdm(
                desc=progress.stage,
                initial=progress.done,
                total=progress.total or None,
                unit=" rows" if is_pass else " steps",
                unit_scale=is_pass,
                leave=False,
                dynamic_ncols=True,
            )
        self._previous = progress
        self._bar.total = progress.total or None
        self._bar.update(progress.done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
