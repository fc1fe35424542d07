"""Refusing a panel for the flaws that a pass found, and which variables to blame for its gaps."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from dscen.engine.blocks import Tally
from dscen.engine.panel import Panel
from dscen.engine.panel.outlying import refuse_marks
from dscen.engine.panel.source import Scattered, Source
from dscen.engine.running import run_tasks
from dscen.errors import DscenError
from dscen.numerics.arrays import Flags

_MOST_VALUES, _MOST_BLOCKS = 2**25, 1024
"""What is read again for the sake of a message. Of a larger panel, blocks from all over it."""
_MOST_NAMES = 8


def refuse_flaws(tally: Tally, panel: Panel, *, in_this_process: bool) -> None:
    """Refuse a panel whose full read ended with this tally, if it cannot be used."""
    source, total = panel.source, panel.n_rows - len(panel.source.left_out)
    own_advice = source.advice_on_gaps and f"\n{source.advice_on_gaps}"
    if tally.outlying and not panel.is_searched:
        refuse_marks(panel.variables, tally.outlying)
    if tally.missing and panel.missing == "error":
        row, column = tally.first_missing
        raise DscenError(
            f"{tally.missing:,} of {total:,} rows have missing or infinite values; the first "
            f'is {source.locate(row)}, column "{panel.variables[column]}".\n'
            'Pass --missing drop (missing="drop" to open_panel) to leave those rows out.'
            + _advice_on_gaps(panel, in_this_process)
            + own_advice
        )
    if tally.bad_weights:
        raise DscenError(
            f"{tally.bad_weights:,} of {total:,} row weights are negative, missing or "
            f"infinite; the first is that of {source.locate(tally.first_bad_weight)}.\n"
            "Give every row a finite weight of 0 or more; a weight of 0 leaves the row out."
        )
    if tally.used == 0 and tally.missing == total:
        advice = _advice_on_gaps(panel, in_this_process)
        raise DscenError(
            f"No rows are left: all {total:,} have missing or infinite values."
            + (advice or "\nChoose others with --variables (variables=).")
            + own_advice
        )
    if tally.used == 0:
        raise DscenError("The row weights are all zero. Give at least one row some weight.")


def _advice_on_gaps(panel: Panel, in_this_process: bool) -> str:
    """Say which variables have the most gaps, and how many rows would stay without them."""
    source, width = panel.source, panel.n_variables
    if width == 1:
        return ""
    sample = (source.blocks(*blocks) for blocks in _sampled_blocks(source))
    with run_tasks(partial(_gaps_in, width), sample, in_this_process=in_this_process) as found:
        gaps = list(found)
    counts = np.sum([flags.sum(axis=0) for flags in gaps], axis=0)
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


def _sampled_blocks(source: Source) -> list[tuple[int, int]]:
    """List the first block and the end of each task."""
    n_blocks, width = len(source.bounds) - 1, len(source.variables)
    affordable = min(_MOST_BLOCKS, _MOST_VALUES * n_blocks // (int(source.bounds[-1]) * width))
    if affordable >= n_blocks:
        return [(0, n_blocks)]
    count = min(max(affordable, 1), 32)
    return [(i, i + 1) for i in ((2 * k + 1) * n_blocks // (2 * count) for k in range(count))]


def _gaps_in(width: int, blocks: Iterable[Any]) -> Flags:
    arrays = (block.values if isinstance(block, Scattered) else block for block in blocks)
    return np.concatenate([~np.isfinite(values[:, :width]) for values in arrays])
