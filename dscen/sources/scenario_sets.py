"""Scenarios and sketches as panels, whose rows are weighted by their probabilities."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dscen.engine.panel import Source
from dscen.engine.panel.panel import WeightedPoints
from dscen.engine.panel.sketched import Sketched
from dscen.errors import DscenError
from dscen.io import Location
from dscen.numerics.arrays import Floats, Integers
from dscen.results.formats.contents import SKETCH
from dscen.results.formats.files import holds_sketch, read_members
from dscen.sources.options import PanelOptions

ADVICE_TO_MERGE = (
    "Read as one table, each set would count the same, however many rows it stands for, and the "
    "result would be wrong though called exact. Join them with `dscen merge` (dscen.merge), which "
    "weighs each by its panel, and use its result."
)


@dataclass(frozen=True)
class _StoredSketch(WeightedPoints):
    """The members of a sketch as its file holds them."""

    points: Floats
    weights: Floats
    rows: Integers | None
    variables: tuple[str, ...]
    labels: Any
    method: str
    stats: Mapping[str, Any]
    sources: tuple[str, ...]


def stored_sketch(source: Any) -> WeightedPoints | None:
    """Read the sketch at this path or URL, if that is what it holds."""
    location = location_named(source)
    if location is None or not holds_sketch(location):
        return None
    members = read_members(location)
    return _StoredSketch(
        points=members["points"],
        weights=members["weights"],
        rows=members["rows"],
        variables=tuple(members["variables"]),
        labels=members["labels"] if members["labels"].shape[1] else None,
        method=SKETCH,
        stats=members["stats"],
        sources=(location.url,),
    )


def location_named(source: Any) -> Location | None:
    """Return the one place that the source names, if it is a path or a list of one."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    return Location.of(source) if isinstance(source, str | os.PathLike) else None


def refuse_several_sets(source: Any) -> None:
    """Refuse a list of scenario sets, which only `merge` can weigh."""
    if isinstance(source, list | tuple) and any(isinstance(s, WeightedPoints) for s in source[:2]):
        raise DscenError(f"The list holds sets of scenarios, not rows. {ADVICE_TO_MERGE}")


def refuse_sketches_among(locations: Sequence[str]) -> None:
    """Refuse a folder, a glob or a list of files, if the first or the last is a sketch."""
    for location in map(Location.of, {locations[0], locations[-1]}):
        if holds_sketch(location):
            raise DscenError(
                f"{location} is a sketch, which is read only by its own path. {ADVICE_TO_MERGE}"
            )


def as_weighted_rows(
    scenarios: WeightedPoints, options: PanelOptions
) -> tuple[pd.DataFrame, PanelOptions]:
    """Turn scenarios into a table of their points, weighted by their probabilities."""
    options.refuse("row_weights", "scenarios, which have their probabilities")
    points = pd.DataFrame(scenarios.points, columns=list(scenarios.variables))
    labels = points[[]] if scenarios.labels is None else scenarios.labels.reset_index(drop=True)
    index = [*labels.columns, *(options.index or ())]
    variables = options.variables or [name for name in points.columns if name not in index]
    index = [name for name in dict.fromkeys(index) if name not in variables]
    options = replace(options, variables=variables, index=index, row_weights=scenarios.weights)
    return pd.concat([labels, points], axis=1), options


def mark_as_sketch(opened: Source, sketch: WeightedPoints) -> None:
    """Let the source of a sketch's rows tell what they stand for."""
    opened.sketched = Sketched(sketch.rows, sketch.stats, len(sketch.weights))
    opened.locations = sketch.sources
    if isinstance(sketch, _StoredSketch):
        opened.name = str(Location.of(sketch.sources[0]))
    else:
        opened.name = "the sketch"
    # Its panel has been searched for marks, and a sketch's many far rows would look like some.
    opened.is_searched = True
