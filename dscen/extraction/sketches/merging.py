"""`merge`: the sketch of several panels, from their sketches alone."""

import hashlib
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.errors import DscenError
from dscen.extraction.sketches.thinning import Thinning, default_size
from dscen.extraction.sketches.union import Batch, Totals, Union, sketch_of_union
from dscen.io import Location
from dscen.numerics.arrays import Integers
from dscen.numerics.rows import Rows, content_hashes, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import single_threaded_blas
from dscen.phrases import listing
from dscen.results.pairing import places_in_groups
from dscen.results.scenarios import Scenarios, load
from dscen.sources.tables.files import is_glob, matches_of

SOURCE, SOURCE_ROW = "source", "source_row"
_REMEMBERED_PARTS = 1000
"""A result lists the digests of so many of its latest parts, so that its size stays bounded."""


def merge(parts: Any, *, weights: Any = None, size: int | None = None, seed: int = 0) -> Scenarios:
    """Make the sketch of the parts' panels, one after another, without reading a panel.

    Args:
        parts: Sketches or other `Scenarios`, their paths, or a glob. They are taken one at a time,
            so an iterator or paths need only flat memory. Variables are paired by name.
        weights: Each part's weight, in place of its `stats["total_weight"]`.
        size: The most rows. By default 65,536, or fewer on a wide panel.
        seed: Draws the rows that stay.

    Examples:
        >>> import numpy as np
        >>> import dscen
        >>> rng = np.random.default_rng(0)
        >>> monday, tuesday = rng.normal(0, 1, (9_000, 2)), rng.normal(5, 2, (1_000, 2))
        >>> both = dscen.merge([dscen.sketch(monday), dscen.sketch(tuesday)], size=500)
        >>> both.stats["n_rows"], both.exact
        (10000, True)
        >>> np.allclose(both.mean(), np.vstack([monday, tuesday]).mean(axis=0))
        True
    """
    size = None if size is None else whole_number("size", size, 1)
    merger = _Merger(size, whole_number("seed", seed, 0))
    given = None if weights is None else _read_weights(weights)
    with single_threaded_blas():
        for number, part in enumerate(_parts(parts)):
            if given is not None and number == len(given):
                raise DscenError(f"There are more parts than the {len(given):,} `weights`.")
            merger.add(part, None if given is None else given[number])
        if given is not None and merger.n_given < len(given):
            raise DscenError(f"There are {len(given):,} `weights` for {merger.n_given:,} parts.")
        return merger.result()


@dataclass(frozen=True)
class _Part:
    """One of the scenario sets to merge."""

    scenarios: Scenarios
    title: str
    """What messages call it."""
    path: str | None = None


def _parts(given: Any) -> Iterator[_Part]:
    if isinstance(given, str | os.PathLike | Scenarios):
        given = [given]
    if not isinstance(given, Iterable) or isinstance(given, dict | pd.DataFrame | np.ndarray):
        raise DscenError(
            f"`parts` must be a glob, or list sketches or paths; got a {type(given).__name__}."
        )
    for number, part in enumerate(given, 1):
        if isinstance(part, Scenarios):
            yield _Part(part, f"part {number}")
        elif isinstance(part, str | os.PathLike):
            location = Location.of(part)
            for path in matches_of(location) if is_glob(location) else [os.fspath(part)]:
                yield _Part(load(path), str(Location.of(path)), path)
        else:
            raise DscenError(
                f"Part {number} is a {type(part).__name__}, but `merge` takes sketches, other "
                "scenarios or their paths. Make a sketch of it first, with dscen.sketch."
            )


def _read_weights(weights: Any) -> list[float]:
    is_list = isinstance(weights, Iterable) and not isinstance(weights, dict)
    given: list[Any] = list(weights) if is_list else [None]
    if not all(isinstance(w, numbers.Real) and 0 < float(w) < np.inf for w in given):
        raise DscenError(
            f"`weights` must list a finite number above 0 for each part; got {weights!r:.80}. "
            "Leave out a part that should not count."
        )
    return [float(weight) for weight in given]


