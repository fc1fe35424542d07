"""Digests that tell whether a panel, a function or a pass is the one that a checkpoint saved."""

import dataclasses
import hashlib
import pickle
import secrets
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.facts import entries, fingerprint
from dscen.io.stamps import Unverifiable

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype)


@dataclasses.dataclass(frozen=True)
class Identity:
    """What a checkpoint knows of its panel, as plain values. Trust it unless it is `unknown`."""

    variables: list[str]
    n_rows: int
    data: str | None
    """A digest of the options of reading, and of the files' versions or else the values."""
    reading: str
    """A digest of the first block and the readers' rules, which shows another reading."""
    unknown: str | None = None
    """Why a change in the data would go unnoticed, as a clause for a message."""

    def contradicts(self, saved: Mapping[str, Any]) -> bool:
        """Tell whether a saved identity is known to be that of other data."""
        if None in (self.data, saved["data"]):
            return False
        return (self.data, self.variables) != (saved["data"], saved["variables"])


def identity_of(panel: Panel) -> Identity:
    source, variables = panel.source, list(panel.variables)
    try:
        facts = source.facts()
        data = fingerprint(facts)
    except Unverifiable as reason:
        return Identity(variables, panel.n_rows, None, "", str(reason))
    first = next(iter(source.read(0, 1)), ())
    values = np.asarray(getattr(first, "values", first), np.float64)
    rules = [repr(entry["reading"]) for entry in entries(facts) if "reading" in entry]
    # A missing value has many bit patterns.
    return Identity(variables, panel.n_rows, data, Walk().digest([np.nan_to_num(values), rules]))


def function_digest(function: Any) -> str:
    """Digest a user's function: its code and the values that it uses, for this Python alone."""
    return digests(function)[1]


def inputs_of(statistic: Any) -> Any:
    """Return what identifies a statistic: its `inputs()`, which outlast its class, or itself."""
    return statistic.inputs() if hasattr(statistic, "inputs") else statistic


def plain_values(value: Any, path: str = "") -> dict[str, Any]:
    """Return the numbers and arrays in nested dataclasses and dicts, each under its path."""
    if isinstance(value, int | float | np.ndarray | np.generic):
        return {path: value}
    found: dict[str, Any] = {}
    for name, inner in _fields(value).items():
        found |= plain_values(inner, f"{path}.{name}".lstrip("."))
    return found


def with_values(value: Any, saved: Mapping[str, Any], path: str = "") -> Any:
    """Return a copy with what `plain_values` gave in place of its own numbers and arrays."""
    if path in saved:
        is_plain_number = saved[path].ndim == 0 and type(value) in (bool, int, float, type(None))
        return saved[path].item() if is_plain_number else saved[path][()]
    fields = {
        name: with_values(inner, saved, f"{path}.{name}".lstrip("."))
        for name, inner in _fields(value).items()
    }
    if not fields:
        return value
    return fields if isinstance(value, dict) else dataclasses.replace(value, **fields)


def _fields(value: Any) -> dict[Any, Any]:
    if dataclasses.is_dataclass(value) and belongs_to_dscen(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value if isinstance(value, dict) else {}


def digests(value: Any) -> tuple[str, str]:
    """Return one digest of the data in `value`, and one of the user's functions in it.

    Both are the same in any process, and neither depends on the code of dscen.
    """
    data = DataWalk()
    return data.digest(value), FunctionWalk().digest(data.functions)


def belongs_to_dscen(value: Any) -> bool:
    """Tell whether this is one of dscen's functions, methods or classes, or an object of those."""
    is_definition = isinstance(value, types.FunctionType | types.MethodType | type)
    module = (value if is_definition else type(value)).__module__
    return str(module).startswith("dscen.")


class Walk:
    """Turns a value into bytes. A pickle would not do, as equal values can pickle differently."""

    def __init__(self) -> None:
        self._enclosing: set[int] = set()

    def digest(self, value: Any) -> str:
        digest = hashlib.sha256()
        for item in self._bytes_of(value):
            digest.update(len(item).to_bytes(8, "little"))
            digest.update(item)
        return digest.hexdigest()

    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        """Return the name and the members of a compound value, or `None` to leave it out."""
        return type(value).__name__, _members(value)

    def _bytes_of(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            yield f"{value.dtype.str}{value.shape}".encode()
            yield value.tobytes()
        elif isinstance(value, _PLAIN):
            yield repr(value).encode()
        elif id(value) not in self._enclosing and (description := self.describe(value)):
            name, members = description
            self._enclosing.add(id(value))
            yield f"{name}{len(members)}".encode()
            for member in members:
                yield from self._bytes_of(member)
            self._enclosing.remove(id(value))


class DataWalk(Walk):
    """Walks through the inputs of a pass, and sets the user's functions aside."""

    def __init__(self) -> None:
        super().__init__()
        self.functions: list[Any] = []

    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        if not callable(value):
            return super().describe(value)
        if belongs_to_dscen(value):
            return "dscen", _public_members(value)
        if not any(value is function for function in self.functions):
            self.functions.append(value)
        return None


class FunctionWalk(Walk):
    """Walks through a user's function, and knows what it takes from dscen by names and data."""

    def describe(self, value: Any) -> tuple[str, list[Any]] | None:
        if belongs_to_dscen(value):
            return "dscen", _public_members(value)
        return super().describe(value)


def _public_members(value: Any) -> list[Any]:
    """Return what identifies something of dscen's, and stays the same when its code changes."""
    if isinstance(value, types.MethodType):
        return [value.__name__, value.__self__]
    if isinstance(value, types.FunctionType | type):
        return [value.__name__]
    if isinstance(value, Source):
        return [identity_of(Panel(value)).data or secrets.token_hex()]
    if not dataclasses.is_dataclass(value):
        return _members(value)
    members = []
    for field in sorted(dataclasses.fields(value), key=lambda field: field.name):
        member = getattr(value, field.name)
        # A result's stats hold timings, and a field at its default may be new in this release.
        if not (field.name.startswith("_") or field.name == "stats" or member is field.default):
            members.append((field.name, member))
    return members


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
    """Return the code and the values that it takes from outside, but no library's insides."""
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
    state = [list(item) if isinstance(item, Iterator) else item for item in state]
    return [call if isinstance(call, types.FunctionType) else None, state]
