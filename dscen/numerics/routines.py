"""BLAS on parts of arrays, in place and without the GIL.

SciPy's Python wrappers would copy a part, and NumPy's product cannot add to its result. So these
call the routines that SciPy exports for Cython, as Numba does.
"""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from dscen.numerics.arrays import Floats

# BLAS builds take integers of 32 or 64 bits. On a little-endian machine, 64 bits serve for both.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int


def gemm(factor: float, left: Floats, right: Floats, keep: float, target: Floats) -> None:
    """Set `target` to `factor * left @ right + keep * target`. It is not read if `keep` is 0."""
    if (len(left), right.shape[1]) != target.shape or left.shape[1] != len(right):
        raise ValueError(f"Shapes {left.shape} and {right.shape} do not give {target.shape}.")
    if not _is_by_columns(target):
        left, right, target = right.T, left.T, target.T
    (left, left_flag), (right, right_flag) = _operand(left), _operand(right)
    sizes = (*target.shape, left.shape[1] if left_flag == b"N" else len(left))
    _call("dgemm", left_flag, right_flag, *sizes, factor, left, right, keep, _writable(target))


def trsm(triangle: Floats, target: Floats, *, lower: bool, unit: bool) -> None:
    """Set `target` to `inv(triangle) @ target`. With `unit`, the diagonal is taken to be 1."""
    if triangle.shape != (len(target),) * 2:
        raise ValueError(f"Shape {triangle.shape} does not solve for {target.shape}.")
    side = b"L"
    if not _is_by_columns(target):
        side, triangle, target, lower = b"R", triangle.T, target.T, not lower
    triangle, flag = _operand(triangle)
    flags = (side, b"L" if lower == (flag == b"N") else b"U", flag, b"U" if unit else b"N")
    _call("dtrsm", *flags, *target.shape, 1.0, triangle, _writable(target))


def _is_by_columns(matrix: Floats) -> bool:
    (n_rows, n_columns), (down, across) = matrix.shape, matrix.strides
    is_plain = matrix.dtype == np.float64 and matrix.flags.aligned
    return is_plain and (down == 8 or n_rows < 2) and (across >= 8 * n_rows or n_columns < 2)


def _operand(matrix: Floats) -> tuple[Floats, bytes]:
    """Return the matrix or its transpose in Fortran's layout, with BLAS's flag for which."""
    if _is_by_columns(matrix):
        return matrix, b"N"
    if _is_by_columns(matrix.T):
        return matrix.T, b"T"
    return np.array(matrix, np.float64, order="F"), b"N"


def _writable(target: Floats) -> Floats:
    if not (_is_by_columns(target) and target.flags.writeable):
        raise ValueError("BLAS writes only to float64 arrays with contiguous rows or columns.")
    return target


def _call(name: str, *arguments: Any) -> None:
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            step = max(argument.strides[1] // 8, len(argument), 1)
            pointers += [argument.ctypes.data, ctypes.byref(_Integer(step))]
        elif isinstance(argument, float):
            pointers.append(ctypes.byref(ctypes.c_double(argument)))
        elif isinstance(argument, int):
            pointers.append(ctypes.byref(_Integer(argument)))
        else:
            pointers.append(argument)
    _routine(name, len(pointers))(*pointers)


@cache
def _routine(name: str, n_arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
