"""Reading many Blosc chunks from a local disk in one compiled call, without the GIL.

Reading, checking and unpacking a chunk each empty the processor's caches, so any Python between
them runs many times more slowly than usual. This loop only tells which chunks it could not read.
`ZarrArray` reads those again in the general way, which retries and names the fault.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

from dscen.io.c_functions import are_linked, c_close, c_open, c_read, crc32c, unblosc
from dscen.io.zarr_codecs import BLOSC_HEADER_BYTES, CHECKSUM_OF_CHECKED
from dscen.numerics.arrays import Flags
from dscen.numerics.compiled import compiled

_FLAGS = os.O_RDONLY | getattr(os, "O_CLOEXEC", 0)
_CHECKSUM_BYTES = 4


def can_unpack_files() -> bool:
    """Tell whether `unpack_files` may be called on this system."""
    return is_jitted(_unpack) and are_linked()


def c_paths(paths: Sequence[str]) -> NDArray[np.uint8]:
    """Return the paths as the rows of an array, each with the zero byte that ends it in C."""
    return np.array([os.fsencode(path) + b"\0" for path in paths])[:, None].view(np.uint8)


def unpack_files(paths: NDArray[np.uint8], chunks: NDArray[Any], *, has_checksum: bool) -> Flags:
    """Unpack file i of these `c_paths` into `chunks[i]`, and tell for which i that failed."""
    rooms = np.ndarray((len(chunks), chunks.nbytes // len(chunks)), np.uint8, buffer=chunks)
    # Blosc stores plainly what it cannot shorten, so no sound file is longer than this.
    data = np.empty(BLOSC_HEADER_BYTES + rooms.shape[1] + _CHECKSUM_BYTES, np.uint8)
    failed = np.ones(len(paths), np.bool_)
    _unpack(paths, _FLAGS, has_checksum, data, rooms, failed)
    return failed


@compiled
def _unpack(
    paths: np.ndarray,
    flags: int,
    has_checksum: bool,
    data: np.ndarray,
    rooms: np.ndarray,
    failed: Flags,
) -> None:
    """The caller owns every array, as Numba may free its own once only their address is used."""
    size = rooms.shape[1]
    for i in range(len(paths)):
        file = c_open(paths[i].ctypes.data, flags)
        if file < 0:
            continue
        length = c_read(file, data.ctypes.data, len(data))
        c_close(file)
        # Blosc trusts the length in its header, and would read beyond a truncated chunk.
        claimed = np.int64(0)
        for place in range(4):
            claimed += np.int64(data[12 + place]) << (8 * place)
        if not BLOSC_HEADER_BYTES <= claimed <= length:
            continue
        if has_checksum and crc32c(data.ctypes.data, length) != CHECKSUM_OF_CHECKED:
            continue
        failed[i] = unblosc(data.ctypes.data, rooms[i].ctypes.data, size, 1) != size
