"""`sketch`: a stand-in for a panel, or for an iterator of blocks, from one read of it."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from dscen.engine.passes import scan_panel
from dscen.engine.passes.groups import Room, scan_groups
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
from dscen.extraction.sketches.union import Batch, Totals, Union, sketch_of_union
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
from dscen.sources.grouping import label_names, with_groups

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
    names = {} if name is None else {"name": name}

    def thinning_for(n_variables: int) -> Thinning:
        refuse_too_wide(n_variables, order)
        return Thinning(n_variables, order, size or default_size(n_variables), seed)

    if isinstance(source, Iterator):
        if checkpoint is not None:
            raise DscenError(
                "An iterator cannot be resumed, so it takes no `checkpoint`. Save a sketch of each "
                "batch instead, and join them with dscen.merge."
            )
        with single_threaded_blas():
            return _sketch_stream(source, thinning_for, by, progress, **names)
    panel = with_groups(as_panel(source), by)
    thinning, by_names = thinning_for(panel.n_variables), label_names(by)
    thinning.require_room(panel.n_rows)
    job = {
        "method": SKETCH,
        "order": order,
        "size": thinning.size,
        "seed": seed,
        "by": by_names,
    }
    runner = Runner(
        panel, progress=progress, checkpoint=checkpoint, job=job, in_this_thread=is_inside_task()
    )
    with single_threaded_blas():
        found = _sketch_groups(runner, thinning) if by_names else _sketch_panel(runner, thinning)
    found = for_original_panel(found, panel)
    return replace(found, stats={**found.stats, **names}) if names else found


def _sketch_panel(runner: Runner, thinning: Thinning) -> Scenarios:
    scan = scan_panel(runner, thinning.request(runner.panel.n_rows))
    with runner.stage("weights"):
        rows, degree = thinning.thin(scan, partial(signed_sweep, runner))
    gap = scan.gap(degree, rows)
    if not gap <= EXACT:
        warn_of_missed_moments(gap)
    runner.notes += notes_on_degree(degree, thinning.order)
    return from_rows(
        runner,
        Options(order=thinning.order, method=SKETCH, seed=thinning.seed),
        scan,
        rows,
        exact_guaranteed=degree == 2 * thinning.order or not gap <= EXACT,
        is_whole=scan.fits_in(thinning.size),
        **_file_name(runner.panel),
    )


def _sketch_groups(runner: Runner, thinning: Thinning) -> Scenarios:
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
    options = Options(order=thinning.order, method=SKETCH, seed=thinning.seed, by=runner.panel.by)
    found = scenarios_of_groups(runner, options, groups, choices)
    stats = {key: value for key, value in found.stats.items() if key not in ("rank", "levels")}
    stats["is_whole"] = all(group.scan.fits_in(thinnings[group.key].size) for group in groups)
    return replace(found, stats=stats | _file_name(runner.panel))


def _file_name(panel: Panel) -> dict[str, str]:
    locations = panel.source.locations
    return {"file_name": Location.of(locations[0]).name} if locations else {}


def _sketch_stream(
    blocks: Iterator[Any],
    thinning_for: Callable[[int], Thinning],
    by: str | Sequence[str] | None,
    progress: Callable[[Progress], None] | None,
    **stats: Any,
) -> Scenarios:
    """Sketch the blocks' rows. `thinning_for` is called with the number of variables."""
    stream: _Stream | None = None
    for batch in _batches(blocks):
        start = stream.n_positions if stream else 0
        try:
            panel = with_groups(_opened(batch, stream), by)
            if stream is None:
                thinning = thinning_for(panel.n_variables)
                # A stream cannot be read again, so it must not be refused once it proves too long.
                thinning.require_room(thinning.size)
                stream = _Stream(
                    Union(panel.variables, thinning, label_names(by)), panel.source.label_names
                )
            stream.read(panel)
        except DscenError as error:
            if isinstance(error, OSError):
                raise
            raise DscenError(
                f"In the blocks from row {start:,} of the stream on: {error}\nTo read a block with "
                "options, yield dscen.open_panel(block, ...) in its place."
            ) from error
        if progress:
            progress(Progress("moments", stream.n_positions, stream.n_positions))
    if stream is None or stream.n_rows == 0:
        raise DscenError(
            "The iterator gave no usable rows. It can be read only once, and may be used up."
        )
    totals = Totals(stream.n_rows, stream.n_dropped, stream.n_positions, stream.total_weight)
    totals.sources += stream.sources
    return sketch_of_union(stream.union, totals, passes=1, **stats)


