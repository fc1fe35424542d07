"""Decoding one Zarr chunk.

Zarr's own reader fills in absent chunks silently, copies each chunk, and hops through an event
loop. So the usual codecs are called directly here, and Zarr decodes only the others.
"""

import json
import math
import sys
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from dscen.errors import DscenError

BLOSC_HEADER_BYTES = 16
CHECKSUM_OF_CHECKED = 0x48674BC7
"""The CRC-32C of any bytes followed by their own. Testing for it saves a copy, since the library
takes only `bytes` and no slice of them."""

_COMPRESSORS = ("blosc", "zstd", "gzip")
_REAL_TYPES = {"bool", "float16", "float32", "float64"}
_REAL_TYPES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class ChunkDecoder:
    """Decodes an array's chunks, or those inside its shards."""

    def __init__(self, metadata: Mapping[str, Any], shape: tuple[int, ...], codecs: list[Any]):
        self._metadata = {key: value for key, value in metadata.items() if key != "attributes"}
        self._codecs = codecs
        self._shape = shape

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkDecoder, (self._metadata, self._shape, self._codecs)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        name = self._metadata.get("data_type", self._metadata.get("dtype"))
        if name in ("string", "|O"):
            return np.dtype(object)
        if isinstance(name, str) and (name in _REAL_TYPES or "dtype" in self._metadata):
            return np.dtype(name)
        if isinstance(name, Mapping) and name.get("name") == "fixed_length_utf32":
            return np.dtype(f"<U{name['configuration']['length_bytes'] // 4}")
        return self._lone_chunk(None).dtype

    def decode(self, data: bytes) -> NDArray[Any]:
        if "pickle" in [codec.get("id") for codec in self._codecs]:
            raise DscenError("it holds pickles, which dscen does not load since they can run code")
        if self._steps is None:
            return np.asarray(self._lone_chunk(data)[...])
        chunk: Any = data
        for step in self._steps:
            chunk = step(chunk)
        return chunk

    def filled(self) -> NDArray[Any]:
        """Return what an absent chunk stands for."""
        return np.broadcast_to(self._fill_value, self._shape)

    @cached_property
    def blosc_codecs(self) -> list[str] | None:
        """The codecs' names, if Blosc unpacks a chunk to the very bytes of its array of numbers."""
        if self.dtype.kind not in "biuf":
            return None
        if self._metadata["zarr_format"] == 2:
            names = [codec["id"] for codec in self._codecs]
            return names if names == ["blosc"] and self._metadata.get("order") != "F" else None
        names = [codec["name"] for codec in self._codecs]
        if names not in (["bytes", "blosc"], ["bytes", "blosc", "crc32c"]):
            return None
        endian = self._codecs[0].get("configuration", {}).get("endian", "little")
        return names if endian == sys.byteorder else None

    @cached_property
    def _fill_value(self) -> NDArray[Any]:
        return np.asarray(self._lone_chunk(None)[(slice(0, 1),) * len(self._shape)])

    @cached_property
    def _steps(self) -> list[Callable[[Any], Any]] | None:
        return self._steps_v2() if self._metadata["zarr_format"] == 2 else self._steps_v3()

    def _steps_v2(self) -> list[Callable[[Any], Any]] | None:
        if self.dtype.kind not in "biufOSU":
            return None
        steps = [_numcodec(codec) for codec in reversed(self._codecs)]
        axes = list(range(len(self._shape)))
        order = axes[::-1] if self._metadata.get("order") == "F" else axes
        return [*steps, lambda data: self._shaped(data, self.dtype, order)]

    def _steps_v3(self) -> list[Callable[[Any], Any]] | None:
        steps: list[Callable[[Any], Any]] = []
        order, dtype = list(range(len(self._shape))), self.dtype
        for codec in self._codecs:
            name, settings = codec["name"], codec.get("configuration", {})
            if name == "transpose":
                order = [order[axis] for axis in settings["order"]]
            elif name == "bytes" and dtype.kind in "biufU":
                dtype = dtype.newbyteorder(">" if settings.get("endian") == "big" else "<")
            elif name == "vlen-utf8":
                steps.append(numcodecs.VLenUTF8().decode)
            elif name in ("crc32c", *_COMPRESSORS):
                steps.append(bytes_decoder(codec))
            else:
                return None
        return [*reversed(steps), lambda data: self._shaped(data, dtype, order)]

    def _shaped(self, data: Any, dtype: np.dtype[Any], order: list[int]) -> NDArray[Any]:
        flat = data.reshape(-1, order="A") if isinstance(data, np.ndarray) else data
        if not (isinstance(flat, np.ndarray) and flat.dtype.hasobject):
            flat = np.frombuffer(flat, dtype)
        elif dtype.kind not in "OSU":  # A codec gave objects, whose bytes are only addresses.
            flat = flat.astype(dtype)
        if flat.size != math.prod(self._shape):
            raise ValueError(f"it holds {flat.size:,} values, not {math.prod(self._shape):,}")
        stored = flat.reshape([self._shape[axis] for axis in order])
        return stored.transpose([order.index(axis) for axis in range(len(order))])

    def _lone_chunk(self, data: bytes | None) -> Any:
        """Make a Zarr array in memory that consists of this chunk."""
        import zarr
        from zarr.buffer import cpu

        shape, rank = list(self._shape), len(self._shape)
        metadata = {**self._metadata, "shape": shape}
        if metadata["zarr_format"] == 2:
            metadata["dimension_separator"] = "."
            document, key = ".zarray", ".".join("0" * rank) or "0"
        else:
            metadata["codecs"] = self._codecs
            metadata["chunk_grid"] = {"name": "regular", "configuration": {"chunk_shape": shape}}
            metadata["chunk_key_encoding"] = {"name": "default"}
            document, key = "zarr.json", "c" + "/0" * rank
        files = {document: json.dumps(metadata).encode()} | ({} if data is None else {key: data})
        buffers: Any = {name: cpu.Buffer.from_bytes(content) for name, content in files.items()}
        return zarr.open_array(zarr.storage.MemoryStore(buffers, read_only=True), mode="r")


def named(extension: Any) -> dict[str, Any]:
    """Return an extension as a dict. Format 3 may give its name alone, without settings."""
    return {"name": extension} if isinstance(extension, str) else dict(extension)


def bytes_decoder(codec: Mapping[str, Any]) -> Callable[[Any], Any]:
    """Return the decoder of a format 3 codec from bytes to bytes."""
    name = codec["name"]
    if name == "crc32c":
        return verified
    settings = {} if name in _COMPRESSORS else codec.get("configuration", {})
    return _numcodec({**settings, "id": name.removeprefix("numcodecs.")})


def verified(data: Any) -> NDArray[np.uint8]:
    """Check the CRC-32C at the end of the data, and return the bytes before it."""
    content = np.frombuffer(data, np.uint8)
    if google_crc32c.value(bytes(data)) != CHECKSUM_OF_CHECKED:
        raise ValueError("its checksum does not match")
    return content[:-4]


def _numcodec(settings: Mapping[str, Any]) -> Callable[[Any], Any]:
    return _unblosc if settings["id"] == "blosc" else numcodecs.get_codec(dict(settings)).decode


def _unblosc(data: Any) -> bytes:
    content = memoryview(data).cast("B")
    # Blosc trusts the length in its header, and would read beyond a truncated chunk.
    if len(content) < BLOSC_HEADER_BYTES or int.from_bytes(content[12:16], "little") > len(content):
        raise ValueError("it is cut short")
    return blosc.decompress(content)
