"""All that dscen knows of the checkpoints of format 1, which the two releases of 0.1.0 wrote.

Their first rows, scans and covariances are resumed, also from within a pass. Their sweeps are done
again. The second release can be told from the first by the key "stamps" in its headers.

Format 1 knows a pass by a digest of the classes that then computed it, which this module imitates.
It does not hold the whitening or the features' scaling, only their digests. So both must still be
fitted to the last bit as they were then, which `tests/promises` checks.
"""

import math
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dscen.engine.digest import Walk, belongs_to_dscen
from dscen.engine.panel import Panel
from dscen.engine.statistic import Partial
from dscen.engine.tasks import Span, Subtotal
from dscen.errors import DscenError, warn
from dscen.io import Location, stamps
from dscen.io.zarr_files import Files, StoreFiles, unwrapped

Header = Mapping[str, Any]

OTHER_READING = (
    "it is from an earlier dscen, and of other rows. Either the table has changed, or it is read "
    "differently now: a text's header is told from comments and details by other rules, and a "
    "Delta table is read through its log."
)


def is_released(header: Header) -> bool:
    return bool(header["version"] == 1)


def is_first_release(header: Header) -> bool:
    return is_released(header) and "stamps" not in header


def is_resumable(header: Header) -> bool:
    return header["pass"] in ("frame", "moments")


# Which pass a file holds


def scans_of_releases(scan: Any, options: Mapping[str, Any]) -> Iterator[Any]:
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


@dataclass(frozen=True)
class _Instance:
    """Stands for an object of a class that a release had, with its fields in their order."""

    class_name: str
    fields: list[Any]


_SET_ASIDE = object()
"""Stands for a callable, which format 1 left out of the digest of a pass's data."""


class _ReleasedWalk(Walk):
    """Digests as the releases did, which read dscen's own code where a function refers to it."""

    met_dscen = False

    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        if value is _SET_ASIDE:
            return None
        if isinstance(value, _Instance):
            return value.class_name, value.fields
        self.met_dscen |= belongs_to_dscen(value)
        return super().describe(value)


def digest_of_pass(name: str, inputs: Mapping[str, Any], spans: Sequence[Span]) -> str:
    """Return the digest that format 1 has for the pass with these `inputs()`."""
    if name == "frame":
        ranking = _ranking("glance", inputs["n_variables"], inputs["size"])
        reduction = _Instance("_Glance", [ranking, inputs["per_block"], name])
    elif "pool" in inputs:
        reduction = _scan(inputs)
    else:
        reduction = _Instance("_CovariancePass", [name])
    return _ReleasedWalk().digest([reduction, np.array(spans)])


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


def has_same_function(header: Header, inputs: Mapping[str, Any]) -> bool | None:
    """Tell whether the pass was saved with this `features` function.

    The answer is `None` if a change in what the function takes from dscen may be all that differs.
    """
    if not inputs.get("features"):
        return True
    constants = compile(_WRAPPER_SOURCE, "<format 1>", "exec").co_consts
    code = next(value for value in constants if isinstance(value, types.CodeType))
    call = _Instance("function", [code, None, None, [], {}])
    state = {name: inputs["features"][name] for name in ("function", "centre", "scale")}
    pickled = [(_Instance("type", ["Features"]),), state, None, None]
    walk = _ReleasedWalk()
    if walk.digest([_Instance("Features", [call, pickled])]) == header["functions"]:
        return True
    return None if walk.met_dscen else False


# What the arrays are called today


def converted(total: Subtotal) -> Subtotal:
    """Return the saved total of a resumable pass with its arrays under today's names."""
    saved = total.partial
    if "glance_positions" in saved:
        return replace(total, partial={key.removeprefix("glance_"): saved[key] for key in saved})
    if "sample_positions" not in saved:
        return total
    partial: Partial = {"pool.count.rows": np.array([total.tally.used])}
    for key, array in saved.items():
        if key == "features":
            partial["features.sums"] = array
        elif key == "reach":
            partial["moments.max_distances"] = array
        elif "_" not in key:
            partial[f"moments.{key}"] = array
        elif key != "kept_scores":
            partial[f"pool.{key.replace('_', '.')}"] = array
    return replace(total, partial=partial)


# Which panel it was made from


class FirstReleasePanel:
    """A panel as the first release knew it, by other stamps of its files."""

    def __init__(self, panel: Panel, folder: Location):
        self._panel, self._folder = panel, folder
        self._has_warned = False

    def matches(self, header: Header) -> bool:
        if header["panel"] not in self._digests:
            return False
        known_by_size = self._digests[header["panel"]]
        if known_by_size and not self._has_warned:
            warn(
                f"The checkpoint {self._folder} is from an earlier dscen, which could not tell "
                f"whether the values in {min(known_by_size)} have changed. If they have, the "
                "result is wrong: delete the checkpoint then."
            )
            self._has_warned = True
        return True

    def may_be_read_differently(self) -> bool:
        """Tell whether it is text or a Delta table, in which that release could see other rows."""
        # Imported late, since workers that read no table need not load these.
        from dscen.sources.tables.files import ARROW, PARQUET
        from dscen.sources.tables.opening import is_table

        if not self._panel.source.locations:
            return False
        last = Location.of(self._panel.source.locations[-1])
        return last.suffix not in (*PARQUET, *ARROW) and is_table(last)

    @cached_property
    def _digests(self) -> dict[str, set[str]]:
        """Map each digest that it may have had to the places that it knows by size alone."""
        stamper = _FirstReleaseStamper(lists_web_stores=False)
        digests = {self._digest(stamper): stamper.known_by_size}
        if stamper.met_web_store:  # It was listed only where it lay behind a Dask array.
            stamper = _FirstReleaseStamper(lists_web_stores=True)
            with suppress(DscenError):
                digests[self._digest(stamper)] = stamper.known_by_size
        return digests

    def _digest(self, stamper: stamps.Stamper) -> str:
        panel = self._panel
        with stamps.stamped_by(stamper):
            return Walk().digest([panel.variables, panel.n_rows, panel.source.fingerprint()])


class _FirstReleaseStamper(stamps.Stamper):
    _FIELDS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "created")

    def __init__(self, *, lists_web_stores: bool):
        self._lists_web_stores = lists_web_stores
        self.met_web_store = False
        self.known_by_size: set[str] = set()

    def of_store(self, files: Files) -> object:
        if stamps.is_on_web(files) and not self._lists_web_stores:
            self.met_web_store = True
            return str(files)
        return self._listing(files)

    def of_files(self, files: Sequence[Location]) -> list[tuple[str, object]]:
        return [(file.native_name, self._listing(file)) for file in files]

    def warn_of_no_version(self, what: object) -> None:
        """Stay silent, as today's stamps of the same files have warned already."""

    def _listing(self, files: Files) -> dict[str, str]:
        files = unwrapped(files)
        if isinstance(files, StoreFiles):
            return dict(sorted(stamps.content_digests(files)))
        listing = {}
        for key, info in files.attempt("list", lambda: list(files.entries())):
            version = next((info[name] for name in self._FIELDS if name in info), "")
            listing[key] = f"{info.get('size')} {version}"
            if not version:
                self.known_by_size.add(str(files))
        return dict(sorted(listing.items()))
