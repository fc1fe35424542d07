"""What each command does: it turns its flags into a call, and sums up the result."""

import pkgutil
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

import dscen
from dscen.cli import summary, values
from dscen.cli.progress import parsing_watcher, shown_progress
from dscen.cli.signals import shielding_children
from dscen.cluster import use_scheduler
from dscen.engine import Progress
from dscen.engine.panel import Panel
from dscen.errors import DscenError, UnknownNameError
from dscen.io import Location
from dscen.measures.reports import require_report_destination, write_report
from dscen.phrases import counted
from dscen.results.files import PERIODS, SCENARIOS, destination
from dscen.results.members import SKETCH
from dscen.results.pairing import open_for
from dscen.results.scenarios import Scenarios
from dscen.sources.grouping import with_groups
from dscen.sources.tables.options import TableOptions
from dscen.sources.tables.reading import parsing_reported_to

NOT_EXACT = 3

_Opened = TypeVar("_Opened")
_NAME_LISTS = ("variables", "index", "sample_dims")
_TABLE_LISTS = tuple(f.name for f in fields(TableOptions) if f.metadata["kind"] == "list")
_PANEL = (*_NAME_LISTS, "row_weights", "missing", "absent_chunks", "group", "masking")
_MIRRORED = (
    *("order", "method", "n_scenarios", "equal_weights", "tails", "levels", "allocate", "keep"),
    *("start", "basis", "tol", "seed", "checkpoint", "size", "name", "weights"),
    *("n_periods", "period", "n_segments", "stress", "rows", "dim", "clusters", "kind", "dtype"),
)
"""The flags whose values go as they are to a command's function, under the same names."""


class Outcome(NamedTuple):
    """A command's result, for a reader and for --json."""

    summary: str
    facts: Mapping[str, Any]
    status: int = 0


def run(arguments: Namespace) -> Outcome:
    arguments.started = time.monotonic()
    commands = (extract, sketch, merge, check, periods, segments, plan, convert, generate)
    return {command.__name__: command for command in commands}[arguments.command](arguments)


def extract(arguments: Namespace) -> Outcome:
    with _opened_for(SCENARIOS, arguments) as (panel, progress):
        options = _options(arguments, panel)
        grouped = with_groups(panel, options.get("by"))
        scenarios = dscen.extract(grouped, progress=progress, **options)
        scenarios.save(arguments.output, overwrite=arguments.overwrite)
        if arguments.report is not None:
            shared = options.keys() & {"features", "loss", "allocate", "by"}
            own = {name: options[name] for name in shared} | _given(
                arguments, "report", "overwrite"
            )
            dscen.check(scenarios, panel, progress=progress, **own)
    return _written_scenarios(scenarios, grouped, arguments)


def sketch(arguments: Namespace) -> Outcome:
    with _opened_for(SKETCH, arguments) as (panel, progress):
        found = dscen.sketch(panel, progress=progress, **_options(arguments, panel))
        found.save(arguments.output, overwrite=arguments.overwrite)
    return _written_scenarios(found, panel, arguments)


def merge(arguments: Namespace) -> Outcome:
    _require_outputs(arguments, SKETCH)
    found = dscen.merge(arguments.sources, **_given(arguments, *_MIRRORED))
    found.save(arguments.output, overwrite=arguments.overwrite)
    return _written_scenarios(found, None, arguments)


def _written_scenarios(scenarios: Scenarios, panel: Panel | None, arguments: Namespace) -> Outcome:
    """Sum up a result, which comes from a merge if there is no panel."""
    stats, written = scenarios.stats, _given(arguments, "output", "report")
    facts = {
        "n_scenarios": len(scenarios),
        **{name: getattr(scenarios, name) for name in ("moment_error", "exact", "order", "method")},
        **stats,
    }
    if panel is None:
        lines = summary.merging(scenarios)
        facts["variables"] = scenarios.variables
    else:
        n_dropped = 0 if panel.sketched else stats["n_dropped"]
        lines = summary.reading(panel, n_dropped, arguments.row_weights)
        facts |= _panel_facts(panel, *stats.get("notes", ()))
    lines += [*summary.finding(scenarios), _wrote(arguments, *written.values())]
    top = 2 * (scenarios.order or 1)
    is_exact = scenarios.exact and stats.get("exact_degree_in_groups", top) >= top
    missed = stats.get("exact_guaranteed") and not is_exact
    return Outcome(summary.formatted(lines), facts | written, NOT_EXACT if missed else 0)


