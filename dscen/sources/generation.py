"""Writing a Gaussian mixture as a Zarr panel, in parallel."""

import shutil
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path

import pandas as pd
from numpy.typing import DTypeLike

from dscen.arguments import whole_number
from dscen.engine import Progress, run_tasks, stop_if_abandoned
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.io import Location
from dscen.numerics.mixtures import GaussianMixture, float_dtype, gaussian_mixture
from dscen.numerics.threads import single_threaded_blas
from dscen.sources.opening import open_rows
from dscen.sources.panel_writer import MIXTURE_KEY, PanelWriter, panel_output, written_panel

_TASKS, _MOST_CHUNKS_PER_TASK = 24, 16
"""The chunks are shared among about so many tasks, or more if those would be too long."""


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
    """Write the rows of a `gaussian_mixture` to a Zarr store, and return its `Panel`.

    The values are the same on every scheduler, and memory does not grow with the rows. A disk with
    too little free space is refused first.

    Args:
        dest: The store's path or URL, which ends in .zarr.
        rows: How many to write.
        dim, clusters, kind, seed: As for `gaussian_mixture`.
        dtype: "float64" or "float32".
        progress: Called with a `Progress` as the work advances.
        overwrite: Replace any store that dscen wrote, and not only an unchanged one from
            `generate`.

    Example:
        >>> import dscen
        >>> panel = dscen.generate("mixture.zarr", rows=1000, dim=3)
        >>> panel.n_rows, panel.variables
        (1000, ('x0', 'x1', 'x2'))
    """
    rows = whole_number("rows", rows, 1)
    mixture = gaussian_mixture(dim, clusters=clusters, kind=kind, seed=seed)
    dim, dtype = int(dim), float_dtype(dtype)
    output = panel_output(dest, "generated panel", overwrite)
    if output.target.is_local:
        _require_room(output.target, rows * dim * dtype.itemsize)
    noted = {MIXTURE_KEY: {"clusters": int(clusters), "kind": kind, "seed": int(seed)}}
    names = [f"x{i}" for i in range(dim)]
    report = progress or (lambda _: None)
    with written_panel(output, rows, names, dtype, pd.DataFrame(), noted) as writer:
        report(Progress("generate", 0, rows))
        starts = range(0, rows, writer.chunk_rows)
        count = min(-(-len(starts) // _TASKS), _MOST_CHUNKS_PER_TASK)
        tasks = (starts[first : first + count] for first in range(0, len(starts), count))
        for stop in run_tasks(partial(_write_chunks, mixture, writer), tasks):
            report(Progress("generate", stop, rows))
    return open_rows(output.target.url)


def _write_chunks(mixture: GaussianMixture, writer: PanelWriter, starts: range) -> int:
    """Write the chunks that start at these rows, and return the row at which they stop."""
    (array,) = writer.arrays
    with single_threaded_blas():  # Or each draw would set the limit and lift it again.
        for start in starts:
            stop_if_abandoned()
            count = min(writer.chunk_rows, array.shape[0] - start)
            stop = writer.write(start, [mixture.sample(count, start=start, dtype=array.dtype)])
    return stop


def _require_room(target: Location, n_bytes: int) -> None:
    folder = next(filter(Path.exists, Path(target.resolved).parents))
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise DscenError(
            f"{target} would take about {n_bytes / 1e9:,.1f} GB, but its disk has "
            f"{free / 1e9:,.1f} GB free. Ask for fewer rows or for float32, or write elsewhere."
        )
