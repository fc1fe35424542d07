"""Refusing, before the work, what would not fit in the client's memory."""

from dscen.engine.schedulers import memory_here
from dscen.errors import DscenError

_GIB = 2**30
_FITS_ANYWHERE = 2**28
"""Asking for the limit loads `distributed`, which a small job should not wait for."""
_BYTES_PER_DISTANCE = 12
"""The map's distances take four bytes each, and are held three times while they are gathered."""
_BYTES_PER_PAIR = 40
"""The search holds five matrices with an entry for each pair of candidates."""
_BYTES_PER_STEP = 1600
"""A step's losses, in single precision as they were read and in double for merging."""


def require_room_for_map(n_all: int, n_periods: int) -> None:
    """Refuse to map `n_all` periods onto `n_periods` if that cannot fit."""
    count = min(n_periods, n_all)
    for_candidates = _BYTES_PER_PAIR * min(2 * count, n_all) ** 2
    need = max(_BYTES_PER_DISTANCE * n_all * count, for_candidates)
    if need > _FITS_ANYWHERE and need > (room := memory_here()):
        raise DscenError(
            f"Choosing {count:,} of {n_all:,} periods, and mapping the others onto them, takes "
            f"about {need / _GIB:,.1f} GiB, but only {room / _GIB:,.1f} GiB are available.\n"
            "Ask for fewer (-n, n_periods), or for longer ones (--period, period=)."
        )


def require_room_for_segments(n_rows: int) -> None:
    """Refuse to merge so many steps if they cannot fit."""
    need = _BYTES_PER_STEP * n_rows
    if need > _FITS_ANYWHERE and need > (room := memory_here()):
        raise DscenError(
            f"Merging {n_rows:,} steps into segments takes about {need / _GIB:,.1f} GiB, but only "
            f"{room / _GIB:,.1f} GiB are available.\n"
            "Cut the series into parts, or use typical periods with `n_segments`."
        )
