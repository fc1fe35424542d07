"""The chunks of one Zarr array: where they are, and whether they are whole."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, groupby, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.io import layout, read_ahead
from dscen.io.blosc_files import c_paths, can_unpack_files, unpack_files
from dscen.io.location import Location
from dscen.io.redaction import redact
from dscen.io.retries import with_retries
from dscen.io.zarr_codecs import ChunkDecoder, named
from dscen.io.zarr_files import Files, keys_of
from dscen.io.zarr_shards import (
    SHARDING,
    Cell,
    Shards,
    SharedIndex,
    holds_shards,
    lacks_a_part,
    read_spans,
    used_of,
)

_REQUEST_BYTES = 4 * 2**20
"""How much of a shard one request fetches, unless a single chunk is larger."""
_INDEX_BYTES = 8 * 2**20
"""How much of the latest shards' indexes is remembered."""


@dataclass(frozen=True)
class _Request:
    """A request for chunks that lie in one file."""

    key: str
    cells: list[Cell]
    index: SharedIndex | None
    detour: int


class ZarrArray:
    """A Zarr array. It pickles as its place and metadata, so a worker reads nothing but chunks."""

    def __init__(self, files: Files, metadata: Mapping[str, Any], *, fill_absent: bool):
        self.files = files
        self.shape = tuple(int(size) for size in metadata["shape"])
        self._fill_absent = fill_absent
        self._is_coordinate = False
        self._shards: Shards | None = None
        self._prefix: list[str] = []
        if metadata["zarr_format"] == 2:
            self.chunks = tuple(metadata["chunks"])
            self._separator = metadata.get("dimension_separator") or "."
            codecs = [*(metadata.get("filters") or []), *filter(None, [metadata["compressor"]])]
        else:
            codecs = self._read_layout(metadata)
        self._codecs, self._holds_shards = codecs, holds_shards(codecs)
        self._decoder = ChunkDecoder(metadata, self.chunks, codecs)
        self.dtype = self._decoder.dtype
        self.chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)

    def read_chunks(self, cells: Iterable[Cell], share: float = 1) -> Iterator[NDArray[Any]]:
        """Read these chunks, each at its full size.

        From a distant store the requests start at once, within this share of a task's room.
        """
        room = int(share * read_ahead.AHEAD_BYTES)
        requests = self._requests(cells, room)
        if not self.files.is_distant:
            return self._decode_all(map(self._fetch, requests))
        fetched = read_ahead.ReadAhead(
            self._fetch, requests, lambda asked: len(asked.cells) * self.chunk_bytes, room
        )
        return self._decode_all(fetched)

    def read_stacks(self, stacks: Sequence[range], share: float = 1) -> Iterator[NDArray[Any]]:
        """Read each range of chunks along the first axis into one array, as `read_chunks` would.

        Along every other axis the array must have only one chunk.
        """
        others = (0,) * (len(self.shape) - 1)
        cells = [[(i, *others) for i in stack] for stack in stacks]
        # Only a run of several blocks repays the compiling.
        if max(map(len, stacks)) * self.chunk_bytes > layout.BLOCK_BYTES and self._is_local_blosc():
            folder = self.files.url
            paths = [c_paths([f"{folder}/{self._key(cell)}" for cell in some]) for some in cells]
            return map(self._unpacked, cells, paths)
        chunks = self.read_chunks(chain.from_iterable(cells), share)
        return (self._stacked(chunks, len(stack)) for stack in stacks)

    def as_coordinate(self) -> "ZarrArray":
        """Return the array as a dimension's coordinate, where a chunk of one entry may be absent.

        Zarr leaves such a chunk out if its entry is 0, as a first date or the equator is.
        """
        lenient = copy.copy(self)
        lenient._is_coordinate = True
        return lenient

    def scratch_bytes(self) -> int:
        """Count the bytes of one request, which shards hold twice, and of one decoded chunk."""
        if self._shards is None:
            return 2 * self.chunk_bytes
        return 2 * max(self.chunk_bytes, _REQUEST_BYTES) + self.chunk_bytes + _INDEX_BYTES

    def ahead_bytes(self, share: float) -> int:
        """Count the bytes that `read_chunks` takes beyond `scratch_bytes`."""
        if not self.files.is_distant:
            return 0
        room = min(int(share * read_ahead.AHEAD_BYTES), math.prod(self.shape) * self.dtype.itemsize)
        planned = read_ahead.planned_bytes(self.chunk_bytes, room)
        return planned if self._shards is None else planned * 3 // 2  # With the detours.

    def require_every_chunk(self) -> None:
        """Refuse absent chunks by a listing, for an array that another library will read."""
        counts = [-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True)]
        per_file = self._shards.counts if self._shards else [1] * len(counts)
        present = self._present([-(-n // step) for n, step in zip(counts, per_file, strict=True)])
        if not present.all():
            first = np.unravel_index(present.argmin(), present.shape)
            raise self._absent(tuple(int(i) * n for i, n in zip(first, per_file, strict=True)))
        if self._holds_shards:  # Their indexes lie inside the chunks.
            for _ in self.read_chunks(np.ndindex(*counts)):
                pass
        elif self._shards is not None:
            self._require_whole_shards(self._shards, present.shape, counts)

    def _present(self, counts: list[int]) -> NDArray[np.bool_]:
        """Mark the files of the grid that a listing shows, or all if the store cannot be listed."""

        def listed() -> NDArray[np.bool_]:
            present, is_listable = np.zeros(counts, dtype=bool), False
            for key in keys_of(self.files):
                is_listable = True
                numbers = key.split(self._separator)[len(self._prefix) :] if counts else []
                with suppress(ValueError, IndexError):
                    if key == self._file_key(place := tuple(map(int, numbers))):
                        present[place] |= len(place) == len(counts)
            return present if is_listable else ~present

        if not self.files.url.startswith(("http://", "https://")):
            with suppress(DscenError):
                return with_retries(listed, verb="list", url=self.files.url)
        return np.ones(counts, dtype=bool)

    def _require_whole_shards(self, shards: Shards, grid: Sequence[int], counts: list[int]) -> None:
        def check(place: Cell) -> None:
            index = self._read_index(shards, self._file_key(place))
            for inner in np.ndindex(*used_of(place, shards.counts, counts)):
                if shards.span(index, inner) is None:
                    corner = np.multiply(place, shards.counts)
                    raise self._absent(tuple((corner + inner).tolist()))

        for _ in read_ahead.ReadAhead(check, np.ndindex(*grid), lambda _: shards.index_bytes):
            pass

    def _read_layout(self, metadata: Mapping[str, Any]) -> list[Any]:
        grid, naming = metadata["chunk_grid"], named(metadata["chunk_key_encoding"])
        if grid["name"] != "regular" or metadata.get("storage_transformers"):
            raise DscenError(
                f"{self.files} uses a Zarr extension that dscen does not read, such as chunks of "
                "unequal size.\nOpen it with xarray.open_zarr, and pass that to dscen in Python."
            )
        self.chunks = tuple(grid["configuration"]["chunk_shape"])
        self._prefix, default = ([], ".") if naming["name"] == "v2" else (["c"], "/")
        self._separator = naming.get("configuration", {}).get("separator", default)
        codecs = [named(codec) for codec in metadata["codecs"]]
        if [codec["name"] for codec in codecs] != [SHARDING]:
            return codecs
        self._shards = Shards(self.chunks, codecs[0]["configuration"])
        self.chunks = self._shards.chunks
        return self._shards.codecs

    def _key(self, cell: Cell) -> str:
        if self._shards is not None:
            cell = tuple(i // n for i, n in zip(cell, self._shards.counts, strict=True))
        return self._file_key(cell)

    def _file_key(self, place: Cell) -> str:
        return self._separator.join([*self._prefix, *map(str, place)]) or "0"

    def _stacked(self, chunks: Iterator[NDArray[Any]], count: int) -> NDArray[Any]:
        stack = np.empty((count, *self.chunks), self.dtype)
        for place in stack:
            place[...] = next(chunks)
        return stack.reshape(-1, *self.chunks[1:])

    def _is_local_blosc(self) -> bool:
        is_local = isinstance(self.files, Location) and self.files.is_local
        is_plain = self._shards is None and self._decoder.blosc_codecs is not None
        return is_local and is_plain and can_unpack_files()

    def _unpacked(self, cells: list[Cell], paths: NDArray[np.uint8]) -> NDArray[Any]:
        """Stack local chunks of Blosc's, which need no copy."""
        stack = np.empty((len(cells), *self.chunks), self.dtype)
        has_checksum = "crc32c" in (self._decoder.blosc_codecs or ())
        failed = unpack_files(paths, stack, has_checksum=has_checksum)
        for place in compress(range(len(cells)), failed.tolist()):
            stack[place] = next(self.read_chunks([cells[place]]))
        return stack.reshape(-1, *self.chunks[1:])

    def _requests(self, cells: Iterable[Cell], room: int) -> Iterator[_Request]:
        shards, indexes = self._shards, dict[str, SharedIndex]()
        if shards is None:
            yield from (_Request(self._key(cell), [cell], None, 0) for cell in cells)
            return
        most = max(1, min(_REQUEST_BYTES, room) // self.chunk_bytes)
        is_distant = self.files.is_distant
        for key, neighbours in groupby(cells, self._key):
            if key not in indexes:
                if len(indexes) * shards.index_bytes > _INDEX_BYTES:
                    indexes.clear()
                indexes[key] = SharedIndex(partial(self._read_index, shards, key))
            while some := list(islice(neighbours, most)):
                detour = len(some) * self.chunk_bytes if is_distant else 0
                yield _Request(key, some, indexes[key], detour)

    def _fetch(self, request: _Request) -> list[tuple[Cell, bytes | None]]:
        if self._shards is None or request.index is None:
            return [(request.cells[0], self.files.read(request.key))]
        index = request.index.get()
        spans = [self._shards.span(index, cell) for cell in request.cells]
        stored = read_spans(partial(self.files.read, request.key), spans, request.detour)
        return list(zip(request.cells, stored, strict=True))

    def _read_index(self, shards: Shards, key: str) -> NDArray[Any] | None:
        stored = self.files.read(key, shards.index_start, shards.index_bytes)
        try:
            return None if stored is None else shards.decoder.decode(stored)
        except ValueError as error:
            raise self._corrupt(f"The index of shard {key}", error) from None

    def _decode_all(self, fetched: Iterator[list[Any]]) -> Iterator[NDArray[Any]]:
        for chunks in fetched:
            chunks.reverse()
            while chunks:  # Each chunk's bytes, which may be huge, go as soon as it is decoded.
                yield self._decoded(*chunks.pop())

    def _decoded(self, cell: Cell, stored: bytes | None) -> NDArray[Any]:
        if stored is None:
            if self._fill_absent or (self._is_coordinate and self._is_left_out(cell[0])):
                return self._decoder.filled()
            raise self._absent(cell)
        try:
            if self._fill_absent or not self._lacks_a_part(cell, stored):
                return self._decoder.decode(stored)
        except MemoryError:
            raise
        except DscenError as error:
            raise DscenError(f"Cannot read {self.files}: {error}. Store it as text.") from None
        except Exception as error:
            raise self._corrupt(self._describe(cell), error) from None
        raise self._absent(cell, is_part=True)

    def _lacks_a_part(self, cell: Cell, stored: bytes) -> bool:
        """Tell whether a shard inside this chunk lacks a part, which Zarr silently fills in."""
        return self._holds_shards and lacks_a_part(
            stored, self._codecs, self.chunks, used_of(cell, self.chunks, self.shape)
        )

    def _is_left_out(self, number: int) -> bool:
        """Tell whether a coordinate's absent chunk is one entry, and the fill value fits there."""
        (step,), (size,) = self.chunks, self.shape
        at = number * step
        if min(step, size - at) > 1 or at == 0:
            return min(step, size - at) == 1
        if self.dtype.kind not in "iuf":
            return False
        first, stop = max(0, number - (2 if step == 1 else 1)), min(number + 3, -(-size // step))
        lenient = copy.copy(self)
        lenient._fill_absent = True
        near = np.concatenate(list(lenient.read_chunks((i,) for i in range(first, stop))))
        near, place = near[: size - first * step], at - first * step
        others = np.delete(near, place)
        # A coordinate's entries differ, and if its others are in order, so is this one.
        is_new = not np.isnan(near[place]) and near[place] not in others
        return is_new and (_is_sorted(near) or not _is_sorted(others))

    def _describe(self, cell: Cell) -> str:
        spans = ", ".join(
            f"{i * step}:{min((i + 1) * step, size)}"
            for i, step, size in zip(cell, self.chunks, self.shape, strict=True)
        )
        if self._shards is None:
            return f"Chunk {self._key(cell)} (elements [{spans}])"
        return f"Chunk {cell} (elements [{spans}]) in shard {self._key(cell)}"

    def _absent(self, cell: Cell, *, is_part: bool = False) -> DscenError:
        what = self._describe(cell) + (" is a shard itself, and a part of it" if is_part else "")
        return DscenError(
            f"{what} is absent from {self.files}. Either the store is incomplete, "
            "or its writer left out chunks that equal the fill value.\nCopy it again, or, if it "
            'is sparse on purpose, pass --absent-chunks fill (absent_chunks="fill" to open_panel).'
        )

    def _corrupt(self, what: str, cause: Exception) -> DscenError:
        return DscenError(
            f"{what} of {self.files} cannot be decoded: {redact(cause)}.\nIt is corrupt, or its "
            "codec is not installed. Copy or write the store again."
        )


def _is_sorted(values: NDArray[Any]) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
