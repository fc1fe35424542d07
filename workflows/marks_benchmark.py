"""What the search for missing marks adds to a pass, beside a plain test for NaN.

    python -m workflows.marks_benchmark

It fails if that is more than 5 %.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from unittest import mock

import dask
import numpy as np

import dscen
from dscen.engine import Progress
from dscen.engine.panel.outlying import Outlying

SHAPES = [(4_000_000, 4), (2_000_000, 10), (20_000, 50), (40_000, 500), (4_096, 5_000)]
REPEATS, LIMIT = 3, 0.05


class _PassEnded(Exception):
    pass


def pass_seconds(path: Path, look: Callable[[Outlying, np.ndarray], bool]) -> tuple[float, float]:
    """The CPU time of the pass that sums the moments, and of this look at its blocks."""
    times, looks = [], []

    def timed(outlying: Outlying, rows: np.ndarray) -> bool:
        started = time.process_time()
        is_finite = look(outlying, rows)
        if times:
            looks.append(time.process_time() - started)
        return is_finite

    def watch(progress: Progress) -> None:
        if progress.stage == "moments":
            times.append(time.process_time())
            if progress.done == progress.total:
                raise _PassEnded

    panel = dscen.open_panel(path)
    count = {"n_scenarios": 100} if panel.n_variables > 100 else {}
    with suppress(_PassEnded), mock.patch.object(Outlying, "watch", timed):
        dscen.extract(panel, progress=watch, **count)
    return times[-1] - times[0], sum(looks)


def _only_finite(_: Outlying, rows: np.ndarray) -> bool:
    return bool(np.isfinite(np.vdot(rows, rows)))


def main() -> int:
    shares = []
    print("| Rows | Variables | Pass, CPU seconds | Added by the search |\n|---|---|---|---|")
    for n_rows, width in SHAPES:
        with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
            path = Path(folder, "panel.zarr")
            dscen.convert(np.random.default_rng(0).standard_t(4, (n_rows, width)), path)
            searched, plain = (
                np.min([pass_seconds(path, look) for _ in range(REPEATS)], axis=0)
                for look in (Outlying.watch, _only_finite)
            )
        shares.append((searched[1] - plain[1]) / plain[0])
        print(f"| {n_rows:,} | {width:,} | {plain[0]:.2f} | {shares[-1]:+.1%} |", flush=True)
    return int(max(shares) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
