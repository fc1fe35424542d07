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
from functools import partial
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
DOT_WIDTH = 8
"""`dots` takes rows whose length is a multiple of this: a cache line of them at a time."""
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


def prefetch_entry(matrix: Floats, row: int, column: int) -> None:
    """Do as `prefetch` for one entry."""


def each(value: float | np.floating) -> Lanes:
    """Put one value in every lane."""
    return np.full(WIDTH, value)


def farthest(bound: Lanes, values: Lanes) -> Lanes:
    """Raise each lane's bound to the absolute value, where that is larger."""
    return np.where(np.abs(values) > bound, np.abs(values), bound)


def where_above(values: Lanes, bound: Lanes, chosen: Lanes, others: Lanes) -> Lanes:
    """Take the chosen lanes where the values exceed their bound, and elsewhere the others."""
    return np.where(values > bound, chosen, others)


def total(values: Lanes) -> float:
    """Add up the lanes, in an order that is always the same."""
    return float(values.sum())


def dots(matrix: Floats, rows: NDArray[np.uint64], first: int, vector: Floats) -> Lanes:
    """Multiply a vector by each of the listed rows, from `rows[first]` on."""
    return matrix[rows[first:][:WIDTH]] @ vector


def not_below(values: Lanes, bound: Lanes) -> np.uint64:
    """Set a bit for each lane that is NaN or reaches its bound. The first lane's is the lowest."""
    return np.uint64(np.sum(2 ** np.flatnonzero(~(values < bound))))


def lowest_bit(word: np.uint64) -> np.uint64:
    """Return the place of the first bit that is set, or 64 if there is none."""
    return np.uint64((int(word) & -int(word)).bit_length() - 1 if word else 64)


def count_bits(word: np.uint64) -> np.uint64:
    """Count the bits that are set."""
    return np.uint64(int(word).bit_count())


class _LanesType(types.Type):
    def __init__(self, dtype: Any):
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


_INDEX = ir.IntType(32)
_ADDRESS = cgutils.voidptr_t
_PRECISIONS = ({types.float32}, {types.float64})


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
        entries = {getattr(kind, "dtype", kind) for kind in given}
        floats = {kind for kind in entries if not isinstance(kind, types.Integer)}
        plain = all(getattr(kind, "layout", "C") == "C" for kind in given)
        if not (plain and getattr(given[0], "ndim", 2) == 2 and floats in _PRECISIONS):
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


def _prefetch(n_entries: int, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, _INDEX, _INDEX, _INDEX])
    instruction = builder.module.declare_intrinsic("llvm.prefetch", [_ADDRESS], kind)
    for line in range(0, n_entries, 8):
        place = builder.bitcast(builder.gep(address, [_INDEX(line)]), _ADDRESS)
        # The flags say: for reading, into every level of the cache, as data.
        builder.call(instruction, [place, _INDEX(0), _INDEX(3), _INDEX(1)])
    return context.get_dummy_value()


_lowers(prefetch, types.none, *_ENTRY)(partial(_prefetch, WIDTH))
_lowers(prefetch_entry, types.none, *_ENTRY)(partial(_prefetch, 1))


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


@_lowers(where_above, _LanesType, *[_LanesType] * 4)
def _where_above(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    values, bound, chosen, others = arguments
    return builder.select(builder.fcmp_ordered(">", values, bound), chosen, others)


def _picked(builder: Any, one: Any, other: Any, places: range) -> Any:
    """Make a vector of the entries at these places of two vectors, taken as one."""
    return builder.shuffle_vector(one, other, ir.VectorType(_INDEX, len(places))(list(places)))


@_lowers(total, types.float64, _LanesType)
def _total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (sums,) = arguments
    while half := sums.type.count // 2:
        sums = builder.fadd(*(_picked(builder, sums, sums, range(k, k + half)) for k in (0, half)))
    return builder.extract_element(sums, _INDEX(0))


@_lowers(dots, _LanesType, types.Array, types.Array, types.Integer, types.Array)
def _dots(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, rows, vector = (
        context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 3)
    )
    length, first = builder.extract_value(matrix.shape, 1), arguments[2]
    line = ir.VectorType(ir.DoubleType(), DOT_WIDTH)

    def line_at(array: Any, place: Any) -> Any:
        address = builder.bitcast(builder.gep(array.data, [place]), line.as_pointer())
        return builder.load(address, align=8)

    def products(lanes: range) -> Any:
        listed = (builder.gep(rows.data, [builder.add(first, first.type(k))]) for k in lanes)
        starts = [builder.mul(builder.load(address), length) for address in listed]
        rooms = [cgutils.alloca_once_value(builder, line(None)) for _ in lanes]
        steps = length.type(0), length, length.type(DOT_WIDTH)
        with cgutils.for_range_slice(builder, *steps) as (j, _):
            for start, room in zip(starts, rooms, strict=True):
                term = builder.fmul(line_at(matrix, builder.add(start, j)), line_at(vector, j))
                builder.store(builder.fadd(builder.load(room), term), room)
        # Adding up the entries of two vectors at once takes half the steps.
        sums, sides = list(map(builder.load, rooms)), [range(k, 2 * DOT_WIDTH, 2) for k in (0, 1)]
        while len(sums) > 1:
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [
                builder.fadd(*(_picked(builder, *two, side) for side in sides)) for two in pairs
            ]
        return sums[0]

    found = [products(range(k, k + DOT_WIDTH)) for k in range(0, WIDTH, DOT_WIDTH)]
    while len(found) > 1:
        pairs = zip(found[::2], found[1::2], strict=True)
        found = [_picked(builder, *two, range(2 * found[0].type.count)) for two in pairs]
    return found[0]


@_lowers(not_below, types.uint64, _LanesType, _LanesType)
def _not_below(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    flags = builder.fcmp_unordered(">=", *arguments)
    if sys.byteorder == "big":  # There LLVM makes the first lane the highest bit.
        backwards = ir.VectorType(_INDEX, WIDTH)(list(reversed(range(WIDTH))))
        flags = builder.shuffle_vector(flags, flags, backwards)
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))


@type_callable(lowest_bit)
@type_callable(count_bits)
def _type_of_bits(context: Any) -> Any:
    return lambda word: types.uint64 if word == types.uint64 else None


@lower_builtin(lowest_bit, types.uint64)
def _lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], ir.IntType(1)(0))


@lower_builtin(count_bits, types.uint64)
def _count_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.ctpop(arguments[0])


def _lower_operator(function: Any, instruction: str) -> None:
    _lowers(function, _LanesType, _LanesType, _LanesType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


_lower_operator(operator.add, "fadd")
_lower_operator(operator.sub, "fsub")
_lower_operator(operator.mul, "fmul")
