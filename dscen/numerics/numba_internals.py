"""All that dscen takes from Numba's private parts: a compiler, a disk cache and vector types.

Importing this module fails if one of `PRIVATE_NAMES` has gone. `compiled.py` then uses plain
`numba.njit`, and the plain loops of `lanes.py`.
"""

import hashlib
import operator
import pickle
import pkgutil
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.serialize import dumps
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import lower_builtin, models, overload, register_model, type_callable

from dscen.numerics import lanes
from dscen.numerics.lanes import WIDTH

PRIVATE_NAMES = (
    "numba.core.base:BaseContext.cast",
    "numba.core.base:BaseContext.get_dummy_value",
    "numba.core.base:BaseContext.get_value_type",
    "numba.core.base:BaseContext.make_array",
    "numba.core.caching:FunctionCache.load_overload",
    "numba.core.caching:FunctionCache.save_overload",
    "numba.core.caching:NullCache.load_overload",
    "numba.core.cgutils:get_or_insert_function",
    "numba.core.cgutils:voidptr_t",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "numba.core.codegen:JITCodeLibrary.add_ir_module",
    "numba.core.codegen:JITCodeLibrary.enable_object_caching",
    "numba.core.compiler:Compiler.compile_extra",
    "numba.core.cpu:CPUContext.codegen",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper",
    "numba.core.cpu:CPUTargetOptions.no_rewrites",
    "numba.core.serialize:dumps",
    "numba.cpython.unsafe.numbers:trailing_zeros",
)

# Most are used only once a loop is compiled, which is too late to choose plain `njit`.
for _name in PRIVATE_NAMES:
    pkgutil.resolve_name(_name)


def jit(
    function: Callable[..., Any], *, is_inner: bool, on_miss: Callable[[], None], **options: Any
) -> Any:
    """Compile as `numba.njit` does, but sooner and with a safer cache.

    `on_miss` is called whenever the cache lacks the code. An inner function cannot be called from
    Python, and needs no cache, because its callers' entries hold its code.
    """
    # Nothing needs the rewrites of array expressions, or a C entry, and both take time.
    options |= {"no_rewrites": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}
    dispatcher: Any = numba.njit(pipeline_class=_Compiler, **options)(function)
    if not is_inner:
        try:
            dispatcher._cache = _Cache(function, on_miss)
        except Exception:  # No folder may be writable, as in a read-only container.
            dispatcher._cache = _NoCache(on_miss)
    return dispatcher


class _Compiler(Compiler):
    """Numba's compiler, which puts its machine code in a `_Library`."""

    def compile_extra(self, func: Any) -> Any:
        with suppress(AttributeError):  # Numba then makes a library of its own.
            self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _Library(JITCodeLibrary):
    """Machine code that always calls its own copies of other functions.

    Numba optimises each copy anew, which may regroup its sums, and then lets the first one that a
    process loads stand for all. A process that compiles would round unlike one that has a cache.
    """

    def add_ir_module(self, ir_module: Any) -> None:
        # Once the module is parsed, llvmlite 0.44 would put these on the entry's return value.
        for entry in _entries_from_python(ir_module):
            entry.attributes.add("noinline")
            entry.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        layout = getattr(getattr(self, "_codegen", None), "_data_layout", None)
        if layout is not None and _entries_from_python(ll_module):
            ll_module.data_layout = layout
        else:
            super()._optimize_functions(ll_module)

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        if not hasattr(self, "_final_module"):
            return
        for function in self._final_module.functions:
            if function.name.startswith("_ZN") and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"


def _entries_from_python(module: Any) -> list[Any]:
    """Find the functions that only unpack Python's arguments, which are slow to optimise."""
    return [function for function in module.functions if function.name.startswith("_ZN7cpython")]


@cache
def _shared_source() -> bytes:
    """Digest the files that a loop's machine code depends on, beside its own."""
    files = [Path(__file__).with_name(name) for name in ("compiled.py", "lanes.py")]
    files.append(Path(__file__))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _NoCache(NullCache):
    def __init__(self, on_miss: Callable[[], None]):
        self._on_miss = on_miss

    def load_overload(self, sig: Any, target_context: Any) -> None:
        self._on_miss()


