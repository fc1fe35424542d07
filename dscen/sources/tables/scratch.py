"""Temporary files for tables that do not stay in memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import dask

from dscen.errors import DscenError
from dscen.io.retries import explain

_default: ContextVar[Path | None] = ContextVar("default", default=None)


@contextmanager
def scratch_in(folder: Path | None) -> Iterator[None]:
    """Keep this thread's temporary files in a folder, unless the user has configured one."""
    token = _default.set(folder)
    try:
        yield
    finally:
        _default.reset(token)


def scratch_file(owner: object) -> str:
    """Create an empty file that lasts as long as `owner`, and return its path."""
    try:
        _folder().mkdir(parents=True, exist_ok=True)
        handle, path = tempfile.mkstemp(".tmp", ".dscen-", _folder())
    except OSError as error:
        raise scratch_error(error) from None
    os.close(handle)
    weakref.finalize(owner, Path(path).unlink, missing_ok=True)
    return path


def scratch_error(error: OSError) -> DscenError:
    failure = explain(error, verb="keep a copy of the table in", url=str(_folder()))
    return type(failure)(f"{failure} DASK_TEMPORARY_DIRECTORY names another folder for it.")


def _folder() -> Path:
    configured = dask.config.get("temporary-directory", None)
    return Path(configured or _default.get() or tempfile.gettempdir()).absolute()
