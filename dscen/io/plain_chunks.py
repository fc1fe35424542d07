"""A shortcut past Zarr for plain chunks: numbers, with at most a compressor and a checksum.

A long pass would spend most of its time in Zarr's event loop and copies, and Zarr fetches the
chunks of a shard one after the other.
"""

import gzip
import math
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import google_crc32c
import numpy as np
from numcodecs import blosc, zstd
from numpy.typing import NDArray

from dscen.io.zarr_files import Files, corrupt

NOT_STORED = 2**64 - 1
"""The start and the length, in a shard's index, of a chunk that is absent."""

_DECOMPRESSORS = {"blosc": blosc.decompress, "zstd": zstd.decompress, "gzip": gzip.decompress}
_CHECKSUM_OF_CHECKED = 0x48674BC7
"""The CRC-32C of any bytes followed by their own. Testing for it saves a copy without them."""


@dataclass(frozen=True)
class PlainCodec:
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    compressor: str | None
    has_checksum: bool
    order: Literal["C", "F"]

    @classmethod
    def of(
        cls, codecs: Sequence[Any], dtype: np.dtype[Any], shape: tuple[int, ...]
    ) -> "PlainCodec | None":
        """Return the codec for these of Zarr's, or `None` if the chunks are not plain."""
        settings = [named(codec) for codec in codecs]
        names = " ".join(codec["name"] for codec in settings)
        plain = re.fullmatch(r"(fortran )?bytes(?: (blosc|zstd|gzip))?( crc32c)?", names)
        if not plain or dtype.kind not in "biuf" or not shape:
            return None
        endian = settings[0].get("configuration", {}).get("endian")
        dtype = dtype.newbyteorder(endian or "|")
        return cls(dtype, shape, plain[2], bool(plain[3]), "F" if plain[1] else "C")

    def decode(self, stored: bytes, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return a chunk's values, which Blosc unpacks straight into `out` if that fits."""
        if self.has_checksum and google_crc32c.value(stored) != _CHECKSUM_OF_CHECKED:
            raise ValueError("its checksum does not match")
        data = memoryview(stored)[: -4 if self.has_checksum else None]
        if self.compressor == "blosc":
            if len(data) < blosc_length(data):
                raise ValueError("it is cut short")
            unpacked_bytes = int.from_bytes(data[4:8], "little")
            layout = unpacked_bytes, self.dtype, self.order
            if out is not None and layout == (out.nbytes, out.dtype, "C"):
                blosc.decompress(data, out.data)
                return out
        unpacked = _DECOMPRESSORS[self.compressor](data) if self.compressor else data
        values = np.frombuffer(unpacked, self.dtype)
        if values.size != math.prod(self.shape):
            raise ValueError(f"it holds {values.size:,} values, not {math.prod(self.shape):,}")
        return values.reshape(self.shape, order=self.order)


class Shard:
    """A file of several chunks, and its index of where each lies, which `codec` decodes.

    Threads may share it: the first reads the index for all.
    """

    def __init__(self, files: Files, key: str, codec: PlainCodec, is_index_first: bool):
        self._files, self._key, self._codec = files, key, codec
        self._is_index_first = is_index_first
        self._lock = threading.Lock()
        self._index: NDArray[Any] | None = None

    def index(self) -> NDArray[Any]:
        """Return each chunk's start and length, along a last axis."""
        with self._lock:
            if self._index is None:
                self._index = self._read_index()
            return self._index

    def read(self, cells: Sequence[tuple[int, ...]]) -> list[bytes | None]:
        """Fetch these chunks of the array in one request, unless that would mostly fetch others."""
        spans = self.index()[tuple(np.mod(cells, self._codec.shape[:-1]).T)].tolist()
        read: Callable[..., Any] = partial(self._files.read, self._key)
        first, end = min(start for start, _ in spans), max(map(sum, spans))
        if end >= NOT_STORED or end - first > 2 * sum(length for _, length in spans):
            return [None if start == NOT_STORED else read(start, n) for start, n in spans]
        data = read(first, end - first) or b""
        return [data[start - first : start - first + length] for start, length in spans]

    def _read_index(self) -> NDArray[Any]:
        size = 8 * math.prod(self._codec.shape) + 4 * self._codec.has_checksum
        stored = self._files.read(self._key, 0 if self._is_index_first else -size, size)
        if stored is None:
            return np.full(self._codec.shape, NOT_STORED, np.uint64)
        try:
            return self._codec.decode(stored)
        except ValueError as error:
            raise corrupt(f"The index of shard {self._key}", self._files, error) from None


def blosc_length(head: bytes | memoryview) -> int:
    """Return the length in a chunk's header. Blosc trusts it, and would read beyond a cut chunk."""
    return max(16, int.from_bytes(head[12:16], "little"))


def named(codec: str | Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a codec's settings. Format 3 may give its name alone."""
    return {"name": codec} if isinstance(codec, str) else codec
