"""One method on one data set: on one thread, in another process, within a limit of CPU time."""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

CAPPED = "omp-classic-capped"
METHODS = ("covariance", "omp-classic", CAPPED, "ghtp", "maxvol", "lasserre", "pyrecombine", "omp")
_EXTRAS = {"lasserre": ("clarabel", "sdp"), "pyrecombine": ("pyrecombine", "benchmark")}
_ON_ONE_THREAD = {
    "DASK_SCHEDULER": "synchronous",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # PyRecombine asks for a thread on every core, which only the hard limit overrules.
    "OMP_THREAD_LIMIT": "1",
    "KMP_WARNINGS": "0",
}

_idle: dict[str, list[subprocess.Popen]] = {"dscen": [], "pyrecombine": []}


@dataclass(frozen=True)
class Stopping:
    """When the pursuits stop. The paper gives OMP and GHTP one cap, and shows up to 250 rows."""

    cap: int = 250
    tol: float = 1e-8

    def options(self, method: str) -> dict[str, Any]:
        """The arguments of `dscen.extract`."""
        if method in (CAPPED, "ghtp"):
            name = method.removesuffix("-capped")
            return {"method": name, "n_scenarios": self.cap, "tol": self.tol}
        return {"method": method} | ({"tol": self.tol} if method == "omp-classic" else {})


@dataclass(frozen=True)
class Outcome:
    status: str
    """ "done", "refused", "time limit" or "crashed"."""
    reason: str | None = None
    seconds: float | None = None
    points: np.ndarray | None = None
    weights: np.ndarray | None = None


def require_installed(methods: list[str]) -> None:
    for method, (module, extra) in _EXTRAS.items():
        if method in methods and find_spec(module) is None:
            raise ValueError(
                f'The method "{method}" needs the package {module}. Run pip install ".[{extra}]", '
                "or leave the method out with --methods."
            )


def run_trial(
    method: str, rows: np.ndarray, order: int, stopping: Stopping, time_limit: float
) -> Outcome:
    idle = _idle["pyrecombine" if method == "pyrecombine" else "dscen"]
    try:
        process = idle.pop()
    except IndexError:
        process = _start()
    try:
        pickle.dump((rows, order, stopping.options(method), time_limit), process.stdin)
        process.stdin.flush()
        outcome = Outcome(**pickle.load(process.stdout))
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        status = _close(process)
        if status == -signal.SIGPROF:
            return Outcome("time limit", seconds=time_limit)
        return Outcome("crashed", reason=f"The method's process ended with status {status}.")
    except BaseException:
        process.kill()
        _close(process)
        raise
    idle.append(process)
    return outcome


def _start() -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-m", "workflows.studies.trial_process"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).resolve().parents[2],
        env=_environment(),
    )


def _environment() -> dict[str, str]:
    """A trial computes by itself, whichever scheduler hands the trials out."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}
    return inherited | _ON_ONE_THREAD


def _close(process: subprocess.Popen) -> int:
    with suppress(BrokenPipeError):
        process.stdin.close()
    process.stdout.close()
    return process.wait()


@atexit.register
def _close_idle() -> None:
    for idle in _idle.values():
        while idle:
            _close(idle.pop())
