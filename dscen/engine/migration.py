"""All that dscen knows of the checkpoints of formats 1 and 2, which it turns into format 3.

Their first rows, scans and covariances are resumed, also from within a pass. Their sweeps are done
again. Format 1 is that of 0.1.0, whose second release has the key "stamps" in its headers.

They know their panel and each pass by a digest of the classes that then stood for it, which this
module imitates. They do not hold the whitening or the features' scaling, only their digests. So
both must still be fitted to the last bit as they were then, which `tests/promises` checks.
"""

import hashlib
import json
import math
import sys
import types
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from dscen.engine.blocks import Tally
from dscen.engine.digest import DataWalk, FunctionWalk, Walk, belongs_to_dscen, digests, inputs_of
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.facts import Facts, digest_of_arrays, entries
from dscen.engine.schedulers import current_scheduler
from dscen.engine.statistic import Partial, Together, member, nested
from dscen.engine.tasks import Pass, Subtotal, cut_tasks
from dscen.io import Location, ordered_map
from dscen.io.stamps import Unverifiable, content_digests, file_stamp, store_stamp
from dscen.io.zarr_files import Files, StoreFiles, unwrapped
from dscen.numerics.arrays import Integers
from dscen.numerics.moments.monomials import exponents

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
        self._facts = cache(panel.source.facts)
        self._digest = cache(lambda is_first: _panel_digest(panel, self._facts(), is_first))

    def resumed(self, work: Pass, header: Header, arrays: Partial) -> tuple[Pass, Subtotal]:
        """Return the pass with the sizes and tasks that it was begun with, and its total."""
        try:
            known = self._digest(header["version"] == 1 and "stamps" not in header)
        except Unverifiable as reason:
            raise Outdated(str(reason), keeps_file=True) from None
        if header["panel"] != known:
            raise Outdated(_OTHER_DATA, keeps_file=True)
        if header["pass"] not in ("frame", SCAN):
            raise Outdated("only the moments of an earlier dscen are reused")
        work, tally = _as_begun(work, header), Tally.from_plain(header["tally"])
        # One set of rules masks all that the other does, so equal counts mean equal rows.
        is_masked_alike = header.get("masking") in _masking_digests(self._facts())
        if not is_masked_alike and _recount(work, header["tasks"]) != tally:
            raise Outdated("other rows are masked now")
        if header["version"] == 1:
            arrays = _renamed(arrays, tally)
        if tally.outlying is None and "pool.sample.values" in arrays:
            # Format 1 did not look for marks of a missing value. They would be among these rows.
            tally.watch(np.concatenate([arrays[f"pool.{key}.values"] for key in _POOL]))
        scan: Any = work.statistic
        if hasattr(scan, "fits"):
            arrays = _of_groups(arrays, scan) if scan.has_groups else _as_one_group(arrays, scan)
        return work, Subtotal(arrays, tally, header["rows"])


_POOL = ("sample", "extremes")


def _recount(work: Pass, n_tasks: int) -> Tally:
    """Tally the rows of the first tasks, as they are read now."""
    totals: list[Subtotal] = []
    counting = replace(work, statistic=Together({}), tasks=work.tasks[:n_tasks])
    counting.totals(current_scheduler(), None, totals.append)
    return totals[-1].tally


# Which pass a file holds


def _as_begun(work: Pass, header: Header) -> Pass:
    """Try the sizes and the tasks that the releases chose, and return those that fit the digest."""
    statistics, cuts = [work.statistic], [work.tasks]
    scan: Any = work.statistic
    if hasattr(scan, "fits") and not scan.has_groups:
        sizes = [(scan.request.matrix, scan.request.n_random, scan.request.n_extreme)]
        sizes += _sizes_of_releases(len(scan.variables), header["options"])
        statistics = [_resized(scan, *own, n_rows) for own in sizes for n_rows in (work.n_rows, 0)]
    if work.n_rows == work.source.bounds[-1]:
        cuts.append(_tasks_of_release(work.source, header.get("rounded_tasks", False)))
    for statistic, tasks in product(statistics, cuts) if header["pass"] == work.name else ():
        inputs, bounds = _released_inputs(statistic), np.array([(t.start, t.stop) for t in tasks])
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


