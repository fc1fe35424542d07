"""Writing a Gaussian mixture as a Zarr panel, in parallel."""

from collections.abc import Callable
from functools import partial
from os import PathLike

from numpy.typing import DTypeLike

from dscen.arguments import whole_number
from dscen.engine import Progress, run_tasks, stop_if_abandoned
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.destination import Output, require_room
from dscen.numerics.mixtures import GaussianMixture, float_dtype, gaussian_mixture
from dscen.sources.opening import open_rows
from dscen.sources.panel_writer import ChunkWriter, write_panel

_MARK = "dscen_mixture"
_CHUNKS_PER_TASK = 4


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
    tasks = (range(start, min(start + step, n_rows)) for start in range(0, n_rows, step))
    report(Progress("generate", 0, n_rows))
    with run_tasks(partial(_write_rows, mixture, chunks), tasks) as ends:
        for end in ends:
            report(Progress("generate", end, n_rows))


def _write_rows(mixture: GaussianMixture, chunks: ChunkWriter, rows: range) -> int:
    length = chunks.shape[0]
    for first in rows[::length]:
        values = mixture.sample(min(length, rows.stop - first), start=first, dtype=chunks.dtype)
        # The store may have been removed during a long draw, and a write would make it anew.
        stop_if_abandoned()
        chunks.write(first // length, values)
    return rows.stop
