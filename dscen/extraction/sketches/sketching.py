"""`sketch`: a stand-in for a panel, or for an iterator of blocks, from one read of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from dscen.arguments import whole_number
from dscen.engine import Progress, Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import Room, scan_groups, scan_panel
from dscen.engine.passes.scan_result import Group
from dscen.engine.passes.sweep import signed_sweep, solve_groups
from dscen.engine.schedulers import is_inside_task
from dscen.errors import DscenError
from dscen.extraction.by_groups import GroupChoice, scenarios_of_groups
from dscen.extraction.group_counts import most_scenarios
from dscen.extraction.options import Options, refuse_too_wide
from dscen.extraction.pursuit import Sweep
from dscen.extraction.result import from_rows
from dscen.extraction.sketches.streams import sketch_stream
from dscen.extraction.sketches.thinning import (
    Thinning,
    default_size,
    notes_on_degree,
    warn_of_missed_moments,
)
from dscen.io import Location
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.threads import single_threaded_blas
from dscen.results.from_sketch import for_original_panel
from dscen.results.members import SKETCH
from dscen.results.opening import as_panel
from dscen.results.scenarios import Scenarios
from dscen.sources.grouping import with_groups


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

    The result is `Scenarios`, which stand in for the panel. See docs/batches.md.

    Args:
        source: Whatever `extract` takes; or an iterator of (n, d) arrays, DataFrames or Arrow
            batches, or for row weights and gaps, of panels. That is read once, in this thread, and
            may reuse its buffer. Flat blocks are the values of one variable, and are refused if the
            first two have one length, as they could be rows.
        order, by, seed, progress: As for `extract`.
        size: The most rows, which decides what is exact as a count does. By default 65,536; beyond
            256 variables as many as take 128 MiB, and at least 4,096. The limit is 2²⁶ / (d + 4),
            at which ten variables take about 4 GB. Below four rows for each moment, the far tails
            are rougher.
        name: What merged results call the source: by default its file's name, or a digest of its
            rows. A merge adds a digest to a name that it has met before.
        checkpoint: As for `extract`, but an iterator cannot be resumed.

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
            found = sketch_stream(source, thinning_for, by, progress)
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
