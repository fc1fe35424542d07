"""Refusing what cannot be measured in memory, before the reads that would run out of it."""

from dask.utils import format_bytes

from dscen.engine.schedulers import current_capacity, memory_here
from dscen.errors import DscenError
from dscen.numerics.moments import n_monomials
from dscen.phrases import counted

_MOST_MONOMIALS = 8_000
"""This limit holds above order 1. Each task holds its square in numbers, half a gigabyte."""
_MOST_LOSSES, _MOST_FIGURES = 10_000, 120_000
"""The figures are the pairs of a loss or a portfolio and a level."""
_BRACKET_BYTES = 65 * 4 * 8
"""A bracket has at least so many bins, of four numbers each."""
_CLIENT_COPIES, _GROUP_COPIES, _TASK_COPIES = 4.5, 7, 2
"""So many copies of what a read sums up are in memory at once."""
_FITS_ANYWHERE = 2**29


def require_few_losses(n_losses: int, n_levels: int) -> None:
    """Refuse more of the user's own losses, or levels for them, than one call measures."""
    if n_losses > _MOST_LOSSES:
        raise DscenError(
            f"`loss` has {n_losses:,} losses, and the limit is {_MOST_LOSSES:,}. Measure them in "
            "several calls. Holdings have a row for each portfolio, and a column for each variable."
        )
    if n_losses * n_levels > _MOST_FIGURES:
        raise DscenError(
            f"{n_losses:,} losses at {n_levels:,} levels have {n_losses * n_levels:,} quantiles, "
            f"and the limit is {_MOST_FIGURES:,}. Pass fewer losses or `levels` in each call."
        )


def require_room_for_check(
    n_variables: int, order: int, n_directions: int, n_levels: int, n_groups: int = 0
) -> None:
    """Refuse too many moments or levels for any machine, for this one, or for every worker."""
    size = n_monomials(n_variables, order)
    if order > 1 and size > _MOST_MONOMIALS:
        raise DscenError(
            f"At order {order}, {n_variables:,} variables have too many moments to hold in memory. "
            "Check at a lower order (--order, order=)."
        )
    if n_directions * n_levels > _MOST_FIGURES:
        raise DscenError(
            f"A check takes at most {_MOST_FIGURES // n_directions:,} levels; got {n_levels:,}. "
            "Pass fewer (--levels, levels=). `evaluate` measures your own losses at many more."
        )
    summed = max(n_groups, 1) * (8 * size**2 + n_directions * n_levels * _BRACKET_BYTES)
    here = int(summed * (_GROUP_COPIES if n_groups else _CLIENT_COPIES))
    if here <= _FITS_ANYWHERE:
        return
    needs = {"this machine": (here, memory_here())}
    limits = [worker.memory for worker in current_capacity().workers or ()]
    if limits and all(limits):
        needs["a worker"] = (_TASK_COPIES * summed, max(limits))
    what, fewer = counted(n_variables, "variable"), "variables or levels"
    if n_groups:
        what, fewer = f"{counted(n_groups, 'group')} of {what}", f"groups, {fewer}"
    for place, (need, room) in needs.items():
        if need > room:
            raise DscenError(
                f"Checking {what} needs {format_bytes(need)} of memory, and {place} has "
                f"{format_bytes(room)} for it.\nCheck with fewer {fewer}, or use more memory. "
                "`evaluate` measures your own losses at any width."
            )
