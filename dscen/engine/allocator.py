"""Letting a Dask worker reuse the memory of one chunk for the next."""

import ctypes
import os
import platform
from functools import cache

_DASK_DEFAULT = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def keep_freed_memory() -> bool:
    """Have glibc keep up to 64 MiB of freed memory, unless the user chose a threshold.

    A nanny starts its worker with a setting that returns every freed array to the system. Faulting
    the pages in again for each chunk can take longer than all the work on it.
    """
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") != _DASK_DEFAULT
        or platform.libc_ver()[0] != "glibc"
    ):
        return False
    mallopt = ctypes.CDLL(None).mallopt
    return bool(mallopt(_M_TRIM_THRESHOLD, 2**26) and mallopt(_M_MMAP_THRESHOLD, 2**24))
