"""Checks that arguments of many functions share. Nothing here loads NumPy."""

from numbers import Integral
from typing import Any

from dscen.errors import DscenError


def is_whole(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, if it is a whole number of at least `least`."""
    if not is_whole(value, least):
        raise DscenError(f"`{name}` must be a whole number of {least} or more; got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a name that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise DscenError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
