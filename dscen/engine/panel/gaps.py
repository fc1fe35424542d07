"""Which variables to blame for the rows that have missing values."""

from collections.abc import Iterator

import numpy as np

from dscen.engine.panel.panel import Panel
from dscen.engine.panel.source import Scattered, Source
from dscen.numerics.arrays import Flags

_MOST_VALUES, _MOST_BLOCKS = 2**25, 1024
"""What is read again for the sake of a message. Of a larger panel, blocks from all over it."""
_MOST_NAMES = 8


def advice_on_gaps(panel: Panel) -> str:
    """Say which variables have the most gaps, and how many rows would stay without them."""
    source, width = panel.source, panel.n_variables
    if width == 1:
        return ""
    gaps = list(_gaps(source))
    counts = np.sum([part.sum(axis=0) for part in gaps], axis=0)
    if not counts.any():
        return ""
    order = np.argsort(-counts, kind="stable")
    # A row stays once the last of its gaps, in that order, is left out.
    needed = [np.where(p.any(axis=1), width - p[:, order[::-1]].argmax(axis=1), 0) for p in gaps]
    staying = np.cumsum(np.bincount(np.concatenate(needed), minlength=width + 1))
    # Of the choices that keep more rows, the one that keeps the most values.
    n_values = staying * np.arange(width, -1, -1)
    kept = np.where(staying > staying[0], n_values, 0)[:width]
    n_out = int(kept.argmax()) or width
    worst = [f'"{source.variables[i]}" ({counts[i]:,})' for i in order[: min(n_out, _MOST_NAMES)]]
    more = f" and {n_out - len(worst):,} more" if n_out > len(worst) else ""
    lead = "The" if staying[-1] == source.bounds[-1] else "In a sample of the rows, the"
    fact = f"{lead} most gaps are in {', '.join(worst)}{more}"
    if n_out == width:
        return f"\n{fact}, and leaving out some of them would keep no more rows."
    gain = (
        f"Without {'that variable' if n_out == 1 else 'those'}, {staying[n_out]:,} of "
        f"{staying[-1]:,} rows would stay"
    )
    if (counts[order[:n_out]] == staying[-1]).all():
        return f"\n{fact}, which have no value. {gain}: pass --missing drop-empty (missing=)."
    return f"\n{fact}. {gain}: name the others with --variables (variables=)."


def _gaps(source: Source) -> Iterator[Flags]:
    n_blocks, width = len(source.bounds) - 1, len(source.variables)
    affordable = min(_MOST_BLOCKS, _MOST_VALUES * n_blocks // (int(source.bounds[-1]) * width))
    spans = [(0, n_blocks)]
    if affordable < n_blocks:
        count = min(max(affordable, 1), 32)
        spans = [(i, i + 1) for i in ((2 * k + 1) * n_blocks // (2 * count) for k in range(count))]
    for span in spans:
        for block in source.read(*span):
            values = block.values if isinstance(block, Scattered) else block
            yield ~np.isfinite(values[:, :width])