@dataclass
class _Merger:
    """Adds parts to a union, and keeps the account of what they stand for."""

    size: int | None
    seed: int
    n_given: int = 0
    union: Union | None = None
    totals: Totals = field(default_factory=Totals)
    titles: dict[str, str] = field(default_factory=dict)
    """For the digest of each part so far, and of each that those were merged from: its title."""
    names: set[str] = field(default_factory=set)
    n_parts: int = 0
    group_numbers: dict[Any, int] = field(default_factory=dict)
    has_mixed_groups: bool = False

    def add(self, part: _Part, weight: float | None) -> None:
        scenarios, stats = part.scenarios, part.scenarios.stats
        union = self.union = self.union or self._union_for(scenarios)
        points = _in_order(part, union.variables)
        digest = _digest(scenarios)
        self._require_new(part, [*stats.get("parts", ()), digest])
        weight = _own_weight(part) if weight is None else weight
        own_rows = np.arange(len(scenarios)) if scenarios.rows is None else scenarios.rows
        rows = Rows(own_rows + (self.totals.n_positions or 0), points, scenarios.weights * weight)
        # A part's rows get the same random numbers in every merge, and new ones once it is merged.
        key = priority_key(self.seed, int(digest, 16))
        uniforms = uniform_numbers(np.arange(len(rows)), key)
        union.lower_order(scenarios.order or 1)
        union.thinning.require_room(union.n_rows + len(rows))
        union.add(Batch(rows, uniforms, self._labels(part, digest), self._groups(union, scenarios)))
        self._count(part, weight)
        self.n_given += 1
        self.n_parts += stats.get("n_parts", 1)

    def result(self) -> Scenarios:
        if self.union is None:
            raise DscenError("There are no parts to merge. Give at least one sketch.")
        if self.has_mixed_groups:
            self.totals.notes.append(
                "The parts were not all made by the same groups, so the merge holds none."
            )
        digests = list(self.titles)[-_REMEMBERED_PARTS:]
        return sketch_of_union(self.union, self.totals, n_parts=self.n_parts, parts=digests)

    def _count(self, part: _Part, weight: float) -> None:
        """Add the part to the totals. One that was reduced again stands for its first panel."""
        scenarios, totals = part.scenarios, self.totals
        steps = _reductions(scenarios.stats)
        first = steps[-1]
        totals.n_rows = _sum_if_known(totals.n_rows, first.get("n_rows"))
        totals.n_positions = _sum_if_known(totals.n_positions, first.get("n_positions"))
        totals.n_dropped += first.get("n_dropped", 0)
        totals.total_weight += weight
        totals.has_positions &= scenarios.rows is not None and totals.n_positions is not None
        totals.is_whole &= all(step.get("is_whole") for step in steps)
        # The first release did not note the degree.
        degree = steps[0].get("exact_degree", 2 * (scenarios.order or 1) if scenarios.exact else 0)
        degree = min([degree, *(step.get("exact_degree", 0) for step in steps[1:])])
        totals.exact_degree = (
            degree if totals.exact_degree is None else min(totals.exact_degree, degree)
        )
        for step in steps:
            totals.has_exact_shares &= _has_exact_shares(step, steps[0].get("by") or ())
            in_groups = step.get("exact_degree_in_groups", 0)
            totals.degree_in_groups = min(totals.degree_in_groups, in_groups)
        totals.moment_error = max(totals.moment_error, scenarios.moment_error or 0.0)
        totals.sources += scenarios.inputs

    def _union_for(self, first: Scenarios) -> Union:
        width = len(first.variables)
        size = self.size or default_size(width)
        return Union(
            first.variables, Thinning(width, first.order or 1, size, self.seed), _by(first)
        )

    def _groups(self, union: Union, scenarios: Scenarios) -> Integers:
        """Number the rows' groups, unless the parts turn out to be grouped in different ways."""
        if set(_by(scenarios)) != set(union.by):
            union.by, self.has_mixed_groups = (), True
        numbers = np.zeros(len(scenarios), np.int64)
        if union.by:
            for value, places in places_in_groups(scenarios, union.by).items():
                numbers[places] = self.group_numbers.setdefault(value, len(self.group_numbers))
        return numbers

    def _require_new(self, part: _Part, digests: Sequence[str]) -> None:
        for digest in digests:
            if digest in self.titles:
                raise DscenError(
                    f"The same rows are given twice: in {self.titles[digest]}, and in "
                    f"{part.title}. Leave one out. To let a part count more, use `weights`; for "
                    "simulations that came out the same, give each its own seed."
                )
        self.titles |= dict.fromkeys(digests, part.title)

    def _labels(self, part: _Part, digest: str) -> pd.DataFrame:
        scenarios = part.scenarios
        labels = scenarios.labels
        labels = pd.DataFrame(index=range(len(scenarios))) if labels is None else labels
        source = _reserved(SOURCE, scenarios)
        if "n_parts" in scenarios.stats and source in labels:  # It has been merged before.
            names = {name: self._unique(name, digest) for name in labels[source].unique()}
            return labels.assign(**{source: labels[source].map(names)})
        if {SOURCE, SOURCE_ROW} & {name.rstrip("_") for name in _by(scenarios)}:
            raise DscenError(
                f"{part.title} is grouped by a label named like those that a merge adds, "
                f'"{SOURCE}" and "{SOURCE_ROW}". Rename that column, and sketch it again.'
            )
        labels = labels.rename(columns=_unless_reserved)
        labels[source] = self._name(part, digest)
        unknown = pd.array([None] * len(scenarios), "Int64") if scenarios.rows is None else None
        labels[_reserved(SOURCE_ROW, scenarios)] = scenarios.rows if unknown is None else unknown
        return labels

    def _name(self, part: _Part, digest: str) -> str:
        stats = part.scenarios.stats
        if "name" in stats:
            self.names.add(stats["name"])
            return str(stats["name"])
        name = stats.get("file_name") or (Location.of(part.path).name if part.path else None)
        return self._unique(name or f"part-{digest[:8]}", digest)

    def _unique(self, name: str, digest: str) -> str:
        """Add the part's digest to a name that an earlier part has, such as "data.csv"."""
        name = f"{name}-{digest[:8]}" if name in self.names else name
        self.names.add(name)
        return name


