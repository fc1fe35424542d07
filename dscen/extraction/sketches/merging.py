"""`merge`: the sketch of several panels, from their sketches alone."""

import hashlib
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.errors import DscenError
from dscen.extraction.sketches.thinning import Thinning, default_size
from dscen.extraction.sketches.union import Batch, Union
from dscen.io import Location
from dscen.numerics.rows import Rows, content_hashes, uniform_numbers
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import single_threaded_blas
from dscen.phrases import listing
from dscen.results.members import inputs_of, label_table
from dscen.results.scenarios import Scenarios, load
from dscen.sources.tables.files import is_glob, matches_of

_NEW_LABELS = ("source", "source_row")
_REMEMBERED_PARTS = 1000
"""A result lists the digests of so many of its latest parts, so that its size stays bounded."""


def merge(parts: Any, *, weights: Any = None, size: int | None = None, seed: int = 0) -> Scenarios:
    """Make the sketch of the parts' panels, one after another, without reading a panel.

    It is exact up to the least `exact_degree` of the parts, however often merges are merged.
    Scenarios that were extracted from others count by the first panel, and are exact only as far as
    every step was. Groups are kept if all parts have the same `by`, but are not exact if one has
    `equal_weights`.

    `rows` are positions in the panels laid end to end, or `None` if a part's are unknown. The
    labels `source` and `source_row` tell each row's part and its position there. A part that is
    given twice is refused, even among the latest 1,000 within an earlier merge.

    Args:
        parts: Sketches or other `Scenarios`, their paths, or a glob, with the same variables in any
            order. They are taken one at a time, so an iterator or paths need only flat memory.
        weights: Each part's weight, in place of its `stats["total_weight"]`.
        size: The most rows, as for `sketch`.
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
    seed = whole_number("seed", seed, 0)
    given = None if weights is None else _read_weights(weights)
    merger, count = None, 0
    with single_threaded_blas():
        for count, (title, part) in enumerate(_parts(parts), 1):
            if given is not None and count > len(given):
                raise DscenError(f"There are more parts than the {len(given):,} `weights`.")
            if merger is None:
                width = len(part.variables)
                thinning = Thinning(width, part.order or 1, size or default_size(width), seed)
                merger = _Merger(Union(part.variables, thinning, _by(part)))
            merger.add(part, title, _own_weight(part, title) if given is None else given[count - 1])
        if merger is None:
            raise DscenError("There are no parts to merge. Give at least one sketch.")
        if given is not None and count < len(given):
            raise DscenError(f"There are {len(given):,} `weights` for {count:,} parts.")
        return merger.result()


def _parts(given: Any) -> Iterator[tuple[str, Scenarios]]:
    """Yield each set of scenarios, after what messages call it."""
    if isinstance(given, str | dict | pd.DataFrame | np.ndarray) or not isinstance(given, Iterable):
        given = [given]
    for number, part in enumerate(given, 1):
        if isinstance(part, Scenarios):
            yield f"part {number}", part
        elif isinstance(part, str | os.PathLike):
            location = Location.of(part)
            for path in matches_of(location) if is_glob(location) else [os.fspath(part)]:
                yield str(Location.of(path)), load(path)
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
    """Adds parts to a union, with labels that tell where each row is from."""

    union: Union
    titles: dict[str, str] = field(default_factory=dict)
    """For the digest of each part so far, and of each that those were merged from: its title."""
    names: set[str] = field(default_factory=set)
    n_parts: int = 0
    notes: list[str] = field(default_factory=list)

    def add(self, part: Scenarios, title: str, weight: float) -> None:
        union, digest = self.union, _digest(part)
        points = part.points.take(union.columns_in(part.variables, title), axis=1)
        self._require_new(title, [*part.stats.get("parts", ()), digest])
        own_rows = np.arange(len(part)) if part.rows is None else part.rows
        rows = Rows(own_rows + (union.n_positions or 0), points, part.weights * weight)
        # A part's rows get the same random numbers in every merge, and new ones once it is merged.
        key = priority_key(union.thinning.seed, int(digest, 16))
        uniforms = uniform_numbers(np.arange(len(rows)), key)
        union.thinning = replace(union.thinning, order=min(union.thinning.order, part.order or 1))
        union.thinning.require_room(union.n_held + len(rows))
        if set(_by(part)) != set(union.by):
            union.by = ()
            self.notes = [
                "The parts were not all made by the same groups, so the merge holds none."
            ]
        union.add(Batch(rows, uniforms, self._labels(part, title, digest)), weight)
        self._count(part)
        self.n_parts += part.stats.get("n_parts", 1)

    def result(self) -> Scenarios:
        stats = {"passes": 0, "n_parts": self.n_parts, "parts": [*self.titles][-_REMEMBERED_PARTS:]}
        return self.union.as_sketch(self.notes, **stats)

    def _count(self, part: Scenarios) -> None:
        """Add the part to the account. One that was reduced again stands for its first panel."""
        # The first release did not note the degree.
        own = {"exact_degree": 2 * (part.order or 1) if part.exact else 0, **part.stats}
        union, steps = self.union, _reductions(own)
        counts = steps[-1].get("n_rows"), steps[-1].get("n_positions")
        union.count(*counts, steps[-1].get("n_dropped", 0), inputs_of(part))
        union.has_positions &= part.rows is not None
        union.error_of_parts = max(union.error_of_parts, part.moment_error or 0.0)
        for step in steps:
            union.is_whole &= bool(step.get("is_whole"))
            union.has_exact_shares &= _has_exact_shares(step, union.by)
            union.degree_of_parts = min(union.degree_of_parts, step.get("exact_degree", 0))
            in_groups = step.get("exact_degree_in_groups", 0)
            union.degree_in_groups = min(union.degree_in_groups, in_groups)

    def _require_new(self, title: str, digests: Sequence[str]) -> None:
        for digest in digests:
            if digest in self.titles:
                raise DscenError(
                    f"The same rows are given twice: in {self.titles[digest]}, and in {title}. "
                    "Leave one out. To let a part count more, use `weights`; for simulations that "
                    "came out the same, give each its own seed."
                )
        self.titles |= dict.fromkeys(digests, title)

    def _labels(self, part: Scenarios, title: str, digest: str) -> pd.DataFrame:
        labels = label_table(part)
        # A variable keeps its name, so a label beside it takes the one that `Scenarios` would give.
        source, source_row = (f"{n}_label" if n in part.variables else n for n in _NEW_LABELS)
        if "n_parts" in part.stats and source in labels:  # It has been merged before.
            names = {name: self._unique(name, digest) for name in labels[source].unique()}
            return labels.assign(**{source: labels[source].map(names)})
        if clashing := [name for name in _by(part) if name.rstrip("_") in _NEW_LABELS]:
            raise DscenError(
                f"{title} is grouped by {listing(clashing)}, but a merge adds a label of such a "
                "name. Rename that column, and sketch it again."
            )
        labels = labels.rename(columns=lambda n: f"{n}_" if n.rstrip("_") in _NEW_LABELS else n)
        labels[source] = self._name(part, digest)
        labels[source_row] = (
            pd.array([None] * len(part), "Int64") if part.rows is None else part.rows
        )
        return labels

    def _name(self, part: Scenarios, digest: str) -> str:
        stats = part.stats
        if "name" in stats:
            self.names.add(stats["name"])
            return str(stats["name"])
        loaded_from = [path for path in inputs_of(part) if path not in part.sources]
        name = Location.of(loaded_from[0]).name if loaded_from else f"part-{digest[:8]}"
        return self._unique(stats.get("file_name", name), digest)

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


def _by(scenarios: Scenarios) -> tuple[str, ...]:
    return tuple(scenarios.stats.get("by") or ())


def _digest(scenarios: Scenarios) -> str:
    """Digest the rows and their weights, whatever the order of the variables."""
    by_name = np.argsort(scenarios.variables)
    digest = hashlib.sha256(content_hashes(scenarios.points[:, by_name]).tobytes())
    digest.update(scenarios.weights.tobytes())
    digest.update(repr(scenarios.stats.get("total_weight")).encode())
    return digest.hexdigest()[:14]


def _own_weight(part: Scenarios, title: str) -> float:
    if total := part.stats.get("total_weight"):
        return float(total)
    raise DscenError(
        f"It is not known how much {title} stands for: a CSV file, scenarios made by hand or "
        "by dscen 0.1, and what was reduced from those, do not say. Give each part's number of "
        "rows, or the sum of its row weights, with --weights (weights=)."
    )
