"""Temporary files for tables that do not stay in memory."""

import os
import tempfile
import weakref
from pathlib import Path

import dask

from dscen.errors import DscenError
from dscen.storage.retries import explain


def scratch_file(owner: object) -> str:
    """The path of a new, empty file that lasts as long as `owner`."""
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
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()
