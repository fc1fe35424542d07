"""`sketch`: a stand-in for a panel, or for an iterator of blocks, from one read of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.engine import Progress, Runner
from dscen.engine.flaws import refuse_flaws
from dscen.engine.panel import Panel
from dscen.engine.panel.names import as_name
from dscen.engine.passes import Room, scan_groups, scan_panel
from dscen.engine.passes.scan_result import Group
from dscen.engine.passes.sweep import signed_sweep, solve_groups
from dscen.engine.schedulers import is_inside_task
from dscen.errors import DscenError
from dscen.extraction.by_groups import GroupChoice, scenarios_of_groups
from dscen.extraction.group_counts import most_scenarios
from dscen.extraction.options import MOST_VARIABLES, Options, refuse_too_wide
from dscen.extraction.pursuit import Sweep
from dscen.extraction.result import from_rows
from dscen.extraction.sketches.thinning import (
    Thinning,
    default_size,
    notes_on_degree,
    warn_of_missed_moments,
)
from dscen.extraction.sketches.union import Batch, Union
from dscen.io import Location
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows, content_hashes, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import single_threaded_blas
from dscen.phrases import listing
from dscen.results.from_sketch import for_original_panel
from dscen.results.members import SKETCH
from dscen.results.opening import ADVICE_TO_MERGE, as_panel, open_panel
from dscen.results.scenarios import Scenarios
from dscen.results.table import PROBABILITY
from dscen.sources.grouping import with_groups

_BATCH_VALUES = 2**20
"""Small blocks are joined until they have so many values, since opening one takes milliseconds."""


def sketch(
    source: Any,
    order: int = 1,
    *,
    size: int | None = None,
    by: str | Sequence[str] | None = None,
    name: str | None = None,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Scenarios:
    """Read a panel once, and keep real rows with its exact moments and close tails at every level.

    `extract`, `refine`, `evaluate`, `check` and `plan` take the sketch in place of the panel, and
    `merge` joins sketches.

    Args:
        source: Whatever `extract` takes; or an iterator of blocks (arrays, DataFrames, Arrow
            batches or panels), which is read once in this thread.
        order: 1 keeps the mean and covariance; 2 also the third and fourth moments.
        size: The most rows. By default 65,536, or fewer on a wide panel.
        by: Labels whose groups each keep their share and their moments, as for `extract`.
        name: What to call the source in merged results. By default its file's name.
        seed: Draws the rows.
        checkpoint: A folder or URL that saves the work, so that a rerun goes on from there.
        progress: Called with a `Progress` as the read advances.

    Examples:
        >>> import numpy as np
        >>> import dscen
        >>> rng = np.random.default_rng(0)
        >>> blocks = (rng.standard_t(5, (10_000, 3)) for _ in range(5))
        >>> stand_in = dscen.sketch(blocks, size=2_000)
        >>> scenarios = dscen.extract(stand_in, tails=False)
        >>> len(scenarios), scenarios.stats["n_rows"], scenarios.exact
        (10, 50000, True)
    """
    order, seed = whole_number("order", order, 1), whole_number("seed", seed, 0)
    size = None if size is None else whole_number("size", size, 1)
    if name is not None and not (isinstance(name, str) and name):
        raise DscenError(f'`name` must be some text, such as "monday"; got {name!r}.')

    def thinning_for(n_variables: int) -> Thinning:
        refuse_too_wide(n_variables, order)
        return Thinning(n_variables, order, size or default_size(n_variables), seed)

    with single_threaded_blas():
        if not isinstance(source, Iterator):
            panel = with_groups(as_panel(source), by)
            found = _sketch_panel(panel, thinning_for(panel.n_variables), checkpoint, progress)
        elif checkpoint is None:
            found = _sketch_stream(source, thinning_for, by, progress)
        else:
            raise DscenError(
                "An iterator cannot be resumed, so it takes no `checkpoint`. Save a sketch of each "
                "batch instead, and join them with dscen.merge."
            )
    return replace(found, stats={**found.stats, "name": name}) if name else found


def _sketch_panel(
    panel: Panel, thinning: Thinning, checkpoint: Any, progress: Callable[[Progress], None] | None
) -> Scenarios:
    thinning.require_room(panel.n_rows)
    options = Options(order=thinning.order, method=SKETCH, seed=thinning.seed, by=panel.by)
    job = {"method": SKETCH, "order": options.order, "size": thinning.size, "seed": options.seed}
    runner = Runner(
        panel,
        progress=progress,
        checkpoint=checkpoint,
        job=job | {"by": panel.by},
        in_this_thread=is_inside_task(),
    )
    found = (_thin_groups if panel.by else _thin_all)(runner, thinning, options)
    if locations := panel.source.locations:
        found = replace(found, stats={**found.stats, "file_name": Location.of(locations[0]).name})
    return for_original_panel(found, panel)


def _thin_all(runner: Runner, thinning: Thinning, options: Options) -> Scenarios:
    scan = scan_panel(runner, thinning.request(runner.panel.n_rows))
    with runner.stage("weights"):
        rows, degree = thinning.thin(scan, partial(signed_sweep, runner))
    gap = scan.gap(degree, rows)
    if not gap <= EXACT:
        warn_of_missed_moments(gap)
    runner.notes += notes_on_degree(degree, thinning.order)
    stats = {
        "exact_guaranteed": degree == 2 * thinning.order or not gap <= EXACT,
        "is_whole": scan.fits_in(thinning.size),
    }
    return from_rows(runner, options, scan, rows, **stats)


def _thin_groups(runner: Runner, thinning: Thinning, options: Options) -> Scenarios:
    request = thinning.request(runner.panel.n_rows)
    groups = scan_groups(
        runner, request, Room.of_at_least(thinning.n_variables, request, thinning.size)
    )
    shares = np.array([group.share for group in groups])
    n_rows = np.array([most_scenarios(group.scan) for group in groups])
    thinnings = dict(zip((g.key for g in groups), thinning.of_groups(shares, n_rows), strict=True))

    def thin(group: Group, sweep: Sweep) -> GroupChoice:
        rows, degree = thinnings[group.key].thin(group.scan, sweep)
        return GroupChoice(rows, len(rows), degree)

    with runner.stage("weights"):
        choices = solve_groups(runner, groups, thin)
    runner.notes += notes_on_degree(min(choice.degree for choice in choices), thinning.order)
    found = scenarios_of_groups(runner, options, groups, choices)
    stats = {key: value for key, value in found.stats.items() if key not in ("rank", "levels")}
    stats["is_whole"] = all(group.scan.fits_in(thinnings[group.key].size) for group in groups)
    return replace(found, stats=stats)


def _sketch_stream(
    blocks: Iterator[Any],
    thinning_for: Callable[[int], Thinning],
    by: str | Sequence[str] | None,
    progress: Callable[[Progress], None] | None,
) -> Scenarios:
    """Sketch the blocks' rows. `thinning_for` is called with the number of variables."""
    stream, start = None, 0
    for batch in _batches(blocks):
        try:
            panel = with_groups(stream.opened(batch) if stream else as_panel(batch), by)
            stream = stream or _Stream(panel, batch, thinning_for(panel.n_variables))
            stream.read(panel, start)
        except OSError:
            raise
        except DscenError as error:
            raise DscenError(
                f"In the blocks from row {start:,} of the stream on: {error}\nTo read a block with "
                "options, yield dscen.open_panel(block, ...) in its place."
            ) from error
        start += panel.n_rows
        if progress:
            progress(Progress("moments", start, start))
    if stream is None or not stream.union.n_rows:
        raise DscenError(
            "The iterator gave no usable rows. It can be read only once, and may be used up."
        )
    return stream.union.as_sketch(passes=1)


