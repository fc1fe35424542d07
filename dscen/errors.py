"""The errors and warnings that dscen raises on purpose."""

from importlib import import_module
from types import ModuleType


class DscenError(ValueError):
    """Bad input. The message gives the symptom, the cause and what to change."""


class DscenWarning(UserWarning):
    """A doubt about the input or the result that does not stop the work."""


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a module of an optional extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DscenError(
            f"{purpose} needs the package {module.partition('.')[0]}, which is not installed. "
            f'In your clone of dscen, run: pip install ".[{extra}]"'
        ) from error
