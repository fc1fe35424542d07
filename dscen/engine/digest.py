"""Digests that tell whether a pass is the one that a checkpoint saved."""

import dataclasses
import hashlib
import pickle
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype)


def digests(value: Any) -> tuple[str, str]:
    """One digest of the data in `value`, and one of the functions; both hold across processes."""
    functions: list[Any] = []
    return _digest(_Walk(functions).pieces(value)), _digest(_Walk(None).pieces(functions))


def _digest(pieces: Iterator[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()


class _Walk:
    """Turns a value into bytes. A pickle would not do: equal values can pickle differently."""

    def __init__(self, functions: list[Any] | None):
        self._functions = functions
        """Where to set functions aside; `None` to look into them."""
        self._enclosing: set[int] = set()

    def pieces(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            yield f"{value.dtype.str}{value.shape}".encode()
            yield value.tobytes()
        elif isinstance(value, _PLAIN):
            yield repr(value).encode()
        elif callable(value) and self._functions is not None:
            self._functions.append(value)
        elif id(value) not in self._enclosing:
            self._enclosing.add(id(value))
            tag, members = _tagged(value) or (type(value).__name__, _members(value))
            yield f"{tag}{len(members)}".encode()
            for member in members:
                yield from self.pieces(member)
            self._enclosing.remove(id(value))


def _tagged(value: Any) -> tuple[str, list[Any]] | None:
    """A dataclass in a checkpointed pass states `DIGEST`: a tag, then its fields, as released.

    So its name and the order of its fields are free to change. A field that is not listed there
    was added later, and counts wherever it is not at its default.
    """
    if not (dataclasses.is_dataclass(value) and hasattr(type(value), "DIGEST")):
        return None
    tag, *names = value.DIGEST.split()  # type: ignore[union-attr]
    later = [
        (field.name, getattr(value, field.name))
        for field in dataclasses.fields(value)
        if field.name not in names and getattr(value, field.name) is not field.default
    ]
    return tag, [getattr(value, name) for name in names] + later


def _members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return [value.__qualname__]
    if dataclasses.is_dataclass(value) and not callable(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return _function_members(value)
    return _object_members(value)


def _function_members(function: types.FunctionType) -> list[Any]:
    """The code, and the values that it takes from outside, but not the insides of libraries."""
    code = function.__code__
    if "-packages" in code.co_filename or str(function.__module__).startswith("dscen."):
        outside = {}
    else:
        outside = {name: function.__globals__.get(name) for name in _names(code)}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [code, function.__defaults__, function.__kwdefaults__, cells, outside]


def _names(code: types.CodeType) -> list[str]:
    inner = [_names(value) for value in code.co_consts if isinstance(value, types.CodeType)]
    return sorted(set(code.co_names).union(*inner))


def _object_members(value: Any) -> list[Any]:
    if hasattr(value, "py_func"):  # Compiled by Numba.
        return [value.py_func]
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return [value.__name__, getattr(value, "__self__", None)]
    try:
        recipe = value.__reduce_ex__(4)
    except (TypeError, RuntimeError, pickle.PicklingError):
        return []  # A lock or an open file.
    call = type(value).__call__ if callable(value) else None
    state = [recipe] if isinstance(recipe, str) else recipe[1:]
    state = [list(piece) if isinstance(piece, Iterator) else piece for piece in state]
    return [call if isinstance(call, types.FunctionType) else None, state]
