"""Shards: files that hold several chunks, and an index of where each lies."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dscen.io.zarr_codecs import ChunkDecoder, bytes_decoder, named

Cell: TypeAlias = tuple[int, ...]
"""A chunk's place in the grid of chunks."""
Span: TypeAlias = tuple[int, int]
"""A start and a length, in bytes."""

SHARDING = "sharding_indexed"

_NOT_STORED = 2**64 - 1


class Shards:
    """How chunks are packed into files."""

    def __init__(self, shape: Sequence[int], settings: Mapping[str, Any]):
        self.chunks = tuple(settings["chunk_shape"])
        self.codecs = [named(codec) for codec in settings["codecs"]]
        self.counts = tuple(a // b for a, b in zip(shape, self.chunks, strict=True))
        codecs = [named(codec) for codec in settings["index_codecs"]]
        checksums = sum(codec["name"] == "crc32c" for codec in codecs)
        self.index_bytes = 16 * math.prod(self.counts) + 4 * checksums
        self.index_start = 0 if settings.get("index_location") == "start" else -self.index_bytes
        metadata = {"zarr_format": 3, "data_type": "uint64"}
        self.decoder = ChunkDecoder(metadata, (*self.counts, 2), codecs)

    def span(self, index: NDArray[Any] | None, cell: Cell) -> Span | None:
        """Return where a chunk lies in its shard, if it is stored."""
        if index is None:
            return None
        start, length = index[tuple(i % n for i, n in zip(cell, self.counts, strict=True))].tolist()
        return None if start == _NOT_STORED else (start, length)


class SharedIndex:
    """A shard's index, which the first request that needs it reads for all."""

    def __init__(self, read: Callable[[], NDArray[Any] | None]):
        self._read, self._lock = read, threading.Lock()
        self._is_read = False
        self._index: NDArray[Any] | None = None

    def get(self) -> NDArray[Any] | None:
        with self._lock:
            if not self._is_read:
                self._index = self._read()
                self._is_read = True
            return self._index


def read_spans(
    read: Callable[[int, int], bytes | None], spans: Sequence[Span | None], detour: int
) -> list[bytes | None]:
    """Read spans, joining neighbours into one request if that wastes at most `detour` bytes."""
    runs: list[list[Span]] = []
    wasted = 0
    for start, length in sorted(set(filter(None, spans))):
        if runs and 0 <= (gap := start - sum(runs[-1][-1])) <= detour - wasted:
            runs[-1].append((start, length))
            wasted += gap
        else:
            runs.append([(start, length)])
            wasted = 0
    pieces: dict[Span, bytes] = {}
    for run in runs:
        first = run[0][0]
        data = read(first, sum(run[-1]) - first) or b""
        pieces |= {(start, n): data[start - first : start - first + n] for start, n in run}
    return [None if span is None else pieces[span] for span in spans]


def holds_shards(codecs: Sequence[Mapping[str, Any]]) -> bool:
    return any(codec.get("name") == SHARDING for codec in codecs)


def lacks_a_part(
    data: bytes, codecs: Sequence[Mapping[str, Any]], shape: Sequence[int], used: Sequence[int]
) -> bool:
    """Tell whether a chunk that is itself a shard, at any depth, lacks one of its own chunks.

    Only the first `used` elements along each axis count: the others lie beyond the array's end.
    """
    if not holds_shards(codecs):
        return False
    at = [codec["name"] for codec in codecs].index(SHARDING)
    for codec in codecs[:at]:
        if codec["name"] == "transpose":
            order = codec["configuration"]["order"]
            shape, used = [shape[axis] for axis in order], [used[axis] for axis in order]
    for codec in reversed(codecs[at + 1 :]):
        data = bytes(bytes_decoder(codec)(data))
    shards = Shards(shape, codecs[at]["configuration"])
    index = shards.decoder.decode(data[shards.index_start :][: shards.index_bytes])
    for cell in np.ndindex(*(-(-n // step) for n, step in zip(used, shards.chunks, strict=True))):
        if (span := shards.span(index, cell)) is None:
            return True
        if holds_shards(shards.codecs):
            inner = data[span[0] : sum(span)]
            if lacks_a_part(
                inner, shards.codecs, shards.chunks, used_of(cell, shards.chunks, used)
            ):
                return True
    return False


def used_of(cell: Cell, chunks: Sequence[int], shape: Sequence[int]) -> list[int]:
    """Return how much of a chunk lies inside the array, along each axis."""
    return [min(step, n - i * step) for i, step, n in zip(cell, chunks, shape, strict=True)]
