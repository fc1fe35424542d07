"""The C functions that a compiled loop needs to read a file, check it and unpack it.

numcodecs and google-crc32c do not promise to export theirs, and Windows has other names for the
system's. Code that calls these must ask `are_linked` first: an unknown name ends the process.
"""

import ctypes
import importlib
from functools import cache

from llvmlite.binding import add_symbol
from numba.types import ExternalFunction, int32, intp, uint32, uintp  # type: ignore[attr-defined]

LIBRARIES = {
    "open": None,
    "read": None,
    "close": None,
    "crc32c_value": "google_crc32c._crc32c",
    "blosc_decompress_ctx": "numcodecs.blosc",
}
"""The extension module that has each function, or `None` for the system's C library."""

# Addresses are passed as integers.
c_open = ExternalFunction("dscen_open", int32(uintp, int32))
c_read = ExternalFunction("dscen_read", intp(int32, uintp, uintp))
c_close = ExternalFunction("dscen_close", int32(int32))
crc32c = ExternalFunction("dscen_crc32c_value", uint32(uintp, uintp))
unblosc = ExternalFunction("dscen_blosc_decompress_ctx", int32(uintp, uintp, uintp, int32))
"""Given the packed bytes, the room for the others and its size, and a number of threads, it
returns how many bytes it wrote, or a negative number."""


@cache
def are_linked() -> bool:
    """Make the functions known to compiled code, and tell whether all were found."""
    try:
        for name, module in LIBRARIES.items():
            library = ctypes.CDLL(importlib.import_module(module).__file__ if module else None)
            add_symbol(f"dscen_{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
    except (AttributeError, ImportError, OSError, TypeError):
        return False
    return True
