"""`sketch`: a stand-in for a panel, or for an iterator of blocks, from one read of it."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Never

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.engine import Block, Progress, Runner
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
from dscen.results.members import SKETCH, SUM_TOLERANCE
from dscen.results.opening import ADVICE_TO_MERGE, as_panel, open_panel
from dscen.results.scenarios import Scenarios
from dscen.results.table import PROBABILITY
from dscen.sources.grouping import with_groups

_BATCH_VALUES = 2**20
"""Small blocks are joined until they have so many values, since opening one takes milliseconds."""
_LONG_BLOCK = 1000
"""A flat block of so many numbers is far likelier to hold one variable than one row."""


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
    **unknown: Never,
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
    if unknown:
        raise DscenError(
            f"`sketch` has no argument `{next(iter(unknown))}`. Options on how to read the rows, "
            "such as `variables`, `missing` and `row_weights`, belong to the panel: "
            "dscen.sketch(dscen.open_panel(source, ...))."
        )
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
            if stream is None:
                thinning = thinning_for(panel.n_variables)
                # A stream cannot be read again, so it must not be refused once it proves too long.
                thinning.require_room(thinning.size)
                stream = _Stream(Union(panel.variables, thinning, panel.by), panel, batch)
            stream.read(panel, start)
        except DscenError as error:
            if isinstance(error, OSError):
                raise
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

    def __init__(self, union: Union, first: Panel, batch: Any):
        self.union, self._labels = union, first.source.label_names
        self._blank = (
            list(batch.columns[batch.isna().all()]) if isinstance(batch, pd.DataFrame) else []
        )
        self._key: int | None = None

    def opened(self, batch: Any) -> Panel:
        if not isinstance(batch, pd.DataFrame):
            return as_panel(batch)
        late = batch.filter(self._blank).select_dtypes(["number", "bool"]).dropna(axis=1, how="all")
        if names := [name for name in map(as_name, late) if name not in self.union.variables]:
            raise DscenError(
                f"{listing(names)} has numbers, but was empty in the first blocks, and so was "
                "taken for no variable. Give it a numeric type in every block."
            )
        index = [name for name in map(as_name, batch) if name in self._labels]
        return open_panel(batch, variables=self.union.variables, index=index)

    def read(self, panel: Panel, start: int) -> None:
        union, runner = self.union, Runner(panel)
        if panel.result_stats is not None:
            raise DscenError(f"A block holds a result of dscen, not rows. {ADVICE_TO_MERGE}")
        if set(panel.variables) != set(union.variables):
            raise DscenError(
                f"The variables are {listing(panel.variables)}, but those of the first block were "
                f"{listing(union.variables)}."
            )
        for block in runner.blocks():
            self._add(panel, block, start)
        tally = runner.tally
        # A block with no usable row is no fault, as long as some other has one.
        if tally.used or tally.bad_weights or (tally.missing and panel.missing == "error"):
            refuse_flaws(tally, panel, in_this_process=True)
        union.count(tally.used, panel.n_rows, tally.missing)

    def _add(self, panel: Panel, block: Block, start: int) -> None:
        # Taking the columns also copies the values, which the user's generator may overwrite.
        columns = [panel.variables.index(name) for name in self.union.variables]
        values, positions = block.values.take(columns, axis=1), block.positions()
        weights = np.ones(len(values)) if block.weights is None else block.weights.copy()
        if self._key is None:  # It depends on the first row, so that streams draw apart.
            self._key = priority_key(self.union.thinning.seed, int(content_hashes(values[:1])[0]))
        rows = Rows(positions + start, values, weights)
        labels = panel.source.labels(positions).copy()
        groups = np.zeros(len(values), np.int64) if block.groups is None else block.groups.copy()
        self.union.add(Batch(rows, uniform_numbers(rows.positions, self._key), labels, groups))
        self.union.total_weight += float(weights.sum())


def _batches(blocks: Iterator[Any]) -> Iterator[Any]:
    """Join small arrays and tables, and check that all have the columns of the first."""
    waiting: list[Any] = []
    n_values, first_columns = 0, None
    for number, block in enumerate(_unless_single_rows(blocks), 1):
        block = _as_array_or_table(block, number)
        if isinstance(block, pd.DataFrame) and _holds_probabilities(block):
            raise DscenError(f"Block {number:,} holds scenarios, not rows. {ADVICE_TO_MERGE}")
        can_join = type(block) is np.ndarray or isinstance(block, pd.DataFrame)
        if can_join and len(block) == 0:
            continue
        if waiting and type(block) is not type(waiting[0]):
            yield _joined(waiting)
            waiting, n_values = [], 0
        if not can_join:
            yield block
            continue
        columns = _columns_of(block)
        first_columns = first_columns or columns
        if columns != first_columns:
            raise DscenError(
                f"Block {number:,} has {columns}, but the first has {first_columns}. Give every "
                "block the same columns."
            )
        n_values += block.size
        is_full = n_values >= _BATCH_VALUES
        # A generator may write its next block into the same memory.
        waiting.append(block if is_full else block.copy())
        if is_full:
            yield _joined(waiting)
            waiting, n_values = [], 0
    if waiting:
        yield _joined(waiting)


def _unless_single_rows(blocks: Iterator[Any]) -> Iterator[Any]:
    """Pass the blocks on, but refuse flat ones of one length, which may each be a row.

    Long ones are the values of one variable, until there are enough to be the rows of a panel.
    """
    lengths: set[int | None] = set()
    for count, block in enumerate(blocks, 1):
        length = _length_if_flat(block)
        if len(lengths) < 2:
            lengths.add(length)
        are_alike = count > 1 and len(lengths) == 1
        if are_alike and length and 1 < length < max(_LONG_BLOCK, min(count, MOST_VARIABLES)):
            raise DscenError(
                f"The first {count:,} blocks each hold {length:,} numbers in one dimension, which "
                "may be a row or the values of one variable. Yield arrays of shape (n, d): "
                "block.reshape(1, -1) for a row, or block.reshape(-1, 1) for one variable."
            )
        yield block


def _length_if_flat(block: Any) -> int | None:
    if isinstance(block, list | tuple):
        return len(block) if block and isinstance(block[0], numbers.Number | np.bool_) else None
    has_fields = bool(getattr(getattr(block, "dtype", None), "names", None))
    return len(block) if getattr(block, "ndim", None) == 1 and not has_fields else None


def _as_array_or_table(block: Any, number: int) -> Any:
    if isinstance(block, Mapping):
        is_one_row = all(np.ndim(cell) == 0 for cell in block.values())
        return pd.DataFrame([block] if is_one_row else dict(block))
    if hasattr(block, "to_pandas") and hasattr(block, "columns"):  # Arrow and Polars
        return block.to_pandas()
    if isinstance(block, numbers.Number) or getattr(block, "ndim", None) == 0:
        raise DscenError(f"Block {number:,} is a single number. Yield arrays of shape (n, d).")
    return block


def _holds_probabilities(table: pd.DataFrame) -> bool:
    """Tell whether it is a table of scenarios, which would not show once several are joined."""
    if len(table) < 2 or list(table.columns).count(PROBABILITY) != 1:
        return False
    return bool(abs(pd.to_numeric(table[PROBABILITY], errors="coerce").sum() - 1) <= SUM_TOLERANCE)


def _columns_of(block: Any) -> str:
    if isinstance(block, pd.DataFrame):
        return f"the columns {listing(sorted(map(str, block.columns)), limit=block.shape[1])}"
    return f"rows of shape {block.shape[1:]}"


def _joined(blocks: Sequence[Any]) -> Any:
    if not isinstance(blocks[0], pd.DataFrame):
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    only_count = all(isinstance(b.index, pd.RangeIndex) and b.index.name is None for b in blocks)
    return pd.concat(blocks, ignore_index=only_count)