@dataclass
class _Stream:
    """Adds the usable rows of one panel after another to a union, and counts them."""

    union: Union
    labels: tuple[str, ...]
    n_rows: int = 0
    n_dropped: int = 0
    n_positions: int = 0
    total_weight: float = 0.0
    key: int | None = None
    """Draws the rows' random numbers. It depends on the first row, so that streams draw apart."""
    sources: list[str] = field(default_factory=list)
    empty_labels: set[str] = field(default_factory=set)

    def read(self, panel: Panel) -> None:
        if set(panel.variables) != set(self.union.variables):
            raise DscenError(
                f"The variables are {listing(panel.variables)}, but those of the first block were "
                f"{listing(self.union.variables)}."
            )
        self._refuse_late_numbers(panel)
        runner = Runner(panel)
        for block in runner.blocks():
            self._add(panel, block)
        tally = runner.tally
        # A block with no usable row is no fault, as long as some other has one.
        if tally.used or tally.bad_weights or (tally.missing and panel.missing == "error"):
            refuse_flaws(tally, panel, in_this_process=True)
        self.n_rows += tally.used
        self.n_dropped += tally.missing
        self.n_positions += panel.n_rows
        self.sources += panel.source.locations

    def _refuse_late_numbers(self, panel: Panel) -> None:
        """Refuse a label that was empty so far and now has numbers, since it was a variable."""
        source = panel.source
        if self.n_positions == 0 and not panel.has_named_variables:
            self.empty_labels = set(source.label_names) - set(panel.named_labels)
        if not (names := [name for name in source.column_names if name in self.empty_labels]):
            return
        head = source.fetch(np.arange(min(panel.n_rows, _BATCH_VALUES)), names)
        for name in names:
            cells = head[name]
            if cells.notna().any():
                self.empty_labels.remove(name)
                if self.n_positions and cells.dtype.kind in "biuf":
                    raise DscenError(
                        f'"{name}" has numbers, but was empty in the first blocks, and so was '
                        "taken for a label. Give it a numeric type in every block."
                    )

    def _add(self, panel: Panel, block: Block) -> None:
        # Taking the columns also copies the values, which the user's generator may overwrite.
        columns = [panel.variables.index(name) for name in self.union.variables]
        values, own_positions = block.values.take(columns, axis=1), block.positions()
        weights = np.ones(len(values)) if block.weights is None else block.weights.copy()
        if self.key is None:
            first_row = int(content_hashes(values[:1])[0])
            self.key = priority_key(self.union.thinning.seed, first_row)
        positions = own_positions + self.n_positions
        labels = panel.source.labels(own_positions).copy()
        uniforms = uniform_numbers(positions, self.key)
        groups = np.zeros(len(values), np.int64) if block.groups is None else block.groups.copy()
        self.union.add(Batch(Rows(positions, values, weights), uniforms, labels, groups))
        self.total_weight += float(weights.sum())


def _opened(batch: Any, stream: _Stream | None) -> Panel:
    """Open a batch. The first one decides which of a table's columns are variables and labels."""
    if stream is None or not isinstance(batch, pd.DataFrame):
        panel = as_panel(batch)
    else:
        columns = list(map(as_name, batch))
        variables = [name for name in columns if name in stream.union.variables]
        panel = open_panel(
            batch, variables=variables, index=[n for n in columns if n in stream.labels]
        )
    if panel.result_stats is not None:
        raise DscenError(f"A block holds a result of dscen, not rows. {ADVICE_TO_MERGE}")
    return panel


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
