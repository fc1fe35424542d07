"""Writing a Gaussian mixture as a Zarr panel, in parallel."""

import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from os import PathLike
from typing import Any, TypeAlias

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from dscen.arguments import whole_number
from dscen.engine import Progress
from dscen.engine.dask_internals import plain_task
from dscen.engine.panel import Panel
from dscen.engine.schedulers import client_of, current_capacity, current_scheduler
from dscen.engine.tasks import MakeTask, abandon, identity, is_abandoned
from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.destination import Output, require_room
from dscen.numerics.mixtures import GaussianMixture, float_dtype, gaussian_mixture
from dscen.sources.opening import open_rows
from dscen.sources.panel_writer import ChunkWriter, write_panel

_Run: TypeAlias = Callable[[dict[Any, Any], list[Any]], Any]

_MARK = "dscen_mixture"
_CHUNKS_PER_TASK = 4
_TASKS_PER_THREAD = 24
"""In one round: few enough for a small graph and steady progress, and enough to idle little."""
_SETTLING_SECONDS = 3


def generate(
    dest: str | PathLike[str],
    *,
    rows: int,
    dim: int,
    clusters: int = 5,
    kind: str = "random-random",
    seed: int = 0,
    dtype: DTypeLike = "float64",
    progress: Callable[[Progress], None] | None = None,
    overwrite: bool = False,
) -> Panel:
    """Write `gaussian_mixture(dim, ...).sample(rows)` to a Zarr store, on the caller's scheduler.

    The values are the same on every scheduler. Without `overwrite`, only an unchanged store that
    `generate` wrote is replaced.
    Memory does not grow with the rows, and a disk with too little free space is refused first.

    Example:
        >>> import dscen
        >>> panel = dscen.generate("mixture.zarr", rows=1000, dim=3)
        >>> panel.n_rows, panel.variables
        (1000, ('x0', 'x1', 'x2'))
    """
    rows = whole_number("rows", rows, 1)
    mixture = gaussian_mixture(dim, clusters=clusters, kind=kind, seed=seed)
    dim, dtype = int(dim), float_dtype(dtype)
    target = Location.of(dest)
    _require_destination(target, n_bytes=rows * dim * dtype.itemsize)
    noted = {_MARK: {"clusters": int(clusters), "kind": kind, "seed": int(seed)}}
    names = [f"x{i}" for i in range(dim)]
    with write_panel(
        Output(target, "generated panel", overwrite),
        names,
        dtype=dtype,
        n_rows=rows,
        attributes=noted,
    ) as writer:
        _write_all(mixture, writer.chunks, rows, progress or (lambda _: None))
    return open_rows(target.url)


def _require_destination(target: Location, n_bytes: int) -> None:
    if target.suffix != ".zarr":
        raise DscenError(f"{target} does not end in .zarr. Name a Zarr store, such as panel.zarr.")
    require_room(target, n_bytes)


def _write_all(
    mixture: GaussianMixture, chunks: ChunkWriter, n_rows: int, report: Callable[[Progress], None]
) -> None:
    step = _CHUNKS_PER_TASK * chunks.shape[0]
    name, done = f"dscen-generate-{secrets.token_hex(16)}", 0
    report(Progress("generate", 0, n_rows))
    with _executor(name) as (run, make_task, n_threads):
        while done < n_rows:
            end = min(n_rows, done + step * _TASKS_PER_THREAD * n_threads())
            shared = f"{name}-mixture-{done}"
            graph: dict[Any, Any] = {shared: make_task(shared, partial(identity, mixture))}
            keys = [(name, row) for row in range(done, end, step)]
            for key in keys:
                write = partial(_write_rows, name, chunks, key[1], min(key[1] + step, end))
                graph[key] = make_task(key, write, TaskRef(shared))
            run(graph, keys)
            done = end
            report(Progress("generate", done, n_rows))


def _write_rows(
    token: str, chunks: ChunkWriter, start: int, stop: int, mixture: GaussianMixture
) -> None:
    length = chunks.shape[0]
    for first in range(start, stop, length):
        if is_abandoned(token):
            return
        values = mixture.sample(min(length, stop - first), start=first, dtype=chunks.dtype)
        # The store may have been removed during a long draw, and a write would make it anew.
        if is_abandoned(token):
            return
        chunks.write(first // length, values)


@contextmanager
def _executor(token: str) -> Iterator[tuple[_Run, MakeTask, Callable[[], int]]]:
    """Yield functions that run a graph, make its tasks, and count the threads.

    After an error it waits for running tasks, which would write into the store as it is removed.
    """
    get = current_scheduler()
    client = client_of(get)
    if client is not None:
        from dscen.engine.workers import (
            guarded_task,
            n_threads,
            other_builds_named,
            require_workers,
        )

        require_workers(client)
        with other_builds_named(client):
            yield _on_cluster(client, token), guarded_task, lambda: max(1, n_threads(client))
    elif get is dask.threaded.get:
        count = current_capacity().threads
        with ThreadPoolExecutor(count) as pool:
            yield lambda graph, keys: get(graph, keys, pool=pool), plain_task, lambda: count
    else:
        yield get, plain_task, lambda: CPU_COUNT


def _on_cluster(client: Any, token: str) -> _Run:
    from distributed import wait

    def run(graph: dict[Any, Any], keys: list[Any]) -> None:
        futures = []
        try:
            futures = client.get(graph, keys, sync=False)
            wait(futures)  # An interrupted `gather` would log a traceback for each future.
            client.gather(futures)
        except BaseException:
            # Cancelling does not stop a task that has begun, and Dask would not tell when it ends.
            with suppress(Exception):
                if client.status == "running":
                    client.run(abandon, token, on_error="ignore")
                    wait(futures, timeout=_SETTLING_SECONDS)
            client.cancel(futures)
            raise

    return run
