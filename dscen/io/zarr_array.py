"""Reading a Zarr array strictly: what is absent, empty or cut short is never filled in.

Zarr decodes the chunks, through a store that refuses those. Only the plain chunks of numbers that
make up a long panel go to numcodecs directly, since Zarr's event loop and copies triple their cost.
"""

import asyncio
import gzip
import math
import re
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import chain, groupby, islice
from operator import call, floordiv
from typing import Any, TypeAlias

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc, zstd
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.errors import ZarrUserWarning
from zarr.storage import MemoryStore, StorePath, WrapperStore

from dscen.errors import DscenError, silenced
from dscen.io.location import WEB
from dscen.io.parallel import MOST_AHEAD, ordered_map
from dscen.io.redaction import redact
from dscen.io.retries import with_retries
from dscen.io.zarr_files import Files, StoreFiles, unwrapped

Cell: TypeAlias = tuple[int, ...]
"""A chunk's place in the grid of chunks."""
Fetched: TypeAlias = tuple[Cell, bytes | NDArray[Any]]
"""A plain chunk's stored bytes, or any chunk's values."""

AHEAD_BYTES = 48 * 2**20
"""What one task fetches ahead: a core takes about a tenth of a second to work through as much."""

_REQUEST_BYTES = 4 * 2**20
"""How much of a shard one request fetches, unless a single chunk is larger."""
_DECOMPRESSORS = {"blosc": blosc.decompress, "zstd": zstd.decompress, "gzip": gzip.decompress}
_SHARDING = "sharding_indexed"
_NOT_STORED = 2**64 - 1
_CHECKSUM_OF_CHECKED = 0x48674BC7
"""The CRC-32C of any bytes followed by their own. Testing for it saves a copy without them."""


class AbsentChunkError(DscenError):
    """A chunk is absent, and the user has not said that the store is sparse."""


