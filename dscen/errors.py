"""The errors and warnings that dscen raises on purpose."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
"""All control characters but the line feed, and those that break or turn around a line of text."""


def printable(text: str) -> str:
    """Write as escapes the characters that a terminal would obey, which names may hold."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class DscenError(ValueError):
    """Bad input, or a failure of storage or of the cluster.

    The message gives the symptom, the cause and what to change.
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class UnknownNameError(DscenError):
    """A name was asked for that is not among the `known` ones."""

    known: tuple[str, ...] = ()


class DscenWarning(UserWarning):
    """Something about the input or the result that does not stop the work."""


def warn(message: str) -> None:
    """Warn in the name of the nearest caller outside dscen."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "dscen":
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), DscenWarning, stacklevel=level)


@contextmanager
def silenced(
    message: str = "", category: type[Warning] = Warning, module: str = ""
) -> Iterator[None]:
    """Ignore a library's warning.

    `warnings.catch_warnings` would swap all filters of the process, and two threads that overlap in
    it leave the wrong ones for good.
    """
    entry = ("ignore", re.compile(message), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a module of an optional extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DscenError(
            f"{purpose} needs the package {module.partition('.')[0]}, which is not installed. "
            f'In your clone of dscen, run: pip install ".[{extra}]"'
        ) from error
