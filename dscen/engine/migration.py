"""All that dscen knows of the checkpoints of formats 1 and 2, which it turns into format 3.

Their first rows, scans and covariances are resumed, also from within a pass. Their sweeps are done
again. Format 1 is that of 0.1.0, whose second release has the key "stamps" in its headers.

They know their panel and each pass by a digest of the classes that then stood for it, which this
module imitates. They do not hold the whitening or the features' scaling, only their digests. So
both must still be fitted to the last bit as they were then, which `tests/promises` checks.
"""

import math
import sys
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from dscen.engine.blocks import Tally
from dscen.engine.digest import DataWalk, FunctionWalk, Walk, belongs_to_dscen, digests, inputs_of
from dscen.engine.panel import Panel, Source
from dscen.engine.statistic import Partial
from dscen.engine.tasks import Pass, Subtotal, cut_tasks
from dscen.errors import DscenError
from dscen.io import Location, stamps
from dscen.io.zarr_files import Files, StoreFiles, unwrapped

Header = Mapping[str, Any]

SCAN = "moments"
OTHER_INPUTS = "they were made by another processor, library or dscen, which rounds differently"
_OTHER_DATA = "an earlier dscen made them from other data, or read these differently"
_UNKNOWN_FUNCTION = "they know `features` by code that another version of {} may have changed"


class OtherFunction(Exception):
    """A saved pass was made with another function of the user's."""


class Outdated(Exception):
    """A saved pass must be done again. The message is a clause that says why."""

    def __init__(self, reason: str, *, keeps_file: bool = False):
        super().__init__(reason)
        self.keeps_file = keeps_file
        """Whether it may be another job's, and so must not simply be overwritten."""


def require_same_function(header: Header, digest: str) -> None:
    """Compare the digest of today's functions with that in a header of format 2 or later."""
    if header["functions"] != digest:
        if header["python"] == sys.implementation.cache_tag:
            raise OtherFunction
        raise Outdated(_UNKNOWN_FUNCTION.format("Python"))


class Migration:
    """Takes over the passes that an earlier dscen saved for this panel."""

    def __init__(self, panel: Panel):
        self._panel = panel
        self._digests = cache(self._panel_digests)

    def resumed(
        self,
        work: Pass,
        header: Header,
        arrays: Partial,
        recount: Callable[[Sequence[range]], Tally],
    ) -> tuple[Pass, Subtotal]:
        """Return the pass with the sizes and tasks that it was begun with, and its total."""
        try:
            known = self._digests(header["version"] == 1 and "stamps" not in header)
        except stamps.Unverifiable as reason:
            raise Outdated(str(reason), keeps_file=True) from None
        if header["panel"] not in known:
            raise Outdated(_OTHER_DATA, keeps_file=True)
        if header["pass"] not in ("frame", SCAN):
            raise Outdated("only the moments of an earlier dscen are reused")
        work, tally = _as_begun(work, header), Tally.from_plain(header["tally"])
        masking = work.source.masking
        # One set of rules masks all that the other does, so equal counts mean equal rows.
        is_masked_alike = header.get("masking") == (digests(masking)[0] if masking else None)
        if not is_masked_alike and recount(work.tasks[: header["tasks"]]) != tally:
            raise Outdated("other rows are masked now")
        if header["version"] == 1:
            arrays = _renamed(arrays, tally)
        if tally.outlying is None and "pool.sample.values" in arrays:
            # Format 1 did not look for marks of a missing value. They would be among these rows.
            tally.watch(np.concatenate([arrays[f"pool.{key}.values"] for key in _POOL]))
        return work, Subtotal(arrays, tally, header["rows"])

    def _panel_digests(self, is_first_release: bool) -> set[str]:
        panel = self._panel

        def digest() -> str:
            return Walk().digest([panel.variables, panel.n_rows, panel.source.fingerprint()])

        found = {digest()}
        if is_first_release:
            with stamps.stamped_by(_FirstReleaseStamper()), suppress(DscenError):
                found.add(digest())
        return found


_POOL = ("sample", "extremes")


# Which pass a file holds