class ZarrArray:
    """A Zarr array. It pickles as its place and metadata, so a worker reads nothing but chunks."""

    def __init__(self, files: Files, metadata: Mapping[str, Any], fill_absent: bool):
        self.files, self._metadata, self._fill_absent = files, metadata, fill_absent
        codecs = _codecs_of(metadata)
        if any(codec["name"].endswith("pickle") for codec in codecs):
            raise DscenError(
                f"Cannot read {files}: it holds pickles, which dscen does not load since they can "
                "run code. Store it as text."
            )
        if metadata["zarr_format"] == 2 and any(c["name"].startswith("vlen-") for c in codecs):
            metadata = {**metadata, "dtype": "|O"}  # Some writers declare a fixed width beside it.
        self._ends_in_blosc = codecs[-1]["name"].endswith("blosc")
        store = _StrictStore(files, self._ends_in_blosc, fill_absent)
        with silenced(category=ZarrUserWarning):
            self._zarr = zarr.Array.from_dict(StorePath(store), dict(metadata))
        self.shape, self.chunks = self._zarr.shape, self._zarr.chunks
        self.dtype = np.dtype(object) if self._zarr.dtype.kind == "T" else self._zarr.dtype
        self._chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)
        shard = self._zarr.shards or self.chunks
        self._per_file = tuple(size // step for size, step in zip(shard, self.chunks, strict=True))
        self._holds_shards = _SHARDING in [codec["name"] for codec in codecs]
        self._sharding = codecs[0]["configuration"] if self._zarr.shards else None
        self._is_index_first = (self._sharding or {}).get("index_location") == "start"
        self._unpack = self._plain_decoder(codecs)

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrArray, (self.files, self._metadata, self._fill_absent)

    def filling(self) -> "ZarrArray":
        """Return the same array, but with the fill value for absent chunks."""
        return ZarrArray(self.files, self._metadata, fill_absent=True)

    def fetch(self, cells: Iterable[Cell], share: float = 1) -> Iterator[Fetched]:
        """Fetch these chunks for `decode`.

        From a distant store the requests start at once, within this share of `AHEAD_BYTES`.
        """
        per_request, ahead = self._pace(share)
        index_of = lru_cache(MOST_AHEAD)(lambda key: _once(partial(self._shard_index, key)))
        requests = (
            partial(self._fetch, key, some, index_of(key) if self._sharding else None)
            for key, neighbours in groupby(cells, self._key)
            for some in iter(partial(_first, neighbours, per_request), [])
        )
        answers = ordered_map(call, requests, ahead) if ahead else map(call, requests)
        return chain.from_iterable(map(_drained, answers))

    def decode(self, fetched: Fetched, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return a chunk's values. `out`, if given, has a whole chunk's shape and receives them."""
        cell, stored = fetched
        if isinstance(stored, bytes) and self._unpack is not None:
            try:
                return self._unpack(stored, out)
            except (ValueError, RuntimeError, OSError, EOFError, zlib.error) as error:
                raise self._corrupt(cell, error) from None
        if out is not None:
            out[tuple(map(slice, np.shape(stored)))] = stored
        return np.asarray(stored)

    def read_bytes(self, share: float) -> tuple[int, int]:
        """Return the memory of one read beyond its result, and that of the requests ahead."""
        per_request, ahead = self._pace(share)
        request = per_request * self._chunk_bytes
        # An answer is held twice while it is joined, and the next task's requests may start early.
        waiting = 2 * 2 * min(ahead * request, math.prod(self.shape) * self.dtype.itemsize)
        copies = 1 if self._unpack and not self._sharding else 3
        return copies * request + self._chunk_bytes, waiting

    def require_every_chunk(self) -> None:
        """Refuse absent and cut chunks now, for an array that another library will read."""
        counts = [-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True)]
        if self._holds_shards and not self._unpack:
            for _ in self.fetch(np.ndindex(*counts)):
                pass
            return
        grid = [-(-count // step) for count, step in zip(counts, self._per_file, strict=True)]
        # An object store holds no half-written file, and a request for each would take long.
        opens_all = self._sharding or (self._ends_in_blosc and not self.files.is_distant)
        places = np.argwhere(np.ones(grid, bool) if opens_all else ~self._listed(grid))
        corners = map(tuple, (places * np.array(self._per_file, int)).tolist())
        require = partial(self._require_file, counts)
        for _ in (ordered_map if self.files.is_distant else map)(require, corners):
            pass

    def _require_file(self, counts: list[int], corner: Cell) -> None:
        """Check the file that starts with this chunk, by its index or its first bytes."""
        key = self._key(corner)
        head: Any = self._shard_index(key) if self._sharding else self.files.read(key, 0, 16)
        if head is None:
            raise self._absent(corner)
        end = _blosc_length(head) if self._ends_in_blosc else 0
        if self._sharding:
            spans = head[tuple(map(slice, np.subtract(counts, corner)))]
            if len(lacking := np.argwhere(spans[..., 0] == _NOT_STORED)):
                raise self._absent(tuple((lacking[0] + corner).tolist()))
            end = int(spans.sum(axis=-1).max()) if self._is_index_first else 0
        if end and not self.files.read(key, end - 1, 1):
            raise self._corrupt(f"The file {key}", ValueError("it is cut short"))

    def _listed(self, grid: list[int]) -> NDArray[np.bool_]:
        """Mark the files that a listing shows, which is none if the store cannot be listed."""
        listed, files = np.zeros(grid, dtype=bool), unwrapped(self.files)

        def mark() -> None:
            keys = (
                files.keys() if isinstance(files, StoreFiles) else (k for k, _ in files.entries())
            )
            for key in keys:
                place = tuple(map(int, re.findall(r"\d+", key)))
                is_inside = len(place) == len(grid) and all(map(int.__lt__, place, grid))
                if is_inside and key == self._zarr.metadata.encode_chunk_key(place):
                    listed[place] = True

        if not files.url.startswith(WEB):
            with suppress(DscenError):
                with_retries(mark, verb="list", url=files.url)
        return listed

    def _pace(self, share: float) -> tuple[int, int]:
        """Return how many chunks one request fetches, and how many requests are made ahead."""
        room, per_request = int(share * AHEAD_BYTES), 1
        if self._sharding and self._unpack:
            per_request = max(1, min(_REQUEST_BYTES, room) // self._chunk_bytes)
            per_request = min(per_request, math.prod(self._per_file))
        if not self.files.is_distant or self._chunk_bytes > AHEAD_BYTES:
            return per_request, 0
        return per_request, min(max(1, room // (per_request * self._chunk_bytes)), MOST_AHEAD)

    def _key(self, cell: Cell) -> str:
        return self._zarr.metadata.encode_chunk_key(tuple(map(floordiv, cell, self._per_file)))

    def _fetch(self, key: str, cells: list[Cell], index: Callable[[], Any] | None) -> list[Fetched]:
        """Fetch chunks of one file. Zarr reads all but those that are plain and present."""
        stored: list[bytes | None] = [None] * len(cells)
        if self._unpack and index is None:
            stored = [self.files.read(key)]
        elif self._unpack and index is not None and (spans := index()) is not None:
            stored = self._from_shard(key, spans[tuple(np.mod(cells, self._per_file).T)].tolist())
        return [
            (cell, self._read_by_zarr(cell) if data is None else data)
            for cell, data in zip(cells, stored, strict=True)
        ]

    def _read_by_zarr(self, cell: Cell) -> NDArray[Any]:
        box = tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, self.chunks, strict=True))
        try:
            if self._fill_absent or not self._holds_shards:
                return np.asarray(self._zarr[box], self.dtype)
            # Zarr fills in what a shard lacks, at any depth, without asking its store. But then
            # the values depend on the fill value.
            one, zero = np.ones((), self._zarr.dtype)[()], np.zeros((), self._zarr.dtype)[()]
            values = self._filled_with(one)[box]
            if (ones := values == one).any() and (self._filled_with(zero)[box][ones] != one).any():
                raise AbsentChunkError
            return np.asarray(values, self.dtype)
        except AbsentChunkError:
            raise self._absent(cell) from None
        except (DscenError, MemoryError):
            raise
        except Exception as error:
            raise self._corrupt(cell, error) from None

    def _filled_with(self, value: Any) -> Any:
        metadata: Any = replace(self._zarr.metadata, fill_value=value)
        return zarr.Array(zarr.AsyncArray(metadata, self._zarr.store_path))

    def _plain_decoder(self, codecs: list[dict[str, Any]]) -> Callable[..., NDArray[Any]] | None:
        """Return the decoder for numbers in C order, with at most a compressor and a checksum."""
        if self._sharding:
            index = " ".join(map(_name_and_endian, map(_named, self._sharding["index_codecs"])))
            codecs = list(map(_named, self._sharding["codecs"])) if index == "bytes crc32c" else []
        pattern = r"bytes(?: (blosc|zstd|gzip))?( crc32c)?"
        plain = re.fullmatch(pattern, " ".join(map(_name_and_endian, codecs)))
        if not plain or self.dtype.kind not in "biuf" or not self.shape:
            return None
        dtype = self.dtype if self._metadata["zarr_format"] == 2 else self.dtype.newbyteorder("<")
        return partial(_unpack, dtype, self.chunks, plain[1], bool(plain[2]))

    def _shard_index(self, key: str) -> NDArray[Any] | None:
        """Return each chunk's start and length in a shard. Zarr would fetch them one by one."""
        size = 16 * math.prod(self._per_file) + 4
        if (stored := self.files.read(key, 0 if self._is_index_first else -size, size)) is None:
            return None
        try:
            return _unpack(np.dtype("<u8"), (*self._per_file, 2), None, True, stored, None)
        except ValueError as error:
            raise self._corrupt(f"The index of shard {key}", error) from None

    def _from_shard(self, key: str, spans: list[list[int]]) -> list[bytes | None]:
        """Fetch chunks of a shard in one request, unless that would mostly fetch others."""
        read = partial(self.files.read, key)
        first, end = min(start for start, _ in spans), max(map(sum, spans))
        if end >= _NOT_STORED or end - first > 2 * sum(length for _, length in spans):
            return [None if start == _NOT_STORED else read(start, n) for start, n in spans]
        data = read(first, end - first) or b""
        return [data[start - first : start - first + length] for start, length in spans]

    def _describe(self, cell: Cell) -> str:
        spans = ", ".join(
            f"{i * step}:{min((i + 1) * step, size)}"
            for i, step, size in zip(cell, self.chunks, self.shape, strict=True)
        )
        if self._sharding is None:
            return f"Chunk {self._key(cell)} (elements [{spans}])"
        return f"Chunk {cell} (elements [{spans}]) in shard {self._key(cell)}"

    def _absent(self, cell: Cell) -> DscenError:
        return AbsentChunkError(
            f"{self._describe(cell)} is absent from {self.files}, in whole or in part. Either the "
            "store is incomplete, or its writer left out chunks that equal the fill value.\n"
            "Copy it again, or, if it is sparse on purpose, pass --absent-chunks fill "
            '(absent_chunks="fill" to open_panel).'
        )

    def _corrupt(self, what: Cell | str, cause: Exception) -> DscenError:
        return DscenError(
            f"{what if isinstance(what, str) else self._describe(what)} of {self.files} cannot be "
            f"decoded: {redact(cause)}.\nIt is corrupt, or its codec is not installed. Copy or "
            "write the store again."
        )


class _StrictStore(WrapperStore[MemoryStore]):
    """Gives Zarr an array's files, and raises where Zarr would fill in or read on regardless."""

    def __init__(self, files: Files, ends_in_blosc: bool, fill_absent: bool):
        super().__init__(MemoryStore(read_only=True))  # Reading an array calls `get` alone.
        self._files, self._ends_in_blosc, self._fill_absent = files, ends_in_blosc, fill_absent

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start, length = 0, None
        if isinstance(byte_range, RangeByteRequest):
            start, length = byte_range.start, byte_range.end - byte_range.start
        elif isinstance(byte_range, SuffixByteRequest):
            start, length = -byte_range.suffix, byte_range.suffix
        # The loop's own few threads would limit the requests that are under way.
        with ThreadPoolExecutor(1) as thread:
            data = await asyncio.wrap_future(thread.submit(self._files.read, key, start, length))
        if data is None and self._fill_absent:
            return None
        if data is None:
            raise AbsentChunkError
        if len(data) < (_blosc_length(data) if self._ends_in_blosc else length or 1):
            raise ValueError("it is cut short")
        return prototype.buffer.from_bytes(data)


def _unpack(
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    compressor: str | None,
    has_checksum: bool,
    stored: bytes,
    out: NDArray[Any] | None,
) -> NDArray[Any]:
    """Decode a plain chunk, into `out` if that is given."""
    if has_checksum and google_crc32c.value(stored) != _CHECKSUM_OF_CHECKED:
        raise ValueError("its checksum does not match")
    data = memoryview(stored)[: -4 if has_checksum else None]
    if compressor == "blosc":
        if len(data) < _blosc_length(data):
            raise ValueError("it is cut short")
        unpacked_bytes = int.from_bytes(data[4:8], "little")
        if out is not None and (out.nbytes, out.dtype) == (unpacked_bytes, dtype):
            blosc.decompress(data, out.data)
            return out
    values = np.frombuffer(_DECOMPRESSORS[compressor](data) if compressor else data, dtype)
    if values.size != math.prod(shape):
        raise ValueError(f"it holds {values.size:,} values, not {math.prod(shape):,}")
    if out is not None:
        out[...] = values.reshape(shape)
    return values.reshape(shape)


def _blosc_length(head: bytes | memoryview) -> int:
    """Return the length in a chunk's header. Blosc trusts it, and would read beyond a cut chunk."""
    return max(16, int.from_bytes(head[12:16], "little"))


def _codecs_of(metadata: Mapping[str, Any]) -> list[dict[str, Any]]:
    """List an array's codecs, in the order of writing. Those of format 2 get only their names."""
    if metadata["zarr_format"] == 3:
        return list(map(_named, metadata["codecs"]))
    filters = [codec["id"] for codec in metadata.get("filters") or []]
    order = ["transpose"] if metadata.get("order") == "F" else []
    compressor = [metadata["compressor"]["id"]] if metadata["compressor"] else []
    return list(map(_named, [*order, "bytes", *filters, *compressor]))


def _named(codec: Any) -> dict[str, Any]:
    """Format 3 may give a codec's name alone, without settings."""
    return {"name": codec} if isinstance(codec, str) else codec


def _name_and_endian(codec: Mapping[str, Any]) -> str:
    is_big = codec.get("configuration", {}).get("endian") == "big"
    return f"big-{codec['name']}" if is_big else codec["name"]


def _once(read: Callable[[], Any]) -> Callable[[], Any]:
    """Let the first of several threads read for all."""
    lock, remembered = threading.Lock(), cache(read)

    def shared() -> Any:
        with lock:
            return remembered()

    return shared


def _first(cells: Iterator[Cell], count: int) -> list[Cell]:
    return list(islice(cells, count))


def _drained(chunks: list[Fetched]) -> Iterator[Fetched]:
    """Yield the chunks, and let go of each one's bytes, which may be huge."""
    while chunks:
        yield chunks.pop(0)
