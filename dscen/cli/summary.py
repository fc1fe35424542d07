"""The few lines that say what a command read, found and wrote."""

import textwrap
from collections.abc import Iterable

from dscen.engine.panel import Panel
from dscen.phrases import counted, listed
from dscen.results.display import accuracy, in_groups
from dscen.results.scenarios import Scenarios

Line = tuple[str, str]


def formatted(lines: Iterable[Line]) -> str:
    return "\n".join(
        f"{head:<11}{textwrap.indent(text, ' ' * 11).lstrip()}" for head, text in lines
    )


def columns(panel: Panel) -> list[Line]:
    """Return the lines that say which columns were taken as what."""
    source = panel.source
    lines = [("Variables", f"{panel.n_variables:,}: {listed(panel.variables)}")]
    lines.append(("Labels", listed(source.label_names) or "none"))
    return lines + notes(source.notes)


def reading(panel: Panel, n_dropped: int = 0, row_weights: str | None = None) -> list[Line]:
    dropped = f"; {n_dropped:,} with missing values left out" if n_dropped else ""
    weights = f"; weighted by {listed([row_weights])}" if row_weights else ""
    read = f"{panel.source.name}: {counted(panel.n_rows, 'row')}{dropped}{weights}"
    return [("Read", read), *columns(panel)]


def merging(merged: Scenarios) -> list[Line]:
    """Say what went into a merge."""
    stats, variables = merged.stats, merged.variables
    rows = f", which stand for {counted(stats['n_rows'], 'row')}" if "n_rows" in stats else ""
    return [
        ("Merged", f"{counted(stats['n_parts'], 'part')}{rows}"),
        ("Variables", f"{len(variables):,}: {listed(variables)}"),
    ]


def finding(scenarios: Scenarios) -> list[Line]:
    stats, error = scenarios.stats, scenarios.moment_error
    assert error is not None
    count = counted(len(scenarios), "new point" if scenarios.rows is None else "row")
    passes = f"{stats['passes']} {'pass' if stats['passes'] == 1 else 'passes'}"
    source = "sketch" if stats.get("from_sketch") else "panel"
    resumed = ", after resuming from the checkpoint" if stats.get("resumed") else ""
    groups = [("Groups", in_groups(stats, scenarios.order))] if stats.get("by") else []
    held = accuracy(stats, scenarios.order, scenarios.exact, error)
    return [
        ("Scenarios", f"{count}; effective size {stats['effective_size']:.1f}"),
        *groups,
        ("Accuracy", f"overall, {held}" if groups else held),
        ("Method", f"{scenarios.method}, in {passes} over the {source}{resumed}"),
        *notes(stats.get("notes", ())),
    ]


def notes(sentences: Iterable[str]) -> list[Line]:
    return [("Note", sentence) for sentence in sentences]
