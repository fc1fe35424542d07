"""Writing a panel as a Zarr store, row by row or chunk by chunk in parallel."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import pandas as pd
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from dscen.errors import DscenError, silenced
from dscen.io import layout
from dscen.io.atomic import staged_store
from dscen.io.destination import Output
from dscen.io.label_codec import LabelCodec
from dscen.io.location import Location
from dscen.io.retries import StorageError
from dscen.io.seals import SEAL_KEY, blank_seal, sealed_root, store_keys

_BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5}
_PLAIN_NAME = re.compile(r"[^\W_][\w -]{0,60}(?<! )")


@dataclass(frozen=True)
class ChunkWriter:
    """Writes whole chunks of one array. It pickles, so that tasks can each write their own."""

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def write(self, number: int, values: NDArray[Any]) -> None:
        """Write the chunk that starts at row `number * shape[0]`. Only the last may be short."""
        chunk = np.ascontiguousarray(values, dtype=self.dtype)
        if chunk.shape != self.shape:
            chunk = np.full(self.shape, "" if self.dtype.hasobject else 0, dtype=self.dtype)
            chunk[: len(values)] = values
        plain = numcodecs.VLenUTF8().encode(chunk) if self.dtype.hasobject else chunk
        packed = numcodecs.Blosc(**_BLOSC, shuffle=numcodecs.Blosc.SHUFFLE).encode(plain)
        # Blosc decodes most damaged bytes without complaint; the checksum does not.
        checksum = google_crc32c.value(packed).to_bytes(4, "little")
        (self.location / self.key(number)).write(packed + checksum)

    def key(self, number: int) -> str:
        # Dots and not slashes: a folder for each chunk would double the files.
        return f"c.{number}" + ".0" * (len(self.shape) - 1)


class _Appender:
    """Gathers batches of any length into whole chunks."""

    def __init__(self, chunks: ChunkWriter):
        self.chunks = chunks
        self._buffer = np.empty(chunks.shape, chunks.dtype)
        self._held = self._written = 0

    def append(self, values: NDArray[Any]) -> None:
        while len(values):
            taken = min(len(values), len(self._buffer) - self._held)
            self._buffer[self._held : self._held + taken] = values[:taken]
            self._held += taken
            values = values[taken:]
            if self._held == len(self._buffer):
                self.flush()

    def flush(self) -> None:
        if self._held:
            self.chunks.write(self._written, self._buffer[: self._held])
            self._held, self._written = 0, self._written + 1


class PanelWriter:
    """An unfinished panel. Either `append` its rows, or have tasks call `chunks.write`."""

    def __init__(
        self, stage: Location, variables: Sequence[str], dtype: DTypeLike, n_rows: int | None
    ):
        self.chunk_rows = layout.rows_per_block(len(variables))
        if n_rows:
            self.chunk_rows = min(self.chunk_rows, n_rows)
        shape = (self.chunk_rows, len(variables))
        self.chunks = ChunkWriter(stage / layout.VALUES, shape, np.dtype(dtype).newbyteorder("<"))
        self.n_rows = n_rows or 0
        self._stage = stage
        self._variables = list(variables)
        self._values: _Appender | None = None
        self._labels: dict[str, tuple[LabelCodec, _Appender]] = {}

    def append(self, values: NDArray[Any], labels: pd.DataFrame | None = None) -> None:
        """Add rows, with the same label columns each time."""
        if len(values) == 0:
            return
        if self._values is None:
            self._values, self.n_rows = _Appender(self.chunks), 0
            self._start_labels(pd.DataFrame() if labels is None else labels)
        self._values.append(values)
        for name, (codec, appender) in self._labels.items():
            if labels is None or len(labels) != len(values):
                raise ValueError("Every row needs its labels.")
            appender.append(codec.encode(labels[name]))
        self.n_rows += len(values)

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Check that no chunk is absent, and only then write the metadata."""
        if self.n_rows == 0:
            raise DscenError("There are no rows to write. Check the source.")
        for appender in [self._values, *(appender for _, appender in self._labels.values())]:
            if appender is not None:
                appender.flush()
        self._require_every_chunk()
        names = ChunkWriter(self._stage / layout.VARIABLE, (len(self._variables),), np.dtype("O"))
        names.write(0, np.array(self._variables, dtype=object))
        documents = self._metadata(names, attributes)
        root = documents.pop("zarr.json").to_bytes()
        for key, content in documents.items():
            (self._stage / key).write(content.to_bytes())
        if SEAL_KEY in attributes:
            root = sealed_root(root, self._stage)
        (self._stage / "zarr.json").write(root)

    def _start_labels(self, labels: pd.DataFrame) -> None:
        taken = {layout.VALUES, layout.ROW, layout.VARIABLE}
        for number, name in enumerate(labels.columns):
            # CF lists coordinates with spaces between them, and some disks ignore case.
            key = name.replace(" ", "_") if _PLAIN_NAME.fullmatch(name) else f"label_{number}"
            while key.lower() in taken:
                key += "_"
            taken.add(key.lower())
            codec = LabelCodec.of(labels[name])
            chunks = ChunkWriter(self._stage / key, (self.chunk_rows,), codec.dtype)
            self._labels[name] = codec, _Appender(chunks)

    def _require_every_chunk(self) -> None:
        present = set(self.chunks.location.children())
        for number in range(-(-self.n_rows // self.chunk_rows)):
            if self.chunks.key(number) not in present:
                raise StorageError(
                    f"Chunk {number} did not arrive in {self._stage}, so the panel was not kept.\n"
                    "Write to a disk or an object store that all workers share."
                )

    def _metadata(self, names: ChunkWriter, attributes: Mapping[str, Any]) -> dict[str, Any]:
        documents: dict[str, Any] = {}
        keys = {name: appender.chunks.location.key for name, (_, appender) in self._labels.items()}
        noted = {"version": layout.VERSION, "labels": [list(pair) for pair in keys.items()]}
        store = MemoryStore(documents)
        group = zarr.create_group(
            store, zarr_format=3, attributes={**attributes, layout.ATTRIBUTE: noted}
        )
        coordinates = {"coordinates": " ".join(keys.values())} if keys else {}
        sizes = {layout.ROW: self.n_rows, layout.VARIABLE: len(self._variables)}
        _declare(group, self.chunks, sizes, coordinates)
        _declare(group, names, {layout.VARIABLE: len(self._variables)}, {})
        for codec, appender in self._labels.values():
            _declare(group, appender.chunks, {layout.ROW: self.n_rows}, codec.attributes())
        # Zarr warns that its specification lacks this; xarray warns if a store does.
        with silenced("Consolidated metadata"):
            zarr.consolidate_metadata(store)
        return documents


def _declare(
    group: zarr.Group, chunks: ChunkWriter, sizes: dict[str, int], attributes: dict[str, Any]
) -> None:
    is_text = chunks.dtype.hasobject
    typesize = 1 if is_text else chunks.dtype.itemsize
    group.create_array(
        chunks.location.key,
        shape=tuple(sizes.values()),
        dimension_names=tuple(sizes),
        chunks=chunks.shape,
        dtype=str if is_text else chunks.dtype,
        fill_value=np.nan if chunks.dtype.kind == "f" else None,
        compressors=[BloscCodec(**_BLOSC, shuffle="shuffle", typesize=typesize), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes=attributes,
    )


@contextmanager
def write_panel(
    output: Output,
    variables: Sequence[str],
    *,
    dtype: DTypeLike = np.float64,
    n_rows: int | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> Iterator[PanelWriter]:
    """Give a writer whose panel becomes `destination` if the block ends without an error.

    Tasks that write chunks need `n_rows`. Only a panel that dscen wrote is ever replaced.
    """
    require_replaceable(output)
    if _is_abandoned(output.target):
        output.target.remove()
    if output.kind:
        attributes = {**(attributes or {}), SEAL_KEY: blank_seal(output.kind)}
    with staged_store(output.target) as stage:
        writer = PanelWriter(stage, variables, dtype, n_rows)
        yield writer
        writer.finish(attributes or {})


def require_replaceable(output: Output) -> None:
    output.require(lambda target: _is_abandoned(target) or (bool(output.kind) and _is_old(target)))


def _is_old(target: Location) -> bool:
    root = target.read("zarr.json") or b""
    if b'"dscen_mixture"' not in root or SEAL_KEY.encode() in root:
        return False
    own = r"((panel|variable)/)?zarr\.json|panel/c\.\d+\.0|variable/c\.0"
    return all(re.fullmatch(own, key) for key in store_keys(target))


def _is_abandoned(target: Location) -> bool:
    """Tell whether it holds nothing but a panel's chunks, as a killed writer leaves them."""
    if target.is_local or layout.VALUES not in target.children() or (target / "zarr.json").exists():
        return False
    return all(re.fullmatch(r"[^/]+/c\.\d+(\.0)?", key) for key in target.all_keys())