class _Stream:
    """Adds one panel after another to a union. The first decides the roles of a table's columns."""

    def __init__(self, first: Panel, batch: Any, thinning: Thinning):
        # A stream cannot be read again, so it must not be refused once it proves too long.
        thinning.require_room(thinning.size)
        self.union = Union(first.variables, thinning, first.by)
        self._labels = first.source.label_names
        is_frame = isinstance(batch, pd.DataFrame)
        self._settled = {*first.variables, *(_with_values(batch) if is_frame else self._labels)}
        self._key: int | None = None

    def opened(self, batch: Any) -> Panel:
        if not isinstance(batch, pd.DataFrame):
            return as_panel(batch)
        if late := _with_values(batch.select_dtypes(["number", "bool"])) - self._settled:
            raise DscenError(
                f"{listing(sorted(late))} has numbers, but was empty or absent in the first "
                "blocks, and so is no variable. Give it a numeric type in every block."
            )
        index = [name for name in map(as_name, batch) if name in self._labels]
        return open_panel(batch, variables=self.union.variables, index=index)

    def read(self, panel: Panel, start: int) -> None:
        union, runner = self.union, Runner(panel)
        if panel.result_stats is not None:
            raise DscenError(f"A block holds a result of dscen, not rows. {ADVICE_TO_MERGE}")
        columns = union.columns_in(panel.variables, "this block")
        for block in runner.blocks():
            # Taking the columns also copies the values, which the user's generator may overwrite.
            values, positions = block.values.take(columns, axis=1), block.positions()
            weights = np.ones(len(values)) if block.weights is None else block.weights.copy()
            if self._key is None:  # It depends on the first row, so that streams draw apart.
                self._key = priority_key(union.thinning.seed, int(content_hashes(values[:1])[0]))
            rows, labels = Rows(positions + start, values, weights), panel.source.labels(positions)
            uniforms = uniform_numbers(rows.positions, self._key)
            union.add(Batch(rows, uniforms, labels.copy()), float(weights.sum()))
        tally = runner.tally
        # A block with no usable row is no fault, as long as some other has one.
        if tally.used or tally.bad_weights or (tally.missing and panel.missing == "error"):
            refuse_flaws(tally, panel)
        union.count(tally.used, panel.n_rows, tally.missing, panel.source.locations)


