"""Writing a Gaussian mixture as a Zarr panel, in parallel."""

from collections.abc import Callable
from functools import partial
from os import PathLike

from numpy.typing import DTypeLike

from dscen.arguments import whole_number
from dscen.engine import Progress, run_tasks
from dscen.engine.panel import Panel
from dscen.io import Location, layout
from dscen.io.destination import Output, require_room
from dscen.numerics.mixtures import GaussianMixture, float_dtype, gaussian_mixture
from dscen.sources.opening import open_rows
from dscen.sources.panel_writer import MIXTURE_KEY, PanelWriter, write_panel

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
    output = Output(Location.of(dest), "generated panel", overwrite)
    require_room(output.target, rows * dim * dtype.itemsize)
    noted = {MIXTURE_KEY: {"clusters": int(clusters), "kind": kind, "seed": int(seed)}}
    names = [f"x{i}" for i in range(dim)]
    report = progress or (lambda _: None)
    with write_panel(output, rows, names, dtype, attributes=noted) as writer:
        report(Progress("generate", 0, rows))
        starts = range(0, rows, _CHUNKS_PER_TASK * writer.chunk_rows)
        with run_tasks(partial(_write_chunks, mixture, writer), starts) as stops:
            for stop in stops:
                report(Progress("generate", stop, rows))
    return open_rows(output.target.url)


def _write_chunks(mixture: GaussianMixture, writer: PanelWriter, start: int) -> int:
    """Draw and write one task's rows, and return the row at which they stop."""
    stop = min(start + _CHUNKS_PER_TASK * writer.chunk_rows, writer.n_rows)
    values = mixture.sample(stop - start, start=start, dtype=writer.dtype)
    writer.write(start, {layout.VALUES: values})
    return stop
