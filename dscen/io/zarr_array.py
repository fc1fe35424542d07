"""Reading a Zarr array strictly: what is absent, empty or cut short is never filled in.

Zarr decodes the chunks, but for *plain* ones: numbers under Blosc, Zstandard or nothing. A long
pass would spend most of its time in Zarr's event loop and copies, and under latency in its one
request for each chunk of a shard. So their bytes go to numcodecs directly.
"""

import math
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain, groupby
from operator import call, floordiv, mod
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc, zstd
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.io.chunks import Cell, Overlap, Selection
from dscen.io.location import WEB
from dscen.io.parallel import AHEAD_BYTES, MOST_AHEAD, ordered_map
from dscen.io.redaction import redact
from dscen.io.zarr_files import Files, StoreFiles, unwrapped
from dscen.io.zarr_nodes import AbsentChunkError, Node, blosc_length

_NOT_STORED = 2**64 - 1
"""The start and the length, in a shard's index, of a chunk that is absent."""
_CHECKSUM_OF_CHECKED = 0x48674BC7
"""The CRC-32C of any bytes followed by their own. Testing for it saves a copy without them."""


class ZarrArray:
    """A Zarr array. It pickles with its metadata, so a worker reads nothing but chunks."""

    def __init__(self, array: Node, *, fill_absent: bool = False, is_coordinate: bool = False):
        self._zarr, self._fill_absent, self._is_coordinate = array, fill_absent, is_coordinate
        self.files: Files = array.store.files
        self.shape, self.chunks = array.shape, array.chunks
        self.dtype = np.dtype(object) if array.dtype.kind == "T" else array.dtype
        self._grid = [
            range(0, n + step, step) for n, step in zip(self.shape, self.chunks, strict=True)
        ]
        self._per_file = tuple(map(floordiv, array.shards or self.chunks, self.chunks))
        self._chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)
        codecs = _names(*array.filters, array.serializer, *array.compressors)
        if "pickle" in codecs:
            raise DscenError(
                f"Cannot read {self.files}: it holds pickles, which dscen does not load since they "
                "can run code. Store it as text."
            )
        self._holds_shards = bool(array.shards) or "sharding_indexed" in codecs
        array.store.ends_in_blosc = codecs.endswith("blosc") and not array.shards
        sharding = array.metadata.codecs[0] if array.shards else None
        self._is_index_first = bool(sharding and sharding.index_location.value == "start")
        self._plain: Callable[[bytes], NDArray[Any]] | None = None
        if (
            re.fullmatch(r"(bytes)? ?(blosc|zstd)?( crc32c)?", codecs)
            and (not sharding or _names(*sharding.index_codecs) == "bytes crc32c")
            and (self.dtype.kind in "biuf" and self.shape)
        ):
            endian = array.serializer and array.serializer.endian
            dtype = self.dtype.newbyteorder(endian.value if endian else "|")
            order = getattr(array.metadata, "order", "C")
            self._plain = partial(_decode_plain, codecs, dtype, self.chunks, order=order)

    def read(self, selections: Sequence[Selection], share: float = 1) -> Iterator[NDArray[Any]]:
        """Read the selections in turn.

        From a distant store the requests start at once, within this share of `AHEAD_BYTES`.
        """
        # Planning all at once is several times as fast as between chunks, which empty the cache.
        overlaps = [Overlap(selection, self._grid) for selection in selections]
        shard_at = lru_cache(MOST_AHEAD)(self._shard_at)
        requests = (
            partial(self._fetch, key, shard_at(key), cells)
            for overlap in overlaps
            for key, cells in self._requests(overlap)
        )
        ahead = self._requests_ahead(overlaps[0], share) if overlaps else 0
        answers = ordered_map(call, requests, ahead) if ahead else map(call, requests)
        chunks = chain.from_iterable(answers)
        return (overlap.assemble(chunks) for overlap in overlaps)

    def read_bytes(self, share: float) -> tuple[int, int]:
        """Return the memory of one read beyond its result, and that of the requests ahead."""
        ahead = min(max(int(share * AHEAD_BYTES), self._chunk_bytes), self._zarr.nbytes)
        is_read_ahead = self.files.is_distant and self._chunk_bytes <= AHEAD_BYTES
        # An answer is held twice while it is joined, and the next task's requests may start early.
        return (2 if self._plain else 4) * self._chunk_bytes, 2 * 2 * ahead * is_read_ahead

    def require_every_chunk(self) -> None:
        """Refuse absent and cut chunks now, for an array that another library will read."""
        counts = [len(edges) - 1 for edges in self._grid]
        # An object store holds no half-written file, and a request for each would take long.
        may_be_cut = self._zarr.store.ends_in_blosc and not self.files.is_distant
        listed = set() if self._holds_shards or may_be_cut else self._listed()
        shard_at = lru_cache(MOST_AHEAD)(self._shard_at)
        checks = (
            partial(self._explained, cell, self._require, shard_at(key), cell)
            for cell in np.ndindex(*counts)
            if (key := self._key(cell)) not in listed
        )
        for _ in (ordered_map if self.files.is_distant else map)(call, checks):
            pass

    def _require(self, shard: "_Shard | None", cell: Cell) -> None:
        """Check a chunk by its shard's index or its own first bytes, if they tell."""
        if shard:
            start, length = shard.byte_range(cell)
            # An index at the end has shown by itself that the file is whole.
            end = start + length if shard.is_index_first else 0
        elif self._holds_shards:
            self._by_zarr(cell)
            return
        elif (head := self.files.read(self._key(cell), 0, 16)) is None:
            raise AbsentChunkError
        else:
            end = blosc_length(head) if self._zarr.store.ends_in_blosc else 0
        if end and not self.files.read(self._key(cell), end - 1, 1):
            raise ValueError("it is cut short")

    def _listed(self) -> set[str]:
        """Return the keys that a listing shows, which is none if the store cannot be listed."""
        files = unwrapped(self.files)
        with suppress(DscenError):
            if isinstance(files, StoreFiles):
                return set(files.keys())
            if not files.url.startswith(WEB):
                return files.attempt("list", lambda: {key for key, _ in files.entries()})
        return set()

    def _key(self, cell: Cell) -> str:
        return self._zarr.metadata.encode_chunk_key(tuple(map(floordiv, cell, self._per_file)))

    def _shard_at(self, key: str) -> "_Shard | None":
        is_shard = self._plain and self._holds_shards
        return _Shard(self.files / key, self._per_file, self._is_index_first) if is_shard else None

    def _requests(self, overlap: Overlap) -> list[tuple[str, list[Cell]]]:
        """Return the selection's chunks, with those together that follow each other in a file."""
        files = groupby(overlap.cells(), self._key)
        return [(key, list(cells)) for key, cells in files]

    def _requests_ahead(self, overlap: Overlap, share: float) -> int:
        if not self.files.is_distant or self._chunk_bytes > AHEAD_BYTES:
            return 0
        request = self._chunk_bytes * max(len(cells) for _, cells in self._requests(overlap))
        return min(max(1, int(share * AHEAD_BYTES) // request), MOST_AHEAD)

    def _fetch(self, key: str, shard: "_Shard | None", cells: list[Cell]) -> Iterable[NDArray[Any]]:
        """Fetch some chunks of one file.

        Plain ones are decoded only as they are taken, and so are still in the processor's cache.
        """
        if not self._plain:
            return [self._explained(cell, self._chunk, cell, None) for cell in cells]
        if shard:
            stored = self._explained(cells[0], shard.read, cells)
        else:
            stored = {cells[0]: self.files.read(key)}
        return (self._explained(cell, self._chunk, cell, stored.pop(cell, None)) for cell in cells)

    def _chunk(self, cell: Cell, stored: bytes | None) -> NDArray[Any]:
        try:
            if not self._plain:
                return self._by_zarr(cell)
            if stored is None:
                raise AbsentChunkError
            return self._plain(stored)
        except AbsentChunkError:
            if not (self._fill_absent or (self._is_coordinate and self._is_lone_zero(cell[0]))):
                raise
        return np.broadcast_to(np.array(self._zarr.fill_value or 0, self.dtype), self.chunks)

    def _by_zarr(self, cell: Cell) -> NDArray[Any]:
        whole = tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, self.chunks, strict=True))
        if self._fill_absent or not self._holds_shards:
            return np.asarray(self._zarr[whole], self.dtype)

        def filled_with(value: Any) -> NDArray[Any]:
            metadata = replace(self._zarr.metadata, fill_value=value)
            return np.asarray(zarr.Array(zarr.AsyncArray(metadata, self._zarr.store_path))[whole])

        # Zarr fills in what a shard lacks, at any depth, without asking its store. But then the
        # values depend on the fill value.
        one, zero = np.ones((), self._zarr.dtype)[()], np.zeros((), self._zarr.dtype)[()]
        values = filled_with(one)
        if (ones := values == one).any() and (filled_with(zero)[ones] != one).any():
            raise AbsentChunkError
        return np.asarray(values, self.dtype)

    def _is_lone_zero(self, number: int) -> bool:
        """Tell whether a coordinate's absent chunk is one entry, and the fill value fits there.

        Zarr leaves such a chunk out if its entry is 0, as a first date or the equator is.
        """
        (step,), (size,) = self.chunks, self.shape
        at = number * step
        if min(step, size - at) > 1 or at == 0 or self.dtype.kind not in "iuf":
            return min(step, size - at) == 1 and at == 0
        first, filled = max(0, at - max(2, step)), ZarrArray(self._zarr, fill_absent=True)
        near = next(filled.read([(slice(first, min(at + 3, size)),)]))
        entry, others = near[at - first], np.delete(near, at - first)
        # A coordinate's entries differ, and if its others are in order, so is this one.
        is_new = not np.isnan(entry) and entry not in others
        return is_new and (_is_sorted(near) or not _is_sorted(others))

    def _explained(self, cell: Cell, action: Callable[..., Any], *arguments: Any) -> Any:
        """Run an action, and name this chunk if it fails."""
        try:
            return action(*arguments)
        except AbsentChunkError:
            raise AbsentChunkError(
                f"{self._describe(cell)} is absent from {self.files}, in whole or in part. Either "
                "the store is incomplete, or its writer left out chunks that equal the fill value."
                "\nCopy it again, or, if it is sparse on purpose, pass --absent-chunks fill "
                '(absent_chunks="fill" to open_panel).'
            ) from None
        except (DscenError, MemoryError):
            raise
        except Exception as error:
            raise DscenError(
                f"{self._describe(cell)} of {self.files} cannot be decoded: {redact(error)}.\nIt "
                "is corrupt, or its codec is not installed. Copy or write the store again."
            ) from None

    def _describe(self, cell: Cell) -> str:
        elements = ", ".join(
            f"{edges[i]}:{min(edges[i + 1], size)}"
            for i, edges, size in zip(cell, self._grid, self.shape, strict=True)
        )
        if self._zarr.shards is None:
            return f"Chunk {self._key(cell)} (elements [{elements}])"
        return f"Chunk {cell} (elements [{elements}]) in shard {self._key(cell)}"