def _sizes_of_releases(width: int, options: Mapping[str, Any]) -> Iterator[tuple[bool, int, int]]:
    """Yield the `matrix`, `n_random` and `n_extreme` of each release's method "omp"."""
    if options.get("method") != "omp":
        return
    tails, count = options["tails"], options["n_scenarios"] or 0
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
    yield is_full and n_held == n_moments, n_random, n_extreme

    # The first release took no account of a small count.
    yield is_full, max(16 * n_moments, least_random), max(4 * n_moments, 256)


def _resized(scan: Any, matrix: bool, n_random: int, n_extreme: int, n_equal_rows: int) -> Any:
    request = replace(scan.request, matrix=matrix, n_random=n_random, n_extreme=n_extreme)
    floor = 2 * n_equal_rows / max(n_random, 1) if n_equal_rows > n_random else 0.0
    fits = {0: replace(scan.fits[0], least_priority=floor)}
    return replace(scan, request=request, room=scan.room.for_each(n_random, n_extreme), fits=fits)


def _released_inputs(statistic: Any) -> Any:
    """Return what a pass was known by. The releases had one scan with groups, and one without."""
    if hasattr(statistic, "prepare"):
        return _Instance("_FirstLook", [statistic.statistic.parts["sample"]])
    if not hasattr(statistic, "fits"):
        return inputs_of(statistic)
    request, variables, room = statistic.request, statistic.variables, statistic.room

    def group_scan(fit: Any) -> _Instance:
        own = _Instance("ScanStatistic", [request, variables, fit.coordinates, fit.features, None])
        return _Instance("GroupScan", [own, fit.least_priority, fit.least_length])

    if statistic.has_groups:
        scans = {key: group_scan(fit) for key, fit in statistic.fits.items()}
        others = statistic.others and group_scan(statistic.others)
        return _Instance("GroupedScan", [request, scans, others, room.sample, room.extremes])
    fit = statistic.fits[0]
    return {
        "coordinates": asdict(fit.coordinates),
        "half": request.order * (1 + request.matrix) if len(variables) <= 153 else None,
        "features": dict(vars(fit.features)) if fit.features else None,
        "pool": {
            "n_variables": len(variables),
            "n_random": request.n_random,
            "n_extreme": request.n_extreme,
            "key": statistic.key,
            "floor": fit.least_priority,
            "keep": request.keep,
            "keep_extremes": request.keep_extremes,
        },
        "far_tails": request.far_tails,
    }


class _Format2Walk(DataWalk):
    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        if isinstance(value, _Instance):
            return value.class_name, value.fields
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


def _as_one_group(saved: Partial, scan: Any) -> Partial:
    """Turn the arrays of the scan without groups into those of its one group, whose key is 0."""
    moments, pool, keys = member(saved, "moments"), member(saved, "pool"), np.zeros(1, np.int64)
    totals = {"keys": keys, "rows": pool["count.rows"], "features": saved["features.sums"][None]}
    if "sequence" in moments:
        totals["sums"] = np.append(moments["sequence"], moments["squares"])[None]
        totals["max_distances"] = moments["max_distances"][None]
    parts = {"totals": totals, "covariances.0": moments, "kept": pool}
    for name, floor in zip(_POOL, (scan.fits[0].least_priority, 0.0), strict=True):
        rows = member(pool, name)
        parts[name] = {"keys": keys, "floors": np.array([floor])}
        parts[f"{name}.0"] = rows | {"groups": np.zeros_like(rows["positions"])}
    return nested(parts)