def check(arguments: Namespace) -> Outcome:
    scenarios = dscen.load(arguments.scenarios)
    with _running(arguments) as progress:
        panel = _with_panel_options(partial(open_for, scenarios), arguments)
        if arguments.portfolios is not None and arguments.report is not None:
            require_report_destination(
                arguments.report, [arguments.portfolios], overwrite=arguments.overwrite
            )
        options = _options(arguments, panel) | _given(arguments, "report", "overwrite")
        result = dscen.check(scenarios, panel, progress=progress, **options)
    text = f"{summary.formatted(summary.reading(panel, 0, arguments.row_weights))}\n\n{result}"
    if arguments.report is not None:
        text += f"\n\n{summary.formatted([('Wrote', arguments.report)])}"
    return Outcome(text, result.to_dict())


def periods(arguments: Namespace) -> Outcome:
    names = values.names(arguments.keep or [])
    arguments.keep = [int(text) if text.isdecimal() else text for text in names]
    return _reduced_time(arguments, dscen.typical_periods)


def segments(arguments: Namespace) -> Outcome:
    return _reduced_time(arguments, dscen.segments)


def _reduced_time(arguments: Namespace, reduce: Callable[..., "dscen.Periods"]) -> Outcome:
    from dscen.periods.members import map_written, require_map_destination
    from dscen.periods.options import as_series
    from dscen.periods.result import describe

    with _opened_for(PERIODS, arguments, as_series) as (panel, progress):
        found = reduce(panel, progress=progress, **_options(arguments, panel))
    source = panel.source
    description = describe(found)
    with ExitStack() as stack:
        if getattr(arguments, "assignment", None) is not None:
            target = require_map_destination(
                arguments.assignment, source.locations, overwrite=arguments.overwrite
            )
            stack.enter_context(map_written(description.layout, target))
        found.save(arguments.output, overwrite=arguments.overwrite)
    if arguments.report is not None:
        from dscen.periods.page import render

        page = render(description, source)
        target = require_report_destination(
            arguments.report, source.locations, overwrite=arguments.overwrite
        )
        write_report(target, page)
    stats, written = found.stats, _given(arguments, "output", "assignment", "report")
    lines = [
        *summary.reading(panel, stats["n_dropped"]),
        *description.facts(),
        *summary.notes(stats["notes"]),
        _wrote(arguments, *written.values()),
    ]
    members = ("variables", "positions", "weights", "counts", "exact")
    facts = {
        "n_periods": len(found),
        "n_segments": found.paths.shape[1],
        "starts": list(map(str, found.starts)),
        **{name: getattr(found, name) for name in members},
        **stats,
        **_panel_facts(panel, *stats["notes"]),
        **written,
    }
    text = f"{summary.formatted(lines)}\n\n{description.table_text()}".rstrip()
    return Outcome(text, facts, NOT_EXACT if stats["exact_guaranteed"] and not found.exact else 0)


def plan(arguments: Namespace) -> Outcome:
    panel = _with_panel_options(dscen.open_panel, arguments)
    options = _options(arguments, panel) | _given(arguments, "workers", "memory_limit")
    cluster = _given(arguments, "scheduler", "scheduler_file")
    with nullcontext() if "workers" in options else use_scheduler(**cluster):
        panel = with_groups(panel, options.get("by"))
        projection = dscen.plan(panel, **options)
    lines = summary.reading(panel, 0, arguments.row_weights)
    return Outcome(f"{summary.formatted(lines)}\n\n{projection}", projection.to_dict())


def convert(arguments: Namespace) -> Outcome:
    with _running(arguments) as progress:
        write = partial(
            dscen.convert, dest=arguments.dest, overwrite=arguments.overwrite, progress=progress
        )
        panel = _with_panel_options(write, arguments)
    first, *others = arguments.sources
    read = f"{first} and {len(others):,} more" if others else first
    return _written_panel(panel, ("Read", read), arguments)


def generate(arguments: Namespace) -> Outcome:
    options = _given(arguments, *_MIRRORED, "overwrite")
    with _running(arguments) as progress:
        panel = dscen.generate(arguments.dest, progress=progress, **options)
    return _written_panel(panel, ("Drew", "a Gaussian mixture"), arguments)


@contextmanager
def _opened_for(
    kind: str, arguments: Namespace, prepare: Callable[[Panel], Panel] = lambda panel: panel
) -> Iterator[tuple[Panel, Callable[[Progress], None]]]:
    """Start the workers and open the panel, unless a result of this kind cannot be written."""
    _require_outputs(arguments, kind)
    with _running(arguments) as progress:
        panel = prepare(_with_panel_options(dscen.open_panel, arguments))
        # Only now is it known which files a pattern or a folder stands for.
        _require_outputs(arguments, kind, panel)
        yield panel, progress


