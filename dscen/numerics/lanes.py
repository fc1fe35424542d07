"""Vectors of `WIDTH` floats, called lanes, that a compiled loop holds in registers.

Numba vectorises only innermost loops, whose results then go through memory at every step. Lanes
stay in registers across a loop, and compile faster. They take `+`, `-` and `*` among themselves.

Each function is stated in NumPy first, which runs only where Numba is switched off. Compiled loops
get the vector instructions further down, which check no bounds and take only C-contiguous matrices.
Lanes have the precision of what they were made from, and the two precisions do not mix.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from dscen.numerics.arrays import Floats

WIDTH = 32
"""LLVM splits lanes into the processor's registers. So many hide an operation's latency."""
Lanes: TypeAlias = NDArray[np.floating]


def aligned(n_rows: int, length: int) -> Floats:
    """Make zeros that start on a cache line: a vector that straddles two is slower to load."""
    raw = np.zeros(n_rows * length + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + n_rows * length].reshape(n_rows, length)


def load(matrix: Floats, row: int, first: int) -> Lanes:
    """Read lanes along a row, from the column `first` on."""
    return matrix[row, first:][:WIDTH].copy()


def store(matrix: Floats, row: int, first: int, values: Lanes) -> None:
    """Write lanes along a row, from the column `first` on."""
    matrix[row, first:][:WIDTH] = values


def gather(matrix: Floats, first: int, column: int) -> Lanes:
    """Read lanes down a column, from the row `first` on."""
    return load(matrix.T, column, first)


def prefetch(matrix: Floats, row: int, first: int) -> None:
    """Have the processor fetch `WIDTH` entries ahead of their use. They need not exist."""


def each(value: float | np.floating) -> Lanes:
    """Put one value in every lane."""
    return np.full(WIDTH, value)


def farthest(bound: Lanes, values: Lanes) -> Lanes:
    """Raise each lane's bound to the absolute value, where that is larger."""
    return np.where(np.abs(values) > bound, np.abs(values), bound)


def not_below(values: Lanes, bound: Lanes) -> np.uint64:
    """Set a bit for each lane that is NaN or reaches its bound. The first lane's is the lowest."""
    return np.uint64(np.sum(2 ** np.flatnonzero(~(values < bound))))


def lowest_bit(word: np.uint64) -> np.uint64:
    """Return the place of the first bit that is set, or 64 if there is none."""
    return np.uint64((int(word) & -int(word)).bit_length() - 1 if word else 64)


class _LanesType(types.Type):
    def __init__(self, dtype: Any):
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


_INDEX = ir.IntType(32)
_ADDRESS = cgutils.voidptr_t


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any):
        entry = manager.lookup(numba_type.dtype).get_value_type()
        super().__init__(manager, numba_type, ir.VectorType(entry, WIDTH))


def _lowers(function: Any, result: Any, *kinds: Any) -> Callable[[Any], Any]:
    """Compile calls of `function` with arguments of these Numba types to the code that follows."""

    def typed(*given: Any) -> Any:
        if len(given) != len(kinds) or not all(map(isinstance, given, kinds)):
            return None
        matrices = [kind for kind in given if isinstance(kind, types.Array)]
        floats = {getattr(k, "dtype", k) for k in given if not isinstance(k, types.Integer)}
        plain = all((matrix.ndim, matrix.layout) == (2, "C") for matrix in matrices)
        if not (plain and floats in ({types.float32}, {types.float64})):
            return None
        return _LanesType(*floats) if result is _LanesType else result

    by_count: dict[int, Any] = {
        1: lambda a: typed(a),
        2: lambda a, b: typed(a, b),
        3: lambda a, b, c: typed(a, b, c),
        4: lambda a, b, c, d: typed(a, b, c, d),
    }
    type_callable(function)(lambda _: by_count[len(kinds)])  # Numba reads the typer's signature.
    return lower_builtin(function, *kinds)


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Return the address that the first three arguments give, and the length of a row."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (
        context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)
    )
    length = builder.extract_value(matrix.shape, 1)
    return builder.gep(matrix.data, [builder.add(builder.mul(row, length), column)]), length


_ENTRY = (types.Array, types.Integer, types.Integer)


@_lowers(load, _LanesType, *_ENTRY)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    vector = context.get_value_type(signature.return_type)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)


@_lowers(store, types.none, *_ENTRY, _LanesType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    builder.store(arguments[3], builder.bitcast(address, arguments[3].type.as_pointer()), align=4)
    return context.get_dummy_value()


@_lowers(gather, _LanesType, *_ENTRY)
def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, length = _entry(context, builder, signature, arguments)
    values = context.get_value_type(signature.return_type)(ir.Undefined)
    for lane in range(WIDTH):
        entry = builder.gep(address, [builder.mul(length, length.type(lane))])
        values = builder.insert_element(values, builder.load(entry, align=1), _INDEX(lane))
    return values


@_lowers(prefetch, types.none, *_ENTRY)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, _INDEX, _INDEX, _INDEX])
    instruction = builder.module.declare_intrinsic("llvm.prefetch", [_ADDRESS], kind)
    for line in range(0, WIDTH, 8):
        place = builder.bitcast(builder.gep(address, [_INDEX(line)]), _ADDRESS)
        # The flags say: for reading, into every level of the cache, as data.
        builder.call(instruction, [place, _INDEX(0), _INDEX(3), _INDEX(1)])
    return context.get_dummy_value()


@_lowers(each, _LanesType, types.Float)
def _each(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    first = builder.insert_element(vector(ir.Undefined), arguments[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


@_lowers(farthest, _LanesType, _LanesType, _LanesType)
def _farthest(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    bound, values = arguments
    name = f"llvm.fabs.v{WIDTH}f{signature.return_type.dtype.bitwidth}"
    kind = ir.FunctionType(values.type, [values.type])
    absolute = cgutils.get_or_insert_function(builder.module, kind, name)
    sizes = builder.call(absolute, [values])
    return builder.select(builder.fcmp_ordered(">", sizes, bound), sizes, bound)


@_lowers(not_below, types.uint64, _LanesType, _LanesType)
def _not_below(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    flags = builder.fcmp_unordered(">=", *arguments)
    if sys.byteorder == "big":  # There LLVM makes the first lane the highest bit.
        backwards = ir.VectorType(_INDEX, WIDTH)(list(reversed(range(WIDTH))))
        flags = builder.shuffle_vector(flags, flags, backwards)
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))


@type_callable(lowest_bit)
def _type_lowest_bit(context: Any) -> Any:
    return lambda word: types.uint64 if word == types.uint64 else None


@lower_builtin(lowest_bit, types.uint64)
def _lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], ir.IntType(1)(0))


def _lower_operator(function: Any, instruction: str) -> None:
    _lowers(function, _LanesType, _LanesType, _LanesType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


_lower_operator(operator.add, "fadd")
_lower_operator(operator.sub, "fsub")
_lower_operator(operator.mul, "fmul")
