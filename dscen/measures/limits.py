"""Refusing a check whose moments cannot be held in memory, before any row is read."""

from dask.utils import format_bytes

from dscen.engine.schedulers import current_capacity, memory_here
from dscen.errors import DscenError
from dscen.numerics.moments import n_monomials

_MOST_MONOMIALS = 8_000
"""This limit holds above order 1. Each task holds its square in numbers, half a gigabyte."""
_CLIENT_COPIES, _TASK_COPIES = 4.5, 2
"""So many matrices of all products of two monomials are in memory at once."""
_FITS_ANYWHERE = 2**29


def require_manageable(n_variables: int, order: int) -> None:
    """Refuse too many moments for any machine, for this one, or for every worker."""
    size = n_monomials(n_variables, order)
    if order > 1 and size > _MOST_MONOMIALS:
        raise DscenError(
            f"At order {order}, {n_variables:,} variables have too many moments to hold in memory. "
            "Check at a lower order (--order, order=)."
        )
    matrix = 8 * size**2
    if _CLIENT_COPIES * matrix <= _FITS_ANYWHERE:
        return
    needs = {"this machine": (int(_CLIENT_COPIES * matrix), memory_here())}
    limits = [worker.memory for worker in current_capacity().workers or ()]
    if limits and all(limits):
        needs["a worker"] = (_TASK_COPIES * matrix, max(limits))
    for place, (need, room) in needs.items():
        if need > room:
            raise DscenError(
                f"Checking the moments of {n_variables:,} variables needs {format_bytes(need)} of "
                f"memory, and {place} has {format_bytes(room)} for it.\nCheck scenarios with fewer "
                "variables, or use more memory. `evaluate` measures your own losses at any width."
            )