def _require_outputs(arguments: Namespace, kind: str, panel: Panel | None = None) -> None:
    """Refuse every output that can be refused already: before the panel is open, and after."""
    sources = arguments.sources if panel is None else panel.source.locations
    variables = None if panel is None else panel.variables
    overwrite = arguments.overwrite
    destination(arguments.output, kind, sources, overwrite, variables).require()
    for flag, path in _given(arguments, "checkpoint", "assignment", "report").items():
        if Location.of(arguments.output).holds(Location.of(path)):
            raise DscenError(f"--{flag} is the output, or lies inside it. Name another place.")
    if getattr(arguments, "report", None) is not None:
        require_report_destination(arguments.report, sources, overwrite=overwrite)
    if getattr(arguments, "assignment", None) is not None:
        from dscen.periods.members import require_map_destination

        require_map_destination(arguments.assignment, sources, overwrite=overwrite)


@contextmanager
def _running(arguments: Namespace) -> Iterator[Callable[[Progress], None]]:
    where = _given(arguments, "scheduler", "workers", "scheduler_file", "memory_limit")
    with ExitStack() as stack:
        with shielding_children() if "workers" in where else nullcontext():
            stack.enter_context(use_scheduler(**where))
        progress = stack.enter_context(shown_progress())
        # Opening a large text table parses it, which can take longer than the passes.
        with parsing_reported_to(parsing_watcher(progress)):
            yield progress


def _written_panel(panel: Panel, origin: summary.Line, arguments: Namespace) -> Outcome:
    (head, what), dest = origin, arguments.dest
    rows = (head, f"{what}: {counted(panel.n_rows, 'row')}")
    text = summary.formatted([rows, *summary.columns(panel), _wrote(arguments, dest)])
    return Outcome(text, {"n_rows": panel.n_rows, **_panel_facts(panel), "output": dest})


def _panel_facts(panel: Panel, *notes: str) -> dict[str, Any]:
    source = panel.source
    return {
        "variables": panel.variables,
        "labels": source.label_names,
        "notes": [*source.notes, *notes],
    }


def _wrote(arguments: Namespace, *paths: str) -> summary.Line:
    return "Wrote", f"{' and '.join(paths)} ({time.monotonic() - arguments.started:,.1f} s in all)"


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return those of these flags that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _with_panel_options(read: Callable[..., _Opened], arguments: Namespace) -> _Opened:
    """Call `read` with the sources and the options on how to read them."""
    sources = arguments.sources[0] if len(arguments.sources) == 1 else arguments.sources
    options = _given(arguments, *_PANEL, *(option.name for option in fields(TableOptions)))
    typed = _given(arguments, *_NAME_LISTS)
    for name, texts in _given(arguments, *_NAME_LISTS, *_TABLE_LISTS).items():
        options[name] = values.names(texts)
    if getattr(arguments, "no_na_values", False) and options.setdefault("na_values", False):
        raise DscenError("--na-values and --no-na-values contradict each other. Choose one.")
    try:
        return read(sources, **options)
    except UnknownNameError as error:
        # Only the source's own names show whether a comma that was not quoted is part of one.
        whole = {key: values.names(texts, error.known) for key, texts in typed.items()}
        if all(whole[key] == options[key] for key in whole):
            raise
    return read(sources, **(options | whole))


def _options(arguments: Namespace, panel: Panel) -> dict[str, Any]:
    """Turn the flags into the keywords of the command's function, which works on this panel."""
    options, given = _given(arguments, *_MIRRORED), vars(arguments).get
    if by := given("by"):
        options["by"] = values.names(by, panel.source.column_names)
    if texts := given("keep_extremes"):
        # The flag's value is `True` where it was given without names.
        options["keep_extremes"] = True in texts or values.names(texts, panel.variables)
    if (path := given("portfolios")) is not None:
        options["loss"] = _named_table(path)
    if (path := given("tail_directions")) is not None:
        options["tails"] = _named_table(path)
    if (reference := given("features")) is not None:
        options["features"] = _function(reference)
    return options


def _named_table(path: str) -> pd.DataFrame:
    """Return the numbers in a small table, such as one of portfolios."""
    table = dscen.open_panel(path)
    rows = np.arange(table.n_rows)
    numbers, labels = table.source.fetch(rows, table.variables), table.source.labels(rows)
    return numbers.set_axis(list(labels.iloc[:, 0])) if labels.shape[1] else numbers


def _function(reference: str) -> Any:
    try:
        function = pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise DscenError(
            f"--features {reference} cannot be imported: {error}. Write MODULE:FUNCTION, and put "
            "the module's folder on PYTHONPATH, for a cluster's workers too."
        ) from None
    if not callable(function):
        raise DscenError(f"--features {reference} is not a function. Write MODULE:FUNCTION.")
    return function
