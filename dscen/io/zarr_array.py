"""Reading a Zarr array strictly: what is absent, empty or cut short is never filled in."""

import asyncio
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain, groupby, islice
from operator import call, floordiv
from typing import Any, TypeAlias

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.errors import ZarrUserWarning
from zarr.storage import MemoryStore, StorePath, WrapperStore

from dscen.errors import DscenError, silenced
from dscen.io.location import WEB
from dscen.io.parallel import MOST_AHEAD, ordered_map
from dscen.io.plain_chunks import NOT_STORED, PlainCodec, Shard, blosc_length, named
from dscen.io.retries import with_retries
from dscen.io.zarr_files import Files, StoreFiles, corrupt, unwrapped

Cell: TypeAlias = tuple[int, ...]
"""A chunk's place in the grid of chunks."""
Fetched: TypeAlias = tuple[Cell, bytes | NDArray[Any]]
"""A plain chunk's stored bytes, or any chunk's values."""

AHEAD_BYTES = 48 * 2**20
"""What one task fetches ahead: a core takes about a tenth of a second to work through as much."""

_REQUEST_BYTES = 4 * 2**20
"""How much of a shard one request fetches, unless a single chunk is larger."""


class AbsentChunkError(DscenError):
    """A chunk is absent, and the user has not said that the store is sparse."""


