"""The one way in which dscen compiles a loop."""

import hashlib
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_VALUES, _FEW_FOR_NUMPY = 2**17, 2**20
"""Python takes a tenth of a second or two for so many, and NumPy as long as loading a loop does."""


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk. Arithmetic keeps its order.

    Numba's cache notices a change only in the function's own file, so functions that call each
    other share a file.
    """
    return _compile(function, {"contract"})


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but sums may be regrouped, which lets them use vector instructions."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def inner(function: Function) -> Function:
    """Like `compiled`, for what only compiled code calls. It is spared an entry from Python."""
    return _compile(function, {"contract"}, is_inner=True)


def inner_sum(function: Function) -> Function:
    """Both `inner` and `compiled_sum`."""
    return _compile(function, {"contract", "reassoc", "nsz"}, is_inner=True)


class Reluctant(Generic[Function]):
    """A loop that Python runs until a process has given it enough values to repay compiling.

    Python runs the same code, unless the work is also given `in_numpy`. Only a loop that never adds
    a rounded product has the same bits either way.
    """

    def __init__(self, loop: Function, in_numpy: Function | None = None):
        self._loop, self._in_numpy, self._n_values = loop, in_numpy, 0

    def for_values(self, count: int) -> Function:
        self._n_values += count
        if self._n_values > (_FEW_FOR_NUMPY if self._in_numpy else _FEW_VALUES):
            return self._loop
        return self._in_numpy or self.interpreted

    @cached_property
    def interpreted(self) -> Function:
        source: Any = getattr(self._loop, "py_func", self._loop)
        names = dict(source.__globals__)
        for name, value in source.__globals__.items():
            if isinstance(value, Dispatcher) and value.__module__ == source.__module__:
                names[name] = FunctionType(value.py_func.__code__, names)
        return cast(Function, np.errstate(all="ignore")(FunctionType(source.__code__, names)))


def has_few_registers() -> bool:
    """Whether the processor has 16 vector registers, where others have 32."""
    features = get_host_cpu_features().split(",")
    return "+sse2" in features and "+avx512f" not in features


@contextmanager
def when_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once, if this process meets a loop that is not in the cache."""
    _waiting.append(tell)
    try:
        yield
    finally:
        with suppress(ValueError):
            _waiting.remove(tell)


_waiting: list[Callable[[], None]] = []


def _compile(function: Function, fastmath: set[str], *, is_inner: bool = False) -> Function:
    # Nothing needs the rewrites of array expressions, or a C entry, and both take time.
    spared = {"no_rewrites": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}
    jit: Any = partial(numba.njit, pipeline_class=_Compiler)
    dispatcher = jit(nogil=True, fastmath=fastmath, error_model="numpy", **spared)(function)
    if not is_inner:  # Its callers' entries hold its code.
        dispatcher._cache = _NoCache()
        with suppress(Exception):  # No folder is writable, as in a read-only container.
            dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


class _Compiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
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
        if _entries_from_python(ll_module):
            ll_module.data_layout = self._codegen._data_layout
        else:
            super()._optimize_functions(ll_module)

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.name.startswith("_ZN") and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"


def _entries_from_python(module: Any) -> list[Any]:
    """They only unpack Python's arguments, and are slow to optimise."""
    return [function for function in module.functions if function.name.startswith("_ZN7cpython")]


def _missed() -> None:
    while _waiting:  # Numba's lock is held.
        _waiting.pop()()


@cache
def _shared_source() -> bytes:
    """What a loop's machine code depends on beside its own file."""
    files = (Path(__file__), Path(__file__).with_name("lanes.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _missed()


class _Cache(FunctionCache):
    """Whatever goes wrong with it costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any]):
        super().__init__(function)
        stamp = (numba.__version__, self._impl.locator.get_source_stamp(), _shared_source())
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        _missed()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Entries:
    """One file for each signature and processor, with a checksum.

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
        # Without the code's own hash, so that a new version replaces the old.
        signature, processor = key[:2]
        digest = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"

    def _checksum(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr((key, self._stamp)).encode() + content).digest()
