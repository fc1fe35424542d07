"""The one way in which dscen compiles a loop."""

import hashlib
import pickle
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk. Arithmetic keeps its order.

    Numba's cache notices a change only in the function's own file, so functions that call each
    other share a file.
    """
    return _compile(function, {"contract"})


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but sums may be regrouped, which lets them use vector instructions."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def _compile(function: Function, fastmath: set[str]) -> Function:
    dispatcher: Any = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    with suppress(Exception):  # No folder is writable, as in a read-only container.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


class _Cache(FunctionCache):
    """Whatever goes wrong with it costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any]):
        super().__init__(function)
        stamp = (numba.__version__, self._impl.locator.get_source_stamp())
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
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