@dataclass
class _Shard:
    """A file of several plain chunks. Threads may share it: the first reads the index for all."""

    file: Files
    counts: tuple[int, ...]
    is_index_first: bool
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _index: NDArray[Any] | None = None

    def byte_range(self, cell: Cell) -> list[int]:
        """Return the start and the length of one of the array's chunks."""
        with self._lock:
            if self._index is None:
                size = 16 * math.prod(self.counts) + 4
                stored = self.file.read("", 0 if self.is_index_first else -size, size)
                if stored is None:
                    raise AbsentChunkError
                self._index = _decode_plain("crc32c", np.dtype("<u8"), (*self.counts, 2), stored)
        found = self._index[tuple(map(mod, cell, self.counts))].tolist()
        if found[0] == _NOT_STORED:
            raise AbsentChunkError
        return found

    def read(self, cells: list[Cell]) -> dict[Cell, bytes]:
        """Fetch those that are stored: in one request, unless that would mostly fetch others."""
        ranges = {}
        for cell in cells:
            with suppress(AbsentChunkError):
                ranges[cell] = self.byte_range(cell)
        starts, lengths = np.array([*ranges.values()], np.int64).reshape(-1, 2).T
        if not ranges or (starts + lengths).max() - starts.min() > 2 * lengths.sum():
            return {cell: self.file.read("", *found) or b"" for cell, found in ranges.items()}
        first, end = int(starts.min()), int((starts + lengths).max())
        data = self.file.read("", first, end - first) or b""
        return {cell: data[at - first : at - first + n] for cell, (at, n) in ranges.items()}


def _decode_plain(
    codecs: str, dtype: np.dtype[Any], shape: Cell, stored: bytes, order: Any = "C"
) -> NDArray[Any]:
    data: Any = memoryview(stored)
    if "crc32c" in codecs:
        if google_crc32c.value(stored) != _CHECKSUM_OF_CHECKED:
            raise ValueError("its checksum does not match")
        data = data[:-4]
    if "blosc" in codecs:
        if len(data) < blosc_length(data):
            raise ValueError("it is cut short")
        data = blosc.decompress(data)
    elif "zstd" in codecs:
        data = zstd.decompress(data)
    values = np.frombuffer(data, dtype)
    if values.size != math.prod(shape):
        raise ValueError(f"it holds {values.size:,} values, not {math.prod(shape):,}")
    return values.reshape(shape, order=order)


def _names(*codecs: Any) -> str:
    """Name the codecs of either format, with blanks between them."""
    known = filter(None, codecs)
    return " ".join(getattr(codec, "codec_id", None) or codec.to_dict()["name"] for codec in known)


def _is_sorted(values: NDArray[Any]) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