def _with_values(table: pd.DataFrame) -> set[str]:
    return set(map(as_name, table.columns[table.notna().any()]))


def _batches(blocks: Iterator[Any]) -> Iterator[Any]:
    """Join small arrays and tables that have the same columns."""
    for columns, alike in groupby(_checked(blocks), _columns_if_small):
        if columns is None:
            yield from alike
            continue
        waiting, n_values = [], 0
        for block in alike:
            waiting.append(block.copy())  # A generator may write its next one into the same memory.
            n_values += block.size
            if n_values >= _BATCH_VALUES:
                yield _joined(waiting)
                waiting, n_values = [], 0
        if waiting:
            yield _joined(waiting)


def _checked(blocks: Iterator[Any]) -> Iterator[Any]:
    """Pass on the blocks that have rows, unless they may each be a single row."""
    first_length = 0
    for number, block in enumerate(blocks, 1):
        if hasattr(block, "to_pandas") and hasattr(block, "columns"):  # Arrow and Polars
            block = block.to_pandas()
        if number == 1:
            first_length = _length_if_flat(block)
        elif number == 2 and 1 < first_length == _length_if_flat(block) <= MOST_VARIABLES:
            raise DscenError(
                f"The first 2 blocks each hold {first_length:,} numbers in one dimension, which "
                "may be a row or the values of one variable. Yield arrays of shape (n, d): "
                "block.reshape(1, -1) for a row, or block.reshape(-1, 1) for one variable."
            )
        if _columns_if_small(block) is None or len(block):
            yield block


def _length_if_flat(block: Any) -> int:
    if isinstance(block, list | tuple):
        return len(block) if block and np.ndim(block[0]) == 0 else 0
    has_fields = bool(getattr(getattr(block, "dtype", None), "names", None))
    return len(block) if getattr(block, "ndim", None) == 1 and not has_fields else 0


def _columns_if_small(block: Any) -> Any:
    if type(block) is np.ndarray and block.ndim and block.size < _BATCH_VALUES:
        return block.shape[1:]
    is_small_table = isinstance(block, pd.DataFrame) and block.size < _BATCH_VALUES
    # Tables of scenarios would not show as such once they were joined.
    return set(block.columns) if is_small_table and PROBABILITY not in block else None


def _joined(blocks: Sequence[Any]) -> Any:
    if not isinstance(blocks[0], pd.DataFrame):
        return np.concatenate(blocks)
    only_count = all(isinstance(b.index, pd.RangeIndex) and b.index.name is None for b in blocks)
    return pd.concat(blocks, ignore_index=only_count)