class ZarrArray:
    """A Zarr array. It pickles as its place and metadata, so a worker reads nothing but chunks."""

    def __init__(self, files: Files, metadata: Mapping[str, Any], fill_absent: bool):
        self.files, self._metadata, self._fill_absent = files, metadata, fill_absent
        codecs = _codecs_of(metadata)
        names = [codec["name"] for codec in codecs]
        if "pickle" in names:
            raise DscenError(
                f"Cannot read {files}: it holds pickles, which dscen does not load since they can "
                "run code. Store it as text."
            )
        if metadata["zarr_format"] == 2 and {"vlen-utf8", "vlen-bytes"} & set(names):
            metadata = {**metadata, "dtype": "|O"}  # Some writers declare a fixed width beside it.
        self._holds_shards = "sharding_indexed" in names
        self._ends_in_blosc = names[-1] in ("blosc", "numcodecs.blosc")
        store = _StrictStore(files, self._ends_in_blosc, fill_absent)
        with silenced(category=ZarrUserWarning):
            self._zarr = zarr.Array.from_dict(StorePath(store), dict(metadata))
        self.shape, self.chunks = self._zarr.shape, self._zarr.chunks
        self.dtype = np.dtype(object) if self._zarr.dtype.kind == "T" else self._zarr.dtype
        self._chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)
        self._per_file = tuple(map(floordiv, self._zarr.shards or self.chunks, self.chunks))
        self._plain = PlainCodec.of(codecs, self.dtype, self.chunks)
        """The shortcut past Zarr, where the chunks allow it."""
        self._shard_at: Any = None
        """Opens a shard of plain chunks by its key."""
        sharding = codecs[0]["configuration"] if self._zarr.shards else {}
        index = PlainCodec.of(
            sharding.get("index_codecs", []), np.dtype("u8"), (*self._per_file, 2)
        )
        self._is_index_first = sharding.get("index_location") == "start"
        if index and (plain := PlainCodec.of(sharding["codecs"], self.dtype, self.chunks)):
            self._plain = plain
            self._shard_at = partial(Shard, files, codec=index, is_index_first=self._is_index_first)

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
        shard_at = self._shard_at and lru_cache(MOST_AHEAD)(self._shard_at)
        requests = (
            partial(self._fetch, key, some, shard_at and shard_at(key))
            for key, neighbours in groupby(cells, self._key)
            for some in _batches(neighbours, per_request)
        )
        answers = ordered_map(call, requests, ahead) if ahead else map(call, requests)
        return chain.from_iterable(map(_drained, answers))

    def decode(self, fetched: Fetched, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return a chunk's values. `out`, if given, has a whole chunk's shape and receives them."""
        cell, values = fetched
        if isinstance(values, bytes) and self._plain:
            try:
                values = self._plain.decode(values, out)
            except MemoryError:
                raise
            except Exception as error:
                raise corrupt(self._describe(cell), self.files, error) from None
        if out is not None and values is not out:
            out[tuple(map(slice, np.shape(values)))] = values
        return np.asarray(values)

    def read_bytes(self, share: float) -> tuple[int, int]:
        """Return the memory of one read beyond its result, and that of the requests ahead."""
        per_request, ahead = self._pace(share)
        request = per_request * self._chunk_bytes
        # An answer is held twice while it is joined, and the next task's requests may start early.
        waiting = 2 * 2 * min(ahead * request, math.prod(self.shape) * self.dtype.itemsize)
        copies = 1 if self._plain and not self._shard_at else 3
        return copies * request + self._chunk_bytes, waiting

    def require_every_chunk(self) -> None:
        """Refuse absent and cut chunks now, for an array that another library will read."""
        counts = [-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True)]
        if self._holds_shards and not self._plain:
            for _ in self.fetch(np.ndindex(*counts)):
                pass
            return
        grid = [-(-count // step) for count, step in zip(counts, self._per_file, strict=True)]
        # An object store holds no half-written file, and a request for each would take long.
        opens_all = self._shard_at or (self._ends_in_blosc and not self.files.is_distant)
        places = np.argwhere(np.ones(grid, bool) if opens_all else ~self._listed(grid))
        corners = map(tuple, (places * np.array(self._per_file, int)).tolist())
        require = partial(self._require_file, counts)
        for _ in (ordered_map if self.files.is_distant else map)(require, corners):
            pass

    def _require_file(self, counts: list[int], corner: Cell) -> None:
        """Check the file that starts with this chunk, by its index or its first bytes."""
        key = self._key(corner)
        if self._shard_at:
            spans = self._shard_at(key).index()[tuple(map(slice, np.subtract(counts, corner)))]
            if len(lacking := np.argwhere(spans[..., 0] == NOT_STORED)):
                raise self._absent(tuple((lacking[0] + corner).tolist()))
            # An index at the end has shown by itself that the file is whole.
            end = int(spans.sum(axis=-1).max()) if self._is_index_first else 0
        elif (head := self.files.read(key, 0, 16)) is None:
            raise self._absent(corner)
        else:
            end = blosc_length(head) if self._ends_in_blosc else 0
        if end and not self.files.read(key, end - 1, 1):
            raise corrupt(f"The file {key}", self.files, "it is cut short")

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
        if self._shard_at:
            per_request = max(1, min(_REQUEST_BYTES, room) // self._chunk_bytes)
            per_request = min(per_request, math.prod(self._per_file))
        if not self.files.is_distant or self._chunk_bytes > AHEAD_BYTES:
            return per_request, 0
        return per_request, min(max(1, room // (per_request * self._chunk_bytes)), MOST_AHEAD)

    def _key(self, cell: Cell) -> str:
        return self._zarr.metadata.encode_chunk_key(tuple(map(floordiv, cell, self._per_file)))

    def _fetch(self, key: str, cells: list[Cell], shard: Shard | None) -> list[Fetched]:
        """Fetch some chunks of one file."""
        if not self._plain:
            return [(cell, self._read_by_zarr(cell)) for cell in cells]
        stored = shard.read(cells) if shard else [self.files.read(key)]
        return [
            (cell, self._filled(cell) if data is None else data)
            for cell, data in zip(cells, stored, strict=True)
        ]

    def _filled(self, cell: Cell) -> NDArray[Any]:
        if not self._fill_absent:
            raise self._absent(cell)
        return np.broadcast_to(np.array(self._zarr.fill_value or 0, self.dtype), self.chunks)

    def _read_by_zarr(self, cell: Cell) -> NDArray[Any]:
        whole = tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, self.chunks, strict=True))
        try:
            if self._fill_absent or not self._holds_shards:
                return np.asarray(self._zarr[whole], self.dtype)
            # Zarr fills in what a shard lacks, at any depth, without asking its store. But then
            # the values depend on the fill value.
            one, zero = np.ones((), self._zarr.dtype)[()], np.zeros((), self._zarr.dtype)[()]
            values = self._filled_with(one)[whole]
            if (ones := values == one).any() and (
                self._filled_with(zero)[whole][ones] != one
            ).any():
                raise AbsentChunkError
            return np.asarray(values, self.dtype)
        except AbsentChunkError:
            raise self._absent(cell) from None
        except (DscenError, MemoryError):
            raise
        except Exception as error:
            raise corrupt(self._describe(cell), self.files, error) from None

    def _filled_with(self, value: Any) -> Any:
        metadata: Any = replace(self._zarr.metadata, fill_value=value)
        return zarr.Array(zarr.AsyncArray(metadata, self._zarr.store_path))

    def _describe(self, cell: Cell) -> str:
        spans = ", ".join(
            f"{i * step}:{min((i + 1) * step, size)}"
            for i, step, size in zip(cell, self.chunks, self.shape, strict=True)
        )
        if self._zarr.shards is None:
            return f"Chunk {self._key(cell)} (elements [{spans}])"
        return f"Chunk {cell} (elements [{spans}]) in shard {self._key(cell)}"

    def _absent(self, cell: Cell) -> DscenError:
        return AbsentChunkError(
            f"{self._describe(cell)} is absent from {self.files}, in whole or in part. Either the "
            "store is incomplete, or its writer left out chunks that equal the fill value.\n"
            "Copy it again, or, if it is sparse on purpose, pass --absent-chunks fill "
            '(absent_chunks="fill" to open_panel).'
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
        if len(data) < (blosc_length(data) if self._ends_in_blosc else length or 1):
            raise ValueError("it is cut short")
        return prototype.buffer.from_bytes(data)


def _codecs_of(metadata: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """List an array's codecs, in the order of writing. Those of format 2 get only their names."""
    if metadata["zarr_format"] == 3:
        return list(map(named, metadata["codecs"]))
    filters = [codec["id"] for codec in metadata.get("filters") or []]
    order = ["fortran"] if metadata.get("order") == "F" else []
    compressor = [metadata["compressor"]["id"]] if metadata["compressor"] else []
    return list(map(named, [*order, "bytes", *filters, *compressor]))


def _batches(cells: Iterator[Cell], size: int) -> Iterator[list[Cell]]:
    while batch := list(islice(cells, size)):
        yield batch


def _drained(chunks: list[Fetched]) -> Iterator[Fetched]:
    """Yield the chunks, and let go of each one's bytes, which may be huge."""
    while chunks:
        yield chunks.pop(0)