def _of_groups(saved: Partial, scan: Any) -> Partial:
    """Leave out the sums of the coordinates that no group keeps, but for those up to degree 2."""
    width, fits = len(scan.variables), filter(None, [*scan.fits.values(), scan.others])
    if (sums := saved.get("totals.sums")) is None:
        return saved
    dropped = np.setdiff1d(np.arange(width), np.hstack([fit.coordinates.kept for fit in fits]))
    if not len(dropped):
        return saved
    is_summed = ~exponents(width, 2 * scan.request.order)[:, dropped].any(axis=1)
    squares = sums[:, : math.comb(width + 2, 2)]
    return saved | {"totals.sums": np.hstack([sums[:, is_summed], squares])}


# Which panel it was made from

_VERSION_FIELDS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "created")
_UNPACKED = ((), None, None, None, None, None)
_WORDS = ["na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "nd", "n/e", "k.a."]
_MISSING = {
    *(spell(word) for word in _WORDS for spell in (str.lower, str.upper, str.title)),
    *("", "-", "--", "---", "–", "—", ".", "..", "...", "…", "?", ":"),
    *("NaN", "-NaN", "NaT", "<NA>", "\\N", "k.A.", "1.#QNAN", "-1.#IND", "#N/A N/A", "#NA"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NV", "#WERT!"),
}
"""The words that marked a missing value in every table."""


def _panel_digest(panel: Panel, facts: Facts, is_first_release: bool) -> str:
    fingerprint = _Recipe(panel.source.bounds, is_first_release).fingerprint(facts)
    return Walk().digest([panel.variables, panel.n_rows, fingerprint])


@dataclass(frozen=True)
class _Recipe:
    """Makes the fingerprint that a source had in the releases, from its facts."""

    bounds: Integers
    is_first_release: bool

    def fingerprint(self, facts: Facts) -> str:
        below = self.fingerprint(facts["of"]) if "of" in facts else ""
        match facts:
            case {"kind": "cube"}:
                return self._of_cube(facts)
            case {"kind": "frame", "variables": names, "weighted": weighted, "blocks": blocks}:
                return digest_of_arrays(
                    (block.T for block in blocks()), repr((tuple(names), weighted))
                )
            case {"kind": "table"}:
                return self._of_table(facts)
            case {"kind": "weights", "weights": weights}:
                return digest_of_arrays([weights], below)
            case {"kind": "columns", "columns": columns}:
                return digest_of_arrays([], repr((below, columns)))
            case {"kind": "marks", "marks": marks}:
                return digest_of_arrays([], repr((below, [(tuple(own), at) for own, at in marks])))
            case {"kind": "groups", "by": by, "keys": keys}:
                return digest_of_arrays([], repr((below, tuple(by), list(map(self._stamp, keys)))))
        return ""

    def _of_table(self, facts: Facts) -> str:
        words = tuple(sorted(_MISSING.union(facts["words"])))
        missing = f"MissingMarks(words={words!r}, numbers={tuple(facts['numbers'])!r})"
        stamp = facts.get("token")
        if files := facts.get("files"):
            stamp = repr(list(zip(map(str, files), ordered_map(self._of_file, files), strict=True)))
        blocks = facts["blocks"]() if stamp is None else [facts["reading"]["left_out"]]
        return digest_of_arrays(blocks, f"({list(facts['columns'])!r}, {missing}, {stamp!r})")

    def _of_cube(self, facts: Facts) -> str:
        digest = hashlib.sha256(repr((tuple(facts["variables"]), dict(facts["sizes"]))).encode())
        digest.update(self.bounds.tobytes())
        owners, numbers = np.array(facts["columns"]).T
        for owner, array in enumerate(facts["arrays"]):
            plan = [
                *_picks(array, numbers[owners == owner]),
                _compact(np.flatnonzero(owners == owner)),
            ]
            packing = array["reading"]["packing"][:4]
            text = "Packing(missing={!r}, scale={!r}, offset={!r}, unsigned={!r})".format(*packing)
            is_packed = array["kind"] == "zarr" and packing != _UNPACKED[:4]
            entry = f"{self._stamp(array)!r}, {array['axes']!r}, {plan!r}"
            digest.update(f"({entry}, {text if is_packed else None})".encode())
        return digest.hexdigest()

    def _stamp(self, facts: Facts) -> str:
        """Return the text by which an array, or the keys of a label, were known."""
        match facts:
            case {"kind": "zarr", "stores": [files], "reading": {"fill": mark}}:
                return str((self._of_store(files), *_zarr_documents(files, mark)))
            case {"kind": "netcdf", "files": [file], "variable": name}:
                return str((name, self._of_file(file)))
            case {"kind": "npy", "files": [file]}:
                return str(self._of_file(file))
            case {"kind": "joined", "parts": parts}:
                return str(list(map(self._stamp, parts)))
            case {"kind": "dask", "name": name, "stores": stores, "roots": roots}:
                # A persisted array holds values that its name does not cover.
                if not all(root.startswith(("array-", "xarray-", "original-")) for root in roots):
                    raise Unverifiable("an earlier dscen knew the Dask array by its name alone")
                return f"{name} {list(map(self._of_store, stores))}"
            case {"kind": "keys"}:
                return digest_of_arrays(facts.get("blocks", list)())
        return str(facts.get("digest"))

    def _of_store(self, files: Files) -> object:
        stamp = store_stamp(files)
        return _listing(files) if self.is_first_release else stamp

    def _of_file(self, file: Location) -> object:
        return _listing(file) if self.is_first_release else file_stamp(file)


def _zarr_documents(files: Files, mark: Any) -> tuple[Any, Any]:
    """Return an array's metadata as it is written, and its attributes with the missing mark."""
    metadata = json.loads(files.read("zarr.json") or files.read(".zarray") or "{}")
    attributes = metadata.get("attributes") or {}
    if metadata.get("zarr_format") == 2:
        attributes = json.loads(files.read(".zattrs") or "{}")
        if isinstance(mark, float) and math.isfinite(mark) and "_FillValue" not in attributes:
            mark = metadata["fill_value"]  # As it is written, and not rounded to the array's type.
    return metadata, {**attributes, "_FillValue": mark}


def _picks(array: Facts, numbers: Integers) -> list[Any]:
    """Return what was read along each axis of an array, and the wanted columns among those."""
    picks: list[Any] = [slice(0, size) for size in array["shape"]]
    others = [axis for axis in range(len(picks)) if axis not in array["axes"]]
    wanted = np.unravel_index(numbers, [picks[axis].stop for axis in others]) if others else ()
    columns = np.zeros(len(numbers), dtype=np.int64)
    for axis, along in zip(others, wanted, strict=True):
        read, among = np.unique(along, return_inverse=True)
        picks[axis], columns = _compact(read), columns * len(read) + among
    return [*picks, _compact(columns)]


def _compact(positions: Integers) -> slice | list[int]:
    listed: list[int] = positions.tolist()
    return slice(listed[0], listed[-1] + 1) if (np.diff(positions) == 1).all() else listed


def _listing(files: Files) -> dict[str, str]:
    """Return the stamp that the first release took of a file or a store."""
    if isinstance(files := unwrapped(files), StoreFiles):
        return dict(sorted(content_digests(files)))
    listing = {}
    for key, info in files.attempt("list", lambda: list(files.entries())):
        if not (version := next((info[name] for name in _VERSION_FIELDS if name in info), "")):
            raise Unverifiable(f"an earlier dscen knew {files} by sizes alone")
        listing[key] = f"{info.get('size')} {version}"
    return dict(sorted(listing.items()))


def _masking_digests(facts: Facts) -> set[str | None]:
    """Return what a header may hold under "masking" if it was saved under today's masks."""
    masks = []
    for array in entries(facts):
        packing = array.get("reading", {}).get("packing", _UNPACKED)
        # The fingerprint covered all of a Zarr array's packing but its valid range.
        first = 4 if array["kind"] == "zarr" else 0
        if packing[first:] != _UNPACKED[first:]:
            masks.append((array["reading"]["name"], packing))
    texts = (
        "".join(repr((name, (*own, single))) for name, own in masks) for single in (False, True)
    )
    return {digests(text)[0] if text else None for text in texts}