def _reductions(stats: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """List a set's `stats`, and those of each set that it was reduced from, back to the first."""
    return [stats, *_reductions(stats["origin"])] if "origin" in stats else [stats]


def _has_exact_shares(stats: Mapping[str, Any], by: Sequence[str]) -> bool:
    if stats.get("equal_weights") or stats.get("close_shares"):
        return False
    may_be_the_sketchs = stats.get("from_sketch") and not stats.get("exact_degree_in_groups")
    return set(by) <= set(stats.get("by") or ()) and not may_be_the_sketchs


def _sum_if_known(total: int | None, count: int | None) -> int | None:
    return None if total is None or not count else total + count


def _by(scenarios: Scenarios) -> tuple[str, ...]:
    return tuple(scenarios.stats.get("by") or ())


def _unless_reserved(label: str) -> str:
    """Give an underscore to a user's label that would be taken for one of the two new ones."""
    return f"{label}_" if label.rstrip("_") in (SOURCE, SOURCE_ROW) else label


def _reserved(label: str, scenarios: Scenarios) -> str:
    """A variable keeps its name, so a label beside it takes the one that `Scenarios` would give."""
    return f"{label}_label" if label in scenarios.variables else label


def _in_order(part: _Part, variables: tuple[str, ...]) -> np.ndarray:
    own = part.scenarios.variables
    if own == variables:
        return part.scenarios.points
    if set(own) != set(variables):
        raise DscenError(
            f"The parts have other variables: {part.title} lacks "
            f"{listing(name for name in variables if name not in own)}, and has in addition "
            f"{listing(name for name in own if name not in variables)}. Sketch each panel with "
            "the same --variables (variables=)."
        )
    return part.scenarios.points[:, [own.index(name) for name in variables]]


def _digest(scenarios: Scenarios) -> str:
    """Digest the rows and their weights, whatever the order of the variables."""
    by_name = np.argsort(scenarios.variables)
    digest = hashlib.sha256(content_hashes(scenarios.points[:, by_name]).tobytes())
    digest.update(scenarios.weights.tobytes())
    digest.update(repr(scenarios.stats.get("total_weight")).encode())
    return digest.hexdigest()[:14]


def _own_weight(part: _Part) -> float:
    if total := part.scenarios.stats.get("total_weight"):
        return float(total)
    raise DscenError(
        f"It is not known how much {part.title} stands for: a CSV file, scenarios made by hand or "
        "by dscen 0.1, and what was reduced from those, do not say. Give each part's number of "
        "rows, or the sum of its row weights, with --weights (weights=)."
    )
