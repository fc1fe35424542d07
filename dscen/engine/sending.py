"""Explaining why a user's function did not reach the processes that were to call it."""

from collections.abc import Iterator
from contextlib import contextmanager

import cloudpickle

from dscen.engine.statistic import Statistic
from dscen.errors import DscenError

_THREADS = 'Or run on threads: dask.config.set(scheduler="threads"), --scheduler threads.'


@contextmanager
def sending_explained(statistic: Statistic) -> Iterator[None]:
    """Where a pass in other processes fails, tell whether its statistic could not be sent."""
    try:
        yield
    except (DscenError, MemoryError):
        raise
    except ModuleNotFoundError as error:
        raise DscenError(
            f"A worker lacks a module: {error}. If it holds a function of yours, such as `loss` "
            f"or `features`, install it there or put its folder on their PYTHONPATH.\n{_THREADS}"
        ) from error
    except Exception:
        _require_pickling(statistic)
        raise


def _require_pickling(statistic: Statistic) -> None:
    try:
        cloudpickle.loads(cloudpickle.dumps(statistic))
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(
            "A function of yours, such as `loss` or `features`, does not pickle, so it cannot be "
            f"sent to the workers: {error}.\nOpen locks, files, connections and solvers inside the "
            f"function, and let it refer only to plain data. {_THREADS}"
        ) from error
