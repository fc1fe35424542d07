"""The chunks of one Zarr array: where they are, and whether they are whole."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.storage.redaction import redact
from dscen.storage.zarr_codecs import ChunkDecoder
from dscen.storage.zarr_files import Files, keys_of, map_requests

Cell: TypeAlias = tuple[int, ...]
"""A chunk's place in the grid of chunks."""

_NOT_STORED = 2**64 - 1
_REQUEST_BYTES = 16 * 2**20
"""How much is fetched ahead of decoding."""


class ZarrArray:
    """It pickles as its place and metadata, so a worker reads nothing but chunks."""

    def __init__(self, files: Files, metadata: Mapping[str, Any], *, fill_absent: bool):
        self.files = files
        self.shape = tuple(int(size) for size in metadata["shape"])
        self._fill_absent = fill_absent
        self._optional: Cell | None = None
        self._shards: _Shards | None = None
        self._prefix: list[str] = []
        if metadata["zarr_format"] == 2:
            self.chunks = tuple(metadata["chunks"])
            self._separator = metadata.get("dimension_separator") or "."
            codecs = [*(metadata.get("filters") or []), *filter(None, [metadata["compressor"]])]
        else:
            codecs = self._read_layout(metadata)
        self._decoder = ChunkDecoder(metadata, self.chunks, codecs)
        self.dtype = self._decoder.dtype
        self.chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)

    def read_chunks(self, cells: Sequence[Cell], indexes: dict[str, Any]) -> Iterator[NDArray[Any]]:
        """These chunks, each at its full size. `indexes` remembers those of the latest shards."""
        batch = max(1, _REQUEST_BYTES // self.chunk_bytes)
        for start in range(0, len(cells), batch):
            wanted = cells[start : start + batch]
            if self._shards is None:
                keys = [self._key(cell) for cell in wanted]
                stored = map_requests(self.files, self.files.read, keys)
            else:
                stored = self._read_from_shards(self._shards, wanted, indexes)
            for cell in wanted:
                yield self._decoded(cell, stored.pop(0))

    def filling(self, cell: Cell) -> "ZarrArray":
        """The same array, in which this chunk may be absent."""
        lenient = copy.copy(self)
        lenient._optional = cell
        return lenient

    def scratch_bytes(self) -> int:
        """What is fetched ahead, one decoded chunk, and for shards a copy of the former."""
        fetched = max(self.chunk_bytes, _REQUEST_BYTES)
        return fetched * (1 if self._shards is None else 2) + self.chunk_bytes

    def require_every_chunk(self) -> None:
        """Refuse absent chunks by a listing, for an array that another library will read."""
        present, indexes = keys_of(self.files), dict[str, Any]()
        if not present:
            return
        counts = [-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True)]
        for cell in np.ndindex(*counts):
            if self._key(cell) not in present:
                raise self._absent(cell)
            if self._shards is not None and self._place(self._shards, cell, indexes) is None:
                raise self._absent(cell)

    def _read_layout(self, metadata: Mapping[str, Any]) -> list[Any]:
        grid, naming = metadata["chunk_grid"], _named(metadata["chunk_key_encoding"])
        if grid["name"] != "regular" or metadata.get("storage_transformers"):
            raise DscenError(
                f"{self.files} uses a Zarr extension that dscen does not read, such as chunks of "
                "unequal size.\nOpen it with xarray.open_zarr, and pass that to dscen in Python."
            )
        self.chunks = tuple(grid["configuration"]["chunk_shape"])
        self._prefix, default = ([], ".") if naming["name"] == "v2" else (["c"], "/")
        self._separator = naming.get("configuration", {}).get("separator", default)
        codecs = [_named(codec) for codec in metadata["codecs"]]
        if [codec["name"] for codec in codecs] != ["sharding_indexed"]:
            return codecs
        settings = codecs[0]["configuration"]
        self._shards = _Shards(self.chunks, settings)
        self.chunks = tuple(settings["chunk_shape"])
        return [_named(codec) for codec in settings["codecs"]]

    def _key(self, cell: Cell) -> str:
        if self._shards is not None:
            cell = tuple(i // n for i, n in zip(cell, self._shards.counts, strict=True))
        return self._separator.join([*self._prefix, *map(str, cell)]) or "0"

    def _read_from_shards(
        self, shards: "_Shards", cells: Sequence[Cell], indexes: dict[str, Any]
    ) -> list[bytes | None]:
        """Neighbours in a shard are fetched in one request."""
        places = [self._place(shards, cell, indexes) for cell in cells]
        runs: list[list[Any]] = []
        for key, start, length in sorted(set(filter(None, places))):
            if runs and runs[-1][0] == key and runs[-1][1] + runs[-1][2] == start:
                runs[-1][2] += length
                runs[-1][3].append((key, start, length))
            else:
                runs.append([key, start, length, [(key, start, length)]])
        fetched = map_requests(self.files, lambda run: self.files.read(*run[:3]), runs)
        pieces = {
            (key, start, length): (data or b"")[start - run[1] : start - run[1] + length]
            for run, data in zip(runs, fetched, strict=True)
            for key, start, length in run[3]
        }
        return [None if place is None else pieces[place] for place in places]

    def _place(
        self, shards: "_Shards", cell: Cell, indexes: dict[str, Any]
    ) -> tuple[str, int, int] | None:
        key = self._key(cell)
        if key not in indexes:
            if len(indexes) * shards.index_bytes > _REQUEST_BYTES:
                indexes.clear()
            stored = self.files.read(key, shards.index_start, shards.index_bytes)
            try:
                indexes[key] = None if stored is None else shards.decoder.decode(stored)
            except ValueError as error:
                raise self._corrupt(f"The index of shard {key}", error) from None
        if indexes[key] is None:
            return None
        inner = tuple(i % n for i, n in zip(cell, shards.counts, strict=True))
        start, length = indexes[key][inner].tolist()
        return None if start == _NOT_STORED else (key, start, length)

    def _decoded(self, cell: Cell, stored: bytes | None) -> NDArray[Any]:
        if stored is None:
            if self._fill_absent or cell == self._optional:
                return self._decoder.filled()
            raise self._absent(cell)
        try:
            return self._decoder.decode(stored)
        except MemoryError:
            raise
        except DscenError as error:
            raise DscenError(f"Cannot read {self.files}: {error}. Store it as text.") from None
        except Exception as error:
            raise self._corrupt(self._describe(cell), error) from None

    def _describe(self, cell: Cell) -> str:
        spans = ", ".join(
            f"{i * step}:{min((i + 1) * step, size)}"
            for i, step, size in zip(cell, self.chunks, self.shape, strict=True)
        )
        if self._shards is None:
            return f"Chunk {self._key(cell)} (elements [{spans}])"
        return f"Chunk {cell} (elements [{spans}]) in shard {self._key(cell)}"

    def _absent(self, cell: Cell) -> DscenError:
        return DscenError(
            f"{self._describe(cell)} is absent from {self.files}. Either the store is incomplete, "
            "or its writer left out chunks that equal the fill value.\nCopy it again, or, if it "
            'is sparse on purpose, pass --absent-chunks fill (absent_chunks="fill" to open_panel).'
        )

    def _corrupt(self, what: str, cause: Exception) -> DscenError:
        return DscenError(
            f"{what} of {self.files} cannot be decoded: {redact(cause)}.\nIt is corrupt, or its "
            "codec is not installed. Copy or write the store again."
        )


class _Shards:
    """How chunks are packed into files."""

    def __init__(self, shape: tuple[int, ...], settings: Mapping[str, Any]):
        self.counts = tuple(a // b for a, b in zip(shape, settings["chunk_shape"], strict=True))
        codecs = [_named(codec) for codec in settings["index_codecs"]]
        checksums = sum(codec["name"] == "crc32c" for codec in codecs)
        self.index_bytes = 16 * math.prod(self.counts) + 4 * checksums
        self.index_start = 0 if settings.get("index_location") == "start" else -self.index_bytes
        metadata = {"zarr_format": 3, "data_type": "uint64"}
        self.decoder = ChunkDecoder(metadata, (*self.counts, 2), codecs)


def _named(extension: Any) -> dict[str, Any]:
    return {"name": extension} if isinstance(extension, str) else dict(extension)