def _as_begun(work: Pass, header: Header) -> Pass:
    """Try the sizes and the tasks that the releases chose, and return those that fit the digest."""
    statistics, cuts = [work.statistic], [work.tasks]
    if work.name == SCAN and hasattr(work.statistic, "coordinates"):
        statistics += _scans_of_releases(work.statistic, header["options"])
    if work.n_rows == work.source.bounds[-1]:
        cuts.append(_tasks_of_release(work.source, header.get("rounded_tasks", False)))
    for statistic, tasks in product(statistics, cuts) if header["pass"] == work.name else ():
        inputs, bounds = inputs_of(statistic), np.array([(t.start, t.stop) for t in tasks])
        if header["version"] == 2:
            walk = _Format2Walk()
            data = walk.digest([inputs, bounds])
            require_same_function(header, FunctionWalk().digest(walk.functions))
        else:
            data = _Format1Walk().digest([_reduction(work.name, inputs), bounds])
        if data == header["inputs"]:
            if header["version"] == 1:
                _require_same_released_function(header, inputs)
            return replace(work, statistic=statistic, tasks=tasks)
    raise Outdated(OTHER_INPUTS)


def _tasks_of_release(source: Source, is_rounded: bool) -> list[range]:
    n_rows, width = int(source.bounds[-1]), len(source.variables)
    longest = min(max(2**27 // width**2, 2**17, is_rounded * 2**35 // width**4), 2**25 // width)
    shortest = min(2**17 // width, 64 * n_rows // source.n_chunks)
    rows = max(shortest, min(n_rows // 16, longest), 1)
    return cut_tasks(source, rows - rows % 2**20 if is_rounded and rows > 2**20 else rows)


def _scans_of_releases(scan: Any, options: Mapping[str, Any]) -> Iterator[Any]:
    """Yield today's `ScanStatistic` with the sizes that each release chose for the method "omp"."""
    if options.get("method") != "omp":
        return
    width, tails, count = len(scan.variables), options["tails"], options["n_scenarios"] or 0
    n_moments = math.comb(width + 2 * options["order"], width)
    least_random = max(65_536, 8 * count) if tails else 4096

    # The second release fitted the scan to the moments that the count can hold.
    n_held = min(n_moments, count or n_moments, 12_000)
    n_random, n_extreme = max(16 * n_held, least_random), max(4 * n_held, 256)
    if n_held < n_moments:
        n_random = max(n_random, 8 * count)
    if width > 153:
        n_random, n_extreme = min(n_random, max(2**24 // width, 4 * count, 4096)), max(n_held, 256)
    is_full = options["basis"] == "full"
    yield _resized(scan, is_full and n_held == n_moments, n_random, n_extreme)

    # The first release took no account of a small count.
    yield _resized(scan, is_full, max(16 * n_moments, least_random), max(4 * n_moments, 256))


def _resized(scan: Any, matrix: bool, n_random: int, n_extreme: int) -> Any:
    request = replace(scan.request, matrix=matrix, n_random=n_random, n_extreme=n_extreme)
    return replace(scan, request=request)


class _Format2Walk(DataWalk):
    """Digests the passes over groups, which had no `inputs()`, by the fields that they had then."""

    _FIELDS = (
        ("_FirstLook", "sample"),
        ("BestInGroups", "budget key"),
        ("GroupedScan", "request scans others sample_budget extremes_budget"),
        ("GroupScan", "statistic least_priority least_length"),
        ("ScanStatistic", "request variables coordinates features n_equal_rows"),
        (
            "ScanRequest",
            "order matrix n_random n_extreme seed features keep keep_extremes far_tails "
            "seed_by_content",
        ),
    )

    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        if fields := dict(self._FIELDS).get(name := type(value).__name__):
            return name, [getattr(value, field) for field in fields.split()]
        return super().describe(value)


@dataclass(frozen=True)
class _Instance:
    """Stands for an object of a class that a release had, with its fields in their order."""

    class_name: str
    fields: list[Any]


_SET_ASIDE = object()
"""Stands for a callable, which format 1 left out of the digest of a pass's data."""


class _Format1Walk(Walk):
    """Digests as format 1 did, which read dscen's own code where a function refers to it."""

    met_dscen = False

    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        if value is _SET_ASIDE:
            return None
        if isinstance(value, _Instance):
            return value.class_name, value.fields
        self.met_dscen |= belongs_to_dscen(value)
        return super().describe(value)


def _reduction(name: str, inputs: Mapping[str, Any]) -> _Instance:
    """Return the object that computed the pass with these `inputs()` in format 1."""
    if name == "frame":
        ranking = _ranking("glance", inputs["n_variables"], inputs["size"])
        return _Instance("_Glance", [ranking, inputs["per_block"], name])
    return _scan(inputs) if "pool" in inputs else _Instance("_CovariancePass", [name])


def _scan(inputs: Mapping[str, Any]) -> _Instance:
    pool, coordinates = inputs["pool"], inputs["coordinates"]
    width = pool["n_variables"]
    ends = []
    for column in pool["keep_extremes"]:
        ends.append((column, -1.0, _ranking(f"least{column}", width, 1)))
        ends.append((column, 1.0, _ranking(f"greatest{column}", width, 1)))
    shared = [
        _SET_ASIDE if inputs["features"] else None,
        pool["key"],
        _ranking("sample", width, pool["n_random"] + 1, floor=pool["floor"]),
        _ranking("extremes", width, pool["n_extreme"], distinct=True),
        _ranking("first", width, 1),
        _ranking("kept", width, max(len(pool["keep"]), 1)),
        pool["keep"],
        tuple(ends),
    ]
    if inputs["half"] is None:
        scaling = [coordinates[name] for name in ("centre", "inverse_scale", "common_deviation")]
        return _Instance("WideScan", [*scaling, *shared])
    frame = [coordinates[name] for name in ("columns", "anchor", "shift", "factor", "kept")]
    return _Instance("_ScanPass", [_Instance("Frame", frame), inputs["half"], *shared, "moments"])


def _ranking(
    name: str, width: int, size: int, *, floor: float = -math.inf, distinct: bool = False
) -> _Instance:
    return _Instance("Ranking", [name, width, size, floor, distinct])


# Which function it was made with

# The user's function was digested inside its wrapper, and with it the bytecode of this method.
_WRAPPER_SOURCE = """
import numpy as np

def __call__(self, rows):
    if not len(rows):
        return np.empty((0, len(self.centre)))
    return (_checked_features(self.function, rows, len(self.centre)) - self.centre) / self.scale
"""


def _require_same_released_function(header: Header, inputs: Mapping[str, Any]) -> None:
    if not inputs.get("features"):
        return
    constants = compile(_WRAPPER_SOURCE, "<format 1>", "exec").co_consts
    code = next(value for value in constants if isinstance(value, types.CodeType))
    call = _Instance("function", [code, None, None, [], {}])
    state = {name: inputs["features"][name] for name in ("function", "centre", "scale")}
    pickled = [(_Instance("type", ["Features"]),), state, None, None]
    walk = _Format1Walk()
    if walk.digest([_Instance("Features", [call, pickled])]) != header["functions"]:
        raise Outdated(_UNKNOWN_FUNCTION.format("dscen")) if walk.met_dscen else OtherFunction


# What the arrays are called today


def _renamed(saved: Partial, tally: Tally) -> Partial:
    """Return the arrays of format 1 under today's names."""
    if "glance_positions" in saved:
        return {key.removeprefix("glance_"): saved[key] for key in saved}
    if "sample_positions" not in saved:
        return saved
    partial: Partial = {"pool.count.rows": np.array([tally.used])}
    for key, array in saved.items():
        if key == "features":
            partial["features.sums"] = array
        elif key == "reach":
            partial["moments.max_distances"] = array
        elif "_" not in key:
            partial[f"moments.{key}"] = array
        elif key != "kept_scores":
            partial[f"pool.{key.replace('_', '.')}"] = array
    return partial


# Which panel it was made from


class _FirstReleaseStamper(stamps.Stamper):
    _FIELDS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "created")

    def of_store(self, files: Files) -> object:
        return self._listing(files)

    def of_files(self, files: Sequence[Location]) -> list[tuple[str, object]]:
        return [(file.native_name, self._listing(file)) for file in files]

    def _listing(self, files: Files) -> dict[str, str]:
        files = unwrapped(files)
        if isinstance(files, StoreFiles):
            return dict(sorted(stamps.content_digests(files)))
        listing = {}
        for key, info in files.attempt("list", lambda: list(files.entries())):
            version = next((info[name] for name in self._FIELDS if name in info), "")
            listing[key] = f"{info.get('size')} {version}"
            if not version:
                raise stamps.Unverifiable(f"an earlier dscen knew {files} by sizes alone")
        return dict(sorted(listing.items()))
