"""The errors and warnings that dscen raises on purpose."""

import sys
import warnings
from importlib import import_module
from types import ModuleType


class DscenError(ValueError):
    """Bad input. The message gives the symptom, the cause and what to change."""


class DscenWarning(UserWarning):
    """A doubt about the input or the result that does not stop the work."""


def warn(message: str) -> None:
    """Voice a doubt, in the name of the nearest caller outside dscen."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "dscen":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DscenWarning, stacklevel=level)


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a module of an optional extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DscenError(
            f"{purpose} needs the package {module.partition('.')[0]}, which is not installed. "
            f'In your clone of dscen, run: pip install ".[{extra}]"'
        ) from error
