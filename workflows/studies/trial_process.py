"""The process in which a method runs: pickled requests come in, and pickled outcomes go out."""

import math
import os
import pickle
import resource
import signal
import sys
from functools import cache
from typing import Any

import numpy as np


class Refused(Exception):
    """The method says that it has no answer for these rows."""


def reduce_rows(rows: np.ndarray, order: int, method: str, **options: Any) -> tuple:
    # Each library loads only here, so that their OpenMP and BLAS runtimes never share a process.
    if method == "pyrecombine":
        import pyrecombine

        chosen, weights = pyrecombine.recombine(rows, degree=2 * order)
        return rows[chosen], weights / weights.sum()
    import dscen

    if method == "omp":  # Like the others, it gets at most one row for each moment.
        options = {"n_scenarios": math.comb(rows.shape[1] + 2 * order, 2 * order)} | options
    try:
        scenarios = dscen.extract(rows, order, method=method, **options)
    except dscen.DscenError as error:
        raise Refused(str(error)) from error
    return np.array(scenarios.points), np.array(scenarios.weights)


@cache
def warm_up(method: str, order: int) -> None:
    """Keep imports and compilation off the clock."""
    reduce_rows(np.random.default_rng(0).standard_normal((2000, 2)), order, method)


def cpu_seconds() -> float:
    # While a CPU timer runs, time.process_time advances only in whole ticks of the kernel.
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def attempt(
    rows: np.ndarray, order: int, options: dict[str, Any], time_limit: float
) -> dict[str, Any]:
    try:
        warm_up(options["method"], order)
        # The timer's signal ends the process, which stops even a long call into LAPACK.
        signal.setitimer(signal.ITIMER_PROF, time_limit)
        started = cpu_seconds()
        points, weights = reduce_rows(rows, order, **options)
        seconds = cpu_seconds() - started
    except Refused as refusal:
        return {"status": "refused", "reason": str(refusal)}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return {"status": "done", "points": points, "weights": weights, "seconds": seconds}


def serve() -> None:
    outcomes = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not end up among the pickles.
    while sys.stdin.buffer.peek(1):
        pickle.dump(attempt(*pickle.load(sys.stdin.buffer)), outcomes)
        outcomes.flush()


if __name__ == "__main__":
    serve()