class _Cache(FunctionCache):
    """A cache on disk. Whatever goes wrong with it costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], None]):
        super().__init__(function)
        self._on_miss = on_miss
        stamp = (numba.__version__, self._impl.locator.get_source_stamp(), _shared_source())
        self._cache_file = _CacheFiles(Path(self.cache_path), self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        self._on_miss()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CacheFiles:
    """The cache has one file for each signature and processor, with a checksum.

    Numba numbers its files in a shared index, so unlike machines that save at once can be handed
    each other's code. And it would run machine code that a crash left half written.
    """

    def __init__(self, folder: Path, name: str, stamp: Any):
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        stored = self._file(key).read_bytes()
        checksum, content = stored[:32], stored[32:]
        return pickle.loads(content) if checksum == self._checksum(key, content) else None

    def save(self, key: Any, data: Any) -> None:
        file, content = self._file(key), dumps(data)
        draft = file.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            draft.write_bytes(self._checksum(key, content) + content)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self._folder.glob(f"{self._name}.*.nbc"):
            file.unlink(missing_ok=True)

    def _file(self, key: Any) -> Path:
        # The name leaves out the code's own hash, so that a new version replaces the old.
        signature, processor = key[:2]
        digest = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"

    def _checksum(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr((key, self._stamp)).encode() + content).digest()


# The rest gives the functions of `lanes.py` their vector instructions.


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


@_lowers(lanes.load, _LanesType, *_ENTRY)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    vector = context.get_value_type(signature.return_type)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)


@_lowers(lanes.store, types.none, *_ENTRY, _LanesType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    builder.store(arguments[3], builder.bitcast(address, arguments[3].type.as_pointer()), align=4)
    return context.get_dummy_value()


@_lowers(lanes.gather, _LanesType, *_ENTRY)
def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, length = _entry(context, builder, signature, arguments)
    values = context.get_value_type(signature.return_type)(ir.Undefined)
    for lane in range(WIDTH):
        entry = builder.gep(address, [builder.mul(length, length.type(lane))])
        values = builder.insert_element(values, builder.load(entry, align=1), _INDEX(lane))
    return values


@_lowers(lanes.prefetch, types.none, *_ENTRY)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _entry(context, builder, signature, arguments)
    kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, _INDEX, _INDEX, _INDEX])
    instruction = builder.module.declare_intrinsic("llvm.prefetch", [_ADDRESS], kind)
    for line in range(0, WIDTH, 8):
        place = builder.bitcast(builder.gep(address, [_INDEX(line)]), _ADDRESS)
        # The flags say: for reading, into every level of the cache, as data.
        builder.call(instruction, [place, _INDEX(0), _INDEX(3), _INDEX(1)])
    return context.get_dummy_value()


@_lowers(lanes.each, _LanesType, types.Float)
def _each(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    first = builder.insert_element(vector(ir.Undefined), arguments[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


@_lowers(lanes.farthest, _LanesType, _LanesType, _LanesType)
def _farthest(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    bound, values = arguments
    name = f"llvm.fabs.v{WIDTH}f{signature.return_type.dtype.bitwidth}"
    kind = ir.FunctionType(values.type, [values.type])
    absolute = cgutils.get_or_insert_function(builder.module, kind, name)
    sizes = builder.call(absolute, [values])
    return builder.select(builder.fcmp_ordered(">", sizes, bound), sizes, bound)


@_lowers(lanes.not_below, types.uint64, _LanesType, _LanesType)
def _not_below(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    flags = builder.fcmp_unordered(">=", *arguments)
    if sys.byteorder == "big":  # There LLVM makes the first lane the highest bit.
        backwards = ir.VectorType(_INDEX, WIDTH)(list(reversed(range(WIDTH))))
        flags = builder.shuffle_vector(flags, flags, backwards)
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))


@overload(lanes.lowest_bit)
def _lowest_bit(word: Any) -> Any:
    def compiled(word: Any) -> Any:
        return trailing_zeros(word)  # type: ignore[call-arg]

    return compiled


def _lower_operator(function: Any, instruction: str) -> None:
    _lowers(function, _LanesType, _LanesType, _LanesType)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


_lower_operator(operator.add, "fadd")
_lower_operator(operator.sub, "fsub")
_lower_operator(operator.mul, "fmul")
